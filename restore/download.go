package restore

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// fetch writes the pieces gathered so far. It goes pack by pack, so each stored
// byte is read once however many backups the files' pages come from.
func (r *fileRestorer) fetch(ctx context.Context) error {
	requests, ctx := errgroup.WithContext(ctx)
	requests.SetLimit(repo.RequestsAtOnce(r.spec.Jobs))
	empty := r.empty
	requests.Go(func() error {
		for _, t := range empty {
			if err := cmp.Or(context.Cause(ctx), r.truncate(t)); err != nil {
				return err
			}
		}
		return nil
	})
	var packs errgroup.Group
	packs.SetLimit(max(r.spec.Jobs, 4))
	// The newest packs have the scattered pages. With those in place, the long
	// runs around them leave no holes, and can go to the disk in one piece.
	newestFirst := func(a, b int) int {
		return cmp.Or(cmp.Compare(r.manifest.Packs[b].Backup, r.manifest.Packs[a].Backup), a-b)
	}
	for _, number := range slices.SortedFunc(maps.Keys(r.pieces), newestFirst) {
		pieces := r.pieces[number]
		packs.Go(func() error {
			if err := r.fetchPack(ctx, requests, r.manifest.Packs[number], pieces); err != nil {
				// The error goes through the requests' group, which cancels the others and returns it.
				requests.Go(func() error { return err })
			}
			return nil
		})
	}
	_ = packs.Wait()
	r.pieces = map[int][]piece{}
	r.count = 0
	r.empty = nil
	return requests.Wait()
}

// fetchPack starts the requests for those of a pack's pieces that are needed.
func (r *fileRestorer) fetchPack(ctx context.Context, requests *errgroup.Group, pack repo.Pack, pieces []piece) error {
	index, err := r.system.ReadIndex(ctx, pack)
	if err != nil {
		return err
	}
	var needed []piece
	for _, whole := range pieces {
		if !whole.Fits(index, whole.File.size) {
			return index.Misfit(whole.File.name)
		}
		parts, err := r.differing(index, whole)
		if err != nil {
			return err
		}
		needed = append(needed, parts...)
	}
	for _, read := range repo.PlanReads(index, needed, repo.RequestSize(r.spec.Jobs)) {
		if ctx.Err() == nil {
			requests.Go(func() error { return r.write(ctx, read) })
		}
	}
	return context.Cause(ctx)
}

// differing returns the parts of a piece that the file does not have already.
func (r *fileRestorer) differing(index *repo.PackIndex, p piece) ([]piece, error) {
	offset := int64(p.Page) * repo.PageSize
	if p.File.old <= offset {
		return []piece{p}, nil
	}
	f, err := r.open(p.File)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var out []piece
	var same int64
	const stride = 32
	buf := make([]byte, min(p.Count, stride)*repo.PageSize)
	for at := int32(0); at < p.Count; at += stride {
		n, err := f.ReadAt(buf, offset+int64(at)*repo.PageSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		for i := at; i < min(at+stride, p.Count); i++ {
			want := index.Pages[p.First+i]
			start := int(i-at) * repo.PageSize
			last := len(out) - 1
			switch {
			case start+int(want.Len) <= n && repo.DescribePage(buf[start:start+int(want.Len)]) == want:
				same += int64(want.Len)
			case last >= 0 && out[last].First+out[last].Count == p.First+i:
				out[last].Count++
			default:
				out = append(out, piece{File: p.File, Page: p.Page + i, First: p.First + i, Count: 1})
			}
		}
	}
	r.advance(same)
	return out, nil
}

// write makes a request, and puts its pages into the files.
func (r *fileRestorer) write(ctx context.Context, read repo.Read[*target]) error {
	w := fileWriter{fileRestorer: r}
	err := read.Run(ctx, func(p piece, data []byte) error {
		err := w.write(p.File, int64(p.Page)*repo.PageSize, data)
		r.advance(int64(len(data)))
		return err
	})
	return errors.Join(err, w.close())
}

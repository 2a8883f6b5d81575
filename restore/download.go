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

const (
	// On two cores, a request fetches up to requestBytes, which is half of the smallest pack. It reads through up to skipBytes of chunks that are not needed,
	// rather than end there.
	requestBytes = 1400 << 10
	skipBytes    = 256 << 10
)

// fetch writes the pieces gathered so far. It goes pack by pack, so each stored
// byte is read once however many backups the files' pages come from.
func (r *fileRestorer) fetch(ctx context.Context) error {
	requests, ctx := errgroup.WithContext(ctx)
	// The limit is high enough to hide a distant store's latency.
	requests.SetLimit(min(3*r.spec.Jobs+1, 32))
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

// fetchPack sorts the pieces that one pack holds by chunk, and starts a request for each run of chunks that
// is needed.
func (r *fileRestorer) fetchPack(ctx context.Context, requests *errgroup.Group, pack repo.Pack, pieces []piece) error {
	index, err := r.system.ReadIndex(ctx, pack)
	if err != nil {
		return err
	}
	byChunk := make([][]piece, index.Chunks())
	for _, whole := range pieces {
		if !fits(index, whole) {
			return &repo.DamageError{Key: r.system.PackKey(pack), Reason: "its pages do not fit the file " + whole.file.name}
		}
		needed, err := r.differing(index, whole)
		if err != nil {
			return err
		}
		for _, p := range needed {
			for p.count > 0 {
				chunk := index.ChunkOf(int(p.first))
				n := min(p.count, int32(index.FirstPage(chunk+1))-p.first)
				byChunk[chunk] = append(byChunk[chunk], piece{p.file, p.page, p.first, n})
				p.page += n
				p.first += n
				p.count -= n
			}
		}
	}
	for next := 0; next < len(byChunk) && ctx.Err() == nil; next++ {
		if byChunk[next] == nil {
			continue
		}
		from := next
		to := next + 1
		for c := to; c < len(byChunk) && index.StoredSize(from, c+1) <= r.requestSize() && index.StoredSize(to, c) <= skipBytes; c++ {
			if byChunk[c] != nil {
				to = c + 1
			}
		}
		requests.Go(func() error { return r.write(ctx, index, byChunk, from, to) })
		next = to - 1
	}
	return context.Cause(ctx)
}

// requestSize grows with the cores, which would otherwise wait for a distant store.
func (r *fileRestorer) requestSize() int64 {
	return int64(min(max(r.spec.Jobs/2, 1), 3)) * requestBytes
}

// fits reports whether each page has the length that its place in the file needs.
func fits(index *repo.PackIndex, p piece) bool {
	for i, page := range index.Pages[p.first : p.first+p.count] {
		if int64(page.Len) != min(repo.PageSize, p.file.size-(int64(p.page)+int64(i))*repo.PageSize) {
			return false
		}
	}
	return true
}

// differing returns the parts of a piece that the file does not have already.
func (r *fileRestorer) differing(index *repo.PackIndex, p piece) ([]piece, error) {
	offset := int64(p.page) * repo.PageSize
	if p.file.old <= offset {
		return []piece{p}, nil
	}
	f, err := r.open(p.file)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var out []piece
	var same int64
	const stride = 32
	buf := make([]byte, min(p.count, stride)*repo.PageSize)
	for at := int32(0); at < p.count; at += stride {
		n, err := f.ReadAt(buf, offset+int64(at)*repo.PageSize)
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		for i := at; i < min(at+stride, p.count); i++ {
			want := index.Pages[p.first+i]
			start := int(i-at) * repo.PageSize
			last := len(out) - 1
			switch {
			case start+int(want.Len) <= n && repo.DescribePage(buf[start:start+int(want.Len)]) == want:
				same += int64(want.Len)
			case last >= 0 && out[last].first+out[last].count == p.first+i:
				out[last].count++
			default:
				out = append(out, piece{p.file, p.page + i, p.first + i, 1})
			}
		}
	}
	r.advance(same)
	return out, nil
}

// write fetches a run of chunks and puts their pages into the files.
func (r *fileRestorer) write(ctx context.Context, index *repo.PackIndex, byChunk [][]piece, from, to int) error {
	w := fileWriter{fileRestorer: r}
	want := func(chunk int) bool { return byChunk[chunk] != nil }
	err := index.ReadChunks(ctx, from, to, want, func(chunk int, plain []byte) error {
		first := index.FirstPage(chunk)
		starts := []int{0}
		for _, page := range index.Pages[first:index.FirstPage(chunk+1)] {
			starts = append(starts, starts[len(starts)-1]+int(page.Len))
		}
		var written int64
		for _, p := range byChunk[chunk] {
			data := plain[starts[int(p.first)-first]:starts[int(p.first+p.count)-first]]
			if err := w.write(p.file, int64(p.page)*repo.PageSize, data); err != nil {
				return err
			}
			written += int64(len(data))
		}
		r.advance(written)
		return nil
	})
	return errors.Join(err, w.close())
}

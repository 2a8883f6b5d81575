package basebackup

import (
	"context"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// draft has the packs and files of a backup whose record has not been written yet.
type draft struct {
	packs   []repo.Pack
	entries repo.ManifestWriter
	written int // how many of the packs are the backup's own
}

// eachPath calls visit for each file and directory in the draft.
func (d *draft) eachPath(visit func(repo.Path)) error {
	for f, err := range d.entries.Files() {
		if err != nil {
			return err
		}
		visit(f.Path)
	}
	return nil
}

// readPage reads a page of one of the draft's files back from the repository. It returns nil for a page
// beyond the file's end.
func (d *draft) readPage(ctx context.Context, system repo.System, f repo.File, number int) ([]byte, error) {
	for _, e := range f.Extents {
		if number >= e.Count() {
			number -= e.Count()
			continue
		}
		index, err := system.ReadIndex(ctx, d.packs[e.Pack()])
		if err != nil {
			return nil, err
		}
		return index.AppendPages(ctx, nil, e.First()+number, 1)
	}
	return nil, nil
}

// patched stores the patches in packs of their own, and returns a draft whose
// files have them. A file that is absent or too short is filled up with zeros.
func (d *draft) patched(ctx context.Context, j *job, all patches) (*draft, error) {
	p := &patcher{job: j, draft: &draft{packs: slices.Clone(d.packs), written: d.written}, left: maps.Clone(all)}
	for f, err := range d.entries.Files() {
		if err == nil {
			err = p.add(ctx, f)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(p.left)) {
		j.record.Files++
		if err := p.add(ctx, repo.File{Path: name}); err != nil {
			return nil, err
		}
	}
	return p.draft, p.closePack(ctx)
}

// patcher builds the draft that patched returns.
type patcher struct {
	*job
	draft *draft
	// left are the patches that have not been applied yet.
	left patches
	// open is the pack being filled, which will come after the draft's last pack.
	open *repo.PackWriter
}

// add adds a file to the new draft, with its patches if it has any.
func (p *patcher) add(ctx context.Context, old repo.File) error {
	if p.left[old.Path] == nil {
		return p.draft.entries.Add(old)
	}
	type place struct{ pack, page int }
	var places []place
	for _, e := range old.Extents {
		for i := range e.Count() {
			places = append(places, place{e.Pack(), e.First() + i})
		}
	}
	// A last page that was caught half written is left out.
	places = places[:old.Size/repo.PageSize]
	count := max(len(places), p.left.pagesOf(old.Path))
	f := repo.File{Path: old.Path, Size: int64(count) * repo.PageSize}
	for number := range count {
		page := p.left[old.Path][number]
		if page == nil && number < len(places) {
			f.AddPage(places[number].pack, places[number].page)
			continue
		}
		if page == nil {
			page = make([]byte, repo.PageSize)
		}
		if err := p.store(ctx, &f, page); err != nil {
			return err
		}
	}
	delete(p.left, old.Path)
	p.record.Size += f.Size - old.Size
	return p.draft.entries.Add(f)
}

// store puts a page into the open pack, and appends it to a file.
func (p *patcher) store(ctx context.Context, f *repo.File, page []byte) error {
	if p.open == nil {
		p.open = p.system.NewPack(p.record.ID, p.draft.written, nil)
	}
	f.AddPage(len(p.draft.packs), p.open.Add(p.Compression.Compress(nil, page), []repo.PageInfo{repo.DescribePage(page)}))
	if p.open.Full() {
		return p.closePack(ctx)
	}
	return nil
}

// closePack uploads the open pack, if there is one, and adds it to the draft.
func (p *patcher) closePack(ctx context.Context) error {
	if p.open == nil {
		return nil
	}
	pack := p.open.Close()
	pack.Used = pack.Pages
	p.draft.packs = append(p.draft.packs, pack)
	p.draft.written++
	p.record.Stored += pack.Size
	_, err := p.open.Store(ctx)
	p.open = nil
	return err
}

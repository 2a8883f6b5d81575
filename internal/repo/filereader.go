package repo

import "context"

// FileReader reads single files out of a backup. It is safe for concurrent use.
type FileReader struct{ indexes *IndexCache }

// FileReader returns a reader for the files of one of the system's manifests.
func (s System) FileReader(m *Manifest) *FileReader { return &FileReader{s.IndexCache(m.Packs)} }

// Read returns the whole of a file.
func (r *FileReader) Read(ctx context.Context, f File) ([]byte, error) {
	data := make([]byte, 0, f.Size)
	for _, e := range f.Extents {
		index, err := r.indexes.Get(ctx, e.Pack())
		if err != nil {
			return nil, err
		}
		if data, err = index.AppendPages(ctx, data, e.First(), e.Count()); err != nil {
			return nil, err
		}
	}
	return data, nil
}

// Part returns some of a file's pages as a file of their own.
func (f File) Part(first, count int) File {
	part := File{Path: f.Path, Size: max(0, min(f.Size-int64(first)*PageSize, int64(count)*PageSize))}
	for _, e := range f.Extents {
		skipped := min(first, e.Count())
		taken := min(count, e.Count()-skipped)
		for page := range taken {
			part.AddPage(e.Pack(), e.First()+skipped+page)
		}
		first -= skipped
		count -= taken
	}
	return part
}

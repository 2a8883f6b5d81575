package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// List implements Store.
func (d *Dir) List(ctx context.Context, prefix string) ([]Object, error) {
	var objects []Object
	if err := d.walk(ctx, prefix, &objects); err != nil {
		return nil, err
	}
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}

// walk appends the objects whose keys have a prefix.
func (d *Dir) walk(ctx context.Context, prefix string, objects *[]Object) error {
	dir, start := filepath.Split(prefix)
	entries, err := d.entries(ctx, dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), start) {
			continue
		}
		if e.IsDir() {
			if err := d.walk(ctx, dir+e.Name()+"/", objects); err != nil {
				return err
			}
			continue
		}
		info, err := e.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return explain(err)
		}
		*objects = append(*objects, Object{Key: dir + e.Name(), Size: info.Size(), Modified: info.ModTime()})
	}
	return nil
}

// Dirs implements Store.
func (d *Dir) Dirs(ctx context.Context, dir string) ([]string, error) {
	entries, err := d.entries(ctx, dir)
	var names []string
	for _, e := range entries {
		if e.IsDir() {
			names = append(names, e.Name())
		}
	}
	return names, err
}

// entries reads a directory, without the names that are not keys. One that does not exist is
// empty.
func (d *Dir) entries(ctx context.Context, dir string) ([]fs.DirEntry, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(filepath.Join(d.root, dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, explain(err)
	}
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool { return Unlisted(dir, e.Name()) }), nil
}

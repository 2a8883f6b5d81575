package sftpstore

import (
	"context"
	"io/fs"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// dirsInFlight is how many directories one call works on at once.
const dirsInFlight = 24

// stepping is the store with a way to make each request of its longer calls.
type stepping struct {
	*remote
	step store.Step
}

func (r *remote) InSteps(step store.Step) store.Store { return stepping{r, step} }

func (r *remote) List(ctx context.Context, prefix string) ([]store.Object, error) {
	return stepping{r, store.Once}.List(ctx, prefix)
}

func (r *remote) Dirs(ctx context.Context, dir string) ([]string, error) {
	return stepping{r, store.Once}.Dirs(ctx, dir)
}

// List reads the tree one level at a time.
func (s stepping) List(ctx context.Context, prefix string) ([]store.Object, error) {
	var objects []store.Object
	top, _ := path.Split(prefix)
	for level := []string{top}; len(level) > 0; {
		listings, err := s.readLevel(ctx, level)
		if err != nil {
			return nil, err
		}
		var below []string
		for i, dir := range level {
			for _, entry := range listings[i] {
				key := dir + entry.Name()
				switch {
				case !strings.HasPrefix(key, prefix):
				case entry.IsDir():
					below = append(below, key+"/")
				default:
					objects = append(objects, store.Object{Key: key, Size: entry.Size(), Modified: entry.ModTime()})
				}
			}
		}
		level = below
	}
	slices.SortFunc(objects, func(a, b store.Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}

func (s stepping) readLevel(ctx context.Context, dirs []string) ([][]fs.FileInfo, error) {
	listings := make([][]fs.FileInfo, len(dirs))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(dirsInFlight)
	for i, dir := range dirs {
		g.Go(func() (err error) {
			listings[i], err = s.entries(ctx, dir)
			return err
		})
	}
	return listings, g.Wait()
}

func (s stepping) Dirs(ctx context.Context, dir string) ([]string, error) {
	entries, err := s.entries(ctx, dir)
	var names []string
	for _, entry := range entries {
		if entry.IsDir() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// entries reads a directory, sorted and without the names that are not keys.
func (s stepping) entries(ctx context.Context, dir string) (entries []fs.FileInfo, err error) {
	err = s.step(ctx, "list "+dir, 0, func(ctx context.Context) (err error) {
		entries, err = call(ctx, s.remote, 0, func(s session) ([]fs.FileInfo, error) { return s.readDir(ctx, path.Join(s.root, dir)) })
		return err
	})
	if err != nil {
		return nil, err
	}
	entries = slices.DeleteFunc(entries, func(entry fs.FileInfo) bool { return store.Unlisted(dir, entry.Name()) })
	slices.SortFunc(entries, func(a, b fs.FileInfo) int { return strings.Compare(a.Name(), b.Name()) })
	// A file that is replaced during a long listing can come twice.
	return slices.CompactFunc(entries, func(a, b fs.FileInfo) bool { return a.Name() == b.Name() }), nil
}

// readDir returns all of a directory. One that does not exist is empty.
func (s session) readDir(ctx context.Context, dir string) ([]fs.FileInfo, error) {
	entries, err := s.client.ReadDirContext(ctx, dir)
	if err == nil && len(entries) == 0 {
		// OpenSSH silently leaves out what it cannot stat, which is everything in a directory that
		// may be read and not entered.
		_, err = s.client.Lstat(dir + "/.")
	}
	if missing(err) && len(entries) == 0 {
		return nil, nil
	}
	return entries, about("list", dir, err)
}

package sftpstore

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// deleteBatch is the most objects that one step deletes.
	deleteBatch = 512

	removalsInFlight = 64
)

func (r *remote) Delete(ctx context.Context, keys []string) error {
	return stepping{r, store.Once}.Delete(ctx, keys)
}

// Delete returns once the deletions are durable, so a record cannot come back after the data that
// it points to is gone.
func (s stepping) Delete(ctx context.Context, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	var files []string
	for _, key := range keys {
		file, err := s.path(key)
		if err != nil {
			return err
		}
		files = append(files, file)
	}
	for batch := range slices.Chunk(files, deleteBatch) {
		err := s.step(ctx, "delete "+batch[0], len(batch), func(ctx context.Context) error {
			return do(ctx, s.remote, 0, func(s session) error { return s.deleteFiles(ctx, batch) })
		})
		if err != nil {
			return err
		}
	}
	// What this sweep leaves is for the next.
	_ = s.step(ctx, "sweep "+store.TempDir, 0, func(ctx context.Context) error {
		_ = do(ctx, s.remote, 0, func(s session) error { return s.sweep(ctx) })
		return nil
	})
	return nil
}

func (s session) deleteFiles(ctx context.Context, files []string) error {
	if err := s.beginWriting(); err != nil {
		return err
	}
	if err := forAll(ctx, removalsInFlight, files, s.remove); err != nil {
		return err
	}
	dirs := map[string]bool{}
	for _, file := range files {
		dirs[path.Dir(file)] = true
	}
	return forAll(ctx, dirsInFlight, slices.Collect(maps.Keys(dirs)), func(dir string) error {
		if err := s.syncDir(dir); err != nil && !missing(err) {
			return err
		}
		return s.prune(dir)
	})
}

// remove removes a file or an empty directory, if there is one.
func (s session) remove(file string) error {
	if err := s.client.Remove(file); !missing(err) {
		return about("remove", file, err)
	}
	return nil
}

// prune removes a directory and its parents, as far as they are empty.
func (s session) prune(dir string) error {
	for ; dir != s.root; dir = path.Dir(dir) {
		err := s.client.RemoveDirectory(dir)
		if lost(err) {
			return err
		}
		if err != nil && !missing(err) {
			break
		}
	}
	return nil
}

// sweep removes the temporary files and the locks that dead writers have left. It would do a living
// writer no more harm than to make it start again.
func (s session) sweep(ctx context.Context) error {
	entries, err := s.readDir(ctx, s.temp(""))
	if err != nil {
		return err
	}
	var stale []string
	for _, entry := range entries {
		ours := store.IsTempName(entry.Name()) || strings.HasSuffix(entry.Name(), lockSuffix)
		if ours && s.clock.Now().Sub(entry.ModTime()) > store.StaleTemp {
			stale = append(stale, s.temp(entry.Name()))
		}
	}
	return forAll(ctx, removalsInFlight, stale, func(name string) error {
		if err := s.client.RemoveAll(name); lost(err) {
			return err
		}
		return nil
	})
}

// forAll does something to several files at once, and stops at the first error.
func forAll(ctx context.Context, limit int, files []string, action func(string) error) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(limit)
	for _, file := range files {
		g.Go(func() error {
			if err := ctx.Err(); err != nil {
				return err
			}
			return action(file)
		})
	}
	return g.Wait()
}

package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Delete implements Store. The deletions are durable when it returns, so a
// record cannot come back after the data that it points to is gone.
func (d *Dir) Delete(ctx context.Context, keys []string) error {
	dirs := map[string]bool{}
	for _, key := range keys {
		path, err := d.path(key)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return explain(err)
		}
		dirs[filepath.Dir(path)] = true
	}
	for dir := range dirs {
		if err := syncDir(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return explain(err)
		}
		for dir != d.root && syscall.Rmdir(dir) == nil {
			dir = filepath.Dir(dir)
		}
	}
	d.sweepTemp()
	return nil
}

// sweepTemp removes the temporary files that dead writers have left.
func (d *Dir) sweepTemp() {
	entries, _ := os.ReadDir(filepath.Join(d.root, TempDir))
	for _, e := range entries {
		if info, err := e.Info(); err == nil && IsTempName(e.Name()) && time.Since(info.ModTime()) > StaleTemp {
			_ = os.Remove(filepath.Join(d.root, TempDir, e.Name()))
		}
	}
}

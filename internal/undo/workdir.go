package undo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file has the directory of an undo's copies. The undo holds a lock on it, so one
// without a lock is what a killed undo has left.

const workPrefix = "tidemark-undo-"

// workName matches the names that newWorkDir gives, which no person would.
var workName = regexp.MustCompile(`^` + workPrefix + `[0-9]+\.copies$`)

type workDir struct {
	path string
	lock *os.File
}

// lockDir opens a directory and locks it. It does not follow a link.
func lockDir(path string, how int) (*os.File, error) {
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(dir.Fd()), how); err != nil {
		_ = dir.Close()
		return nil, err
	}
	return dir, nil
}

// newWorkDir removes what killed undos have left in a directory, and makes a new one there.
func newWorkDir(ctx context.Context, parent string) (*workDir, error) {
	parent = cmp.Or(parent, os.TempDir())
	entries, _ := os.ReadDir(parent)
	for _, e := range entries {
		path := filepath.Join(parent, e.Name())
		if !workName.MatchString(e.Name()) || !isOwn(path) {
			continue
		}
		if lock, err := lockDir(path, syscall.LOCK_EX|syscall.LOCK_NB); err == nil {
			// One that cannot be removed is no reason to refuse this undo.
			_ = (&workDir{path, lock}).remove(ctx)
		}
	}
	for {
		path, err := os.MkdirTemp(parent, workPrefix+"*.copies")
		if err != nil {
			return nil, fmt.Errorf("%w; name a directory for the copies with --work-dir", err)
		}
		lock, err := lockDir(path, syscall.LOCK_EX)
		// Another undo may have taken it for a leftover before it was locked.
		if _, gone := os.Lstat(path); gone != nil {
			_ = lock.Close()
			continue
		}
		if err != nil {
			return nil, err
		}
		// The servers' user must pass through it.
		return &workDir{path, lock}, lock.Chmod(0o711)
	}
}

// isOwn reports whether a path belongs to this process's user.
func isOwn(path string) bool {
	var stat syscall.Stat_t
	return syscall.Lstat(path, &stat) == nil && int(stat.Uid) == os.Geteuid()
}

// remove stops any server in the directory, and deletes it.
func (d *workDir) remove(ctx context.Context) error {
	defer d.lock.Close()
	entries, err := os.ReadDir(d.path)
	for _, e := range entries {
		if e.IsDir() {
			err = errors.Join(err, pg.Stop(ctx, filepath.Join(d.path, e.Name()), syscall.SIGQUIT))
		}
	}
	return errors.Join(err, os.RemoveAll(d.path))
}

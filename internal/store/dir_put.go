package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"
)

// Put implements Store.
func (d *Dir) Put(ctx context.Context, key string, data []byte, cond Condition) (Version, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	path, err := d.path(key)
	if err != nil {
		return "", err
	}
	temp, err := d.writeTemp(data)
	if err != nil {
		return "", explain(err)
	}
	if err := d.install(temp, path, cond); err != nil {
		_ = os.Remove(temp)
		return "", explain(err)
	}
	return FileVersion(data), nil
}

// writeTemp writes and syncs a temporary file, and returns its path. The file's time is also an
// observation of the store's clock.
func (d *Dir) writeTemp(data []byte) (string, error) {
	if err := d.mkdir(filepath.Join(d.root, TempDir)); err != nil {
		return "", err
	}
	started := time.Now()
	f, err := os.OpenFile(filepath.Join(d.root, TempDir, rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	if info, err := f.Stat(); err == nil {
		d.clock.Observe(started, time.Now(), info.ModTime(), MtimeResolution)
	}
	err = d.inherit(f.Name(), FileMask)
	if err == nil {
		_, err = f.Write(data)
	}
	if err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err != nil {
		_ = os.Remove(f.Name())
		return "", err
	}
	return f.Name(), nil
}

// install gives a finished file its name, if the condition holds.
func (d *Dir) install(temp, path string, cond Condition) error {
	if err := d.rename(temp, path, cond); err != nil {
		if errors.Is(err, ErrConflict) {
			// The caller may go on to rely on the object that won, whose
			// writer may have died before it synced the directory.
			_ = syncDir(filepath.Dir(path))
		}
		return err
	}
	return syncDir(filepath.Dir(path))
}

// rename is install without the sync of the directory.
func (d *Dir) rename(temp, path string, cond Condition) error {
	if cond.Match != "" {
		unlock, err := d.lock(path)
		if err != nil {
			return err
		}
		defer unlock()
		current, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) || err == nil && FileVersion(current) != cond.Match {
			return fmt.Errorf("%s: %w", path, ErrConflict)
		} else if err != nil {
			return err
		}
	}
	var err error
	// A Delete may remove the empty directory between the mkdir and the rename, so both are tried
	// again.
	for range 5 {
		if err = d.mkdir(filepath.Dir(path)); err == nil {
			if cond.Absent {
				err = d.renameIfAbsent(temp, path)
			} else {
				err = os.Rename(temp, path)
			}
		}
		if !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s: %w", path, ErrConflict)
	}
	return err
}

// link is replaced by a test.
var link = os.Link

// renameIfAbsent fails with fs.ErrExist if the name is taken.
func (d *Dir) renameIfAbsent(temp, path string) error {
	err := link(temp, path)
	if err == nil {
		return os.Remove(temp)
	}
	if !unsupported(err) {
		return err
	}
	// Without hard links, as on exFAT and many network mounts, the writers take turns.
	unlock, err := d.lock(filepath.Join(d.root, TempDir))
	if err != nil {
		return fmt.Errorf("the repository's file system has no hard links, and a lock does not work in their place: %w; use another, or a bucket", err)
	}
	defer unlock()
	if _, err := os.Lstat(path); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, fs.ErrExist)
	}
	return os.Rename(temp, path)
}

// unsupported reports whether a file system lacks what was asked of it for a file of this process's own.
func unsupported(err error) bool {
	return errors.Is(err, syscall.EPERM) || errors.Is(err, errors.ErrUnsupported)
}

// lock serialises the conditional replacements in path's directory. It gives
// up instead of blocking, since the holder may be a stopped process.
func (d *Dir) lock(path string) (unlock func(), err error) {
	name := filepath.Join(filepath.Dir(path), lockFile)
	f, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE, 0o600)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w", path, ErrConflict)
	} else if err != nil {
		return nil, err
	}
	// This fails on another user's file, which does no harm.
	_ = d.inherit(name, FileMask)
	for range 200 {
		if err = syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); !errors.Is(err, syscall.EWOULDBLOCK) {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	if err != nil {
		_ = f.Close()
		return nil, Transient(fmt.Errorf("lock %s: %w", name, err))
	}
	return func() { _ = f.Close() }, nil
}

// mkdir creates a directory and its parents durably.
func (d *Dir) mkdir(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := d.mkdir(filepath.Dir(path)); err != nil {
		return err
	}
	mode := RootMode
	if len(path) < len(d.root) {
		mode = 0o755
	}
	err := os.Mkdir(path, mode)
	if err == nil && len(path) > len(d.root) {
		err = d.inherit(path, DirMask)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(filepath.Dir(path))
}

// inherit gives a file those permissions of the root directory that are in mask, and its owner too
// if this process is root's.
func (d *Dir) inherit(path string, mask fs.FileMode) error {
	info, err := os.Stat(d.root)
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		if err := os.Lchown(path, int(owner.Uid), int(owner.Gid)); err != nil {
			return err
		}
	}
	if err := os.Chmod(path, info.Mode()&mask); !unsupported(err) {
		return err
	}
	return nil
}

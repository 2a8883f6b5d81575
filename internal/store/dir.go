package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"
)

const (
	// Names that start with a dot belong to the store and are never keys.
	tempDir  = ".tmp"
	lockFile = ".lock"

	// staleTemp is the age at which a temporary file must be a dead writer's.
	staleTemp = time.Hour

	// mtimeResolution allows for file times that come from the kernel's tick.
	mtimeResolution = 20 * time.Millisecond
)

// Dir is a Store in a directory. What it creates takes the owner and the
// permissions of that directory, so a command run as root does not lock out an
// agent that runs as postgres.
type Dir struct {
	root  string
	clock Clock
}

// NewDir returns the store at an absolute path. The first Put creates it.
func NewDir(root string) *Dir { return &Dir{root: filepath.Clean(root)} }

func (d *Dir) String() string { return d.root }

// Clock implements Store.
func (d *Dir) Clock() *Clock { return &d.clock }

func (d *Dir) path(key string) (string, error) {
	if !fs.ValidPath(key) || strings.HasPrefix(key, ".") {
		return "", fmt.Errorf("invalid key %q", key)
	}
	return filepath.Join(d.root, key), nil
}

func (d *Dir) open(ctx context.Context, key string) (*os.File, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	path, err := d.path(key)
	if err != nil {
		return nil, err
	}
	f, err := os.Open(path)
	return f, explain(err)
}

// Get implements Store.
func (d *Dir) Get(ctx context.Context, key string, limit int64) ([]byte, Version, error) {
	f, err := d.open(ctx, key)
	if err != nil {
		return nil, "", err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, "", explain(err)
	}
	if info.Size() > limit {
		return nil, "", fmt.Errorf("%s: %w", key, ErrTooLarge)
	}
	data := make([]byte, info.Size())
	if _, err := io.ReadFull(f, data); err != nil {
		return nil, "", explain(err)
	}
	return data, versionOf(data), nil
}

// ReadAt implements Store.
func (d *Dir) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	f, err := d.open(ctx, key)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	n, err := f.ReadAt(buf, off)
	if errors.Is(err, io.EOF) {
		return n, fmt.Errorf("%s: %w", key, ErrShort)
	}
	return n, explain(err)
}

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
	return versionOf(data), nil
}

func (d *Dir) writeTemp(data []byte) (string, error) {
	if err := d.mkdir(filepath.Join(d.root, tempDir)); err != nil {
		return "", err
	}
	started := time.Now()
	f, err := os.OpenFile(filepath.Join(d.root, tempDir, rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return "", err
	}
	if info, err := f.Stat(); err == nil {
		d.clock.Observe(started, time.Now(), info.ModTime(), mtimeResolution)
	}
	if err = d.inherit(f.Name(), 0o666); err == nil {
		if _, err = f.Write(data); err == nil {
			err = f.Sync()
		}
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

func (d *Dir) rename(temp, path string, cond Condition) error {
	if cond.Match != "" {
		unlock, err := d.lock(path)
		if err != nil {
			return err
		}
		defer unlock()
		current, err := os.ReadFile(path)
		if errors.Is(err, fs.ErrNotExist) || err == nil && versionOf(current) != cond.Match {
			return fmt.Errorf("%s: %w", path, ErrConflict)
		} else if err != nil {
			return err
		}
	}
	var err error
	for range 5 { // Delete may prune the directory in between
		if err = d.mkdir(filepath.Dir(path)); err == nil {
			if !cond.Absent {
				err = os.Rename(temp, path)
			} else if err = os.Link(temp, path); err == nil {
				return os.Remove(temp)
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
	_ = d.inherit(name, 0o666) // fails, harmlessly, on another user's file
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
	mode := fs.FileMode(0o700)
	if len(path) < len(d.root) {
		mode = 0o755
	}
	err := os.Mkdir(path, mode)
	if err == nil && len(path) > len(d.root) {
		err = d.inherit(path, 0o777|fs.ModeSetgid)
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(filepath.Dir(path))
}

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
	return os.Chmod(path, info.Mode()&mask)
}

// List implements Store.
func (d *Dir) List(ctx context.Context, prefix string) ([]Object, error) {
	var objects []Object
	if err := d.walk(ctx, prefix, &objects); err != nil {
		return nil, err
	}
	slices.SortFunc(objects, func(a, b Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}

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

func (d *Dir) entries(ctx context.Context, dir string) ([]fs.DirEntry, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(filepath.Join(d.root, dir))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, explain(err)
	}
	return slices.DeleteFunc(entries, func(e fs.DirEntry) bool {
		return strings.HasPrefix(e.Name(), ".") || dir == "" && e.Name() == "lost+found"
	}), nil
}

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

func (d *Dir) sweepTemp() {
	entries, _ := os.ReadDir(filepath.Join(d.root, tempDir))
	for _, e := range entries {
		if info, err := e.Info(); err == nil && time.Since(info.ModTime()) > staleTemp {
			_ = os.Remove(filepath.Join(d.root, tempDir, e.Name()))
		}
	}
}

func syncDir(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

func versionOf(data []byte) Version {
	return Version(fmt.Sprintf("%x", xxh3.Hash128(data).Bytes()))
}

// explain maps a file system error to the Store's errors.
func explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: %w", ErrNotFound, err)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w: %w; run as a user who may use the repository's directory", ErrDenied, err)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return fmt.Errorf("the repository's disk is full: %w; free some space, or run `tidemark expire` with a shorter --retention", err)
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w; --repo must name a directory", err)
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ESTALE):
		return Transient(err)
	}
	return err
}

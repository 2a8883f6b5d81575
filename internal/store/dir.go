package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// lockFile is locked by whoever replaces an object in its directory under a condition.
const lockFile = ".lock"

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

// path returns a key's file.
func (d *Dir) path(key string) (string, error) {
	if err := CheckFileKey(key); err != nil {
		return "", err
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
	return data, FileVersion(data), nil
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

func syncDir(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// explain maps a file system error to the Store's errors.
func explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: %w", ErrNotFound, err)
	case errors.Is(err, fs.ErrPermission), errors.Is(err, syscall.EROFS):
		return fmt.Errorf("%w: %w; run as a user who may use the repository's directory", ErrDenied, err)
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return DiskFull(err)
	case errors.Is(err, syscall.ENOTDIR):
		return fmt.Errorf("%w; --repo must name a directory", err)
	case errors.Is(err, syscall.EIO), errors.Is(err, syscall.ESTALE):
		return Transient(err)
	}
	return err
}

// Versioning implements Store.
func (*Dir) Versioning() Versioning { return nil }

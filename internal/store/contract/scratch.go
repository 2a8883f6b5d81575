package contract

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file runs a check outside a test, in a store that holds other things.

// Try runs the check on an empty store, and returns what it found wrong.
func (c Check) Try(ctx context.Context, s store.Store) error {
	t := &trial{context: func() context.Context { return ctx }}
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.Run(Suite{t, s})
	}()
	<-done
	return t.err
}

// trial is a T that gathers errors.
type trial struct {
	context func() context.Context
	err     error
}

func (t *trial) Context() context.Context { return t.context() }
func (*trial) Helper()                    {}

func (t *trial) Errorf(format string, args ...any) {
	t.err = errors.Join(t.err, fmt.Errorf(format, args...))
}

func (t *trial) Fatalf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}

// Under returns the part of a store that lies in a directory, whose name ends in a slash.
func Under(s store.Store, dir string) store.Store { return under{s, dir} }

// under does not embed its store, so that no method can reach past the directory by oversight.
type under struct {
	whole store.Store
	dir   string
}

func (u under) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	return u.whole.Get(ctx, u.dir+key, limit)
}

func (u under) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	return u.whole.ReadAt(ctx, u.dir+key, buf, off)
}

func (u under) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	return u.whole.Put(ctx, u.dir+key, data, cond)
}

func (u under) List(ctx context.Context, prefix string) ([]store.Object, error) {
	objects, err := u.whole.List(ctx, u.dir+prefix)
	for i, o := range objects {
		var inside bool
		if objects[i].Key, inside = strings.CutPrefix(o.Key, u.dir); !inside {
			return nil, fmt.Errorf("a listing of %s has %s", u.dir+prefix, o.Key)
		}
	}
	return objects, err
}

func (u under) Dirs(ctx context.Context, dir string) ([]string, error) {
	return u.whole.Dirs(ctx, u.dir+dir)
}

func (u under) Delete(ctx context.Context, keys []string) error {
	whole := make([]string, len(keys))
	for i, key := range keys {
		whole[i] = u.dir + key
	}
	return u.whole.Delete(ctx, whole)
}

func (under) Versioning() store.Versioning { return nil }
func (u under) Clock() *store.Clock        { return u.whole.Clock() }
func (u under) String() string             { return u.whole.String() + "/" + strings.TrimSuffix(u.dir, "/") }

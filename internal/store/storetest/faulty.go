package storetest

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Op is one call of a store: the method's name, and the key or directory.
type Op struct{ Method, Key string }

// Faulty calls hooks around every operation of a Store. A batch delete counts
// as one operation for each key, since it can fail between any two.
type Faulty struct {
	store.Store

	Before func(context.Context, Op) error // an error prevents the operation
	After  func(context.Context, Op) error // an error replaces its reply

	IgnoreConditions bool
}

func around[T any](ctx context.Context, f *Faulty, op Op, call func() (T, error)) (T, error) {
	var none T
	if f.Before != nil {
		if err := f.Before(ctx, op); err != nil {
			return none, err
		}
	}
	reply, err := call()
	if f.After != nil {
		if err := f.After(ctx, op); err != nil {
			return none, err
		}
	}
	return reply, err
}

// Get implements store.Store.
func (f *Faulty) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	o, err := around(ctx, f, Op{"Get", key}, func() (o object, err error) {
		o.data, o.version, err = f.Store.Get(ctx, key, limit)
		return o, err
	})
	return o.data, o.version, err
}

// ReadAt implements store.Store.
func (f *Faulty) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	return around(ctx, f, Op{"ReadAt", key}, func() (int, error) { return f.Store.ReadAt(ctx, key, buf, off) })
}

// Put implements store.Store.
func (f *Faulty) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	if f.IgnoreConditions {
		cond = store.Condition{}
	}
	return around(ctx, f, Op{"Put", key}, func() (store.Version, error) { return f.Store.Put(ctx, key, data, cond) })
}

// List implements store.Store.
func (f *Faulty) List(ctx context.Context, dir string) ([]store.Object, error) {
	return around(ctx, f, Op{"List", dir}, func() ([]store.Object, error) { return f.Store.List(ctx, dir) })
}

// Dirs implements store.Store.
func (f *Faulty) Dirs(ctx context.Context, dir string) ([]string, error) {
	return around(ctx, f, Op{"Dirs", dir}, func() ([]string, error) { return f.Store.Dirs(ctx, dir) })
}

// Delete implements store.Store.
func (f *Faulty) Delete(ctx context.Context, keys []string) error {
	for _, key := range keys {
		_, err := around(ctx, f, Op{"Delete", key}, func() (struct{}, error) { return struct{}{}, f.Store.Delete(ctx, []string{key}) })
		if err != nil {
			return err
		}
	}
	return nil
}

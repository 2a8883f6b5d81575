package repo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Record is an object that holds one value as JSON.
type Record[T any] struct {
	repo  *Repo
	key   string
	limit int
}

// Key is the object's key.
func (r Record[T]) Key() string { return r.key }

// Get reads the value. The version is returned even when the object is damaged.
func (r Record[T]) Get(ctx context.Context) (T, store.Version, error) {
	var value T
	plain, version, err := r.repo.getPlain(ctx, r.key, r.limit)
	if err == nil {
		if err = json.Unmarshal(plain, &value); err != nil {
			err = damaged(r.key, "%v", err)
		}
	}
	return value, version, err
}

// decode reads the value from the object's stored bytes.
func (r Record[T]) decode(data []byte) (value T, err error) {
	plain, err := r.repo.framer(r.key).open(nil, 0, data, r.limit)
	if err == nil && json.Unmarshal(plain, &value) != nil {
		err = damaged(r.key, "it is not the record that its key says")
	}
	return value, err
}

// Need reads a value that another object says must exist.
func (r Record[T]) Need(ctx context.Context) (T, error) {
	value, _, err := r.Get(ctx)
	return value, needed(r.key, err)
}

// needed turns a missing or short object into damage.
func needed(key string, err error) error {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return &DamageError{Key: key, Reason: "it is missing", Missing: true}
	case errors.Is(err, store.ErrShort):
		return damaged(key, "it is cut short")
	}
	return err
}

// Put writes the value if cond holds.
func (r Record[T]) Put(ctx context.Context, value T, cond store.Condition) (store.Version, error) {
	plain, err := json.Marshal(value)
	if err != nil {
		return "", err
	}
	if len(plain) > r.limit {
		return "", fmt.Errorf("%s would have %d bytes, and the limit is %d", r.key, len(plain), r.limit)
	}
	return r.repo.putPlain(ctx, r.key, plain, cond)
}

// Renew writes the value over a version that this process wrote or read. If the
// record has changed since, judge is shown the reading of it, and returns nil to
// write over that too: the other writer may be an earlier attempt that arrived late.
func (r Record[T]) Renew(ctx context.Context, value T, over store.Version, judge func(T, error) error) (store.Version, error) {
	for {
		written, err := r.Put(ctx, value, store.Unchanged(over))
		if !errors.Is(err, store.ErrConflict) {
			return written, err
		}
		var current T
		current, over, err = r.Get(ctx)
		if err := judge(current, err); err != nil {
			return "", err
		}
	}
}

// Create writes a value that must not exist yet.
func (r Record[T]) Create(ctx context.Context, value T) error {
	_, err := r.Put(ctx, value, store.Condition{Absent: true})
	return err
}

// Set writes the value over whatever is there.
func (r Record[T]) Set(ctx context.Context, value T) error {
	_, err := r.Put(ctx, value, store.Condition{})
	return err
}

// Delete removes the object.
func (r Record[T]) Delete(ctx context.Context) error { return r.repo.Delete(ctx, r.key) }

// End is Delete for a record that must stop counting at once. Where the store keeps it under a lock, as Azure
// can, it is overwritten with the zero value.
func (r Record[T]) End(ctx context.Context) error {
	locked, err := store.Locked(r.Delete(ctx))
	if len(locked) == 0 {
		return err
	}
	var ended T
	return r.Set(ctx, ended)
}

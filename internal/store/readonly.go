package store

import (
	"context"
	"fmt"
)

// ReadOnly returns a Store that refuses every write.
func ReadOnly(s Store) Store { return readOnly{s} }

type readOnly struct{ Store }

func (r readOnly) Put(context.Context, string, []byte, Condition) (Version, error) {
	return "", r.refusal()
}

func (r readOnly) Delete(context.Context, []string) error { return r.refusal() }

func (readOnly) Versioning() Versioning { return nil }

func (r readOnly) refusal() error { return fmt.Errorf("%s is only being read: %w", r.Store, ErrDenied) }

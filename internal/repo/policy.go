package repo

import (
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// DefaultRetention is for a node that has never been given another.
const DefaultRetention = 10 * 24 * time.Hour

// Policy is what a node's agent keeps. Whoever else expires goes by it.
type Policy struct {
	Seconds float64   `json:"retention_seconds"`
	Since   time.Time `json:"since"`
	Actor
}

// Retention is how long every moment stays recoverable.
func (p Policy) Retention() time.Duration {
	return time.Duration(p.Seconds * float64(time.Second)).Round(time.Millisecond)
}

// validate implements validator. A retention of zero or less would expire everything.
func (p Policy) validate(key string) error {
	if p.Retention() <= 0 {
		return damaged(key, "its retention is impossible")
	}
	return nil
}

// Policy is the node's retention policy.
func (n Node) Policy() Record[Policy] { return policyKind.record(n.Directory()) }

// Retention returns the node's stored retention, or zero if it has none.
func (n Node) Retention(ctx context.Context) (time.Duration, error) {
	policy, _, err := n.Policy().Get(ctx)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return 0, nil
	case err != nil:
		return policy.Retention(), err
	}
	if err := policy.validate(n.Policy().Key()); err != nil {
		return 0, err
	}
	return policy.Retention(), nil
}

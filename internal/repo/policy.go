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
	Seconds float64    `json:"retention_seconds"`
	Keep    KeepCounts `json:"keep,omitzero"`
	Since   time.Time  `json:"since"`
	Actor
}

// Retention is how long every moment stays recoverable.
func (p Policy) Retention() time.Duration {
	return time.Duration(p.Seconds * float64(time.Second)).Round(time.Millisecond)
}

// validate implements validator. A retention of zero or less would expire everything.
func (p Policy) validate(key string) error {
	if p.Retention() <= 0 || p.Keep.Impossible() != "" {
		return damaged(key, "its retention is impossible")
	}
	return nil
}

// Policy is the node's retention policy.
func (n Node) Policy() Record[Policy] { return policyKind.record(n.Directory()) }

// ReadPolicy returns the node's stored policy, which is zero if it has none.
func (n Node) ReadPolicy(ctx context.Context) (Policy, error) {
	policy, _, err := n.Policy().Get(ctx)
	if err == nil {
		err = policy.validate(n.Policy().Key())
	}
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Policy{}, nil
	case err != nil:
		return Policy{}, err
	}
	return policy, nil
}

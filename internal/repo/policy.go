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

// Policy is the node's retention policy.
func (n Node) Policy() Record[Policy] {
	return Record[Policy]{n.Repo, n.dir() + "retention", smallRecord}
}

// Retention returns the node's stored retention, or zero if it has none.
func (n Node) Retention(ctx context.Context) (time.Duration, error) {
	policy, _, err := n.Policy().Get(ctx)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return 0, nil
	case err == nil && policy.Retention() <= 0:
		return 0, damaged(n.Policy().Key(), "its retention is impossible")
	}
	return policy.Retention(), err
}

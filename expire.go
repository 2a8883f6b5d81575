package tidemark

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/retention"
)

// ExpireOptions say what to keep.
type ExpireOptions struct {
	// Retention is how long every moment stays recoverable. Zero means what each node's
	// agent has stored.
	Retention time.Duration
	// Keep replaces, for this run, those of the stored counts that it sets.
	Keep KeepCounts
	// Node, if set, limits expiry to that node and to those that have left the formation.
	Node NodeName
	// Retire, if set, first takes that node out of the formation for good.
	Retire NodeName
	// DryRun only reports what would be deleted.
	DryRun bool
}

// KeepCounts says of how many of the last weeks, months and years the first backup is kept past the window. A
// count that is nil is not set, and one of zero gives up all such backups.
type KeepCounts = retention.KeepCounts

// Expiry is what was deleted from the first copy, and from each mirror.
type Expiry struct {
	DryRun  bool            `json:"dry_run"`
	Nodes   []ExpiredNode   `json:"nodes"`
	Mirrors []ExpiredMirror `json:"mirrors"`
}

// ExpiredMirror is what was deleted from a mirror, or why nothing was.
type ExpiredMirror struct {
	Repository string        `json:"repository"`
	Nodes      []ExpiredNode `json:"nodes"`
	Error      string        `json:"error,omitempty"`
}

// ExpiredNode has the Backups, Objects and Bytes that a Node has lost, and the Start of
// the window that it keeps.
type ExpiredNode = retention.Report

// Expire deletes what the window does not need. Running agents do so by themselves. If
// only a mirror fails, the Expiry comes with the error.
func (r *Repository) Expire(ctx context.Context, o ExpireOptions) (*Expiry, error) {
	if o.Retention != 0 && o.Retention < time.Second {
		return nil, usage.Option("retention", errors.New("it must be at least 1s"))
	}
	if reason := o.Keep.Impossible(); reason != "" {
		return nil, usage.Option("keep-"+string(reason), fmt.Errorf("it is a number from 0 to %d", repo.MaxKept))
	}
	copies, err := r.access().Copies(ctx)
	if err != nil {
		return nil, err
	}
	config := r.access().Config()
	expire := func(c access.Copy) ([]ExpiredNode, error) {
		if c.Err != nil {
			return []ExpiredNode{}, c.Err
		}
		f := c.Repo.Formation(config.Formation)
		if o.Retire != "" {
			if err := retention.Retire(ctx, f, o.Retire, o.DryRun); err != nil {
				return []ExpiredNode{}, err
			}
		}
		return retention.Expire(ctx, retention.Options{
			Formation: f,
			Policies:  copies[0].Repo.Formation(config.Formation),
			Node:      o.Node,
			Retention: o.Retention,
			Keep:      o.Keep,
			DryRun:    o.DryRun,
			Log:       config.Log,
		})
	}

	result := &Expiry{DryRun: o.DryRun, Mirrors: []ExpiredMirror{}}
	if result.Nodes, err = expire(copies[0]); err != nil {
		return nil, err
	}
	var failures error
	for _, c := range copies[1:] {
		nodes, err := expire(c)
		mirror := ExpiredMirror{Repository: c.Name, Nodes: nodes}
		if err != nil {
			mirror.Error = err.Error()
			failures = errors.Join(failures, fmt.Errorf("mirror %s: %w", c.Name, err))
		}
		result.Mirrors = append(result.Mirrors, mirror)
	}
	return result, failures
}

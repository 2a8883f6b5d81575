package hail

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Freshness is what came of asking the agents to ship.
type Freshness int

// The outcomes.
const (
	Unasked Freshness = iota // no agent has a server, or the repository is read-only
	Partial                  // some node has not answered
	Fresh
)

// Freshen has the agents ship what their nodes have, and waits up to a limit for
// that. It is only ever an improvement on what is stored, so it has no error.
func Freshen(ctx context.Context, f repo.Formation, limit time.Duration) Freshness {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	mayAnswer := func(name repo.NodeName) bool {
		l, held, _ := lease.Read(ctx, f.Node(name))
		// One that is starting and has met no problem yet is about to stream.
		return held && !l.Stalled && (l.State != repo.Starting || l.Problem == "") || lease.Vacated(f.Node(name), l)
	}
	names, _ := f.Nodes(ctx)
	if names = slices.DeleteFunc(names, func(name repo.NodeName) bool { return !mayAnswer(name) }); len(names) == 0 {
		return Unasked
	}
	request, err := NewRequest(ctx, f)
	if err != nil || !request.Written {
		return Unasked
	}
	var waits errgroup.Group
	for _, name := range names {
		waits.Go(func() error {
			_, err := request.Await(ctx, name, func(catalog.Head, time.Duration) error {
				if !mayAnswer(name) {
					return errors.New("the agent has stopped")
				}
				return nil
			})
			return err
		})
	}
	if waits.Wait() != nil {
		return Partial
	}
	return Fresh
}

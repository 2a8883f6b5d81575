package hail

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Freshen has the agents that are streaming ship what their nodes have, waits up
// to a limit for that, and reports whether any was asked. It is only ever an
// improvement on what is stored, so it has no error.
func Freshen(ctx context.Context, f repo.Formation, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	streams := func(name repo.NodeName) bool {
		l, held, _ := lease.Read(ctx, f.Node(name))
		return held && l.State != repo.Starting && !l.Stalled
	}
	names, _ := f.Nodes(ctx)
	if names = slices.DeleteFunc(names, func(name repo.NodeName) bool { return !streams(name) }); len(names) == 0 {
		return false
	}
	request, err := NewRequest(ctx, f)
	if err != nil || !request.Written {
		return false
	}
	var waits sync.WaitGroup
	for _, name := range names {
		waits.Go(func() {
			_, _ = request.Await(ctx, name, func(catalog.Head, time.Duration) error {
				if !streams(name) {
					return errors.New("the agent has stopped")
				}
				return nil
			})
		})
	}
	waits.Wait()
	return true
}

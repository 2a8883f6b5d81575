package shipnow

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

// Flush has the agents ship what their nodes have, and waits up to a limit for
// that. It returns the nodes that answered, and whether any was asked. It is only
// ever an improvement on what is stored, so it has no error.
func Flush(ctx context.Context, f repo.Formation, limit time.Duration) (fresh []repo.NodeName, asked bool) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	// An agent may answer if it is running without a stall or a problem in starting, or if
	// another is just taking its place.
	mayAnswer := func(name repo.NodeName) bool {
		l, held, _ := lease.Read(ctx, f.Node(name))
		return held && !l.Stalled && (l.State != repo.Starting || l.Problem == "") || lease.ChangingHands(f.Node(name), l)
	}
	names, _ := f.Nodes(ctx)
	names = slices.DeleteFunc(names, func(name repo.NodeName) bool { return !mayAnswer(name) })
	if len(names) == 0 {
		return nil, false
	}
	request, err := NewRequest(ctx, f)
	if err != nil || !request.Written {
		return nil, false
	}
	var waits sync.WaitGroup
	var mu sync.Mutex
	for _, name := range names {
		waits.Go(func() {
			_, err := request.Await(ctx, name, func(catalog.Head, time.Duration) error {
				if !mayAnswer(name) {
					return errors.New("the agent has stopped")
				}
				return nil
			})
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				fresh = append(fresh, name)
			}
		})
	}
	waits.Wait()
	return fresh, true
}

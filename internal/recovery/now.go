package recovery

import (
	"context"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
)

// This file finds the moment that target.Now stands for.

// notStreaming is how long a wait puts up with an agent that has no server.
const notStreaming = 20 * time.Second

// awaitNow waits until every node is covered past this moment, and returns that as a
// target. No clock decides it: each agent answers a request.
func (r *run) awaitNow(ctx context.Context, f *catalog.Formation) (plan.Present, error) {
	request, err := shipnow.NewRequest(ctx, r.Formation)
	if err != nil {
		return plan.Present{}, err
	}
	if !request.Written {
		r.Log.Info("the repository is read-only here, so the agents cannot be asked to ship; waiting for their next ship interval")
	}
	if !request.Written && !r.Formation.Repo.Clock().Known() {
		r.Log.Warn("this host's clock decides what now is; if it is behind that of the repository's host, the copy lacks the commits of that many seconds",
			"now", plan.Stamp(request.Made))
	}
	marks, err := r.await(ctx, request, r.current(f))
	if err != nil {
		return plan.Present{}, err
	}
	// A worker may have joined or left during the wait.
	if f, err = catalog.SkimFormation(ctx, r.Formation); err != nil {
		return plan.Present{}, err
	}
	now, err := chooseNow(ctx, f, marks, request)
	if err != nil {
		return plan.Present{}, err
	}
	// With several nodes, a second round covers each beyond the last of the first
	// answers, which can then be the one moment for all.
	if request.Written && len(f.Nodes) > 1 {
		if request, err = shipnow.NewRequest(ctx, r.Formation); err != nil {
			return plan.Present{}, err
		}
		if marks, err = r.await(ctx, request, r.current(f)); err != nil {
			return plan.Present{}, err
		}
	}
	present := plan.Present{Time: now, Covered: map[repo.NodeName]time.Time{}}
	for name, mark := range marks {
		present.Covered[name] = mark.Time
	}
	return present, nil
}

// chooseNow returns a time that no node had reached when the request was made.
func chooseNow(ctx context.Context, f *catalog.Formation, marks map[repo.NodeName]repo.Mark, request *shipnow.Request) (time.Time, error) {
	var now time.Time
	for name, mark := range marks {
		t := mark.Time
		if bound := request.Made.Add(mark.Offset.Max); !request.Written && bound.Before(t) {
			t = bound.Truncate(time.Microsecond).Add(time.Microsecond)
		}
		n, err := f.Node(name)
		if err != nil {
			return now, err
		}
		skew, err := f.ToClock(ctx, n, t)
		if err != nil {
			return now, err
		}
		// The uncertainty counts twice, since the planner measures the skew again.
		now = clock.Later(now, t.Add(skew.Estimate+2*skew.Uncertainty()).Truncate(time.Microsecond))
	}
	return now, nil
}

// await waits for the nodes' answers, for as long as their agents are at work.
func (r *run) await(ctx context.Context, request *shipnow.Request, names []repo.NodeName) (map[repo.NodeName]repo.Mark, error) {
	marks := map[repo.NodeName]repo.Mark{}
	var mu sync.Mutex
	g, ctx := errgroup.WithContext(ctx)
	for _, name := range names {
		g.Go(func() error {
			var logged time.Duration
			head, err := request.Await(ctx, name, func(_ catalog.Head, waited time.Duration) error {
				l, held, err := lease.Read(ctx, r.Formation.Node(name))
				switch {
				case err != nil:
					return err
				case !held && !lease.ChangingHands(r.Formation.Node(name), l):
					return fmt.Errorf("node %s has no running agent", name)
				case waited > notStreaming && (l.State == repo.Starting || l.Stalled):
					return fmt.Errorf("the agent of node %s cannot cover it (%s)", name, l.Problem)
				case waited > logged+10*time.Second:
					logged = waited
					r.Log.Info("waiting for WAL", "node", name, "agent", l.State)
				}
				return nil
			})
			mu.Lock()
			defer mu.Unlock()
			marks[name], _ = head.Journal.LastMark()
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, fmt.Errorf("%w; start its agent, or use --to latest for what is already stored", err)
	}
	return marks, nil
}

package fork

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
)

const (
	// notStreaming is how long a wait puts up with an agent that has no server.
	notStreaming = 20 * time.Second

	// freshEdge is how near the window's end a target counts as being at it. A
	// cut there would drop transactions for want of the WAL just after it.
	freshEdge = 5 * time.Second

	// freshenLimit bounds the wait for a target that is not stored yet.
	freshenLimit = time.Minute
)

func (r *run) plan(ctx context.Context, first bool) (*plan.Plan, error) {
	if r.Saved != nil {
		return r.Saved, nil
	}
	if first && r.Resume != nil && r.Before == nil {
		if r.Now {
			r.Target.Time = r.Resume.TargetTime // should a backup have to be given up
		}
		return r.Resume, nil
	}
	f, err := r.load(ctx, first && (r.Before != nil || r.Target.Point != ""))
	if err != nil {
		return nil, err
	}
	if r.Before != nil && r.undone == nil {
		if err := r.findAccident(ctx, f); err != nil {
			return nil, err
		}
	}
	if first && r.Now {
		if err := r.awaitNow(ctx, f); err != nil {
			return nil, err
		}
		return r.plan(ctx, false)
	}
	if r.Standby != nil && r.Standby.Delay > 0 {
		r.holdBack(f)
	}
	p, err := plan.Make(ctx, f, r.Target)
	if first && r.mayBeUnshipped(f, p, err) {
		if _, asked := shipnow.Flush(ctx, r.Formation, freshenLimit); asked {
			return r.plan(ctx, false)
		}
	}
	return p, err
}

// load reads the formation. Before a search by name it has the agents ship, since
// the drop or restore point that is meant may be seconds old, and have a namesake.
func (r *run) load(ctx context.Context, search bool) (*catalog.Formation, error) {
	if !search {
		return catalog.LoadFormation(ctx, r.Formation)
	}
	fresh, _ := shipnow.Flush(ctx, r.Formation, freshenLimit)
	f, err := catalog.LoadFormation(ctx, r.Formation)
	if err != nil {
		return nil, err
	}
	silent := slices.DeleteFunc(r.current(f), func(name repo.NodeName) bool { return slices.Contains(fresh, name) })
	if last, ok := f.Window(r.Target.Without).Last(); ok && len(silent) > 0 {
		r.Log.Warn("no agent has confirmed that all WAL is stored, so the search may miss what came after "+plan.Stamp(last.To), "nodes", catalog.Join(silent))
	}
	return f, nil
}

// mayBeUnshipped reports whether the plan could come out better if the agents
// shipped now, as it does for a DROP a few seconds ago.
func (r *run) mayBeUnshipped(f *catalog.Formation, p *plan.Plan, err error) bool {
	t := r.Target
	if t.Time.IsZero() {
		return t.LSN != 0 && (plan.IsOutside(err) || err == nil && len(p.Nodes) > 1)
	}
	last, _ := f.Window(t.Without).Last()
	return t.Time.After(last.To.Add(-freshEdge)) && t.Time.Before(f.Repo.Clock().Now().Add(time.Minute)) &&
		(plan.IsOutside(err) || err == nil && slices.ContainsFunc(p.Nodes, func(n plan.Node) bool { return n.Settled }))
}

// holdBack has a delayed standby start from a backup that is old enough.
func (r *run) holdBack(f *catalog.Formation) {
	n, err := f.Node(r.Target.Only)
	if err != nil { // planning says so
		return
	}
	window, ok := n.Window().Last()
	switch wanted := f.Repo.Clock().Now().Add(-r.Standby.Delay); {
	case !ok || wanted.After(window.To):
	case wanted.Before(window.From):
		r.Target.Time = window.From
		r.Log.Warn("no backup is as old as the delay, so the standby starts less far behind", "from", plan.Stamp(window.From))
	default:
		r.Target.Time = wanted
	}
}

// findAccident turns the name of what was lost into a target.
func (r *run) findAccident(ctx context.Context, f *catalog.Formation) error {
	report, err := r.Before.Search(ctx, f)
	for _, note := range report.Notes {
		r.Log.Warn(note)
	}
	r.Target.Before = drops.Before(report.Events)
	r.undone = report.Events
	return err
}

// current names the nodes that are part of the formation now, and wanted.
func (r *run) current(f *catalog.Formation) []repo.NodeName {
	workers := f.Workers()
	var names []repo.NodeName
	for _, n := range f.Nodes {
		if f.IsMember(n, workers) && !r.Target.Without.Node(n) && (r.Target.Only == "" || r.Target.Only == n.Name) {
			names = append(names, n.Name)
		}
	}
	return names
}

// awaitNow waits until every node is covered past this moment, and makes that
// the target. No clock decides it: each agent answers a request.
func (r *run) awaitNow(ctx context.Context, f *catalog.Formation) error {
	var marks map[repo.NodeName]repo.Mark
	// With several nodes, a second round covers each beyond the last of the
	// first answers, which can then be the one moment for all.
	for round := 0; round == 0 || round == 1 && len(f.Nodes) > 1; round++ {
		request, err := shipnow.NewRequest(ctx, r.Formation)
		if err != nil {
			return err
		}
		if round == 0 && !request.Written {
			r.Log.Info("the repository is read-only here, so the agents cannot be asked to ship; waiting for their next ship interval")
		}
		if marks, err = r.await(ctx, request, r.current(f)); err != nil {
			return fmt.Errorf("%w; start its agent, or use --to latest for what is already stored", err)
		}
		if round == 0 {
			if f, err = catalog.LoadFormation(ctx, r.Formation); err != nil { // a worker may just have joined or left
				return err
			}
			if r.Target.Time, err = chooseNow(ctx, f, marks, request); err != nil {
				return err
			}
			if !request.Written {
				break
			}
		}
	}
	r.Target.Present = true
	r.Target.Sooner = map[repo.NodeName]time.Time{}
	for name, mark := range marks {
		r.Target.Sooner[name] = mark.Time // for a node whose clock is behind
	}
	return nil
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
		// Twice the doubt, since the plan measures again.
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
			var told time.Duration
			head, err := request.Await(ctx, name, func(_ catalog.Head, waited time.Duration) error {
				l, held, err := lease.Read(ctx, r.Formation.Node(name))
				switch {
				case err != nil:
					return err
				case !held && !lease.ChangingHands(r.Formation.Node(name), l):
					return fmt.Errorf("node %s has no running agent", name)
				case waited > notStreaming && (l.State == repo.Starting || l.Stalled):
					return fmt.Errorf("the agent of node %s cannot cover it (%s)", name, l.Problem)
				case waited > told+10*time.Second:
					told = waited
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
	return marks, g.Wait()
}

// refuseIfAlive keeps a restore from making a second primary.
func (r *run) refuseIfAlive(ctx context.Context) error {
	names, err := catalog.NodeNames(ctx, r.Formation)
	if err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name repo.NodeName) bool {
		return r.Node != "" && name != r.Node || slices.Contains(r.Target.Without, string(name))
	})
	present := r.Formation.Repo.Present().Formation(r.Formation.Name)
	ask := sync.OnceValues(func() (*shipnow.Request, error) { return shipnow.NewRequest(ctx, present) })
	g, ctx := errgroup.WithContext(ctx)
	for _, name := range names {
		g.Go(func() error {
			sign, l, err := shipnow.CheckAlive(ctx, present.Node(name), ask, r.Log)
			if err == nil && sign != shipnow.Gone {
				return fmt.Errorf("node %s is alive: its agent on %s (pid %d) is archiving it. For a copy beside it use `tidemark fork` or `tidemark pitr`; to replace it, stop its server first",
					name, l.Holder.Host, l.Holder.PID)
			}
			return err
		})
	}
	return g.Wait()
}

package recovery

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file turns the target that was asked for into a plan.

const (
	// freshEdge is how near the window's end a target counts as being at it. A
	// cut there would drop transactions for want of the WAL just after it.
	freshEdge = 5 * time.Second

	// flushLimit bounds the wait for a target that is not stored yet.
	flushLimit = time.Minute
)

// firstRequest is what the planner would be asked if the repository alone decided the target.
func (r Runner) firstRequest(o Options) plan.Request {
	request := plan.Request{
		Target:  o.Target,
		Scope:   plan.Scope{Timeline: o.Timeline, Without: o.Without},
		Backups: o.Backups,
		Avoid:   slices.Clone(r.Avoid),
	}
	if o.SavedPlan() == nil {
		request.Only = o.Node
	}
	return request
}

// lossQuery returns the search for a target that names a loss or a transaction.
func lossQuery(t target.Target, timeline wal.Timeline) (drops.Query, bool) {
	switch t := t.(type) {
	case target.BeforeDrop:
		return drops.Query{Name: t.Name, Since: t.Since, Node: t.Node, Timeline: timeline}, true
	case target.BeforeXID:
		return drops.Query{XID: t.XID, Since: t.Since, Node: t.Node, Timeline: timeline}, true
	}
	return drops.Query{}, false
}

// plan returns the next plan to try. Only for the first are the agents asked to ship.
func (r *run) plan(ctx context.Context, first bool) (*plan.Plan, error) {
	if saved := r.options.SavedPlan(); saved != nil {
		return saved, nil
	}
	query, searches := lossQuery(r.request.Target, r.options.Timeline)
	_, now := r.request.Target.(target.Now)
	_, byName := r.request.Target.(target.AtRestorePoint)
	if first && r.Resume != nil && !searches {
		if now {
			// Should a backup have to be given up, the next plan is for the same moment.
			r.request.Target = target.AtTime{Time: r.Resume.TargetTime}
		}
		return r.Resume, nil
	}
	f, err := r.load(ctx, first && (searches || byName))
	if err != nil {
		return nil, err
	}
	switch {
	case searches:
		if err := r.findLoss(ctx, f, query); err != nil {
			return nil, err
		}
	case now:
		if r.request.Target, err = r.awaitNow(ctx, f); err != nil {
			return nil, err
		}
		return r.plan(ctx, false)
	case r.options.Standby != nil && r.options.Standby.Delay > 0:
		r.holdBack(f)
	}
	p, err := catalog.DespiteExpiry(ctx, f, func() (*plan.Plan, error) { return plan.Make(ctx, f, r.request) })
	if first && r.mayBeUnshipped(f, p, err) {
		if _, asked := shipnow.Flush(ctx, r.Formation, flushLimit); asked {
			return r.plan(ctx, false)
		}
	}
	if err != nil {
		return nil, err
	}
	return p, r.narrow(ctx, f, p)
}

// relativeTarget returns the words of a target that means a later moment when it is given again.
// By them, a second run finds the replay that a failed one has left. A restore to the
// latest moment has none, since it must never settle for an earlier one.
func (r *run) relativeTarget() string {
	o := r.options
	var words string
	switch t := o.Target.(type) {
	case target.AtTime:
		words = t.Text
	case target.Now, target.Latest:
		if !o.Restore && !r.ReadsPast {
			words = t.String()
		}
	}
	if words == "" {
		return ""
	}
	return fmt.Sprintf("%s %q %d %q %q %q", o.Command(), words, o.Timeline, o.Without, o.Backups, o.Only)
}

// load reads the formation. Before a search by name it has the agents ship, since
// the drop or restore point that is meant may be seconds old, and have a namesake.
func (r *run) load(ctx context.Context, search bool) (*catalog.Formation, error) {
	if !search {
		return catalog.SkimFormation(ctx, r.Formation)
	}
	fresh, _ := shipnow.Flush(ctx, r.Formation, flushLimit)
	f, err := catalog.SkimFormation(ctx, r.Formation)
	if err != nil {
		return nil, err
	}
	silent := slices.DeleteFunc(r.current(f), func(name repo.NodeName) bool { return slices.Contains(fresh, name) })
	if last, ok := f.Window(r.request.Without).Last(); ok && len(silent) > 0 {
		r.Log.Warn("no agent has confirmed that all WAL is stored, so the search may miss what came after "+plan.Stamp(last.To), "nodes", catalog.Join(silent))
	}
	return f, nil
}

// mayBeUnshipped reports whether the plan could come out better if the agents
// shipped now, as it does for a DROP a few seconds ago.
func (r *run) mayBeUnshipped(f *catalog.Formation, p *plan.Plan, err error) bool {
	outside := plan.IsOutside(err)
	switch t := r.request.Target.(type) {
	case target.BeforeLSN:
		return outside || err == nil && len(p.Nodes) > 1
	case target.AtTime:
		last, _ := f.Window(r.request.Without).Last()
		recent := t.Time.After(last.To.Add(-freshEdge)) && t.Time.Before(f.Repo.Clock().Now().Add(time.Minute))
		settled := err == nil && slices.ContainsFunc(p.Nodes, func(n plan.Node) bool { return n.Settled })
		return recent && (outside || settled)
	}
	return false
}

// holdBack has a delayed standby start from a backup that is old enough.
func (r *run) holdBack(f *catalog.Formation) {
	n, err := f.Node(r.request.Only)
	if err != nil {
		// The planner reports that there is no such node.
		return
	}
	window, ok := n.Window().Last()
	switch wanted := f.Repo.Clock().Now().Add(-r.options.Standby.Delay); {
	case !ok || wanted.After(window.To):
	case wanted.Before(window.From):
		r.request.Target = target.AtTime{Time: window.From}
		r.Log.Warn("no backup is as old as the delay, so the standby starts less far behind", "from", plan.Stamp(window.From))
	default:
		r.request.Target = target.AtTime{Time: wanted}
	}
}

// findLoss finds the transaction that a query means, and makes the positions before it the target.
func (r *run) findLoss(ctx context.Context, f *catalog.Formation, query drops.Query) error {
	report, err := query.Search(ctx, f)
	for _, note := range report.Notes {
		r.Log.Warn(note)
	}
	r.undone = report.Events
	r.request.Target = plan.Before(drops.Before(report.Events))
	// The timeline narrowed the search. Each position now has its own.
	r.request.Timeline = 0
	return err
}

// current names the nodes that are part of the formation now, and wanted.
func (r *run) current(f *catalog.Formation) []repo.NodeName {
	workers := f.Workers()
	var names []repo.NodeName
	for _, n := range f.Nodes {
		if f.IsMember(n, workers) && !r.request.Without.Node(n) && (r.request.Only == "" || r.request.Only == n.Name) {
			names = append(names, n.Name)
		}
	}
	return names
}

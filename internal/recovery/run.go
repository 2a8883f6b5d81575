package recovery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/usage"
	"github.com/tidemark-backup/tidemark/restore"
)

// run is one recovery under way.
type run struct {
	Runner
	options Options
	dryRun  bool

	// request is what the planner is asked. Its target starts as that of the options, and
	// becomes a fixed moment once that is known.
	request plan.Request
	// undone is the loss that the target stops before, once it has been found.
	undone []drops.Event

	// givenUp are the backups that have failed, and damage is why the last one did.
	givenUp []plan.GivenUp
	damage  error
}

// start plans and carries out the plan. It plans again for as long as a backup is to
// blame for a failure and an earlier one is left.
func (r Runner) start(ctx context.Context, o Options, dryRun bool) (*Result, error) {
	if !dryRun {
		if err := o.CheckDestination(); err != nil {
			return nil, err
		}
	}
	r, o, err := r.Complete(ctx, o)
	if err != nil {
		return nil, err
	}
	r.ID = cmp.Or(r.ID, o.newID())
	if o.Standby != nil && r.ReadsPast {
		return nil, usage.Errorf("--as-of only reads the past, so it cannot go with --standby; restore the primary first")
	}
	work := &run{Runner: r, options: o, dryRun: dryRun, request: r.firstRequest(o)}
	if o.Restore && o.Standby == nil && !o.Force && !dryRun {
		if err := work.refuseIfAlive(ctx); err != nil {
			return nil, err
		}
	}
	for first := true; ; first = false {
		p, err := work.plan(ctx, first)
		if work.giveUpBackup(err) {
			continue
		}
		if err != nil {
			return nil, errors.Join(work.damage, err)
		}
		work.noteDoubts(ctx, p)
		result, err := work.carryOut(ctx, p)
		if !work.giveUpBackup(err) {
			return result, err
		}
	}
}

// carryOut rebuilds the nodes of one plan.
func (r *run) carryOut(ctx context.Context, p *plan.Plan) (*Result, error) {
	nodes, err := r.prepare(ctx, p)
	// A replay that an earlier run has left is finished by that run's plan.
	if earlier := nodes.earlierPlan(); earlier != nil {
		nodes.release()
		p = earlier
		nodes, err = r.prepare(ctx, p)
	}
	if err != nil {
		r.announce(p)
		return nil, err
	}
	p, differences := r.foresee(ctx, p, nodes)
	r.announce(p)
	result := &Result{Name: r.options.Name, State: Planned, TargetTime: p.TargetTime, Plan: p, Undone: r.undone}
	if r.dryRun {
		nodes.release()
		result.Nodes = r.plannedNodes(p, differences)
		return result, nil
	}

	result.Nodes, err = r.holdAndBuild(ctx, p, nodes)
	if err != nil {
		return nil, nodes.cleanUpAfter(ctx, err)
	}
	nodes.release()
	switch {
	case r.options.NoStart:
		result.State = Stopped
	case r.options.Standby != nil:
		result.State = Following
	default:
		result.State = Active
	}
	return result, nil
}

// announce tells of a plan that is about to be carried out. A dry run returns its plan instead.
func (r *run) announce(p *plan.Plan) {
	if !r.dryRun {
		r.Planned(p)
	}
}

// plannedNodes says where the nodes would go.
func (r *run) plannedNodes(p *plan.Plan, differences map[repo.NodeName][]restore.Difference) []restore.Result {
	var nodes []restore.Result
	for i := range p.Nodes {
		spec := r.spec(p, i)
		if !filepath.IsAbs(spec.Dir) {
			spec.Dir = ""
		}
		nodes = append(nodes, restore.Result{Name: spec.Node, PGData: spec.Dir, Host: spec.Address, Port: spec.Port, Differences: differences[spec.Node]})
	}
	return nodes
}

// holdAndBuild rebuilds the nodes while their backups are kept from expiring.
func (r *run) holdAndBuild(ctx context.Context, p *plan.Plan, nodes nodeSet) ([]restore.Result, error) {
	release, err := r.hold(ctx, p)
	if err != nil {
		return nil, err
	}
	defer release()
	if r.Placed != nil {
		if err := r.Placed(p, nodes.sites()); err != nil {
			return nil, err
		}
	}
	return r.build(ctx, p, nodes)
}

// cleanUpAfter removes what a failed recovery made, except for finished replays, and
// returns the error to report.
func (nodes nodeSet) cleanUpAfter(ctx context.Context, failure error) error {
	var unfinished *restore.UnfinishedError
	if errors.As(failure, &unfinished) {
		return nodes.keep(ctx, failure)
	}
	resumed := slices.ContainsFunc(nodes, func(node *nodeRun) bool { return node.restorer.Foresight().Resumes })
	places := Places(nodes.sites())
	failure = errors.Join(failure, nodes.discard(ctx))
	if resumed {
		// Discarding leaves the directories that an earlier run had replayed.
		return &KeptError{Err: failure, Places: places}
	}
	return failure
}

// hold keeps the plan's backups and WAL from expiring, where the repository may
// be written to. Where it may not, losing them fails the recovery.
func (r *run) hold(ctx context.Context, p *plan.Plan) (func(), error) {
	var releases []func()
	releaseAll := func() {
		for _, release := range releases {
			release()
		}
	}
	for _, n := range p.Nodes {
		system := r.Formation.Node(n.Name).System(n.System)
		if release, err := lease.Hold(ctx, system, n.Start, n.Backup); err == nil {
			releases = append(releases, release)
		} else if !errors.Is(err, store.ErrDenied) {
			r.Log.Warn("cannot protect the backup from expiry; going on without", "node", n.Name, "error", err)
		}
		if _, _, err := system.Backups().Record(string(n.Backup)).Get(ctx); err != nil {
			releaseAll()
			if errors.Is(err, store.ErrNotFound) {
				err = fmt.Errorf("backup %s of node %s has expired since the plan was made; make a new plan", n.Backup, n.Name)
			}
			return nil, err
		}
	}
	return releaseAll, nil
}

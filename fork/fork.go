// Package fork rebuilds a formation: it plans, runs every node, and opens them
// only when all have been detached from the source.
package fork

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/restore"
)

// Options say what to rebuild, and where.
type Options struct {
	Formation repo.Formation `json:"-"`
	Log       *slog.Logger   `json:"-"`
	Progress  progress.Func  `json:"-"`
	// Planned is told of the plan before anything is downloaded.
	Planned func(*plan.Plan) `json:"-"`
	// Placed, if set, is told where the nodes will go before anything is written.
	Placed func(*plan.Plan, []Site) error `json:"-"`

	// What to recover: a target, which Now or Before completes, or a saved plan.
	Target plan.Request
	Now    bool
	Before *drops.Query
	Saved  *plan.Plan

	// ID marks the directories as this recovery's. Run again with the same ID,
	// and with the plan that was made as Resume, it carries on in them.
	ID     string
	Resume *plan.Plan

	// Restore makes the formation itself, not a copy. Force does so even while
	// the formation is alive.
	Restore, Force bool
	// Standby, if set, has a restored node go on following its primary.
	Standby *restore.Standby

	Name string
	Dir  string // each node goes in a directory of its name here
	// Node, if set, is the one node to rebuild, and PGData is exactly where.
	Node   repo.NodeName
	PGData string

	Hosts   map[repo.NodeName]Host
	Connect Connector // how to reach the Hosts

	Port          int // the first of consecutive ports; zero for free ones
	PGBin, OSUser string
	Jobs          int
	// Settings and Tablespaces are by node. Those under "" are for all.
	Settings    map[repo.NodeName][]pgconf.Setting
	Tablespaces map[repo.NodeName]map[string]string

	DryRun, NoStart, Delta bool
	// Reindex rebuilds the indexes that the nodes' hosts would sort otherwise.
	Reindex bool
	// Request is the target as it was typed, if the same words mean another moment later.
	// A run that finds the replay of an earlier one for the same words goes on with that.
	Request string
	// InUse are paths that the command depends on, which it must not overwrite.
	InUse []string
	// Private keeps the servers to sockets that only their own user can reach.
	Private bool
}

// State is how far a fork has come.
type State string

// The states.
const (
	Planned   State = "PLANNED" // by a dry run
	Active    State = "ACTIVE"
	Stopped   State = "STOPPED" // rebuilt, and not started
	Following State = "STANDBY"
)

// Result is a rebuilt formation, or for a dry run the plan of one.
type Result struct {
	Name       string           `json:"name"`
	State      State            `json:"state"`
	TargetTime time.Time        `json:"target_time"`
	Nodes      []restore.Result `json:"nodes"`
	Plan       *plan.Plan       `json:"plan"`

	// Undone is what the recovery stopped short of, if its target was Before.
	Undone []drops.Event `json:"undone,omitempty"`
}

// Run rebuilds a formation. If it fails, it leaves nothing behind, unless the error is a KeptError.
func Run(ctx context.Context, o Options) (*Result, error) {
	r := &run{Options: o}
	r.ID = cmp.Or(r.ID, repo.NewID())
	if o.Restore && o.Standby == nil && !o.Force && !o.DryRun {
		if err := r.refuseIfAlive(ctx); err != nil {
			return nil, err
		}
	}
	for first := true; ; first = false {
		p, err := r.plan(ctx, first)
		if err != nil {
			return nil, errors.Join(r.damage, err)
		}
		r.noteDoubts(ctx, p)
		result, err := r.carryOut(ctx, p)
		if !r.giveUpBackup(err) {
			return result, err
		}
	}
}

type run struct {
	Options
	damage  error // why the last plan's backup was given up
	givenUp []plan.GivenUp
	undone  []drops.Event
}

func (r *run) carryOut(ctx context.Context, p *plan.Plan) (*Result, error) {
	nodeSet, err := r.assemble(ctx, p)
	if earlier := nodeSet.earlierPlan(); earlier != nil {
		nodeSet.release()
		p = earlier
		nodeSet, err = r.assemble(ctx, p)
	}
	if err != nil {
		r.Planned(p)
		return nil, err
	}
	p, differences := r.foresee(ctx, p, nodeSet)
	r.Planned(p)
	result := &Result{Name: r.Name, State: Planned, TargetTime: p.TargetTime, Plan: p, Undone: r.undone}
	if r.DryRun {
		nodeSet.release()
		for i := range p.Nodes {
			spec := r.spec(p, i)
			if !filepath.IsAbs(spec.Dir) {
				spec.Dir = ""
			}
			result.Nodes = append(result.Nodes, restore.Result{Name: spec.Node, PGData: spec.Dir, Host: spec.Address, Port: spec.Port, Differences: differences[spec.Node]})
		}
		return result, nil
	}

	release, err := r.hold(ctx, p)
	if err == nil {
		defer release()
		if r.Placed != nil {
			err = r.Placed(p, nodeSet.sites())
		}
	}
	if err == nil {
		result.Nodes, err = r.build(ctx, p, nodeSet)
	}
	var unfinished *restore.UnfinishedError
	if errors.As(err, &unfinished) {
		return nil, nodeSet.keep(ctx, err)
	}
	if err != nil && slices.ContainsFunc(nodeSet, func(m *nodeRun) bool { return m.restorer.Foresight().Resumes }) {
		places := Places(nodeSet.sites())
		return nil, &KeptError{Err: errors.Join(err, nodeSet.discard(ctx)), Places: places} // which leaves those that were replayed before
	}
	if err != nil {
		return nil, errors.Join(err, nodeSet.discard(ctx))
	}
	nodeSet.release()
	result.State = Active
	if r.NoStart {
		result.State = Stopped
	} else if r.Standby != nil {
		result.State = Following
	}
	return result, nil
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

package recovery

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file makes private copies of parts of one node, for this process to read.

// ScratchOrder asks for one such copy.
type ScratchOrder struct {
	// Name tells it from the node's others.
	Name string
	// Before is where it stops. With Exact, it is an error if it has to stop earlier.
	Before plan.Position
	Exact  bool
	// Commit are the prepared transactions to commit there. The others are rolled back.
	Commit []wal.XID
}

// ChooseParts returns what each copy is to have, and about how many relations its database
// has. It is given the catalogs at the first order's stop.
type ChooseParts func(*schema.Tracker) (parts []*plan.Partial, relations int, err error)

// Scratch makes some copies of one node at once, under the options' Dir. Like any recovery, it
// gives a backup that fails up for an earlier one.
func (r Runner) Scratch(ctx context.Context, f *catalog.Formation, o Options, orders []ScratchOrder, choose ChooseParts) ([]*restore.Scratch, error) {
	r.ID = repo.NewID()
	work := &run{Runner: r, options: o}
	for {
		copies, err := work.scratch(ctx, f, orders, choose)
		if !work.giveUpBackup(err) {
			return copies, err
		}
	}
}

// scratch is one attempt of Scratch.
func (r *run) scratch(ctx context.Context, f *catalog.Formation, orders []ScratchOrder, choose ChooseParts) ([]*restore.Scratch, error) {
	plans, err := r.planScratch(ctx, f, orders)
	if err != nil {
		return nil, errors.Join(r.damage, err)
	}
	release, err := r.hold(ctx, plans[0])
	if err != nil {
		return nil, err
	}
	defer release()
	tracker, err := catalogsOf(ctx, f, plans[0].Nodes[0])
	if err != nil {
		return nil, err
	}
	parts, relations, err := choose(tracker)
	if err != nil {
		return nil, err
	}

	copies := make([]*restore.Scratch, len(orders))
	g, building := errgroup.WithContext(ctx)
	for i, p := range plans {
		g.Go(func() (err error) {
			if err := r.setPart(building, &p.Nodes[0], parts[i]); err != nil {
				return err
			}
			copies[i], err = r.buildScratch(building, p, orders[i].Name, relations)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		for _, c := range copies {
			if c != nil {
				err = errors.Join(err, c.Remove(context.WithoutCancel(ctx)))
			}
		}
		return nil, err
	}
	return copies, nil
}

// planScratch makes a plan for each order. All start from the same backup.
func (r *run) planScratch(ctx context.Context, f *catalog.Formation, orders []ScratchOrder) ([]*plan.Plan, error) {
	var plans []*plan.Plan
	request := plan.Request{Scope: plan.Scope{Only: orders[0].Before.Node}, Avoid: r.request.Avoid, Uncut: true}
	for _, order := range orders {
		request.Target = plan.Before{order.Before}
		p, err := plan.Make(ctx, f, request)
		if err != nil {
			return nil, err
		}
		n := &p.Nodes[0]
		if order.Exact && n.MovedBytes > 0 {
			return nil, fmt.Errorf("node %s was dropping a database or a tablespace at %s, so no copy can stop there; use `tidemark pitr`", n.Name, order.Before.LSN)
		}
		n.InDoubt = slices.DeleteFunc(n.InDoubt, func(d cut.InDoubt) bool { return slices.Contains(order.Commit, d.XID) })
		for _, xid := range order.Commit {
			n.InDoubt = append(n.InDoubt, cut.InDoubt{XID: xid, Outcome: cut.MustCommit})
		}
		request.Backups = []repo.BackupID{n.Backup}
		plans = append(plans, p)
	}
	return plans, nil
}

// buildScratch carries one plan out. If that fails, it leaves nothing.
func (r *run) buildScratch(ctx context.Context, p *plan.Plan, name string, relations int) (*restore.Scratch, error) {
	spec := r.spec(p, 0)
	spec.Dir = filepath.Join(r.options.Dir, string(spec.Node)+"-"+name)
	spec.Private = true
	spec.Scratch = true
	spec.Relations = relations
	// The copy is likely to share this host with the live server, so it takes little memory.
	spec.Neighbours = 7
	node, err := restore.Prepare(ctx, r.Formation.Repo, spec, func(u progress.Update) {
		u.Node += " " + name
		r.Progress(u)
	})
	if err != nil {
		return nil, err
	}
	c, err := node.Scratch(ctx)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("node %s: %w", spec.Node, err), node.Discard(context.WithoutCancel(ctx)))
	}
	return c, nil
}

// Package drill proves that a formation can be recovered, by recovering it.
package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/forks"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Options say how to drill.
type Options struct {
	Forks *forks.Manager
	// Order has the formation, and how to run its servers. Its Dir is where the
	// scratch directory goes. Without a target time, the drill draws one.
	Order forks.Order

	Checks   []string // SQL that must succeed, and not return false
	Database string   // in which they run; empty for the one that the backup connected to
}

// Run recovers the formation, checks the copy, removes it and records the result.
// The error is why the drill failed.
func Run(ctx context.Context, o Options) (repo.Drill, error) {
	f, log := o.Order.Options.Formation, o.Forks.Log
	if _, err := catalog.NodeNames(ctx, f); err != nil {
		return repo.Drill{}, err
	}
	if err := o.Forks.Sweep(ctx); err != nil {
		log.Warn("could not remove what an earlier drill left", "error", err)
	}
	start := time.Now()
	d := repo.Drill{Time: start.UTC().Truncate(time.Microsecond), Actor: audit.Self(), Checks: []repo.Check{}}
	err := o.perform(ctx, &d)
	if ctx.Err() != nil { // which says nothing of the backups
		return repo.Drill{}, context.Cause(ctx)
	}
	if d.OK, d.Seconds = err == nil, time.Since(start).Seconds(); err != nil {
		d.Error = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	if recordErr := f.Drills().Record(repo.TimeName(d.Time)).Create(ctx, d); recordErr != nil {
		log.Warn("could not record the drill, so `tidemark status` will not show it", "error", recordErr)
	}
	return d, err
}

func (o Options) perform(ctx context.Context, d *repo.Drill) (err error) {
	order := o.Order
	options := &order.Options
	if options.Target.Time.IsZero() {
		if options.Target.Time, err = draw(ctx, options.Formation, options.Target); err != nil {
			return err
		}
	}
	d.Target, order.Target = options.Target.Time.UTC(), plan.Stamp(options.Target.Time)
	options.Name = "drill-" + strings.ToLower(repo.TimeName(d.Time))
	options.Dir, options.Private = filepath.Join(options.Dir, "tidemark-"+options.Name), true

	job, remove, err := o.Forks.Borrow(ctx, order)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remove()) }()
	result, err := job.Run(ctx, *options)
	if err != nil {
		return fmt.Errorf("the recovery failed: %w", err)
	}
	d.RecoverySeconds = time.Since(d.Time).Seconds()
	d.Checks = o.check(ctx, result)
	for _, c := range d.Checks {
		if !c.OK && !c.Skipped {
			err = cmp.Or(err, fmt.Errorf("check %q failed on node %s: %s", c.Name, c.Node, c.Detail))
		}
	}
	return err
}

// draw picks a moment of the window, each as likely as any other.
func draw(ctx context.Context, formation repo.Formation, r plan.Request) (time.Time, error) {
	f, err := catalog.LoadFormation(ctx, formation)
	if err != nil {
		return time.Time{}, err
	}
	periods, err := plan.Window(ctx, f, r)
	window, ok := periods.Last()
	if err != nil || !ok {
		return time.Time{}, cmp.Or(err, fmt.Errorf("there is no window: %s", strings.Join(plan.Obstacles(f, r), "; ")))
	}
	return window.From.Add(rand.N(window.To.Sub(window.From) + 1).Truncate(time.Microsecond)), nil
}

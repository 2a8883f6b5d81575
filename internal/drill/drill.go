// Package drill proves that a formation can be recovered, by recovering it.
package drill

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// Options say how to drill.
type Options struct {
	Forks  *lifecycle.Manager
	Access *access.Access
	// Recovery says how to run the servers. Its Dir is where the scratch directory goes,
	// and its Target is not used.
	Recovery recovery.Options
	// At is the time to recover to. Without one, the drill draws one.
	At time.Time

	// CrossCheck recovers the moment from two backups and compares the rows.
	// Without a target time, it takes the latest.
	CrossCheck bool

	// Checks are SQL statements that must succeed, and must not return false.
	Checks []string
	// Database is where the checks run. It is empty for the one that the backup connected to.
	Database string
}

// Run recovers the formation, checks the copy, removes it and records the result.
// The error is why the drill failed.
func Run(ctx context.Context, o Options) (repo.Drill, error) {
	log := o.Forks.Log
	f, err := o.Access.Formation(ctx)
	if err != nil {
		return repo.Drill{}, err
	}
	if _, err := catalog.NodeNames(ctx, f); err != nil {
		return repo.Drill{}, err
	}
	if err := o.Forks.Sweep(ctx); err != nil {
		log.Warn("could not remove what an earlier drill left", "error", err)
	}
	start := time.Now()
	d := repo.Drill{Time: start.UTC().Truncate(time.Microsecond), Actor: audit.Self(), Checks: []repo.Check{}}
	perform := o.perform
	if o.CrossCheck {
		perform = o.crossCheck
	}
	err = perform(ctx, f, &d)
	if errors.Is(err, errOneBackup) {
		return repo.Drill{}, err
	}
	// An interrupted drill says nothing about the backups, so it is not recorded.
	if ctx.Err() != nil {
		return repo.Drill{}, context.Cause(ctx)
	}
	d.OK = err == nil
	d.Seconds = time.Since(start).Seconds()
	if err != nil {
		d.Error = strings.ReplaceAll(err.Error(), "\n", "; ")
	}
	if recordErr := f.PutDrill(ctx, d); recordErr != nil {
		log.Warn("could not record the drill, so `tidemark status` will not show it", "error", recordErr)
	}
	return d, err
}

// scope is the part of the formation that the drill recovers.
func (o Options) scope() plan.Scope { return plan.Scope{Without: o.Recovery.Without} }

// perform makes one copy and checks it, and fills in the result.
func (o Options) perform(ctx context.Context, f repo.Formation, d *repo.Drill) (err error) {
	at := o.At
	if at.IsZero() {
		if at, err = draw(ctx, f, o.scope()); err != nil {
			return err
		}
	}
	d.Target = at.UTC()
	options := o.Recovery
	options.Target = target.AtTime{Time: at}
	return o.withCopy(ctx, d, options, func(result *recovery.Result) error {
		d.Checks = o.check(ctx, result)
		if len(result.Plan.GivenUp) > 0 {
			g := result.Plan.GivenUp[0]
			return fmt.Errorf("only an earlier backup recovered, since backup %s could not be used: %s; take `tidemark backup --full`", g.Backup, g.Reason)
		}
		return firstFailure(d.Checks)
	})
}

// withCopy recovers the formation into a scratch directory, for as long as use takes.
func (o Options) withCopy(ctx context.Context, d *repo.Drill, options recovery.Options, use func(*recovery.Result) error) (err error) {
	start := time.Now()
	options.Name = "drill-" + strings.ToLower(repo.TimeName(start))
	options.Dir = filepath.Join(options.Dir, "tidemark-"+options.Name)
	options.Private = true
	job, remove, err := o.Forks.Borrow(ctx, lifecycle.Order{Access: o.Access, Options: options})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remove()) }()
	result, err := job.Run(ctx)
	if err != nil {
		return fmt.Errorf("the recovery failed: %w", err)
	}
	d.RecoverySeconds = max(d.RecoverySeconds, time.Since(start).Seconds())
	return use(result)
}

// firstFailure returns an error for the first check that failed, if any did.
func firstFailure(checks []repo.Check) error {
	for _, c := range checks {
		switch {
		case c.OK || c.Skipped:
		case c.Backup != "":
			return fmt.Errorf("check %q failed on node %s, from backup %s: %s", c.Name, c.Node, c.Backup, c.Detail)
		default:
			return fmt.Errorf("check %q failed on node %s: %s", c.Name, c.Node, c.Detail)
		}
	}
	return nil
}

// draw picks a moment of the window, each as likely as any other.
func draw(ctx context.Context, formation repo.Formation, scope plan.Scope) (time.Time, error) {
	f, err := catalog.LoadFormation(ctx, formation)
	if err != nil {
		return time.Time{}, err
	}
	window, err := lastWindow(ctx, f, scope)
	if err != nil {
		return time.Time{}, err
	}
	return window.From.Add(rand.N(window.To.Sub(window.From) + 1).Truncate(time.Microsecond)), nil
}

// lastWindow returns the newest period that can be recovered, or why there is none.
func lastWindow(ctx context.Context, f *catalog.Formation, scope plan.Scope) (catalog.Period, error) {
	periods, err := plan.Window(ctx, f, scope)
	window, ok := periods.Last()
	if err == nil && !ok {
		err = fmt.Errorf("there is no window: %s", strings.Join(plan.Obstacles(f, scope), "; "))
	}
	return window, err
}

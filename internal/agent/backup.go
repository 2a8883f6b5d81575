package agent

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Backup takes one backup. A backup is of no use without its WAL, so whenever
// no agent is shipping that, this process stands in for one.
func Backup(ctx context.Context, o Options) (repo.Backup, error) {
	a := &agent{Options: o, standIn: true}
	if err := a.open(ctx); err != nil {
		return repo.Backup{}, err
	}
	b, err := a.backUp(ctx)
	if b.ID != "" {
		a.finishMirrors(ctx)
	}
	return b, err
}

// backUp takes a backup while it competes for the lease in the background. A fatal error there
// cancels the backup.
func (a *agent) backUp(ctx context.Context) (repo.Backup, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	serving, stop := context.WithCancelCause(context.WithoutCancel(ctx))
	served := make(chan struct{})
	go func() {
		defer close(served)
		if err := a.serve(serving); err != nil {
			fail(err)
		}
	}()
	defer func() {
		stop(archive.ErrAbandon)
		<-served
	}()

	options := a.Backup
	options.AwaitShipping = a.awaitShipping
	b, err := basebackup.Take(ctx, options)
	if ctx.Err() != nil && err != nil {
		err = context.Cause(ctx)
	}
	return b, err
}

// awaitShipping returns once this process or an agent is streaming the node's WAL.
func (a *agent) awaitShipping(ctx context.Context) error {
	var read time.Time
	for start := time.Now(); ; {
		if t := a.term.Load(); t != nil && t.shipper.Progress().Streaming {
			return nil
		}
		if time.Since(read) > 500*time.Millisecond {
			read = time.Now()
			l, held, err := lease.Read(ctx, a.node)
			if err != nil || held && l.State != repo.Starting {
				return err
			}
			if time.Since(start) > 3*a.Lease.TTL {
				return fmt.Errorf("the node's WAL is not being shipped, and a backup needs it: %s", cmp.Or(l.Problem, "see the messages above"))
			}
		}
		if err := clock.Sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
}

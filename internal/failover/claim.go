package failover

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// claim is the right to fail one timeline over. It lapses like a lease, until
// the failover is committed; from then on it is that standby's for good.
type claim struct {
	*watcher
	record repo.Record[repo.Failover]

	mu      sync.Mutex
	value   repo.Failover
	version store.Version
}

var errClaimLost = errors.New("another watcher has taken the failover over")

// claim takes the right to fail a timeline over, by a conditional write. It returns a veto if
// another watcher has that right.
func (w *watcher) claim(ctx context.Context, timeline wal.Timeline) (*claim, error) {
	c := &claim{watcher: w, record: w.system.Failover(timeline)}
	old, version, err := c.record.Get(ctx)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return nil, unreachable(err)
	}
	now := w.Node.Repo.Clock().Now()
	ours := old.Standby == w.standby.identity
	switch {
	case old.Committed() && !ours:
		return nil, veto{fmt.Errorf("the standby %s has been promoted in this one's place", old.Standby), true}
	case now.Before(old.Expires) && !lease.Dead(old.Holder):
		return nil, vetof("the watcher on %s (pid %d) is failing over", old.Holder.Host, old.Holder.PID)
	case w.resumes(old):
		c.value = old
	default:
		// The failover starts afresh. The old primary may have run since an earlier attempt, so the steps
		// of that attempt count for nothing.
		primary, err := w.primaryOf(ctx, timeline)
		if err != nil {
			return nil, unreachable(err)
		}
		c.value = repo.Failover{
			Timeline: timeline, Standby: w.standby.identity, OldHost: primary.Name, OldPort: int(primary.Port), Began: now, Done: []repo.FailoverStep{},
		}
		if c.value.Host, c.value.Port, err = w.address(primary); err != nil {
			return nil, err
		}
	}
	c.value.Holder = lease.Self()
	c.value.Token = repo.NewID()
	c.version = version
	if err := c.write(ctx, func(*repo.Failover) {}); errors.Is(err, errClaimLost) {
		return nil, vetof("another watcher is failing over")
	} else if err != nil {
		return nil, unreachable(err)
	}
	return c, nil
}

// resumes reports whether a failover is this server's to finish. One that has been
// made a standby again since its promotion starts afresh.
func (w *watcher) resumes(f repo.Failover) bool {
	return f.Standby == w.standby.identity && f.Committed() && (!f.Has(repo.Promoted) || !w.standby.inRecovery)
}

// write changes the record and renews the claim, if it is still this watcher's.
func (c *claim) write(ctx context.Context, change func(*repo.Failover)) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	value := c.value
	value.Expires = c.Node.Repo.Clock().Now().Add(c.LeaseTTL)
	change(&value)
	version, err := c.record.Renew(ctx, value, c.version, func(current repo.Failover, err error) error {
		if err == nil && current.Token != value.Token {
			return errClaimLost
		}
		return err
	})
	if err == nil {
		c.value = value
		c.version = version
	}
	return err
}

// keep renews the claim until ctx ends or it is lost.
func (c *claim) keep(ctx context.Context) error {
	for {
		if clock.Sleep(ctx, c.LeaseTTL/3) != nil {
			return nil
		}
		if err := c.write(ctx, func(*repo.Failover) {}); errors.Is(err, errClaimLost) {
			return err
		}
	}
}

// release gives the claim up, so that the next run need not wait for it to lapse. Until the
// failover is committed, that run may be another standby's.
func (c *claim) release(ctx context.Context, abandon bool) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	// If this write fails, the claim lapses by itself.
	_ = c.write(ctx, func(f *repo.Failover) {
		f.Expires = time.Time{}
		f.Abandoned = abandon && !f.Committed()
	})
}

func (c *claim) state() repo.Failover {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.value
}

// once does a step unless it has been done, and records it.
func (c *claim) once(ctx context.Context, step repo.FailoverStep, do func(context.Context) (detail string, err error)) error {
	if c.state().Has(step) {
		return nil
	}
	detail, err := do(ctx)
	if err == nil {
		err = c.write(ctx, func(f *repo.Failover) { f.Done = append(f.Done[:len(f.Done):len(f.Done)], step) })
	}
	switch {
	case err != nil && ctx.Err() == nil:
		c.trail.Record(ctx, repo.ActionFailover, string(c.Node.Name), "%s: failed: %v", step, err)
	case err == nil && detail != "":
		c.Log.Info(detail, "step", step)
		c.trail.Record(ctx, repo.ActionFailover, string(c.Node.Name), "%s: %s", step, detail)
	}
	return err
}

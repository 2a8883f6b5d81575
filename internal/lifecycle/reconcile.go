package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

const (
	// DefaultStuck is how long a job may go without renewing its lease.
	DefaultStuck = 10 * time.Minute

	// maxAttempts keeps a fork that kills its job from being resumed for ever.
	maxAttempts = 3

	// keepEndedFor is how long the record of an ended fork stays.
	keepEndedFor = 7 * 24 * time.Hour
)

// Remedy is what reconciling did about a fork.
type Remedy string

// The remedies.
const (
	Resumed Remedy = "resumed"
	// Failed means that the fork was given up, and its files were removed.
	Failed Remedy = "failed"
	// Cleaned means that the files of an earlier failure were removed.
	Cleaned Remedy = "cleaned"
	Deleted Remedy = "deleted"
	// Restarted means that an instant fork was given a new daemon, and its server started again.
	Restarted Remedy = "restarted"
)

// Outcome is one fork's remedy.
type Outcome struct {
	ID     string `json:"id"`
	Name   string `json:"name"`
	Remedy Remedy `json:"action"`
	Reason string `json:"reason"`
}

// Reconcile puts right every fork that no one is looking after. A job that
// renews its lease is left alone, however slow it is.
func (m *Manager) Reconcile(ctx context.Context, filter Filter, stuck time.Duration) ([]Outcome, error) {
	records, failures := m.registry().all()
	outcomes := []Outcome{}
	for _, rec := range records {
		if !filter(rec.Parent) {
			continue
		}
		remedy, reason, err := m.reconcile(ctx, rec, stuck)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", rec.Name, err))
		} else if remedy != "" {
			outcomes = append(outcomes, Outcome{rec.ID, rec.Name, remedy, reason})
		}
	}
	return outcomes, failures
}

// reconcile puts one fork right, and returns the remedy and the reason for it. The remedy is empty
// if there is nothing to report.
func (m *Manager) reconcile(ctx context.Context, rec *record, stuck time.Duration) (Remedy, string, error) {
	registry := m.registry()
	failure := ""
	if rec.Kind == Drill && isLocked(registry.path(rec.ID, timerLock)) {
		// The drill that borrowed the fork is still running.
		return "", "", nil
	}
	held, err := m.tryWorkLock(ctx, rec.ID)
	if errors.Is(err, errLocked) {
		beat := registry.heartbeat(rec.ID)
		silent := time.Since(beat.Renewed)
		if beat.Holder.PID == 0 || silent <= stuck {
			return "", "", nil
		}
		failure = "its job was stuck for " + human.Duration(silent)
		held, err = m.takeOver(ctx, rec.ID, stuck)
	}
	if err != nil {
		return "", "", err
	}
	defer held.Close()
	if rec, err = registry.read(rec.ID); err != nil {
		return "", "", err
	}

	switch {
	case rec.State == Disabling:
		const reason = "its deletion was half done"
		_, err := m.finishDeleting(ctx, rec.ID, reason)
		return Deleted, reason, err
	case !rec.State.Ended() && rec.expired():
		return Deleted, timeIsUp, m.disable(ctx, rec.ID, timeIsUp)
	case rec.Kind == Drill && !rec.State.Ended():
		const reason = "its drill was interrupted"
		return Deleted, reason, m.disable(ctx, rec.ID, reason)
	case rec.ShouldRun() && m.hasLostDaemon(ctx, rec):
		working, done := m.untilDeleted(ctx, rec.ID)
		defer done()
		return Restarted, "its daemon had died", m.start(working, rec, false)
	case rec.State == Active:
		return "", "", m.ensureTimer(ctx, rec)
	case rec.State.Making() && failure == "" && rec.Attempts < maxAttempts:
		return Resumed, "its process had died", m.resume(ctx, rec.ID, held)
	case rec.State.Making():
		if failure == "" {
			failure = fmt.Sprintf("its process died %d times", rec.Attempts+1)
		}
		return Failed, failure, m.abandon(ctx, rec.ID, failure)
	case len(rec.Sites) > 0 && !rec.keepsFiles():
		return Cleaned, "it had failed", m.clean(ctx, rec)
	case len(rec.Sites) == 0 && (rec.Kind == Drill || time.Since(rec.Updated) > keepEndedFor):
		return "", "", os.RemoveAll(registry.path(rec.ID))
	}
	return "", "", nil
}

// hasLostDaemon reports whether an instant fork has a node whose daemon has died under its mounts.
func (m *Manager) hasLostDaemon(ctx context.Context, rec *record) bool {
	if !rec.Instant {
		return false
	}
	f, _ := m.Inspect(ctx, rec.ID)
	return slices.ContainsFunc(f.Nodes, func(n Node) bool { return n.Fill != nil && n.Fill.State == instant.Broken })
}

// disable deletes a fork whose work lock the caller holds.
func (m *Manager) disable(ctx context.Context, id, reason string) error {
	_, err := m.registry().update(ctx, id, func(rec *record) error {
		rec.State = Disabling
		return nil
	})
	if err == nil {
		_, err = m.finishDeleting(ctx, id, reason)
	}
	return err
}

// resume starts a new job for a fork, and passes the work lock on to it.
func (m *Manager) resume(ctx context.Context, id string, held *os.File) error {
	_, err := m.registry().update(ctx, id, func(rec *record) error {
		rec.Attempts++
		// The fork's turn may have gone to another while it had no job.
		rec.Admitted = false
		return nil
	})
	if err != nil {
		return err
	}
	return m.spawn(JobCommand, id, held)
}

// abandon records a fork as failed, and removes its files.
func (m *Manager) abandon(ctx context.Context, id, reason string) error {
	rec, err := m.registry().update(ctx, id, func(rec *record) error {
		rec.State = CreateFailed
		rec.Error = reason
		rec.Plan = nil
		return nil
	})
	if err != nil {
		return err
	}
	m.publish(ctx, rec, nil, repo.ActionFork, "failed: "+reason)
	return m.clean(ctx, rec)
}

// Borrow makes a fork that is this process's to remove, which the returned
// function does. Should the process die first, Reconcile removes the fork.
func (m *Manager) Borrow(ctx context.Context, order Order) (*Job, func() error, error) {
	order.Kind = Drill
	order.Limit = 1
	j, err := m.Create(ctx, order)
	if err != nil {
		return nil, nil, err
	}
	held, err := tryLock(ctx, m.registry().path(j.id, timerLock))
	if err != nil {
		_ = j.lock.Close()
		return nil, nil, err
	}
	return j, func() error {
		defer held.Close()
		if _, err := m.Delete(context.WithoutCancel(ctx), j.id, ""); err != nil {
			return err
		}
		return os.RemoveAll(m.registry().path(j.id))
	}, nil
}

// Sweep removes the borrowed forks whose processes have died.
func (m *Manager) Sweep(ctx context.Context) (failures error) {
	records, _ := m.registry().all()
	for _, rec := range records {
		if rec.Kind == Drill {
			_, _, err := m.reconcile(ctx, rec, DefaultStuck)
			failures = errors.Join(failures, err)
		}
	}
	return failures
}

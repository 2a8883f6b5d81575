package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// unresponsive is how long a job that has been told to stop may go without
// renewing its lease before it is killed.
const unresponsive = 15 * time.Second

// Delete cancels a fork that is being made, stops its servers and removes what
// it made. If that cannot be finished, the fork stays DISABLING.
func (m *Manager) Delete(ctx context.Context, id, reason string) (Fork, error) {
	registry := m.registry()
	begin := func(rec *record) error {
		if rec.State != Disabled {
			rec.State = Disabling
			rec.Error = ""
		}
		return nil
	}
	rec, err := registry.update(ctx, id, begin)
	// The fork may be what fills the disk, so its files are removed to make room for the record.
	if disk.Full(err) && rec != nil && !registry.hasWorker(id) {
		_, _ = recovery.Remove(ctx, id, rec.Sites, rec.Order.Options.Connect)
		rec, err = registry.update(ctx, id, begin)
	}
	if err != nil {
		return Fork{}, err
	}
	held, err := m.takeOver(ctx, id, unresponsive)
	if err != nil {
		return registry.view(rec), err
	}
	defer held.Close()
	return m.finishDeleting(ctx, id, reason)
}

// finishDeleting removes what a fork has made, and records it as DISABLED. The caller must hold
// the fork's work lock.
func (m *Manager) finishDeleting(ctx context.Context, id, reason string) (Fork, error) {
	registry := m.registry()
	rec, err := registry.read(id)
	if err != nil || rec.State == Disabled {
		return rec.Fork, err
	}
	failure := m.clean(ctx, rec)
	updated, err := registry.update(ctx, id, func(rec *record) error {
		if failure != nil {
			rec.Error = failure.Error()
		} else {
			rec.State = Disabled
			rec.Error = ""
			rec.Plan = nil
		}
		return nil
	})
	// There is no updated record if the registry could not be locked.
	if updated != nil {
		rec = updated
	}
	if failure != nil {
		return rec.Fork, fmt.Errorf("fork %s is not all removed: %w; run this again, or `tidemark forks reconcile`", rec.Name, failure)
	} else if err != nil {
		return Fork{}, err
	}
	m.publish(ctx, rec, nil, repo.ActionDelete, reason)
	return registry.view(rec), nil
}

// clean removes what a fork has made, and forgets where that was.
func (m *Manager) clean(ctx context.Context, rec *record) error {
	notes, err := recovery.Remove(ctx, rec.ID, rec.Sites, rec.Order.Options.Connect)
	if err != nil {
		return err
	}
	_, err = m.registry().update(ctx, rec.ID, func(rec *record) error {
		rec.Sites = nil
		rec.Notes = append(rec.Notes, notes...)
		return nil
	})
	return err
}

// tryWorkLock takes a fork's work lock if it is free. It removes a dead job's process from the
// heartbeat, since the lock would otherwise seem to show that process alive.
func (m *Manager) tryWorkLock(ctx context.Context, id string) (*os.File, error) {
	registry := m.registry()
	held, err := tryLock(ctx, registry.path(id, workLock))
	beat := registry.heartbeat(id)
	if err == nil && beat.Holder.PID != 0 && registry.writeHeartbeat(id, heartbeat{Phases: beat.Phases}) != nil {
		_ = os.Remove(registry.path(id, heartbeatFile))
	}
	return held, err
}

// takeOver waits for a fork's work lock, and kills a job that holds it without
// having renewed its lease for a time.
func (m *Manager) takeOver(ctx context.Context, id string, silence time.Duration) (*os.File, error) {
	for {
		held, err := m.tryWorkLock(ctx, id)
		if !errors.Is(err, errLocked) {
			return held, err
		}
		if beat := m.registry().heartbeat(id); beat.Holder.PID > 1 && time.Since(beat.Renewed) > silence {
			if self := lease.Self(); beat.Holder.Space != self.Space || beat.Holder.Host != self.Host {
				return nil, fmt.Errorf("its job (pid %d on %s) does not answer, and cannot be ended from here", beat.Holder.PID, beat.Holder.Host)
			}
			// The lock shows that the job lives, so the process ID is still its own.
			if m.registry().hasWorker(id) && beat.Holder.PID != os.Getpid() {
				_ = syscall.Kill(beat.Holder.PID, syscall.SIGKILL)
			}
		}
	}
}

// ensureTimer starts a background process that deletes a fork when its time to live is up, unless
// one is waiting already.
func (m *Manager) ensureTimer(ctx context.Context, rec *record) error {
	if rec.Expires == nil {
		return nil
	}
	held, err := tryLock(ctx, m.registry().path(rec.ID, timerLock))
	if errors.Is(err, errLocked) {
		return nil
	} else if err != nil {
		return err
	}
	defer held.Close()
	return m.spawn(TimerCommand, rec.ID, held)
}

// RunTimer waits until an active fork's time is up and deletes it, in the process that ensureTimer
// has started.
func (m *Manager) RunTimer(ctx context.Context, id string) error {
	defer inheritedLock().Close()
	for {
		rec, err := m.registry().read(id)
		if errors.Is(err, fs.ErrNotExist) || err == nil && (rec.State != Active || rec.Expires == nil) {
			return nil
		} else if err != nil {
			return err
		}
		// One of the fork's hosts may be down for a while, so the deletion is tried every minute for an
		// hour.
		for attempt := 1; rec.expired(); attempt++ {
			_, err := m.Delete(ctx, id, timeIsUp)
			if err == nil || attempt == 60 || errors.Is(err, fs.ErrNotExist) || clock.Sleep(ctx, time.Minute) != nil {
				return err
			}
		}
		if err := clock.Sleep(ctx, min(time.Until(*rec.Expires), 2*time.Second)); err != nil {
			return err
		}
	}
}

// timeIsUp is the reason that is given for deleting an expired fork.
const timeIsUp = "its time to live was up"

func (f Fork) expired() bool { return f.Expires != nil && !time.Now().Before(*f.Expires) }

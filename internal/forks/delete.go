package forks

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// unresponsive is how long a job that has been told to stop may go without
// renewing its lease before it is killed.
const unresponsive = 15 * time.Second

// Delete cancels a fork that is being made, stops its servers and removes what
// it made. If that cannot be finished, the fork stays DISABLING.
func (m *Manager) Delete(ctx context.Context, id, reason string) (Fork, error) {
	registry := m.registry()
	rec, err := registry.update(ctx, id, func(rec *record) error {
		if rec.State != Disabled {
			rec.State, rec.Error = Disabling, ""
		}
		return nil
	})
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

// finishDeleting needs the fork's work lock.
func (m *Manager) finishDeleting(ctx context.Context, id, reason string) (Fork, error) {
	registry := m.registry()
	// With no holder, no one takes a slow deletion for a job that is stuck.
	_ = registry.beat(id, heartbeat{Phases: registry.heartbeat(id).Phases})
	rec, err := registry.read(id)
	if err != nil || rec.State == Disabled {
		return rec.Fork, err
	}
	failure := m.clean(ctx, rec)
	rec, err = registry.update(ctx, id, func(rec *record) error {
		if failure != nil {
			rec.Error = failure.Error()
		} else {
			rec.State, rec.Error, rec.Plan = Disabled, "", nil
		}
		return nil
	})
	if failure != nil {
		return rec.Fork, fmt.Errorf("fork %s is not all removed: %w; run this again, or `tidemark forks reconcile`", rec.Name, failure)
	} else if err != nil {
		return Fork{}, err
	}
	m.tell(ctx, rec, nil, repo.ActionDelete, reason)
	return registry.view(rec), nil
}

// clean removes what a fork has made, and forgets where that was.
func (m *Manager) clean(ctx context.Context, rec *record) error {
	notes, err := fork.Remove(ctx, rec.ID, rec.Sites, rec.Order.Options.Connect)
	if err != nil {
		return err
	}
	_, err = m.registry().update(ctx, rec.ID, func(rec *record) error {
		rec.Sites, rec.Notes = nil, append(rec.Notes, notes...)
		return nil
	})
	return err
}

// takeOver waits for a fork's work lock, and kills a job that holds it without
// having renewed its lease for a time.
func (m *Manager) takeOver(ctx context.Context, id string, silence time.Duration) (*os.File, error) {
	for {
		held, err := lock(ctx, m.registry().path(id, workLock), pollEvery)
		if !errors.Is(err, errLocked) {
			return held, err
		}
		if beat := m.registry().heartbeat(id); beat.Holder.PID > 1 && time.Since(beat.Renewed) > silence {
			if self := lease.Self(); beat.Holder.Space != self.Space || beat.Holder.Host != self.Host {
				return nil, fmt.Errorf("its job (pid %d on %s) does not answer, and cannot be ended from here", beat.Holder.PID, beat.Holder.Host)
			}
			// The lock shows that the job lives, so the number is still its own.
			if m.registry().worked(id) && beat.Holder.PID != os.Getpid() {
				_ = syscall.Kill(beat.Holder.PID, syscall.SIGKILL)
			}
		}
	}
}

// ensureTimer has a process wait to delete a fork that has a time to live.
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

// RunTimer is what that process does.
func (m *Manager) RunTimer(ctx context.Context, id string) error {
	defer inherited().Close()
	for {
		rec, err := m.registry().read(id)
		if errors.Is(err, fs.ErrNotExist) || err == nil && (rec.State != Active || rec.Expires == nil) {
			return nil
		} else if err != nil {
			return err
		}
		if rec.expired() {
			_, err := m.Delete(ctx, id, timeIsUp)
			return err
		}
		if err := pause(ctx, min(time.Until(*rec.Expires), 2*time.Second)); err != nil {
			return err
		}
	}
}

const timeIsUp = "its time to live was up"

func (f Fork) expired() bool { return f.Expires != nil && !time.Now().Before(*f.Expires) }

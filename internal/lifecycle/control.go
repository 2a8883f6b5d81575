package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file stops and starts a fork that has been made.

// Stop shuts a fork's servers down, and keeps its data.
func (m *Manager) Stop(ctx context.Context, id string) (Fork, error) {
	return m.control(ctx, id, func(ctx context.Context, rec *record) error {
		// This is recorded first, so that nothing restarts a fork whose stop was cut short.
		if err := m.setStopped(ctx, id, true); err != nil {
			m.Log.Warn("the fork cannot be recorded as stopped", "error", err)
		}
		return rec.servers().Stop(ctx)
	})
}

// Start starts those of a fork's servers that do not run. With fill set, an instant fork fetches every
// page from now on.
func (m *Manager) Start(ctx context.Context, id string, fill bool) (Fork, error) {
	return m.control(ctx, id, func(ctx context.Context, rec *record) error { return m.start(ctx, rec, fill) })
}

// start is Start for a caller that holds the fork's work lock.
func (m *Manager) start(ctx context.Context, rec *record, fill bool) error {
	if rec.expired() {
		return errors.New("its time to live is up; `tidemark forks reconcile` deletes it")
	}
	servers := rec.servers()
	servers.Connect.Self = m.Program
	if rec.Instant {
		a, err := m.access(rec)
		if err != nil {
			return err
		}
		servers.Connect.Access = a.Lend()
	}
	notes, err := servers.Start(ctx, fill)
	for _, note := range notes {
		m.Log.Warn(note)
	}
	if err != nil {
		return err
	}
	return errors.Join(m.setStopped(ctx, rec.ID, false), m.ensureTimer(ctx, rec))
}

// control runs a step on an active fork under its work lock, and returns the fork as it is afterwards.
func (m *Manager) control(ctx context.Context, id string, step func(context.Context, *record) error) (Fork, error) {
	rec, held, err := m.takeActive(ctx, id)
	if err != nil {
		return Fork{}, err
	}
	working, done := m.untilDeleted(ctx, id)
	err = step(working, rec)
	done()
	_ = held.Close()
	if err != nil {
		return Fork{}, fmt.Errorf("fork %s: %w", rec.Name, err)
	}
	if rec, err = m.registry().read(id); err != nil {
		return Fork{}, err
	}
	m.publish(ctx, rec, nil, repo.ActionFork, "")
	return m.Inspect(ctx, id)
}

// untilDeleted returns a context that ends when a fork's deletion begins, which waits for the work lock.
func (m *Manager) untilDeleted(ctx context.Context, id string) (working context.Context, done func()) {
	working, cancel := context.WithCancelCause(ctx)
	go func() {
		for clock.Sleep(working, pollEvery) == nil {
			if rec, err := m.registry().read(id); err == nil && rec.State != Active {
				cancel(errors.New("it is being deleted"))
			}
		}
	}()
	return working, func() { cancel(nil) }
}

// takeActive reads an active fork's record under its work lock.
func (m *Manager) takeActive(ctx context.Context, id string) (*record, *os.File, error) {
	held, lockErr := m.tryWorkLock(ctx, id)
	rec, err := m.registry().read(id)
	switch {
	case err != nil:
	case rec.State != Active:
		err = fmt.Errorf("fork %s is %s, and only an active one can be stopped or started; `tidemark forks status %[1]s` says more", rec.Name, rec.State)
	case errors.Is(lockErr, errLocked):
		err = fmt.Errorf("another command is working on fork %s; run this again when that has ended", rec.Name)
	case lockErr != nil:
		err = &RegistryError{lockErr}
	default:
		return rec, held, nil
	}
	_ = held.Close()
	return nil, nil, err
}

func (m *Manager) setStopped(ctx context.Context, id string, stopped bool) error {
	if rec, err := m.registry().read(id); err == nil && rec.Stopped == stopped {
		return nil
	}
	_, err := m.registry().update(ctx, id, func(rec *record) error {
		rec.Stopped = stopped
		return nil
	})
	return err
}

// servers returns those of an active fork's nodes that it still has a site for.
func (rec *record) servers() recovery.Servers {
	servers := recovery.Servers{ID: rec.ID, Connect: rec.Order.Options.Connect}
	for _, site := range rec.Sites {
		if at := slices.IndexFunc(rec.Nodes, func(n Node) bool { return n.Name == site.Node }); at >= 0 {
			servers.Nodes = append(servers.Nodes, recovery.Server{Host: site.Host, Node: rec.Nodes[at].Result})
		}
	}
	return servers
}

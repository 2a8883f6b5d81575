package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// ErrRefused is in the error for a fork that cannot be begun as things stand.
var ErrRefused = errors.New("cannot make the fork")

// Create records a fork, and returns the job that makes it. The caller must Run
// or Detach the job.
func (m *Manager) Create(ctx context.Context, order Order) (*Job, error) {
	runner, err := recovery.NewRunner(ctx, order.Access)
	if err != nil {
		return nil, err
	}
	if runner, order.Options, err = runner.Complete(ctx, order.Options); err != nil {
		return nil, err
	}
	o := order.Options
	stored, err := storeOrder(order, runner.Connector(o))
	if err != nil {
		return nil, err
	}
	now := time.Now().UTC()
	rec := &record{Order: stored, Fork: Fork{
		ID:      repo.NewID(),
		Name:    o.Name,
		Kind:    order.Kind,
		State:   Creating,
		Parent:  audit.ParentOf(runner.Formation),
		Target:  stored.Target,
		Owner:   audit.Self(),
		Created: now,
		Instant: o.Instant,
	}}
	if o.SavedPlan() != nil && o.Node != "" {
		// The plan's other nodes are made by other runs, under the same name.
		rec.Name += "." + string(o.Node)
	}
	if order.TTL > 0 {
		rec.Expires = new(now.Add(order.TTL))
	}
	j := &Job{manager: m, id: rec.ID, runner: runner, options: o}
	registry := m.registry()
	err = registry.locked(ctx, func() (err error) {
		others, _ := registry.all()
		if err := m.checkName(rec, others); err != nil {
			return err
		}
		ahead := m.ahead(rec, others)
		rec.Admitted = len(ahead) < order.Limit
		if !rec.Admitted && !order.Wait {
			return fmt.Errorf("%w: the most that are made at once is %d, and these are under way: %s; pass --wait to take the next turn, or raise --max-creating",
				ErrRefused, order.Limit, catalog.Join(ahead))
		}
		if err = os.Mkdir(registry.path(rec.ID), 0o700); err == nil {
			j.lock, err = tryLock(ctx, registry.path(rec.ID, workLock))
		}
		if err == nil {
			err = registry.writeHeartbeat(rec.ID, heartbeat{Holder: lease.Self(), Renewed: now})
		}
		if err != nil {
			return &RegistryError{err}
		}
		return registry.write(rec)
	})
	if err != nil {
		_ = j.lock.Close()
		return nil, err
	}
	return j, nil
}

// checkName refuses a name that another fork of the parent still has. The name may be used again
// by a refresh with --delta, by the rerun of a killed command, and once its fork has been removed
// by hand. In the last two cases it records the old fork as ended, so the caller must hold the
// registry's lock.
func (m *Manager) checkName(rec *record, others []*record) error {
	for _, other := range others {
		if other.Name != rec.Name || !other.Parent.Is(rec.Parent) || other.State.Ended() {
			continue
		}
		switch {
		case other.State.Making() && !m.registry().hasWorker(other.ID):
			other.State = CreateFailed
			other.Error = "its process died, and the command was run again"
		case other.State == Active && !slices.ContainsFunc(other.Sites, func(s recovery.Site) bool { return mayHoldFork(other.ID, s) }):
			other.State = Disabled
			other.Sites = nil
		case other.State == Active && rec.Order.Options.Delta && other.Order.Options.Dir == rec.Order.Options.Dir && other.Order.Options.PGData == rec.Order.Options.PGData:
			continue
		default:
			return fmt.Errorf("%w: the name %q is taken by one that is %s; choose another --name, or run `tidemark forks delete %s`", ErrRefused, rec.Name, other.State, rec.Name)
		}
		if err := m.registry().write(other); err != nil {
			return err
		}
	}
	return nil
}

// mayHoldFork reports whether a site may still hold a fork. Another host is not asked, so its site
// always counts.
func mayHoldFork(id string, s recovery.Site) bool {
	if s.Host != nil {
		return true
	}
	owner, _ := restore.Owner(s.Dir)
	return owner == id
}

// ahead names the parent's forks that have their turn or have waited longer than rec, and whose
// jobs are alive. Drills do not count, so that none ever holds up a real recovery.
func (m *Manager) ahead(rec *record, all []*record) []string {
	var names []string
	for _, other := range all {
		if rec.Kind != Drill && other.Kind != Drill && other.ID != rec.ID && other.Parent.Is(rec.Parent) && other.State.Making() &&
			(other.Admitted || other.Created.Before(rec.Created)) && m.registry().hasWorker(other.ID) {
			names = append(names, other.Name)
		}
	}
	return names
}

// supersede takes a new fork's sites away from the forks that had them before, and returns the
// forks that have ended as a result. The caller must hold the registry's lock.
func (m *Manager) supersede(rec *record) (ended []*record, err error) {
	others, _ := m.registry().all()
	for _, other := range others {
		if other.ID == rec.ID || len(other.Sites) == 0 || m.registry().hasWorker(other.ID) {
			continue
		}
		had := len(other.Sites)
		other.Sites = slices.DeleteFunc(other.Sites, func(old recovery.Site) bool {
			at := slices.IndexFunc(rec.Sites, func(s recovery.Site) bool { return samePlace(s, old) })
			if at >= 0 {
				rec.Sites[at].Made = append(rec.Sites[at].Made, old.Made...)
			}
			return at >= 0
		})
		switch {
		case len(other.Sites) == had:
			continue
		case other.State.Making():
			other.State = CreateFailed
			other.Error = "its process died, and " + rec.Name + " took its place"
		case other.State == Active && len(other.Sites) == 0:
			other.State = Disabled
			other.Notes = append(other.Notes, rec.Name+" took its place")
		}
		if other.State.Ended() {
			ended = append(ended, other)
		}
		err = errors.Join(err, m.registry().write(other))
	}
	return ended, err
}

// samePlace reports whether two sites are the same directory on the same host.
func samePlace(a, b recovery.Site) bool {
	return a.Dir == b.Dir && (a.Host == nil) == (b.Host == nil) && (a.Host == nil || a.Host.Name == b.Host.Name && a.Host.Port == b.Host.Port)
}

package citus

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// refreshLimit bounds one reading of the membership or of a coordinator's clock.
	refreshLimit = 10 * time.Second

	// minRefresh spaces the readings that nothing has prompted.
	minRefresh = 5 * time.Second

	// visibleAfter covers the moment between a commit's flush, which the stream
	// shows, and its becoming visible, which a query needs.
	visibleAfter = 50 * time.Millisecond
)

// Watcher keeps the history of a node's Citus membership. SQL tells it what the membership is,
// and the WAL tells it exactly when pg_dist_node changed.
type Watcher struct {
	host     pg.Host
	system   repo.System
	timeline wal.Timeline
	every    time.Duration

	// current is the newest membership. It and the next three fields belong to the goroutine
	// that calls Refresh.
	current []repo.CitusDatabase
	// confirmed is when current was last seen to hold.
	confirmed repo.Moment
	refreshed time.Time
	// stored is how many membership records the system has.
	stored int

	// touched and failing are what Touched and Failing report. stale makes the next Refresh read.
	touched, stale, failing atomic.Bool
	// tables has the file of pg_dist_node in each database.
	tables atomic.Pointer[[]wal.Relation]
	// addresses has the coordinators of the databases in which the node is a worker.
	addresses atomic.Pointer[[]pg.Host]
	// writers has the open transactions that have changed pg_dist_node. Only Observe uses it.
	writers map[wal.XID]bool

	mu sync.Mutex
	// commits has the commits that changed pg_dist_node since the last membership record.
	commits []repo.Moment
}

// NewWatcher carries on from the membership records that are stored. confirmed is the
// node's last coverage, before which any change would have been noticed.
func NewWatcher(host pg.Host, system repo.System, history wal.History, stored []repo.Membership, confirmed repo.Moment, every time.Duration) *Watcher {
	w := &Watcher{
		host: host, system: system, timeline: history.Timeline(), every: max(every, minRefresh),
		confirmed: confirmed, stored: len(stored), writers: map[wal.XID]bool{},
	}
	// After a restore to an earlier moment, the newest membership record is not an
	// ancestor. Starting from none makes the first reading replace it.
	if n := len(stored); n > 0 && history.Includes(stored[n-1].Timeline, stored[n-1].Since.LSN) {
		w.adopt(stored[n-1].Databases)
	} else {
		w.adopt(nil)
	}
	if entry := history[len(history)-1]; entry.Origin != nil && confirmed.Time.Before(entry.Origin.Created) {
		w.confirmed = repo.Moment{Time: entry.Origin.Created, LSN: entry.Start}
	}
	return w
}

// adopt makes a membership the current one, and publishes what Observe and Clocks need of it.
func (w *Watcher) adopt(databases []repo.CitusDatabase) {
	var tables []wal.Relation
	var coordinators []pg.Host
	for _, db := range databases {
		tables = append(tables, db.NodeTable)
		for _, m := range db.Members {
			if host := w.host.At(m.Host, uint16(m.Port)); db.Group != 0 && m.Group == 0 && !slices.Contains(coordinators, host) {
				coordinators = append(coordinators, host)
			}
		}
	}
	w.current = databases
	w.tables.Store(&tables)
	w.addresses.Store(&coordinators)
}

func (w *Watcher) coordinators() []pg.Host { return *w.addresses.Load() }

// Observe takes each record of the stream.
func (w *Watcher) Observe(r *wal.Record) {
	if relation, ok := r.Changes(); ok {
		if slices.Contains(*w.tables.Load(), relation) {
			w.writers[r.XID] = true
			// The writer may be a subtransaction, whose commit would not be recognised below.
			w.stale.Store(true)
		}
		return
	}
	if len(w.writers) == 0 {
		return
	}
	if x, ok, _ := r.Xact(); ok && x.Kind != wal.Prepare && w.writers[x.XID] {
		delete(w.writers, x.XID)
		if x.Commits() {
			w.mu.Lock()
			w.commits = append(w.commits, repo.Moment{Time: x.Time, LSN: r.End})
			w.mu.Unlock()
			w.stale.Store(true)
			w.touched.Store(true)
		}
	}
}

// Touched reports, once, that pg_dist_node has changed.
func (w *Watcher) Touched() bool { return w.touched.Swap(false) }

// Confirmed returns where the membership record was last seen to hold, and how many are
// stored. It must not be called beside Refresh.
func (w *Watcher) Confirmed() (at wal.LSN, stored int) { return w.confirmed.LSN, w.stored }

// Failing reports whether the last reading failed.
func (w *Watcher) Failing() bool { return w.failing.Load() }

// Refresh reads the membership record if it may have changed, and stores it if it has.
func (w *Watcher) Refresh(ctx context.Context, urgent bool) error {
	stale := w.stale.Swap(false)
	if !urgent && !stale && time.Since(w.refreshed) < w.every*9/10 {
		return nil
	}
	if stale {
		time.Sleep(visibleAfter)
	}
	ctx, cancel := context.WithTimeout(ctx, refreshLimit)
	defer cancel()
	w.refreshed = time.Now()
	err := w.refresh(ctx)
	w.failing.Store(err != nil)
	return err
}

// refresh reads the membership, and stores a record if it has changed. The record says between
// which two moments the change happened, as narrowly as the commits seen in the stream allow.
func (w *Watcher) refresh(ctx context.Context) error {
	before, err := currentMoment(ctx, w.host)
	if err != nil {
		return err
	}
	var databases []repo.CitusDatabase
	err = eachDatabase(ctx, w.host, func(name string, db *pg.SQL) error {
		d, err := readDatabase(ctx, name, db)
		databases = append(databases, d)
		return err
	})
	if err != nil {
		return err
	}
	if reflect.DeepEqual(databases, w.current) {
		w.confirmed = before
		w.commitsUpTo(w.confirmed.LSN)
		return nil
	}

	after, err := currentMoment(ctx, w.host)
	if err != nil {
		return err
	}
	// This gives the stream time to bring the commits that the query saw.
	time.Sleep(visibleAfter)
	membership := repo.Membership{Timeline: w.timeline, From: w.confirmed, Since: after, Databases: databases}
	commits := w.commitsUpTo(after.LSN)
	if n := len(commits); n > 0 && commits[n-1].LSN <= before.LSN && sameTables(databases, w.current) {
		membership.From = commits[0]
		membership.Since = commits[n-1]
	}
	name := fmt.Sprintf("%08X-%016X-%06d", uint32(w.timeline), uint64(after.LSN), w.stored+1)
	if err := w.system.Memberships().Record(name).Set(ctx, membership); err != nil {
		return err
	}
	w.adopt(databases)
	w.confirmed = before
	w.stored++
	return nil
}

// commitsUpTo removes and returns the commits up to a position.
func (w *Watcher) commitsUpTo(lsn wal.LSN) []repo.Moment {
	w.mu.Lock()
	defer w.mu.Unlock()
	n := 0
	for n < len(w.commits) && w.commits[n].LSN <= lsn {
		n++
	}
	taken := w.commits[:n]
	w.commits = w.commits[n:]
	return taken
}

// sameTables reports whether two membership records differ in nothing that the stream was
// not watching.
func sameTables(a, b []repo.CitusDatabase) bool {
	return slices.EqualFunc(a, b, func(a, b repo.CitusDatabase) bool {
		return a.Name == b.Name && a.NodeTable == b.NodeTable && a.Transactions == b.Transactions
	})
}

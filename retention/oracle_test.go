package retention_test

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/retention"
)

func (w *world) expire(s store.Store, dryRun bool) ([]retention.Report, error) {
	r, err := repo.Open(w.Context(), s)
	if err != nil {
		return nil, err
	}
	// A little less, since the store's clock runs on while it is being read.
	return retention.Expire(w.Context(), retention.Options{Formation: r.Formation("default"), Retention: window - time.Minute, DryRun: dryRun, Log: slog.New(slog.DiscardHandler)})
}

// start is where the window must begin: ten watched days back.
func (w *world) start() time.Time {
	return w.steps[max(0, len(w.steps)-int(window/step))].Add(2 * time.Minute)
}

// view is a repository's content at one time.
type view struct {
	*catalog.Formation
	keys []string
}

func (v view) has(keys ...string) bool {
	return !slices.ContainsFunc(keys, func(key string) bool { _, ok := slices.BinarySearch(v.keys, key); return !ok })
}

func (w *world) look(m *storetest.Memory) view {
	r, err := repo.Open(w.Context(), m)
	w.ok(err)
	f, err := catalog.LoadFormation(w.Context(), r.Formation("default"))
	w.ok(err)
	return view{f, m.Keys()}
}

// holdsWAL goes by the names of the objects alone, not by the catalog.
func (v view) holdsWAL(s repo.System, h wal.History, r wal.Range) bool {
	for at := r.Start.Floor(segment); at < r.End; at += segment {
		if !v.has(s.WALKey(repo.WALObject{Timeline: h.At(at).Timeline, Range: wal.Range{Start: at, End: at + segment}})) {
			return false
		}
	}
	return true
}

// recoverable returns the moments that the catalog shows, and fails if the
// objects to reach one of them are not there.
func (w *world) recoverable(v view, n *node) (times []time.Time) {
	for _, b := range n.backups {
		if v.has(b.record().Key()) && !v.has(b.keys...) {
			w.Fatalf("%s: backup %s is listed without all its data", w.now, b.ID)
		}
	}
	shown, err := v.Node(n.system.Name)
	if err != nil {
		return nil
	}
	periods := shown.Window()
	for _, m := range n.past {
		if !periods.Contains(m.time) {
			continue
		}
		s, err := shown.ChainAt(w.Context(), m.time, 0)
		w.ok(err)
		if s.Branch.System.ID != m.system.ID || !s.Branch.History.Includes(m.history.Timeline(), m.lsn) ||
			!slices.ContainsFunc(s.Backups, func(b repo.Backup) bool {
				return !b.Finished.After(m.time) && v.holdsWAL(m.system, m.history, wal.Range{Start: b.WAL.Start, End: m.lsn})
			}) {
			w.Fatalf("%s: node %s shows %s as recoverable from timeline %d, %s; it was on timeline %d at %s",
				w.now, shown.Name, m.time, s.Branch.Timeline(), s.WAL, m.history.Timeline(), m.lsn)
		}
		times = append(times, m.time)
	}
	return times
}

func (w *world) pinned(b *backup) bool { return b.KeepUntil.After(w.now) || b.heldUntil.After(w.now) }

func (w *world) checkNothingLost(before, after view) {
	for _, n := range w.nodes {
		name, left := n.system.Name, w.recoverable(after, n)
		for _, t := range w.recoverable(before, n) {
			if !t.Before(w.start()) && !slices.Contains(left, t) {
				w.Fatalf("%s: node %s can no longer be recovered to %s", w.now, name, t)
			}
		}
		if old, err := before.Node(name); err == nil {
			var periods catalog.Periods
			if kept, err := after.Node(name); err == nil {
				periods = kept.Window()
			}
			wanted := old.Window().Intersect(catalog.Periods{{From: w.start(), To: catalog.Forever}})
			if lost := wanted.Intersect(periods.Complement()); len(lost) > 0 {
				w.Fatalf("%s: node %s lost %v", w.now, name, lost)
			}
		}
		for _, b := range n.backups {
			own := wal.History{{Timeline: b.Timeline}}
			if w.pinned(b) && (!after.has(b.record().Key()) || !after.holdsWAL(b.system, own, b.WAL)) {
				w.Fatalf("%s: node %s lost the kept or held backup %s", w.now, name, b.ID)
			}
		}
	}
}

func (w *world) checkNothingSpare(v view, reports []retention.Report) {
	for _, report := range reports {
		shown, err := v.Node(report.Node)
		if err != nil {
			continue
		}
		n := w.nodes[slices.IndexFunc(w.nodes, func(n *node) bool { return n.system.Name == report.Node })]
		if !n.stopped && len(report.Notes) == 0 && len(w.steps) > int(window/step) && report.Start.Before(w.start().Add(-step)) {
			w.Fatalf("%s: node %s keeps its window from %s, not %s", w.now, report.Node, report.Start, w.start())
		}
		for _, s := range shown.Systems {
			w.checkSystem(v, n, shown, s, report.Start)
		}
	}
}

func (w *world) checkSystem(v view, n *node, shown *catalog.Node, s *catalog.System, start time.Time) {
	var used []string
	var kept []wal.Range
	from := wal.MaxLSN
	if s.ID == n.system.ID {
		from = n.lsn - 1
	}
	for _, b := range n.backups {
		if b.system.ID != s.ID || !v.has(b.record().Key()) {
			continue
		}
		// An old backup is needed only as the last before the window, on some line.
		needed := b.Finished.After(start) || b.heldUntil.After(w.now)
		for i, chain := range shown.Chains {
			at := slices.IndexFunc(chain.Backups, func(o repo.Backup) bool { return o.ID == b.ID })
			needed = needed || at >= 0 && (!chain.To.Before(start) || i == len(shown.Chains)-1) &&
				(at == len(chain.Backups)-1 || chain.Backups[at+1].Finished.After(start))
		}
		if used = append(used, b.keys...); needed {
			from = min(from, b.WAL.Start)
		} else if kept = append(kept, b.WAL); !w.pinned(b) {
			w.Fatalf("%s: node %s still has backup %s", w.now, shown.Name, b.ID)
		}
	}
	for _, key := range v.keys {
		if strings.Contains(key, fmt.Sprintf("/%s/%s/data/", shown.Name, s.ID)) && !slices.Contains(used, key) {
			w.Fatalf("%s: no backup uses %s", w.now, key)
		}
	}
	for _, o := range s.WAL {
		replaced := o.Len() < segment && o.Age(w.now) > 0 && v.holdsWAL(s.System, wal.History{{Timeline: o.Timeline}}, o.Range)
		if replaced || o.End <= from.Floor(segment) && !slices.ContainsFunc(kept, func(r wal.Range) bool { return r.Start.Floor(segment) == o.Start }) {
			w.Fatalf("%s: nothing needs %s", w.now, s.WALKey(o))
		}
	}
}

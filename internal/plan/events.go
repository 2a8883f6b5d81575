package plan

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// eventReader finds one node's two-phase events. A backup's source info and the index from
// that backup on tell what is prepared at any position, so it reads the WAL itself only
// within the scope.
type eventReader struct {
	*nodePlanner
	// offset bounds the node's clock minus the store's, around the stop.
	offset repo.Offset
	// settledMax stands in for the offset's Max up to the stop. No later mark
	// changes it, so a cut that has been proved once stays proved.
	settledMax time.Duration

	// from is the backup that the reading starts at.
	from repo.Backup

	scope readScope
	// open has the transactions that are prepared at the position reached.
	open map[wal.XID]wal.Prepared
	// decisions has the rows for pg_dist_transaction whose transactions have not ended.
	decisions map[wal.XID][]wal.CommitDecision
	// ends maps the start of each PREPARE record that was read to its end.
	ends   map[wal.LSN]wal.LSN
	events []cut.Event
	// added has the open transactions whose Prepare is in events.
	added map[wal.XID]bool
	// pastFloor is set once the reading has passed the scope's floor.
	pastFloor bool
	// latest is the greatest transaction time in the spans passed so far.
	latest time.Time
}

// early returns the earliest that the store's clock can have shown at a time on the node's.
func (r *eventReader) early(t time.Time) time.Time {
	if t.After(r.stop.Time) {
		return t.Add(-max(r.offset.Max, r.settledMax))
	}
	return t.Add(-r.settledMax)
}

// late returns the latest that the store's clock can have shown at a time on the node's.
func (r *eventReader) late(t time.Time) time.Time { return t.Add(-r.offset.Min) }

// read returns the node's stop and its events within a scope. Each call starts afresh, from
// the newest backup that is old enough, or else from the oldest.
func (r *eventReader) read(ctx context.Context, s readScope) (cut.Node, error) {
	if s.wanted == nil {
		s.depth = s.floor
		s.foreign = s.floor
	}
	var ok bool
	r.from, ok = r.newest(func(b repo.Backup) bool {
		return b.WAL.End <= r.stop.LSN && !b.Started.After(s.foreign) && !slices.Contains(r.avoid, b.ID)
	})
	if !ok {
		r.from = r.backup
		if i := slices.IndexFunc(r.chain.Backups, func(b repo.Backup) bool { return !slices.Contains(r.avoid, b.ID) }); i >= 0 {
			r.from = r.chain.Backups[i]
		}
	}
	sourceInfo, err := r.sourceInfoOf(ctx, r.from)
	if err != nil {
		return cut.Node{}, err
	}
	r.scope = s
	r.events = nil
	r.pastFloor = false
	r.latest = time.Time{}
	r.open = map[wal.XID]wal.Prepared{}
	r.decisions = map[wal.XID][]wal.CommitDecision{}
	r.added = map[wal.XID]bool{}
	r.ends = map[wal.LSN]wal.LSN{}
	for _, p := range sourceInfo.Prepared {
		r.open[p.XID] = p
	}

	complete, err := r.walk(ctx, sourceInfo)
	if err != nil {
		return cut.Node{}, err
	}
	r.passFloor()
	for _, gid := range sourceInfo.Decided {
		if s.wanted[gid] {
			r.events = append(r.events, cut.Event{Kind: cut.Decide, GID: gid})
		}
	}
	slices.SortStableFunc(r.events, func(a, b cut.Event) int { return cmp.Compare(a.LSN, b.LSN) })

	n := cut.Node{Stop: r.stop, Events: r.events, Horizon: s.ceiling}
	n.Stop.Time = r.early(r.stop.Time)
	if !complete {
		n.Horizon = r.early(clock.Later(r.chain.Mark.Flushed, clock.Later(r.latest, r.chain.To)))
	}
	return n, nil
}

// walk follows the index from the backup, and gathers the events. It reports whether the
// stored WAL went as far as the ceiling.
func (r *eventReader) walk(ctx context.Context, sourceInfo repo.SourceInfo) (bool, error) {
	index := r.index(r.from)
	for span, err := range index.Spans(ctx) {
		if err != nil {
			return false, err
		}
		if span.Start >= r.stop.LSN && r.pastCeiling(index, span) {
			return true, nil
		}
		timed := !span.Latest.IsZero()
		if span.End > r.stop.LSN || timed && !r.late(span.Latest).Before(r.scope.floor) {
			r.passFloor()
		}
		inScope := r.pastFloor || timed && !r.late(span.Latest).Before(r.scope.depth)
		// A backup can hold the file of a transaction that its own WAL prepares
		// and finishes, which a summary leaves no trace of.
		hidden := span.Start < r.from.WAL.End && slices.ContainsFunc(sourceInfo.Prepared, func(p wal.Prepared) bool {
			return !p.Time.Before(span.Earliest) && !p.Time.After(span.Latest)
		})
		if (inScope || hidden) && (span.TwoPhase || timed && len(r.decisions) > 0) {
			if done, err := r.scan(ctx, span); done || err != nil {
				return done, err
			}
		} else {
			r.applySummary(span)
		}
		r.latest = clock.Later(r.latest, span.Latest)
	}
	return false, nil
}

// pastCeiling reports whether a transaction's time or a mark shows that a span begins after
// the ceiling.
func (r *eventReader) pastCeiling(index *catalog.Index, span wal.Span) bool {
	if r.early(clock.Later(r.latest, span.Earliest)).After(r.scope.ceiling) {
		return true
	}
	return slices.ContainsFunc(index.Marks, func(m repo.Mark) bool { return m.LSN <= span.Start && r.early(m.Flushed).After(r.scope.ceiling) })
}

// applySummary updates the open transactions and the decisions from a span, without reading
// its WAL.
func (r *eventReader) applySummary(span wal.Span) {
	for _, xid := range span.Closed {
		delete(r.open, xid)
	}
	for _, p := range span.Opened {
		r.open[p.XID] = p
	}
	for _, p := range span.CommitDecisions {
		r.decisions[p.XID] = append(r.decisions[p.XID], p)
	}
}

// passFloor starts taking every event, beginning with what is prepared.
func (r *eventReader) passFloor() {
	if !r.pastFloor {
		r.pastFloor = true
		for _, xid := range slices.Sorted(maps.Keys(r.open)) {
			r.addPrepareEvent(r.open[xid])
		}
	}
}

// addPrepareEvent adds the event of a prepared transaction once, if the scope wants it.
func (r *eventReader) addPrepareEvent(p wal.Prepared) {
	if !r.added[p.XID] && (r.pastFloor || r.scope.wanted[p.GID]) {
		r.added[p.XID] = true
		r.events = append(r.events, cut.Event{Kind: cut.Prepare, GID: p.GID, XID: p.XID, LSN: p.LSN, End: r.ends[p.LSN], Early: r.early(p.Time), Late: r.late(p.Time)})
	}
}

// scan reads a span's records, and reports whether they passed the ceiling.
func (r *eventReader) scan(ctx context.Context, span wal.Span) (done bool, err error) {
	err = r.chain.Branch.Scan(ctx, span.Range, func(record *wal.Record) error {
		if p, ok, err := record.CommitDecision(); ok || err != nil {
			r.decisions[p.XID] = append(r.decisions[p.XID], p)
			return err
		}
		x, ok, err := record.Xact()
		if !ok {
			return err
		}
		done = record.LSN >= r.stop.LSN && r.early(x.Time).After(r.scope.ceiling)
		if done {
			return catalog.ErrStop
		}
		r.addXact(record, x)
		return nil
	})
	return done, err
}

// addXact follows a record that prepares or ends a transaction, and adds its events.
func (r *eventReader) addXact(record *wal.Record, x wal.Xact) {
	add := func(kind cut.Kind, gid wal.GID) {
		if r.pastFloor || r.scope.wanted[gid] {
			r.events = append(r.events, cut.Event{Kind: kind, GID: gid, XID: x.XID, LSN: record.LSN, Prev: record.Prev, End: record.End, Early: r.early(x.Time), Late: r.late(x.Time)})
		}
	}
	switch x.Kind {
	case wal.Prepare:
		r.open[x.XID] = wal.Prepared{XID: x.XID, GID: x.GID, LSN: record.LSN, Time: x.Time}
		r.ends[record.LSN] = record.End
		r.addPrepareEvent(r.open[x.XID])
		return
	case wal.CommitPrepared, wal.AbortPrepared:
		p, known := r.open[x.XID]
		if known {
			r.addPrepareEvent(p)
		}
		if x.Commits() {
			add(cut.Commit, p.GID)
		} else {
			add(cut.Abort, p.GID)
		}
		delete(r.open, x.XID)
		delete(r.added, x.XID)
	case wal.Commit, wal.Abort:
	}
	for _, p := range r.decisions[x.XID] {
		if x.Commits() && r.isRealDecision(p, record.LSN) {
			add(cut.Decide, p.GID)
		}
	}
	delete(r.decisions, x.XID)
}

// isRealDecision tells a row of pg_dist_transaction from one that only looks like it. The
// table's files are known only up to where the agent last checked the membership, so any
// later row counts as real.
func (r *eventReader) isRealDecision(p wal.CommitDecision, at wal.LSN) bool {
	branch := r.chain.Branch
	known := false
	for _, membership := range branch.System.Memberships {
		for _, db := range membership.Databases {
			if db.Transactions == p.Relation {
				return true
			}
			known = known || db.Transactions.Database == p.Relation.Database
		}
	}
	return !known || at > branch.Head.Membership
}

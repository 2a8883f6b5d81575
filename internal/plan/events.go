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

// reader finds one node's two-phase events. It follows the index from a backup,
// which together tell what is prepared at any position, and reads the WAL only
// within the scope.
type reader struct {
	*nodePlanner
	offset repo.Offset
	// settledMax stands in for the offset's Max up to the stop. No later mark
	// changes it, so a cut that has been proved once stays proved.
	settledMax time.Duration

	from repo.Backup

	scope     scope
	open      map[wal.XID]wal.Prepared
	decisions map[wal.XID][]wal.CommitDecision
	ends      map[wal.LSN]wal.LSN // of the PREPARE records that were read
	events    []cut.Event
	added     map[wal.XID]bool // the open transactions whose Prepare is in events
	all       bool             // the floor has been passed
	latest    time.Time
}

func (r *reader) early(t time.Time) time.Time {
	if t.After(r.stop.Time) {
		return t.Add(-max(r.offset.Max, r.settledMax))
	}
	return t.Add(-r.settledMax)
}

func (r *reader) late(t time.Time) time.Time { return t.Add(-r.offset.Min) }

func (r *reader) read(ctx context.Context, s scope) (cut.Node, error) {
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
	r.all = false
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

// walk reports whether it got as far as the ceiling.
func (r *reader) walk(ctx context.Context, sourceInfo repo.SourceInfo) (bool, error) {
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
		inScope := r.all || timed && !r.late(span.Latest).Before(r.scope.depth)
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
			r.fold(span)
		}
		r.latest = clock.Later(r.latest, span.Latest)
	}
	return false, nil
}

func (r *reader) pastCeiling(index *catalog.Index, span wal.Span) bool {
	if r.early(clock.Later(r.latest, span.Earliest)).After(r.scope.ceiling) {
		return true
	}
	return slices.ContainsFunc(index.Marks, func(m repo.Mark) bool { return m.LSN <= span.Start && r.early(m.Flushed).After(r.scope.ceiling) })
}

func (r *reader) fold(span wal.Span) {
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
func (r *reader) passFloor() {
	if !r.all {
		r.all = true
		for _, xid := range slices.Sorted(maps.Keys(r.open)) {
			r.addPrepareEvent(r.open[xid])
		}
	}
}

func (r *reader) addPrepareEvent(p wal.Prepared) {
	if !r.added[p.XID] && (r.all || r.scope.wanted[p.GID]) {
		r.added[p.XID] = true
		r.events = append(r.events, cut.Event{Kind: cut.Prepare, GID: p.GID, XID: p.XID, LSN: p.LSN, End: r.ends[p.LSN], Early: r.early(p.Time), Late: r.late(p.Time)})
	}
}

// scan reads a span's records, and reports whether they passed the ceiling.
func (r *reader) scan(ctx context.Context, span wal.Span) (done bool, err error) {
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
		r.take(record, x)
		return nil
	})
	return done, err
}

func (r *reader) take(record *wal.Record, x wal.Xact) {
	add := func(kind cut.Kind, gid wal.GID) {
		if r.all || r.scope.wanted[gid] {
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
		if x.Commits() && r.genuine(p, record.LSN) {
			add(cut.Decide, p.GID)
		}
	}
	delete(r.decisions, x.XID)
}

// genuine tells a row of pg_dist_transaction from one that only looks like it.
// The table's files are known up to where the agent last read the membership record.
func (r *reader) genuine(p wal.CommitDecision, at wal.LSN) bool {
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

package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// initialMargin is how far beyond the stops, either way, the WAL is read at first.
	initialMargin = 2 * time.Second

	// nearbyMarks is how far from a stop the marks count for the clock's offset.
	nearbyMarks = 2 * time.Minute

	// vagueOffset is the width from which an offset that agrees with a sharper one counts
	// only for the WAL on either side of its mark. An agent's first marks are a second wide,
	// and would otherwise blur every time for minutes.
	vagueOffset = 200 * time.Millisecond
)

// unprovable reports whether the cut failed because a gid was used again too quickly.
func unprovable(err error) bool {
	var ambiguous *cut.AmbiguousError
	return errors.As(err, &ambiguous)
}

// needsCut reports whether a transaction can span the nodes.
func (p *planner) needsCut() bool {
	prepares := slices.ContainsFunc(p.nodes, func(np *nodePlanner) bool { return np.replayed.limits.PreparedTransactions > 0 })
	citus := slices.ContainsFunc(p.nodes, func(np *nodePlanner) bool { return len(np.chain.Branch.System.Memberships) > 0 })
	return prepares && !p.alone() && (len(p.nodes) > 1 || citus)
}

// makeConsistent applies the cut, and reports whether it moved a stop. It reads
// the WAL around the stops, and further back whenever the cut lands near the
// edge of what was read.
func (p *planner) makeConsistent(ctx context.Context) (moved bool, err error) {
	if !p.needsCut() {
		return false, nil
	}
	readers := map[*nodePlanner]*boundedReader{}
	scope := readScope{since: catalog.Forever}
	margin := initialMargin
	for _, np := range p.nodes {
		r, err := newBoundedReader(ctx, np)
		if err != nil {
			return false, fmt.Errorf("node %s: %w", np.node.Name, err)
		}
		readers[np] = r
		margin = max(margin, initialMargin+2*(r.offset.Max-r.offset.Min))
		if early := r.stopTime(); early.Before(scope.since) {
			scope.since = early
		}
		scope.ceiling = clock.Later(scope.ceiling, clock.Later(np.stop.Time, np.time).Add(-r.widest.Min))
	}
	scope.ceiling = scope.ceiling.Add(margin)

	var solved cut.Cut
	for back := margin; ; back *= 2 {
		scope.floor = scope.since.Add(-back)
		scope.wanted = nil
		nodes, err := p.readEvents(ctx, readers, scope)
		if err == nil && scope.wantOld(nodes) {
			nodes, err = p.readEvents(ctx, readers, scope)
		}
		if err == nil && len(p.before()) > 0 && !p.extended {
			p.extended = true
			if p.extend(readers, nodes) {
				return true, nil
			}
		}
		if err == nil {
			solved, err = cut.Solve(nodes, len(p.request.Without) > 0)
		}
		if unprovable(err) {
			return false, fmt.Errorf("cannot prove the cut consistent: %w; choose a slightly different time", err)
		} else if err != nil {
			return false, err
		}
		eventful := func(n cut.Node) bool {
			return len(n.Events) > 0 || p.request.lasting && n.Horizon.Before(scope.ceiling)
		}
		if !slices.ContainsFunc(nodes, eventful) {
			break
		}
		// The cut is proved if it stayed well within what was read. Transactions from before
		// the floor were sought only if they were still open near scope.since.
		if !solved.Since.Before(scope.since.Add(-back/4)) && !solved.Since.Before(scope.floor.Add(margin/2)) {
			if err := p.checkEvidence(readers, solved); err != nil {
				return false, err
			}
			break
		}
		scope.since = solved.Since
		if scope.since.Before(p.nodes[0].chain.From.Add(-24 * time.Hour)) {
			return false, errTooEarly
		}
	}

	for i, np := range p.nodes {
		np.settled = true
		np.inDoubt = solved.InDoubt[i]
		if stop := solved.Stops[i]; stop.LSN != np.stop.LSN {
			r := readers[np]
			ahead := max(r.settledMax, r.offsetAt(stop.LSN).Max)
			np.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(ahead)}
			moved = true
		}
	}
	return moved, nil
}

// extend moves the stops of the nodes that go by time later, until they hold the causes of
// what the other nodes replay. It reports whether it moved a stop.
func (p *planner) extend(readers map[*nodePlanner]*boundedReader, nodes []cut.Node) (moved bool) {
	flexible := make([]bool, len(p.nodes))
	for i, np := range p.nodes {
		flexible[i] = np.byTime
	}
	for i, stop := range cut.Extend(nodes, flexible) {
		if np := p.nodes[i]; stop.LSN != np.stop.LSN {
			r := readers[np]
			ahead := max(r.offset.Max, r.settledMax, r.offsetAt(stop.Last).Max)
			np.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(ahead)}
			np.asked = np.stop
			moved = true
		}
	}
	return moved
}

// checkEvidence makes sure that no node's WAL begins after the earliest stop. A
// commit before that beginning could depend on something outside the cut.
func (p *planner) checkEvidence(readers map[*nodePlanner]*boundedReader, solved cut.Cut) error {
	// A lasting cut needs room to spare, because an idle node's last mark is replaced by
	// later ones, and a later mark can be as vague as the store's clock, which shows seconds.
	if p.request.lasting {
		solved.Since = solved.Since.Add(-time.Second - 2*vagueOffset)
	}
	for _, np := range p.nodes {
		if readers[np].from.Started.After(solved.Since) {
			return fmt.Errorf("node %s: %w to prove the cut consistent", np.node.Name, errTooEarly)
		}
	}
	return nil
}

// readEvents reads every node's two-phase events within a scope, in the order of p.nodes.
func (p *planner) readEvents(ctx context.Context, readers map[*nodePlanner]*boundedReader, s readScope) ([]cut.Node, error) {
	nodes := make([]cut.Node, len(p.nodes))
	err := p.each(ctx, func(ctx context.Context, np *nodePlanner) (err error) {
		nodes[slices.Index(p.nodes, np)], err = readers[np].readBounded(ctx, s)
		return err
	})
	return nodes, err
}

// readScope is what to read of every node, in the store's time.
type readScope struct {
	// since is the time of the earliest stop.
	since time.Time
	// All events between floor and ceiling are read.
	floor, ceiling time.Time

	// Between depth and floor, only the events of the wanted transactions are read.
	wanted map[wal.GID]bool
	depth  time.Time
	// foreign is the start of the earliest wanted transaction that is not Citus's. A backup
	// lists what Citus has decided, so only the others need WAL from before the backup.
	foreign time.Time
}

// wantOld widens the scope to the transactions that were prepared before the
// floor and outlived it by much, and reports whether there are any.
func (s *readScope) wantOld(nodes []cut.Node) bool {
	s.wanted = map[wal.GID]bool{}
	s.depth = s.floor
	s.foreign = s.floor
	settledBy := s.floor.Add(s.since.Sub(s.floor) / 2)
	for _, n := range nodes {
		finished := map[wal.XID]bool{}
		for _, e := range slices.Backward(n.Events) {
			switch {
			case e.Kind == cut.Commit, e.Kind == cut.Abort:
				finished[e.XID] = e.Late.Before(settledBy)
			case e.Kind == cut.Prepare && e.Early.Before(s.floor) && !finished[e.XID]:
				from := e.Early.Add(-initialMargin)
				s.wanted[e.GID] = true
				if from.Before(s.depth) {
					s.depth = from
				}
				if !e.GID.IsCitus() && from.Before(s.foreign) {
					s.foreign = from
				}
			}
		}
	}
	return len(s.wanted) > 0
}

// boundedReader is an eventReader that allows for a step of the node's clock. The
// eventReader goes by the sharp marks, but a step can hide in a vague one. So this reads as
// far as any mark requires, and widens each time by the marks on either side of its record.
type boundedReader struct {
	*eventReader
	// marks are those of the index that was last read, in the order of their positions.
	marks []repo.Mark
	// widest holds the offset of every mark near the WAL that is read, however vague.
	widest repo.Offset
}

// newBoundedReader makes a reader for a node's present stop.
func newBoundedReader(ctx context.Context, np *nodePlanner) (*boundedReader, error) {
	r := &boundedReader{eventReader: &eventReader{nodePlanner: np}}
	if err := r.loadMarks(ctx, np.backup, np.stop.LSN, np.stop.Time); err != nil {
		return nil, err
	}
	r.offset = np.offset(nearbyMarks)
	r.settledMax = np.offset(0).Max
	r.widest = r.offset.Union(r.offsetAt(np.stop.Last))
	r.widen(np.stop.Time, np.stop.Time)
	return r, nil
}

// loadMarks follows the index from a backup until it has a mark past a position. It gives
// up nearbyMarks after a time, since without a journal it would read all the WAL.
func (r *boundedReader) loadMarks(ctx context.Context, from repo.Backup, lsn wal.LSN, t time.Time) error {
	index := r.index(from)
	for span, err := range index.Spans(ctx) {
		if err != nil {
			return err
		}
		found := len(index.Marks) > 0 && index.Marks[len(index.Marks)-1].LSN > lsn
		if found || span.Start > lsn && span.Earliest.After(t.Add(nearbyMarks)) {
			break
		}
	}
	r.marks = slices.Clone(index.Marks)
	slices.SortStableFunc(r.marks, func(a, b repo.Mark) int { return cmp.Compare(a.LSN, b.LSN) })
	return nil
}

// widen adds to widest the marks near a period on the node's clock, and returns by how much
// it grew.
func (r *boundedReader) widen(from, to time.Time) time.Duration {
	before := r.widest.Width()
	for _, o := range offsetsBetween(r.marks, from.Add(-nearbyMarks), to.Add(nearbyMarks)) {
		r.widest = r.widest.Union(o)
	}
	return r.widest.Width() - before
}

// nextMark returns the index of the first mark that covers the record at a position.
func (r *boundedReader) nextMark(lsn wal.LSN) int {
	return sort.Search(len(r.marks), func(i int) bool { return r.marks[i].LSN > lsn })
}

// offsetAt bounds the node's clock minus the store's when the record at a position was
// written. The clock may have been stepped before or after it, so the bounds hold the marks
// on both sides.
func (r *boundedReader) offsetAt(lsn wal.LSN) repo.Offset {
	if len(r.marks) == 0 {
		return r.offset
	}
	next := r.nextMark(lsn)
	before := r.marks[max(next-1, 0)]
	after := r.marks[min(next, len(r.marks)-1)]
	return before.Offset.Union(after.Offset)
}

// earliest returns the earliest that the store's clock can have shown when the node's showed
// a time, up to a position. A clock that was stepped back may have shown it marks before.
func (r *boundedReader) earliest(t time.Time, lsn wal.LSN) time.Time {
	ahead := r.offsetAt(lsn).Max
	for i, mark := range r.marks[:r.nextMark(lsn)] {
		most := max(mark.Offset.Max, r.marks[max(i-1, 0)].Offset.Max)
		if !mark.Flushed.Add(most - mark.Offset.Min).Before(t) {
			ahead = max(ahead, most)
		}
	}
	return t.Add(-ahead)
}

// stopTime returns a time on the store's clock before which nothing from the stop on was
// written.
func (r *boundedReader) stopTime() time.Time {
	t := r.earliest(r.stop.Time, r.stop.LSN)
	// If the node was idle, the marks around its next record can be long after the stop's
	// time, and then their width does not matter.
	if next := r.nextMark(r.stop.LSN); next > 0 {
		last := r.marks[next-1]
		t = clock.Later(t, last.Time.Add(-last.Offset.Max))
	}
	return clock.Earlier(t, r.early(r.stop.Time))
}

// archiveEnd returns a time on the store's clock that the node's stored WAL certainly
// reaches.
func (r *boundedReader) archiveEnd() time.Time {
	covered := r.chain.Mark.Flushed.Add(-r.chain.Mark.Offset.Max)
	return clock.Later(covered, r.earliest(clock.Later(r.latest, r.chain.To), r.chain.WAL.End))
}

// readBounded is read, with a scope and with times that hold for any offset that the marks
// allow.
func (r *boundedReader) readBounded(ctx context.Context, s readScope) (cut.Node, error) {
	for {
		behind := r.offset.Min - r.widest.Min
		wide := s
		wide.floor = s.floor.Add(-behind)
		wide.depth = s.depth.Add(-behind)
		wide.ceiling = s.ceiling.Add(r.widest.Max - r.offset.Max)
		n, err := r.read(ctx, wide)
		if err != nil {
			return cut.Node{}, err
		}
		last := r.stop.LSN
		if len(n.Events) > 0 {
			last = max(last, n.Events[len(n.Events)-1].LSN)
		}
		to := s.ceiling.Add(r.widest.Max)
		if err := r.loadMarks(ctx, r.from, last, to); err != nil {
			return cut.Node{}, err
		}
		// The reading may have reached marks that call for more of it. The margin has room
		// for a small difference, which saves reading twice when every mark is vague.
		if r.widen(r.scope.depth.Add(r.offset.Min), to) > initialMargin/4 {
			continue
		}

		r.widenEvents(n.Events)
		n.Stop.Time = r.stopTime()
		if n.Horizon.Equal(wide.ceiling) {
			n.Horizon = s.ceiling
		} else {
			n.Horizon = clock.Earlier(n.Horizon, r.archiveEnd())
			n.Stop.Time = clock.Earlier(n.Stop.Time, n.Horizon)
		}
		return n, nil
	}
}

// widenEvents makes each event's bounds hold the marks on either side of it.
func (r *boundedReader) widenEvents(events []cut.Event) {
	for i := range events {
		e := &events[i]
		if e.Late.IsZero() {
			// A decision that only a backup tells of has no time.
			continue
		}
		stamp := e.Late.Add(r.offset.Min)
		offset := r.offsetAt(e.LSN)
		e.Early = clock.Earlier(e.Early, stamp.Add(-offset.Max))
		e.Late = clock.Later(e.Late, stamp.Add(-offset.Min))
	}
}

// offsetsBetween returns the offsets of the marks in a period. The marks on either side of
// it count too, however far away they are.
func offsetsBetween(marks []repo.Mark, from, to time.Time) []repo.Offset {
	var offsets []repo.Offset
	for i, mark := range marks {
		afterStart := i+1 == len(marks) || marks[i+1].Time.After(from)
		beforeEnd := i == 0 || marks[i-1].Time.Before(to)
		if afterStart && beforeEnd {
			offsets = append(offsets, mark.Offset)
		}
	}
	return offsets
}

// offset is the node's clock minus the store's from shortly before its stop until some time
// after it, as the sharp marks have it. A boundedReader allows for the vague ones.
func (np *nodePlanner) offset(after time.Duration) repo.Offset {
	near := offsetsBetween(np.index(np.backup).Marks, np.stop.Time.Add(-nearbyMarks), np.stop.Time.Add(after))
	if len(near) == 0 {
		return np.chain.Mark.Offset
	}
	sharpest := slices.MinFunc(near, func(a, b repo.Offset) int { return cmp.Compare(a.Width(), b.Width()) })
	all := sharpest
	for _, o := range near {
		if o.Width() < vagueOffset || o.Min > sharpest.Max || o.Max < sharpest.Min {
			all = all.Union(o)
		}
	}
	return all
}

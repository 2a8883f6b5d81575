package plan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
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

	// vagueOffset is the width from which an offset is ignored, if it agrees with a sharper
	// one.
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
	readers := map[*nodePlanner]*eventReader{}
	scope := readScope{since: catalog.Forever}
	margin := initialMargin
	for _, np := range p.nodes {
		r := &eventReader{nodePlanner: np, offset: np.offset(nearbyMarks), settledMax: np.offset(0).Max}
		readers[np] = r
		margin = max(margin, initialMargin+2*(r.offset.Max-r.offset.Min))
		if early := r.early(np.stop.Time); early.Before(scope.since) {
			scope.since = early
		}
		scope.ceiling = clock.Later(scope.ceiling, clock.Later(np.stop.Time, np.time).Add(-r.offset.Min))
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
			np.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(readers[np].settledMax)}
			moved = true
		}
	}
	return moved, nil
}

// extend moves the stops of the nodes that go by time later, until they hold the causes of
// what the other nodes replay. It reports whether it moved a stop.
func (p *planner) extend(readers map[*nodePlanner]*eventReader, nodes []cut.Node) (moved bool) {
	flexible := make([]bool, len(p.nodes))
	for i, np := range p.nodes {
		flexible[i] = np.byTime
	}
	for i, stop := range cut.Extend(nodes, flexible) {
		if np := p.nodes[i]; stop.LSN != np.stop.LSN {
			np.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(max(readers[np].offset.Max, readers[np].settledMax))}
			np.asked = np.stop
			moved = true
		}
	}
	return moved
}

// checkEvidence makes sure that no node's WAL begins after the earliest stop. A
// commit before that beginning could depend on something outside the cut.
func (p *planner) checkEvidence(readers map[*nodePlanner]*eventReader, solved cut.Cut) error {
	// A lasting cut needs room to spare, because an idle node's last mark is replaced by
	// later ones.
	if p.request.lasting {
		solved.Since = solved.Since.Add(-2 * vagueOffset)
	}
	for _, np := range p.nodes {
		if readers[np].from.Started.After(solved.Since) {
			return fmt.Errorf("node %s: %w to prove the cut consistent", np.node.Name, errTooEarly)
		}
	}
	return nil
}

// readEvents reads every node's two-phase events within a scope, in the order of p.nodes.
func (p *planner) readEvents(ctx context.Context, readers map[*nodePlanner]*eventReader, s readScope) ([]cut.Node, error) {
	nodes := make([]cut.Node, len(p.nodes))
	err := p.each(ctx, func(ctx context.Context, np *nodePlanner) (err error) {
		nodes[slices.Index(p.nodes, np)], err = readers[np].read(ctx, s)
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

// offset bounds the node's clock minus the store's from shortly before its
// stop until some time after it.
func (np *nodePlanner) offset(after time.Duration) repo.Offset {
	marks := np.index(np.backup).Marks
	if len(marks) == 0 {
		return np.chain.Mark.Offset
	}
	var near []repo.Offset
	for i, mark := range marks {
		// The marks on either side count however far away they are.
		afterStart := i+1 == len(marks) || marks[i+1].Time.After(np.stop.Time.Add(-nearbyMarks))
		beforeEnd := i == 0 || marks[i-1].Time.Before(np.stop.Time.Add(after))
		if afterStart && beforeEnd {
			near = append(near, mark.Offset)
		}
	}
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

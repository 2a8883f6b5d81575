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
	// reach is how far beyond the stops, either way, the WAL is read at first.
	reach = 2 * time.Second

	// nearby is how far from a stop the marks count for the clock's offset.
	nearby = 2 * time.Minute

	// vague is the width from which an offset is left aside for a sharper one.
	vague = 200 * time.Millisecond
)

func unprovable(err error) bool {
	var ambiguous *cut.AmbiguousError
	return errors.As(err, &ambiguous)
}

// needsCut reports whether a transaction can span the members.
func (p *planner) needsCut() bool {
	prepares := slices.ContainsFunc(p.nodes, func(m *nodePlanner) bool { return m.past.limits.PreparedTransactions > 0 })
	citus := slices.ContainsFunc(p.nodes, func(m *nodePlanner) bool { return len(m.chain.Branch.System.Memberships) > 0 })
	return prepares && !p.alone() && (len(p.nodes) > 1 || citus)
}

// makeConsistent applies the cut, and reports whether it moved a stop. It reads
// the WAL around the stops, and further back whenever the cut lands near the
// edge of what was read.
func (p *planner) makeConsistent(ctx context.Context) (moved bool, err error) {
	if !p.needsCut() {
		return false, nil
	}
	readers := map[*nodePlanner]*reader{}
	scope := scope{since: catalog.Forever}
	margin := reach
	for _, m := range p.nodes {
		r := &reader{nodePlanner: m, offset: m.offset(nearby), settledMax: m.offset(0).Max}
		readers[m] = r
		margin = max(margin, reach+2*(r.offset.Max-r.offset.Min))
		if early := r.early(m.stop.Time); early.Before(scope.since) {
			scope.since = early
		}
		scope.ceiling = clock.Later(scope.ceiling, clock.Later(m.stop.Time, m.time).Add(-r.offset.Min))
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
		// Old transactions were sought only if they were alive after since.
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

	for i, m := range p.nodes {
		m.settled = true
		m.inDoubt = solved.InDoubt[i]
		if stop := solved.Stops[i]; stop.LSN != m.stop.LSN {
			m.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(readers[m].settledMax)}
			moved = true
		}
	}
	return moved, nil
}

// extend gives the nodes that go by time what the transactions before the given
// records need of them, and reports whether that moved a stop.
func (p *planner) extend(readers map[*nodePlanner]*reader, nodes []cut.Node) (moved bool) {
	flexible := make([]bool, len(p.nodes))
	for i, m := range p.nodes {
		flexible[i] = m.byTime
	}
	for i, stop := range cut.Extend(nodes, flexible) {
		if m := p.nodes[i]; stop.LSN != m.stop.LSN {
			m.stop = cut.Stop{LSN: stop.LSN, Last: stop.Last, Time: stop.Time.Add(max(readers[m].offset.Max, readers[m].settledMax))}
			m.asked = m.stop
			moved = true
		}
	}
	return moved
}

// checkEvidence makes sure that no node's WAL begins after the earliest stop. A
// commit before that beginning could depend on something outside the cut.
func (p *planner) checkEvidence(readers map[*nodePlanner]*reader, solved cut.Cut) error {
	if p.request.lasting { // an idle node's last mark is replaced by later ones
		solved.Since = solved.Since.Add(-2 * vague)
	}
	for _, m := range p.nodes {
		if readers[m].from.Started.After(solved.Since) {
			return fmt.Errorf("node %s: %w to prove the cut consistent", m.node.Name, errTooEarly)
		}
	}
	return nil
}

func (p *planner) readEvents(ctx context.Context, readers map[*nodePlanner]*reader, s scope) ([]cut.Node, error) {
	nodes := make([]cut.Node, len(p.nodes))
	err := p.each(ctx, func(ctx context.Context, m *nodePlanner) (err error) {
		nodes[slices.Index(p.nodes, m)], err = readers[m].read(ctx, s)
		return err
	})
	return nodes, err
}

// scope is what to read of every node, in the store's time.
type scope struct {
	since          time.Time // the earliest stop
	floor, ceiling time.Time // all events between these are read

	// Before the floor, back to depth, only these transactions' events are.
	wanted map[wal.GID]bool
	depth  time.Time
	// foreign is the earliest of them that is not Citus's. A backup lists what
	// Citus has decided, so only these need WAL from before the backup.
	foreign time.Time
}

// wantOld widens the scope to the transactions that were prepared before the
// floor and outlived it by much, and reports whether there are any.
func (s *scope) wantOld(nodes []cut.Node) bool {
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
				from := e.Early.Add(-reach)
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

// offset bounds the member's clock minus the store's from shortly before its
// stop until some time after it.
func (m *nodePlanner) offset(after time.Duration) repo.Offset {
	marks := m.index(m.backup).Marks
	if len(marks) == 0 {
		return m.chain.Mark.Offset
	}
	var near []repo.Offset
	for i, mark := range marks {
		// The marks on either side count however far away they are.
		afterStart := i+1 == len(marks) || marks[i+1].Time.After(m.stop.Time.Add(-nearby))
		beforeEnd := i == 0 || marks[i-1].Time.Before(m.stop.Time.Add(after))
		if afterStart && beforeEnd {
			near = append(near, mark.Offset)
		}
	}
	if len(near) == 0 {
		return m.chain.Mark.Offset
	}
	sharpest := slices.MinFunc(near, func(a, b repo.Offset) int { return cmp.Compare(a.Width(), b.Width()) })
	all := sharpest
	for _, o := range near {
		if o.Width() < vague || o.Min > sharpest.Max || o.Max < sharpest.Min {
			all = all.Union(o)
		}
	}
	return all
}

package plan

import (
	"context"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// This file turns the target's time into a time on each node's own clock.

const (
	// onePhaseGap allows for the time between a worker's commit in one phase and the
	// commit on the node that the transaction began on, which waits for its answer.
	onePhaseGap = 100 * time.Millisecond
	// syncGap takes its place where that answer waits for the store.
	syncGap = time.Second
)

// chooseClock names the node whose clock the target is on. Without one, each node
// goes by its own.
func (p *planner) chooseClock() {
	if p.request.Only != "" {
		return
	}
	p.clock = p.formation.Clock
	if p.clock == nil && len(p.before()) > 0 {
		p.clock, _ = p.formation.Node(p.before()[0].Node)
	}
}

// toClock puts a time of a node's on the target's clock, and says how far off that may be.
func (p *planner) toClock(ctx context.Context, n *catalog.Node, t time.Time) (time.Time, time.Duration, error) {
	if p.clock == nil {
		return t, 0, nil
	}
	s, err := p.clock.SkewFrom(ctx, n, t)
	return t.Add(s.Estimate), s.Uncertainty(), err
}

func (p *planner) measureSkews(ctx context.Context) error {
	p.skews = map[repo.NodeName]catalog.Skew{}
	for _, n := range p.candidates() {
		s, err := n.SkewFrom(ctx, p.clock, p.time)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		p.skews[n.Name] = s
	}
	return nil
}

// timeFor returns the target on a node's clock.
func (p *planner) timeFor(n *catalog.Node) time.Time {
	s := p.skews[n.Name]
	t := p.time.Add(s.Estimate)
	if p.untied {
		t = p.time.Add(s.Min - p.doubt - commitGap(n)).Truncate(time.Microsecond)
	}
	present, _ := p.request.Target.(Present)
	if covered, ok := present.Covered[n.Name]; ok {
		t = clock.Earlier(t, covered)
	}
	if s == (catalog.Skew{}) {
		return t
	}
	// A time that the formation's window has is in the node's, as far as can be told.
	window := n.Window()
	slack := s.Uncertainty() + time.Millisecond
	for _, period := range window {
		switch {
		case window.Contains(t):
		case t.After(period.To) && t.Sub(period.To) <= slack:
			return period.To
		case t.Before(period.From) && n.SharedWindow().Contains(p.time) && period.From.Sub(t) <= slack:
			return period.From
		}
	}
	return t
}

func commitGap(n *catalog.Node) time.Duration {
	if n.Synchronous() {
		return syncGap
	}
	return onePhaseGap
}

// noteClock says what the stops of a Citus formation guarantee, and what they do not.
func (p *planner) noteClock() {
	if p.formation.Clock == nil || p.clock == nil || len(p.nodes) < 2 {
		return
	}
	var doubt, early time.Duration
	for _, m := range p.nodes {
		if m.byTime {
			doubt = max(doubt, p.skews[m.node.Name].Uncertainty()+p.doubt)
			early = max(early, p.time.Add(p.skews[m.node.Name].Estimate).Sub(m.time))
		}
	}
	switch milliseconds := func(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }; {
	case p.untied && early > 0:
		p.notes = append(p.notes, fmt.Sprintf("a part of the transaction that Citus committed in one phase would leave no trace, so the nodes that show none stop %d ms before it; another such transaction in that moment can be on one node only",
			milliseconds(early)))
	case doubt > 0:
		p.notes = append(p.notes, fmt.Sprintf("the time is on the clock of node %s, and the others go by it to within %d ms. A two-phase transaction is on all nodes or on none; one that Citus committed in one phase as the nodes stop can be on one node only",
			p.clock.Name, milliseconds(doubt)))
	default:
		p.notes = append(p.notes, "a two-phase transaction is on all nodes or on none; one that Citus committed in one phase as the nodes stop can be on one node only")
	}
}

// noteOwnClock warns that a node which is restored alone does not go by the clock
// that the formation's window and its drops are on.
func (p *planner) noteOwnClock(ctx context.Context) error {
	if _, byTime := p.request.Target.(target.AtTime); !byTime || p.request.Only == "" {
		return nil
	}
	n, err := p.formation.Node(p.request.Only)
	if err != nil {
		return err
	}
	s, err := p.formation.ToClock(ctx, n, p.time)
	if s.Estimate.Abs() >= time.Millisecond {
		p.notes = append(p.notes, fmt.Sprintf("a node that is restored alone reads the time on its own clock; that of node %s, which `tidemark drops` goes by, then showed %s",
			p.formation.Clock.Name, Stamp(p.time.Add(s.Estimate))))
	}
	return err
}

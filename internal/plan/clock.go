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
	// syncGap replaces onePhaseGap on a synchronous node, whose commits wait for the store.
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
	skew, err := p.clock.SkewFrom(ctx, n, t)
	return t.Add(skew.Estimate), skew.Uncertainty(), err
}

// measureSkews finds how far each node's clock was from the target's clock at the target.
func (p *planner) measureSkews(ctx context.Context) error {
	p.skews = map[repo.NodeName]catalog.Skew{}
	for _, n := range p.candidates() {
		skew, err := n.SkewFrom(ctx, p.clock, p.time)
		if err != nil {
			return fmt.Errorf("node %s: %w", n.Name, err)
		}
		p.skews[n.Name] = skew
	}
	return nil
}

// timeFor returns the target on a node's clock. For an untied transaction it is early enough
// to be before that transaction for certain.
func (p *planner) timeFor(n *catalog.Node) time.Time {
	skew := p.skews[n.Name]
	t := p.time.Add(skew.Estimate)
	if p.untied {
		t = p.time.Add(skew.Min - p.uncertainty - commitGap(n)).Truncate(time.Microsecond)
	}
	present, _ := p.request.Target.(Present)
	if covered, ok := present.Covered[n.Name]; ok {
		t = clock.Earlier(t, covered)
	}
	if skew == (catalog.Skew{}) {
		return t
	}
	// The skew is an estimate, so a time in the formation's window can fall just outside the
	// node's. A time that misses by no more than the uncertainty moves to the window's edge.
	window := n.Window()
	slack := skew.Uncertainty() + time.Millisecond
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

// commitGap returns how much earlier than the rest of a transaction its part on a node may
// have been committed.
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
	var uncertainty, early time.Duration
	for _, np := range p.nodes {
		if np.byTime {
			uncertainty = max(uncertainty, p.skews[np.node.Name].Uncertainty()+p.uncertainty)
			early = max(early, p.time.Add(p.skews[np.node.Name].Estimate).Sub(np.time))
		}
	}
	milliseconds := func(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }
	switch {
	case p.untied && early > 0:
		p.notes = append(p.notes, fmt.Sprintf("a part of the transaction that Citus committed in one phase would leave no trace, so the nodes that show none stop %d ms before it; another such transaction in that moment can be on one node only",
			milliseconds(early)))
	case uncertainty > 0:
		p.notes = append(p.notes, fmt.Sprintf("the time is on the clock of node %s, and the others go by it to within %d ms. A two-phase transaction is on all nodes or on none; one that Citus committed in one phase as the nodes stop can be on one node only",
			p.clock.Name, milliseconds(uncertainty)))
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
	skew, err := p.formation.ToClock(ctx, n, p.time)
	if skew.Estimate.Abs() >= time.Millisecond {
		p.notes = append(p.notes, fmt.Sprintf("a node that is restored alone reads the time on its own clock; that of node %s, which `tidemark drops` goes by, then showed %s",
			p.formation.Clock.Name, Stamp(p.time.Add(skew.Estimate))))
	}
	return err
}

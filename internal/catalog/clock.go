package catalog

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"
)

// This file puts a Citus formation's times on one clock, its coordinator's. Citus
// commits a transaction with one remote participant in one phase, so nothing but
// time ties its two commits together.

// knownSkew is a node's clock minus the formation's, at a time on its own.
type knownSkew struct {
	at time.Time
	Skew
}

// sameAge is how close two coordinators' starts may be and count as equal, since
// each is known by its own clock. The first by name is then chosen.
const sameAge = time.Minute

// findClock chooses the node that has been a coordinator for longest, and works out
// the others' skew at the ends of their windows.
func (f *Formation) findClock(ctx context.Context) error {
	since := Forever
	for _, n := range f.Nodes {
		first, ok := n.firstCoordinated()
		// A retired node is chosen only if no other has been a coordinator.
		if n.Retired != nil {
			first = Forever.Add(-time.Hour)
		}
		if ok && first.Before(since.Add(-sameAge)) {
			f.Clock = n
			since = first
		}
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for _, n := range f.Nodes {
		if f.Clock != nil && n != f.Clock {
			g.Go(func() error { return n.findSkews(ctx, f.Clock) })
		}
	}
	return g.Wait()
}

// firstCoordinated returns when the node first listed a worker, if it ever has.
func (n *Node) firstCoordinated() (time.Time, bool) {
	for _, r := range n.memberships() {
		if len(Listed(r)) > 0 {
			return r.Since.Time, true
		}
	}
	return time.Time{}, false
}

// findSkews measures the node's clock against the reference's at both ends of each period of
// its window.
func (n *Node) findSkews(ctx context.Context, reference *Node) error {
	for _, p := range n.Window() {
		for _, end := range []time.Time{p.From, p.To} {
			s, err := reference.SkewFrom(ctx, n, end)
			if err != nil {
				return err
			}
			n.skews = append(n.skews, knownSkew{end, s.negated()})
		}
	}
	return nil
}

// skewNear returns the measured skew that is nearest to a time on the node's clock.
func (n *Node) skewNear(t time.Time) Skew {
	if len(n.skews) == 0 {
		return Skew{}
	}
	return slices.MinFunc(n.skews, func(a, b knownSkew) int {
		return cmp.Compare(a.at.Sub(t).Abs(), b.at.Sub(t).Abs())
	}).Skew
}

// SharedWindow is Window on the formation's clock. Each period starts at the latest moment
// that the skew's bounds allow, so that a later and sharper measurement takes nothing back.
func (n *Node) SharedWindow() Periods {
	var shared Periods
	for _, p := range n.Window() {
		from := p.From.Add(-n.skewNear(p.From).Min.Truncate(time.Microsecond))
		to := p.To.Add(-n.skewNear(p.To).Estimate)
		if from.After(to) {
			from = to
		}
		shared = append(shared, Period{from, to})
	}
	return shared.Merge()
}

// ToClock returns what the formation's clock showed when a node's showed t, as a
// skew to add to t.
func (f *Formation) ToClock(ctx context.Context, n *Node, t time.Time) (Skew, error) {
	if f.Clock == nil {
		return Skew{}, nil
	}
	return f.Clock.SkewFrom(ctx, n, t)
}

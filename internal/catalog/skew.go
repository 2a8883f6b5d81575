package catalog

import (
	"context"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file works out how far apart two nodes' clocks were, from their marks.

const (
	// nearbyMarks is how far from a moment a sharper mark is looked for.
	nearbyMarks = 2 * time.Minute
	// maxDrift is how fast two working clocks may move apart: 1 part in 5,000.
	maxDrift = 5000
)

// Skew is one clock minus another: a best estimate, and bounds.
type Skew struct {
	Estimate time.Duration
	repo.Offset
}

// Uncertainty is how far the estimate can be off.
func (s Skew) Uncertainty() time.Duration { return max(s.Estimate-s.Min, s.Max-s.Estimate) }

func (s Skew) negated() Skew { return Skew{-s.Estimate, repo.Offset{Min: -s.Max, Max: -s.Min}} }

func (s Skew) minus(other Skew) Skew {
	return Skew{s.Estimate - other.Estimate, repo.Offset{Min: s.Min - other.Max, Max: s.Max - other.Min}}
}

// SkewFrom returns the node's clock minus another's, when that one showed t. It prefers a
// worker's own measurement of its coordinator, and otherwise compares both with the store's
// clock. Clocks that cannot be shown to differ are taken to agree, as most do.
func (n *Node) SkewFrom(ctx context.Context, other *Node, t time.Time) (Skew, error) {
	if other == nil || other.Name == n.Name {
		return Skew{}, nil
	}
	theirs, err := other.marksAround(ctx, t, func(m repo.Mark) time.Time { return m.Time })
	if err != nil {
		return Skew{}, err
	}
	theirStore, known := theirs.skew(fromStore)
	ours, err := n.marksAround(ctx, t.Add(-theirStore.Estimate), onStoresClock)
	if err != nil {
		return Skew{}, err
	}

	s, ok := ours.skew(fromCoordinator(other))
	if !ok {
		s, ok = theirs.skew(fromCoordinator(n))
		s = s.negated()
	}
	if !ok {
		s, ok = ours.skew(fromStore)
		s = s.minus(theirStore)
		ok = ok && known
	}
	if !ok {
		return Skew{}, nil
	}
	if s.Min <= 0 && 0 <= s.Max {
		s.Estimate = 0
	}
	s.Estimate = s.Estimate.Round(time.Microsecond)
	return s, nil
}

// onStoresClock estimates a mark's time on the store's clock.
func onStoresClock(m repo.Mark) time.Time { return m.Time.Add(-m.Offset.Middle()) }

// offsetSource picks one of a mark's clock offsets, and reports whether the mark has it.
type offsetSource func(repo.Mark) (repo.Offset, bool)

// fromStore picks the offset from the store's clock.
func fromStore(m repo.Mark) (repo.Offset, bool) { return m.Offset, true }

// fromCoordinator picks the offset from the clock of a given coordinator.
func fromCoordinator(n *Node) offsetSource {
	return func(m repo.Mark) (repo.Offset, bool) {
		for _, c := range m.Coordinators {
			if slices.ContainsFunc(n.Systems, func(s *System) bool { return s.ID == c.System }) {
				return c.Offset, true
			}
		}
		return repo.Offset{}, false
	}
}

// surroundings are the marks on either side of a moment, the nearest first.
type surroundings struct{ before, after []distantMark }

// distantMark is a mark with its distance from the moment in question.
type distantMark struct {
	repo.Mark
	distance time.Duration
}

// skew works out the offset at the moment from the best mark on each side. A clock may drift
// or be set between them, so the bounds hold both, unless one is much the sharper.
func (s surroundings) skew(of offsetSource) (Skew, bool) {
	a, okA := sharpest(s.before, of)
	b, okB := sharpest(s.after, of)
	switch {
	case !okA && !okB:
		return Skew{}, false
	case !okA, okB && b.sharperThan(a):
		return Skew{b.Middle(), b.widened()}, true
	case !okB, a.sharperThan(b):
		return Skew{a.Middle(), a.widened()}, true
	}
	share := float64(a.distance) / float64(max(1, a.distance+b.distance))
	return Skew{a.Middle() + time.Duration(share*float64(b.Middle()-a.Middle())), a.Union(b.Offset)}, true
}

// reading is an offset that was measured some time away from the moment in question.
type reading struct {
	repo.Offset
	distance time.Duration
}

// widened returns the offset with room for the drift over its distance. That room is capped:
// a node whose archive ended long ago has nothing left to stop before.
func (r reading) widened() repo.Offset {
	drift := min(r.distance, nearbyMarks) / maxDrift
	return repo.Offset{Min: r.Min - drift, Max: r.Max + drift}
}

// sharperThan reports whether a reading agrees with another, and is less than half as wide.
func (r reading) sharperThan(other reading) bool {
	w := r.widened()
	return w.Min <= other.Max && other.Min <= w.Max && 2*w.Width() < other.Width()
}

// sharpest returns the nearest mark's reading, unless a further one is much sharper.
func sharpest(marks []distantMark, of offsetSource) (best reading, found bool) {
	for _, m := range marks {
		offset, ok := of(m.Mark)
		if r := (reading{offset, m.distance}); ok && (!found || r.sharperThan(best)) {
			best = r
			found = true
		}
	}
	return best, found
}

// marksAround returns the marks on either side of a time. It bisects the journal, so it
// takes few requests however long that is.
func (n *Node) marksAround(ctx context.Context, t time.Time, timeOf func(repo.Mark) time.Time) (surroundings, error) {
	// Each of these turns has a single journal part.
	var parts []turn
	for _, turn := range n.turns() {
		parts = append(parts, turn.split()...)
	}
	// The search ends on the first part that has a mark after the moment.
	low := 0
	high := len(parts)
	for low < high {
		middle := (low + high) / 2
		marks, at, err := firstMarks(ctx, parts[:high], middle)
		if err != nil {
			return surroundings{}, err
		}
		if len(marks) > 0 && !timeOf(marks[len(marks)-1]).After(t) {
			low = at + 1
		} else {
			high = middle
		}
	}

	var s surroundings
	marks, _, err := firstMarks(ctx, parts, low)
	for at := low - 1; err == nil && at >= 0 && (len(marks) == 0 || timeOf(marks[0]).After(t)); at-- {
		var earlier repo.JournalPart
		earlier, err = parts[at].journalPart(ctx, parts[at].refs[0])
		marks = slices.Concat(earlier.Marks, marks)
	}
	for _, m := range marks {
		if distance := timeOf(m).Sub(t); distance <= 0 {
			s.before = append(s.before, distantMark{m, -distance})
		} else {
			s.after = append(s.after, distantMark{m, distance})
		}
	}
	slices.Reverse(s.before)
	s.before = nearest(s.before)
	s.after = nearest(s.after)
	return s, err
}

// firstMarks returns the marks and the index of the first journal part, from a given one on,
// that has any.
func firstMarks(ctx context.Context, parts []turn, from int) (marks []repo.Mark, at int, err error) {
	for at = from; at < len(parts); at++ {
		part, err := parts[at].journalPart(ctx, parts[at].refs[0])
		if err != nil || len(part.Marks) > 0 {
			return part.Marks, at, err
		}
	}
	return nil, at, nil
}

// nearest keeps the first mark, and those after it that are near the moment.
func nearest(marks []distantMark) []distantMark {
	for i := 1; i < len(marks); i++ {
		if marks[i].distance > nearbyMarks {
			return marks[:i]
		}
	}
	return marks
}

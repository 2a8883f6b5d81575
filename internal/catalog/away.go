package catalog

import (
	"context"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file finds when a cluster was not the node, though it was before and after,
// as when an upgrade is rolled back. Its WAL goes on without a gap, so it would
// seem to cover the time in which the other cluster served.

// turn is a run of journal parts that one system wrote, with no other system's in between.
type turn struct {
	system *System
	refs   []repo.JournalRef
}

// split returns one turn for each of the turn's journal parts.
func (t turn) split() []turn {
	singles := make([]turn, len(t.refs))
	for i := range singles {
		singles[i] = turn{t.system, t.refs[i : i+1 : i+1]}
	}
	return singles
}

// turns divides the journals of all the node's systems into turns, in the order of writing.
func (n *Node) turns() []turn {
	var all []turn
	for _, s := range n.Systems {
		all = append(all, turn{s, s.JournalParts}.split()...)
	}
	slices.SortStableFunc(all, func(a, b turn) int { return compareJournalRefs(a.refs[0], b.refs[0]) })
	var turns []turn
	for _, t := range all {
		if last := len(turns) - 1; last >= 0 && turns[last].system == t.system {
			turns[last].refs = append(turns[last].refs, t.refs...)
		} else {
			turns = append(turns, t)
		}
	}
	return turns
}

// findAway returns, for each system, the periods between two of its turns.
func (n *Node) findAway(ctx context.Context) (map[*System]Periods, error) {
	if len(n.Systems) < 2 {
		return nil, nil
	}
	away := map[*System]Periods{}
	turns := n.turns()
	previous := map[*System]int{}
	for i, t := range turns {
		left, returned := previous[t.system]
		previous[t.system] = i
		if !returned {
			continue
		}
		from, err := turns[left].lastCovered(ctx)
		if err != nil {
			return nil, err
		}
		othersUntil, err := turns[i-1].lastCovered(ctx)
		if err != nil {
			return nil, err
		}
		to, err := t.firstActivityAfter(ctx, clock.Later(from, othersUntil))
		if err != nil {
			return nil, err
		}
		// A turn without coverage adds no time, so the system counts as away since the start
		// of its previous absence.
		if from.IsZero() {
			from = lastStart(away[t.system])
		}
		away[t.system] = append(away[t.system], Period{from.Add(time.Microsecond), to.Add(-time.Microsecond)})
	}
	return away, nil
}

// lastStart returns the start of the last period, or zero if there is none.
func lastStart(ps Periods) time.Time {
	last, _ := ps.Last()
	return last.From
}

// journalPart reads one of the turn's journal parts. It is empty if its timeline has no
// branch.
func (t turn) journalPart(ctx context.Context, ref repo.JournalRef) (repo.JournalPart, error) {
	for _, branch := range t.system.Branches {
		if branch.Timeline() == ref.Timeline {
			return branch.journalPart(ctx, ref)
		}
	}
	return repo.JournalPart{}, nil
}

// lastCovered returns the time of the turn's last mark, or zero if it has none.
func (t turn) lastCovered(ctx context.Context) (time.Time, error) {
	for _, ref := range slices.Backward(t.refs) {
		part, err := t.journalPart(ctx, ref)
		if mark, ok := part.LastMark(); ok || err != nil {
			return mark.Time, err
		}
	}
	return time.Time{}, nil
}

// firstActivityAfter returns the first time after the given one that the turn's marks and
// spans tell of, or Forever.
func (t turn) firstActivityAfter(ctx context.Context, after time.Time) (time.Time, error) {
	first := Forever
	for _, ref := range t.refs {
		part, err := t.journalPart(ctx, ref)
		if err != nil {
			return first, err
		}
		var times []time.Time
		for _, span := range part.Spans {
			times = append(times, span.Earliest, span.Latest)
		}
		for _, mark := range part.Marks {
			times = append(times, mark.Time)
		}
		for _, activity := range times {
			if activity.After(after) {
				first = clock.Earlier(first, activity)
			}
		}
		if first != Forever {
			break
		}
	}
	return first, nil
}

// Alone returns the node as if it had only ever been one system.
func (n *Node) Alone(s *System) *Node {
	alone := *n
	alone.Systems = []*System{s}
	alone.Chains = nil
	for _, chain := range n.Chains {
		if chain.Branch.System == s {
			chain.Away = nil
			alone.Chains = append(alone.Chains, chain)
		}
	}
	return &alone
}

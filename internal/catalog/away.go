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

// turn is journal pages that one system wrote with no other's in between.
type turn struct {
	system *System
	pages  []repo.JournalRef
}

func (t turn) split() []turn {
	pages := make([]turn, len(t.pages))
	for i := range pages {
		pages[i] = turn{t.system, t.pages[i : i+1 : i+1]}
	}
	return pages
}

func (n *Node) turns() []turn {
	var all []turn
	for _, s := range n.Systems {
		all = append(all, turn{s, s.JournalParts}.split()...)
	}
	slices.SortStableFunc(all, func(a, b turn) int { return comparePages(a.pages[0], b.pages[0]) })
	var turns []turn
	for _, t := range all {
		if last := len(turns) - 1; last >= 0 && turns[last].system == t.system {
			turns[last].pages = append(turns[last].pages, t.pages...)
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
		to, err := t.firstSignAfter(ctx, clock.Later(from, othersUntil))
		if err != nil {
			return nil, err
		}
		if from.IsZero() { // a turn without coverage adds nothing to the time before it
			from = lastStart(away[t.system])
		}
		away[t.system] = append(away[t.system], Period{from.Add(time.Microsecond), to.Add(-time.Microsecond)})
	}
	return away, nil
}

func lastStart(ps Periods) time.Time {
	last, _ := ps.Last()
	return last.From
}

func (t turn) page(ctx context.Context, ref repo.JournalRef) (repo.JournalPart, error) {
	for _, l := range t.system.Branches {
		if l.Timeline() == ref.Timeline {
			return l.page(ctx, ref)
		}
	}
	return repo.JournalPart{}, nil
}

// lastCovered is zero for a turn without a mark.
func (t turn) lastCovered(ctx context.Context) (time.Time, error) {
	for _, ref := range slices.Backward(t.pages) {
		page, err := t.page(ctx, ref)
		if mark, ok := page.LastMark(); ok || err != nil {
			return mark.Time, err
		}
	}
	return time.Time{}, nil
}

// firstSignAfter returns the first mark or transaction of the turn that is later
// than a time, or Forever.
func (t turn) firstSignAfter(ctx context.Context, after time.Time) (time.Time, error) {
	first := Forever
	for _, ref := range t.pages {
		page, err := t.page(ctx, ref)
		if err != nil {
			return first, err
		}
		var times []time.Time
		for _, span := range page.Spans {
			times = append(times, span.Earliest, span.Latest)
		}
		for _, mark := range page.Marks {
			times = append(times, mark.Time)
		}
		for _, sign := range times {
			if sign.After(after) {
				first = clock.Earlier(first, sign)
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

package catalog

import (
	"context"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Chain is a period to any moment of which one node can be recovered, with
// the backups and the unbroken WAL that make it so. Times are the node's.
type Chain struct {
	Period
	Branch  *Branch
	WAL     wal.Range
	Backups []repo.Backup // oldest first, and never empty

	// Mark is the chain's last coverage, if it has any.
	Mark repo.Mark
	// Away is when another cluster was the node, which the chain does not cover.
	Away Periods
}

// Periods returns the times that the chain covers.
func (s Chain) Periods() Periods { return Periods{s.Period}.Intersect(s.Away.Complement()) }

// Contains reports whether the chain covers a time.
func (s Chain) Contains(t time.Time) bool { return s.Period.Contains(t) && !s.Away.Contains(t) }

// Serves reports whether a backup is an ancestor of the line, and not known to
// be damaged.
func (l *Branch) Serves(b repo.Backup) bool {
	return l.History.Includes(b.EndTimeline, b.WAL.End) && !slices.Contains(l.System.Findings.Backups, b.ID)
}

func (l *Branch) chains(ctx context.Context) ([]Chain, error) {
	// What came before a restore belongs to the timeline that was then current.
	var restored time.Time
	for _, entry := range l.History {
		if entry.Origin != nil && !entry.Origin.Fork {
			restored = entry.Origin.Created
		}
	}
	var out []Chain
	for _, run := range l.Runs() {
		s := Chain{Branch: l, WAL: run}
		for _, b := range l.System.Backups {
			if l.Serves(b) && run.Contains(b.WAL.Start.Floor(l.System.Info.SegmentSize)) && b.WAL.End <= run.End {
				s.Backups = append(s.Backups, b)
			}
		}
		if len(s.Backups) == 0 {
			continue
		}
		s.From = s.Backups[0].Finished
		for _, b := range s.Backups {
			s.From = clock.Earlier(s.From, b.Finished)
		}
		if err := s.findEnd(ctx); err != nil {
			return nil, err
		}
		// A synchronous agent confirms commits before it has recorded any coverage.
		if own := l.History[len(l.History)-1]; run.End > own.Start {
			s.To = clock.Later(s.To, restored)
		}
		s.From = clock.Later(s.From, restored)
		if !s.To.Before(s.From) {
			out = append(out, s)
		}
	}
	return out, nil
}

// findEnd sets To from the newest evidence within the WAL: a mark, a commit or
// a backup. It takes the newest by position, not the greatest time, so that a
// clock which was once ahead claims no future.
func (s *Chain) findEnd(ctx context.Context) error {
	l := s.Branch
	newest := s.Backups[len(s.Backups)-1]
	var commit time.Time
	for _, ref := range slices.Backward(l.journal()) {
		if ref.Start > s.WAL.End {
			continue
		}
		page, err := l.page(ctx, ref)
		if err != nil {
			return err
		}
		holds := func(end wal.LSN) bool {
			return end >= newest.WAL.End && end <= s.WAL.End && l.History.Includes(ref.Timeline, end)
		}
		for _, span := range slices.Backward(page.Spans) {
			if commit.IsZero() && holds(span.End) {
				commit = span.LatestCommit
			}
		}
		for _, mark := range slices.Backward(page.Marks) {
			if s.Mark.Time.IsZero() && holds(mark.LSN) {
				s.Mark = mark
			}
		}
		if !s.Mark.Time.IsZero() || ref.Start < newest.WAL.Start && page.Stored != 0 {
			break
		}
	}
	s.To = clock.Later(s.Mark.Time, commit)
	if s.Mark.Time.IsZero() && newest.Covered <= s.WAL.End {
		s.To = clock.Later(s.To, newest.Finished)
	}
	return nil
}

// Window returns the periods to which the node can be recovered.
func (n *Node) Window() Periods {
	var all Periods
	for _, s := range n.Chains {
		all = append(all, s.Periods()...)
	}
	if len(all) == 0 {
		return nil
	}
	// The newest chain ends the window, even where an abandoned timeline's
	// clock had run further.
	return all.Merge().Intersect(Periods{{To: n.Chains[len(n.Chains)-1].To}})
}

// ChainAt returns the chain that holds the node as it was at a time: that
// of the newest timeline which had begun by then. A timeline other than zero
// restricts the choice.
func (n *Node) ChainAt(ctx context.Context, t time.Time, timeline wal.Timeline) (*Chain, error) {
	var fits []*Chain
	for i, s := range n.Chains {
		if s.Contains(t) && (timeline == 0 || s.Branch.Timeline() == timeline) {
			fits = append(fits, &n.Chains[i])
		}
	}
	for i, s := range slices.Backward(fits) {
		if i == 0 {
			return s, nil
		}
		began, err := s.Branch.began(ctx)
		if err != nil || !began.After(t) {
			return s, err
		}
	}
	return nil, nil
}

// began returns the first time that is known on the line's own timeline.
func (l *Branch) began(ctx context.Context) (time.Time, error) {
	for _, ref := range l.System.JournalParts {
		if ref.Timeline != l.Timeline() {
			continue
		}
		page, err := l.page(ctx, ref)
		if err != nil {
			return time.Time{}, err
		}
		first := Forever
		for _, span := range page.Spans {
			if !span.Earliest.IsZero() {
				first = clock.Earlier(first, span.Earliest)
			}
		}
		if len(page.Marks) > 0 {
			first = clock.Earlier(first, page.Marks[0].Time)
		}
		// A journal that starts late cannot tell when the timeline began.
		if ref.Start > l.History[len(l.History)-1].Start {
			break
		}
		if first != Forever {
			return first, nil
		}
	}
	return time.Time{}, nil
}

// Gaps returns the WAL that the line lacks between its oldest backup and the
// end of what its journal says is stored.
func (l *Branch) Gaps() []wal.Range {
	at := wal.MaxLSN
	for _, b := range l.System.Backups {
		if l.History.Includes(b.EndTimeline, b.WAL.End) && b.KeepUntil.IsZero() {
			at = min(at, b.WAL.Start.Floor(l.System.Info.SegmentSize))
		}
	}
	end := l.Head.Stored
	for _, b := range l.System.Backups {
		if b.EndTimeline == l.Timeline() {
			end = max(end, b.WAL.End)
		}
	}
	var gaps []wal.Range
	for _, run := range append(slices.Clone(l.Runs()), wal.Range{Start: end, End: end}) {
		if gap := (wal.Range{Start: at, End: min(run.Start, end)}); gap.Len() > 1 || gap.Len() == 1 && !slices.Contains(l.Breaks(), at) {
			gaps = append(gaps, gap)
		}
		at = max(at, run.End)
	}
	return gaps
}

// Uses reports whether some recovery of the node can start from a backup.
func (n *Node) Uses(b repo.Backup) bool {
	return slices.ContainsFunc(n.Chains, func(s Chain) bool { return slices.Contains(s.Backups, b) })
}

package catalog

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Chain is a period to any moment of which one node can be recovered, with
// the backups and the unbroken WAL that make it so. Times are the node's.
type Chain struct {
	Period
	Branch *Branch
	WAL    wal.Range
	// Backups is never empty, and has the oldest first.
	Backups []repo.Backup

	// Mark is the chain's last coverage, if it has any.
	Mark repo.Mark
	// Away is when another cluster was the node, which the chain does not cover.
	Away Periods
}

// Periods returns the times that the chain covers.
func (c Chain) Periods() Periods { return Periods{c.Period}.Intersect(c.Away.Complement()) }

// Contains reports whether the chain covers a time.
func (c Chain) Contains(t time.Time) bool { return c.Period.Contains(t) && !c.Away.Contains(t) }

// Replay returns how much WAL a recovery to the chain's end would replay.
func (c Chain) Replay() int64 {
	from := c.Backups[len(c.Backups)-1]
	for _, b := range c.Backups {
		if c.Branch.System.IsSound(b) {
			from = b
		}
	}
	return wal.Range{Start: from.WAL.Start, End: c.WAL.End}.Len()
}

// Serves reports whether a backup is an ancestor of the branch, and not known to
// be damaged.
func (br *Branch) Serves(b repo.Backup) bool {
	return br.History.Includes(b.EndTimeline, b.WAL.End) && !slices.Contains(br.System.Findings.Backups, b.ID)
}

// IsDoubted reports whether a backup went by the WAL in a time when, as a later one found, pages
// changed without a record.
func (s *System) IsDoubted(b repo.Backup) bool {
	return slices.ContainsFunc(s.Backups, func(later repo.Backup) bool { return later.Doubts(b) })
}

// KeptUntil returns how long a backup is kept whatever the retention, or zero. That is as long as
// was asked for it, or for a backup on which it casts doubt, since nothing else tells of that.
func (s *System) KeptUntil(b repo.Backup) time.Time {
	until := b.KeepUntil
	for _, other := range s.Backups {
		if b.Doubts(other) {
			until = clock.Later(until, other.KeepUntil)
		}
	}
	return until
}

// IsSound reports whether nothing is known against a backup's pages.
func (s *System) IsSound(b repo.Backup) bool { return b.Corrupt == 0 && !s.IsDoubted(b) }

// chains returns a chain for each run of the branch's WAL that holds a usable backup.
func (br *Branch) chains(ctx context.Context) ([]Chain, error) {
	// If a restore began one of the timelines, the chains start no earlier than that
	// restore. The times before it belong to the timeline that was then current.
	var restored time.Time
	for _, entry := range br.History {
		if entry.Origin != nil && !entry.Origin.Fork {
			restored = entry.Origin.Created
		}
	}
	var all []Chain
	for _, run := range br.Runs() {
		c := Chain{Branch: br, WAL: run}
		for _, b := range br.System.Backups {
			if br.Serves(b) && run.Contains(b.WAL.Start.Floor(br.System.Info.SegmentSize)) && b.WAL.End <= run.End {
				c.Backups = append(c.Backups, b)
			}
		}
		if len(c.Backups) > 0 {
			all = append(all, c)
		}
	}
	// Each backup that is kept past the window has a chain, which takes a request.
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(journalReadAhead)
	for i := range all {
		g.Go(func() error { return all[i].findPeriod(ctx, restored) })
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	return slices.DeleteFunc(all, func(c Chain) bool { return c.To.Before(c.From) }), nil
}

// findPeriod sets From and To, for a branch that was last restored at some time or never.
func (c *Chain) findPeriod(ctx context.Context, restored time.Time) error {
	c.From = c.Backups[0].Finished
	for _, b := range c.Backups {
		c.From = clock.Earlier(c.From, b.Finished)
	}
	if err := c.findEnd(ctx); err != nil {
		return err
	}
	// The time of the restore counts as covered once the branch has WAL of its own,
	// because a synchronous agent confirms commits before it has recorded any coverage.
	if own := c.Branch.History[len(c.Branch.History)-1]; c.WAL.End > own.Start {
		c.To = clock.Later(c.To, restored)
	}
	c.From = clock.Later(c.From, restored)
	return nil
}

// findEnd sets To from the newest evidence within the WAL: a mark, a commit or
// a backup. It takes the newest by position, not the greatest time, so that a
// clock which was once ahead claims no future.
func (c *Chain) findEnd(ctx context.Context) error {
	br := c.Branch
	newest := c.Backups[len(c.Backups)-1]
	var commit time.Time
	for _, ref := range slices.Backward(br.journal()) {
		if ref.Start > c.WAL.End {
			continue
		}
		part, err := br.journalPart(ctx, ref)
		if err != nil {
			return err
		}
		holds := func(end wal.LSN) bool {
			return end >= newest.WAL.End && end <= c.WAL.End && br.History.Includes(ref.Timeline, end)
		}
		for _, span := range slices.Backward(part.Spans) {
			if commit.IsZero() && holds(span.End) {
				commit = span.LatestCommit
			}
		}
		for _, mark := range slices.Backward(part.Marks) {
			if c.Mark.Time.IsZero() && holds(mark.LSN) {
				c.Mark = mark
			}
		}
		if !c.Mark.Time.IsZero() || ref.Start < newest.WAL.Start && part.Stored != 0 {
			break
		}
	}
	c.To = clock.Later(c.Mark.Time, commit)
	// The WAL that is kept for a single backup can end before any mark that is as late as the backup.
	trimmed := c.Mark.LSN <= newest.Covered && br.System.StandsAlone(newest)
	if (c.Mark.Time.IsZero() || trimmed) && newest.Covered <= c.WAL.End {
		c.To = clock.Later(c.To, newest.Finished)
	}
	return nil
}

// Window returns the periods to which the node can be recovered.
func (n *Node) Window() Periods {
	var all Periods
	for _, c := range n.Chains {
		all = append(all, c.Periods()...)
	}
	if len(all) == 0 {
		return nil
	}
	// The newest chain ends the window, even where an abandoned timeline's clock had run
	// further.
	return all.Merge().Intersect(Periods{{To: n.Chains[len(n.Chains)-1].To}})
}

// ChainAt returns the chain that holds the node as it was at a time: that
// of the newest timeline which had begun by then. A timeline other than zero
// restricts the choice.
func (n *Node) ChainAt(ctx context.Context, t time.Time, timeline wal.Timeline) (*Chain, error) {
	var fits []*Chain
	for i, c := range n.Chains {
		if c.Contains(t) && (timeline == 0 || c.Branch.Timeline() == timeline) {
			fits = append(fits, &n.Chains[i])
		}
	}
	for i, c := range slices.Backward(fits) {
		if i == 0 {
			return c, nil
		}
		began, err := c.Branch.began(ctx)
		if err != nil || !began.After(t) {
			return c, err
		}
	}
	return nil, nil
}

// began returns the first time that is known on the branch's own timeline.
func (br *Branch) began(ctx context.Context) (time.Time, error) {
	for _, ref := range br.System.JournalParts {
		if ref.Timeline != br.Timeline() {
			continue
		}
		part, err := br.journalPart(ctx, ref)
		if err != nil {
			return time.Time{}, err
		}
		first := Forever
		for _, span := range part.Spans {
			if !span.Earliest.IsZero() {
				first = clock.Earlier(first, span.Earliest)
			}
		}
		if len(part.Marks) > 0 {
			first = clock.Earlier(first, part.Marks[0].Time)
		}
		// A journal that starts late cannot tell when the timeline began.
		if ref.Start > br.History[len(br.History)-1].Start {
			break
		}
		if first != Forever {
			return first, nil
		}
	}
	return time.Time{}, nil
}

// Gaps returns the WAL that the branch lacks between its oldest backup and the
// end of what its journal says is stored.
func (br *Branch) Gaps() []wal.Range {
	at := wal.MaxLSN
	for _, b := range br.System.Backups {
		if br.History.Includes(b.EndTimeline, b.WAL.End) && !br.System.StandsAlone(b) {
			at = min(at, b.WAL.Start.Floor(br.System.Info.SegmentSize))
		}
	}
	end := br.Head.Stored
	for _, b := range br.System.Backups {
		if b.EndTimeline == br.Timeline() {
			end = max(end, b.WAL.End)
		}
	}
	var gaps []wal.Range
	// The empty run at the end finds the WAL that is missing after the last stored run.
	for _, run := range append(slices.Clone(br.Runs()), wal.Range{Start: end, End: end}) {
		gap := wal.Range{Start: at, End: min(run.Start, end)}
		// A break leaves one byte between two runs, which is not missing WAL.
		if gap.Len() > 1 || gap.Len() == 1 && !slices.Contains(br.Breaks(), at) {
			gaps = append(gaps, gap)
		}
		at = max(at, run.End)
	}
	return gaps
}

// Uses reports whether some recovery of the node can start from a backup.
func (n *Node) Uses(b repo.Backup) bool {
	return slices.ContainsFunc(n.Chains, func(c Chain) bool { return slices.Contains(c.Backups, b) })
}

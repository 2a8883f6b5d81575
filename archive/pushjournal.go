package archive

import (
	"context"
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// maxCatchUp is the most WAL behind a pushed segment that is indexed with it.
// Planning reads what lies before that for itself.
const maxCatchUp = 1 << 30

// pushCommand is the command that wal-push names in the lease.
const pushCommand = "wal-push"

// journalPushed does the agent's part while there is none: it indexes what has
// been pushed, so that the window goes on growing.
func journalPushed(ctx context.Context, system repo.System, s server, segment string) error {
	if done, err := followLastPush(ctx, system, s, segment); done || err != nil {
		return err
	}
	l, err := lease.Acquire(ctx, system.Node, lease.Options{Command: pushCommand, TTL: lease.DefaultTTL})
	var held *lease.HeldError
	if errors.As(err, &held) {
		return nil
	} else if err != nil {
		return err
	}
	head, err := catalog.ReadHead(ctx, system.Node)
	var ref repo.JournalRef
	if err == nil {
		ref, err = writePushed(ctx, system, s, segment, head, repo.JournalRef{Generation: l.Value().Generation, Sequence: 1})
	}
	if err == nil {
		l.Report(repo.Offline, "", false, ref)
	}
	return errors.Join(err, l.Release(ctx))
}

// followLastPush journals a segment in the generation of the previous push, if no one has had the lease
// since. In a versioned bucket, that spares the lease two versions for each segment. It reports whether
// nothing is left to do.
func followLastPush(ctx context.Context, system repo.System, s server, segment string) (done bool, err error) {
	if !system.Repo.KeepsVersions() {
		return false, nil
	}
	l, held, err := lease.Read(ctx, system.Node)
	if err != nil || held || l.Command != pushCommand {
		return held, err
	}
	head, err := catalog.ReadHead(ctx, system.Node)
	if err != nil || head.Ref.Generation != l.Generation || head.System != system.ID {
		return false, err
	}
	_, err = writePushed(ctx, system, s, segment, head, repo.JournalRef{Generation: l.Generation, Sequence: head.Ref.Sequence + 1})
	return true, err
}

// writePushed writes a journal part for the pushed WAL, under the generation and sequence in ref. It returns
// the part's reference, or a zero one if there was nothing to write.
func writePushed(ctx context.Context, system repo.System, s server, segment string, head catalog.Head, ref repo.JournalRef) (repo.JournalRef, error) {
	timeline, start, _ := wal.ParseSegmentName(segment, s.info.SegmentSize)
	if timeline != s.history.Timeline() {
		// The next timeline's journal takes this segment in.
		return repo.JournalRef{}, nil
	}
	entry, _ := s.history.HistoryEntry(timeline)
	branch, err := catalog.Near(ctx, system, s.info, s.history, wal.Range{Start: start - min(start, maxCatchUp), End: start + 2*lookAhead})
	if err != nil {
		return repo.JournalRef{}, err
	}
	if head.System != system.ID {
		head = catalog.Head{}
	}
	from := max(start, entry.Start)
	stored := branch.Reach(start)
	if n := len(head.Journal.Spans); n > 0 && head.Ref.Timeline == timeline && branch.Reach(head.Journal.Spans[n-1].End) == stored {
		from = head.Journal.Spans[n-1].End
	}
	part := repo.JournalPart{Stored: stored, Membership: head.Journal.Membership, TracksImages: true}
	mark, _ := head.Journal.LastMark()
	part.Spans, err = summarize(ctx, branch, wal.Range{Start: from, End: stored})
	if err != nil || len(part.Spans) == 0 {
		return repo.JournalRef{}, err
	}
	// A commit takes its time a moment before its place in the log.
	for _, span := range part.Spans {
		t := span.LatestCommit.Add(-time.Second)
		if !span.LatestCommit.IsZero() && t.After(mark.Time) {
			mark = repo.Mark{Time: t, Flushed: t, LSN: span.End, Offset: ownOffset(system.Repo)}
		}
	}
	mark.Sync = false
	if !mark.Time.IsZero() && (head.Ref.Timeline == timeline || mark.LSN > entry.Start) {
		part.Marks = []repo.Mark{mark}
	}
	ref.Timeline = timeline
	ref.Start = part.Spans[0].Start
	return ref, system.JournalPart(ref).Set(ctx, part)
}

// ownOffset returns bounds on this host's clock, which is the server's, minus the store's.
func ownOffset(r *repo.Repo) repo.Offset {
	now := time.Now()
	lo, hi := r.Clock().Bounds(now)
	return repo.Offset{Min: now.Sub(hi), Max: now.Sub(lo)}
}

// summarize makes a span for each unit of a range.
func summarize(ctx context.Context, branch *catalog.Branch, r wal.Range) (spans []wal.Span, err error) {
	var summary *wal.Summary
	cut := func() {
		if span := summary.Cut(); span.Len() > 0 {
			spans = append(spans, span)
		}
	}
	unit := branch.System.Info.Unit()
	last := r.Start
	err = branch.Scan(ctx, r, func(record *wal.Record) error {
		switch {
		case summary == nil && record.LSN-r.Start <= 40:
			// Nothing but a page header lies between the start of the range and the record.
			summary = wal.NewSummary(r.Start, true)
		case summary == nil:
			summary = wal.NewSummary(record.LSN, true)
		case record.End.Ceil(unit) != last.Ceil(unit):
			cut()
		}
		last = record.End
		return summary.Add(record)
	})
	if summary != nil {
		cut()
	}
	return spans, err
}

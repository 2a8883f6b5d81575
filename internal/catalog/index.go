package catalog

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// journalReadAhead is how many journal parts are fetched together.
const journalReadAhead = 8

// Index is the spans of a branch from one record on, without holes. It reads the
// journal only as far as it is asked to go, and where the journal is silent it
// reads the WAL. It is not safe for concurrent use.
type Index struct {
	Branch *Branch

	// Marks is the coverage in the journal parts read so far, in the order of writing.
	Marks []repo.Mark

	// stored is the unbroken WAL from the index's start on.
	stored wal.Range
	// spans are those found so far, and next is where the one after them starts.
	spans []wal.Span
	next  wal.LSN

	// unread are the journal parts that have not been fetched, by position.
	unread []repo.JournalRef
	// ahead are the spans of fetched parts that the index has not reached, by position.
	ahead []wal.Span
	done  bool
}

// Index starts an index at a record boundary.
func (br *Branch) Index(from wal.LSN) *Index {
	refs := br.journal()
	slices.SortStableFunc(refs, func(a, b repo.JournalRef) int { return cmp.Compare(a.Start, b.Start) })
	for len(refs) > 1 && refs[1].Start < from {
		refs = refs[1:]
	}
	return &Index{Branch: br, stored: wal.Range{Start: from, End: br.Reach(from)}, next: from, unread: refs}
}

// Spans yields the spans in order, up to the last whole record that is stored.
func (x *Index) Spans(ctx context.Context) iter.Seq2[wal.Span, error] {
	return func(yield func(wal.Span, error) bool) {
		for i := 0; ; i++ {
			if i == len(x.spans) && !x.done {
				if err := x.extend(ctx); err != nil {
					yield(wal.Span{}, err)
					return
				}
			}
			if i == len(x.spans) || !yield(x.spans[i], nil) {
				return
			}
		}
	}
}

// extend adds the next span, or sets done. It takes the journal's span if one starts at the
// right position, and otherwise summarises the WAL.
func (x *Index) extend(ctx context.Context) error {
	for {
		for len(x.ahead) > 0 && x.ahead[0].Start < x.next {
			x.ahead = x.ahead[1:]
		}
		if len(x.unread) == 0 || x.unread[0].Start > x.stored.End || x.unread[0].Start > x.next && len(x.ahead) > 0 {
			break
		}
		if err := x.readJournalAhead(ctx); err != nil {
			return err
		}
	}
	var span wal.Span
	if len(x.ahead) > 0 && x.ahead[0].Start == x.next {
		span = x.ahead[0]
	} else {
		limit := x.next + wal.LSN(x.Branch.System.Info.Unit())
		if len(x.ahead) > 0 {
			limit = min(limit, x.ahead[0].Start)
		}
		var err error
		if span, err = x.Branch.Summarize(ctx, wal.Range{Start: x.next, End: limit}); err != nil {
			return err
		}
	}
	x.done = span.Len() == 0
	if !x.done {
		x.spans = append(x.spans, span)
		x.next = span.End
	}
	return nil
}

// readJournalAhead fetches the next few journal parts, and keeps the spans and marks that
// lie within the stored WAL of this branch.
func (x *Index) readJournalAhead(ctx context.Context) error {
	refs := x.unread[:min(len(x.unread), journalReadAhead)]
	parts := make([]repo.JournalPart, len(refs))
	g, ctx := errgroup.WithContext(ctx)
	for i, ref := range refs {
		g.Go(func() (err error) {
			parts[i], err = x.Branch.journalPart(ctx, ref)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	for i, part := range parts {
		holds := func(end wal.LSN) bool { return end <= x.stored.End && x.Branch.History.Includes(refs[i].Timeline, end) }
		for _, span := range part.Spans {
			if span.Start >= x.next && span.Len() > 0 && holds(span.End) {
				x.ahead = append(x.ahead, span)
			}
		}
		for _, mark := range part.Marks {
			if holds(mark.LSN) {
				x.Marks = append(x.Marks, mark)
			}
		}
	}
	x.unread = x.unread[len(refs):]
	slices.SortStableFunc(x.ahead, func(a, b wal.Span) int { return cmp.Compare(a.Start, b.Start) })
	return nil
}

// Summarize makes a span from the WAL itself: of the records within r, or of
// the first one alone if it is longer than that.
func (br *Branch) Summarize(ctx context.Context, r wal.Range) (wal.Span, error) {
	summary := wal.NewSummary(r.Start, true)
	end := r.Start
	add := func(record *wal.Record) error {
		if err := summary.Add(record); err != nil {
			return err
		}
		end = record.End
		if end >= r.End {
			return ErrStop
		}
		return nil
	}
	err := br.Scan(ctx, r, add)
	if err == nil && end == r.Start {
		err = br.Scan(ctx, wal.Range{Start: end, End: wal.MaxLSN}, add)
	}
	return summary.Cut(), err
}

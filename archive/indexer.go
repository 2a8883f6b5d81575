package archive

import (
	"log/slog"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// indexer summarises the WAL that streams past. It never stops the shipping:
// what it cannot read stays unindexed, and planning reads that part itself.
type indexer struct {
	segment wal.Size
	// from is where indexing begins. Records before it are indexed already, or are another timeline's.
	from    wal.LSN
	citus   bool
	observe func(*wal.Record)
	// changes is nil if nobody would use its lists.
	changes *changeLister
	log     *slog.Logger

	decoder *wal.Decoder
	summary *wal.Summary
	lastEnd wal.LSN
}

// feed decodes the next bytes of the stream, which begin at the given position.
func (x *indexer) feed(at wal.LSN, p []byte) {
	if x.decoder == nil {
		x.decoder = wal.NewDecoder(x.segment, at)
	}
	if err := x.decoder.Feed(p, x.add); err != nil {
		x.log.Error("cannot read the server's WAL; it is shipped all the same", "error", err)
		// Starting afresh at the next segment keeps the log to one such line for each segment.
		x.decoder = wal.NewDecoder(x.segment, at+wal.LSN(len(p)))
		x.summary = nil
		x.lastEnd = 0
		x.decoder.SkipSegment()
	}
}

// add puts a record into the summary, and shows it to observe.
func (x *indexer) add(r *wal.Record) error {
	start := r.LSN
	if x.lastEnd != 0 {
		start = x.lastEnd
	}
	x.lastEnd = r.End
	if r.LSN < x.from {
		return nil
	}
	if x.summary == nil {
		x.summary = wal.NewSummary(max(start, x.from), x.citus)
	}
	x.observe(r)
	if x.changes != nil {
		x.changes.add(max(start, x.from), r)
	}
	return x.summary.Add(r)
}

// cut returns the span since the last cut, which may be empty.
func (x *indexer) cut() wal.Span {
	if x.summary == nil {
		return wal.Span{}
	}
	return x.summary.Cut()
}

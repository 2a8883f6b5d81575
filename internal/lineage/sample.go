// Package lineage shows that a server's WAL is the WAL in its archive. A copy of
// a server has the same system identifier and timeline, so only the records
// themselves tell the two apart.
package lineage

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// sampleBytes is how much WAL a sample is taken from.
const sampleBytes = 256 << 10

// Log is a server's own WAL on one timeline.
type Log struct {
	SegmentSize wal.Size
	// Open returns the bytes of a range, or as many as there are.
	Open func(context.Context, wal.Range) (io.ReadCloser, error)
}

// OnServer returns the WAL that a running server has of a timeline.
func OnServer(host pg.Host, timeline wal.Timeline, segment wal.Size) Log {
	return Log{segment, func(ctx context.Context, r wal.Range) (io.ReadCloser, error) { return host.ReadWAL(ctx, timeline, r) }}
}

// InFile returns the WAL in the file of the segment that starts at a position.
func InFile(file io.ReaderAt, start wal.LSN, segment wal.Size) Log {
	return Log{segment, func(_ context.Context, r wal.Range) (io.ReadCloser, error) {
		return io.NopCloser(io.NewSectionReader(file, int64(r.Start-start), r.Len())), nil
	}}
}

// copy writes the bytes of a range, or as many as there are.
func (l Log) copy(ctx context.Context, to io.Writer, r wal.Range) error {
	from, err := l.Open(ctx, r)
	if err != nil {
		return err
	}
	defer from.Close()
	_, err = io.Copy(to, from)
	return err
}

// feed hands a range to a decoder, until visit returns catalog.ErrStop. It ends
// without an error at WAL that the server has removed.
func (l Log) feed(ctx context.Context, d *wal.Decoder, r wal.Range, visit func(*wal.Record) error) error {
	err := l.copy(ctx, d.Writer(visit), r)
	if errors.Is(err, catalog.ErrStop) || pg.RemovedWAL(err) {
		return nil
	}
	return err
}

// Scan visits the records that lie within a range, up to the first that is invalid.
func (l Log) Scan(ctx context.Context, r wal.Range, visit func(*wal.Record) error) error {
	start := r.Start.Floor(wal.PageSize)
	err := l.feed(ctx, wal.NewDecoder(l.SegmentSize, start), wal.Range{Start: start, End: r.End}, func(record *wal.Record) error {
		if record.LSN < r.Start {
			return nil
		}
		return visit(record)
	})
	if errors.Is(err, wal.ErrInvalid) {
		return nil
	}
	return err
}

// Sample is consecutive records as a server has them. It is empty if the server
// had removed them.
type Sample []sampled

// sampled is one record of a Sample: where it is, and a hash of its bytes.
type sampled struct {
	wal.Range
	digest wal.Digest
}

func sample(r *wal.Record) sampled { return sampled{wal.Range{Start: r.LSN, End: r.End}, r.Digest()} }

// Range is the WAL that the sample was taken from.
func (s Sample) Range() wal.Range {
	if len(s) == 0 {
		return wal.Range{}
	}
	return wal.Range{Start: s[0].Start, End: s[len(s)-1].End}
}

// Tail samples the last records of a range.
func (l Log) Tail(ctx context.Context, r wal.Range) (Sample, error) {
	var s Sample
	take := func(record *wal.Record) error {
		s = append(s, sample(record))
		for record.LSN-s[0].Start > sampleBytes {
			s = s[1:]
		}
		return nil
	}
	if r.Len() == 0 {
		return nil, nil
	}
	// The sample keeps to the last segment, since the server may have removed the one before.
	segment := r.Clip(wal.Range{Start: (r.End - 1).Floor(l.SegmentSize), End: r.End})
	last := segment.Clip(wal.Range{Start: r.End - min(r.End, sampleBytes), End: r.End})
	err := l.Scan(ctx, last, take)
	// The end of the range was all padding after a switch, so the whole segment is read.
	if err == nil && len(s) == 0 && last != segment {
		err = l.Scan(ctx, segment, take)
	}
	return s, err
}

// Checkpoint samples the first records from a redo point on, and the record of
// the checkpoint itself, which can come much later.
func (l Log) Checkpoint(ctx context.Context, redo wal.LSN) (first, own Sample, checkpoint wal.Checkpoint, err error) {
	err = l.Scan(ctx, wal.Range{Start: redo, End: wal.MaxLSN}, func(record *wal.Record) error {
		if c, ok := record.Checkpoint(); ok && c.Redo == redo {
			own = Sample{sample(record)}
			checkpoint = c
			return catalog.ErrStop
		}
		if record.LSN-redo < sampleBytes {
			first = append(first, sample(record))
		}
		return nil
	})
	return first, own, checkpoint, err
}

// Compare returns how many of the sample's records the archive has too. Where it
// has other records in their place, the error is repo.ErrDiverged.
func (s Sample) Compare(ctx context.Context, branch *catalog.Branch) (same int, err error) {
	for _, run := range branch.Runs() {
		// Records can be found only from a page's header on.
		run.Start = run.Start.Ceil(wal.PageSize)
		n, err := s.compareWithin(ctx, branch, run.Clip(s.Range()))
		if err != nil {
			return 0, err
		}
		same += n
	}
	return same, nil
}

// compareWithin is Compare for one range that the archive has without a gap.
func (s Sample) compareWithin(ctx context.Context, branch *catalog.Branch, stored wal.Range) (same int, err error) {
	if stored.Len() == 0 {
		return 0, nil
	}
	for len(s) > 0 && s[0].Start < stored.Start {
		s = s[1:]
	}
	differs := func(at wal.LSN) error { return fmt.Errorf("%w at %s", repo.ErrDiverged, at) }
	err = branch.Scan(ctx, stored, func(record *wal.Record) error {
		if same == len(s) || s[same] != sample(record) {
			return differs(record.LSN)
		}
		same++
		return nil
	})
	if err == nil && same < len(s) && s[same].End <= stored.End {
		err = differs(s[same].Start)
	}
	return same, err
}

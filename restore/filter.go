package restore

import (
	"context"
	"errors"
	"os"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file blanks, in the spool, the records about the files that a partial recovery
// leaves out. Replay then never looks for those files, and never makes them.

// filterChunk is how much of a segment is decoded and edited at a time.
const filterChunk = 1 << 20

// filter goes through a feed's segments in order.
type filter struct {
	*feed
	decoder *wal.Decoder
	// next is the start of the first segment that has not been decoded.
	next wal.LSN
	// edited is where the last whole record ends. Nothing before it changes again.
	edited wal.LSN

	chunk   []byte
	pending []wal.Edit
}

func newFilter(f *feed) *filter {
	start := f.plan.Start.Floor(f.plan.SegmentSize)
	return &filter{feed: f, decoder: wal.NewDecoder(f.plan.SegmentSize, start), next: start, chunk: make([]byte, filterChunk)}
}

// finish edits the segment that begins at start. That takes the next one too, if a record
// runs on into it. A segment further ahead is left as it is: the server only looks there
// for the backup's checkpoint, and asks again when it comes to replay it.
func (f *filter) finish(ctx context.Context, start wal.LSN) error {
	size := wal.LSN(f.plan.SegmentSize)
	for start <= f.next && f.edited < start+size && f.next < f.plan.Stored {
		if err := f.await(ctx, f.next); err != nil {
			return err
		}
		if err := f.editSegment(wal.Range{Start: f.next, End: min(f.next+size, f.plan.Stored)}); err != nil {
			return err
		}
		f.next += size
	}
	return nil
}

// editSegment decodes a spooled segment, and edits the records that end in it.
func (f *filter) editSegment(segment wal.Range) (err error) {
	file, err := os.OpenFile(f.file(segment.Start), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	for at := segment.Start; at < segment.End; at += filterChunk {
		chunk := f.chunk[:min(filterChunk, segment.End-at)]
		if _, err := file.ReadAt(chunk, int64(at-segment.Start)); err != nil {
			return err
		}
		f.pending = f.pending[:0]
		if err := f.decoder.Feed(chunk, f.visit); err != nil {
			return err
		}
		if len(f.pending) == 0 {
			continue
		}
		for _, e := range f.pending {
			if e.LSN >= at {
				chunk[e.LSN-at] = e.Byte
			} else if err := f.editEarlier(e); err != nil {
				return err
			}
		}
		if _, err := file.WriteAt(chunk, int64(at-segment.Start)); err != nil {
			return err
		}
	}
	return nil
}

func (f *filter) visit(r *wal.Record) error {
	f.edited = r.End
	if r.ConcernsOnly(f.isLeftOut) {
		f.pending = r.Blank(f.pending, f.plan.SegmentSize)
	}
	return nil
}

func (f *filter) isLeftOut(r wal.Relation) bool { return !f.plan.Partial.Fetches(r) }

// editEarlier changes a byte of a record that began before the current chunk.
func (f *filter) editEarlier(e wal.Edit) error {
	start := e.LSN.Floor(f.plan.SegmentSize)
	file, err := os.OpenFile(f.file(start), os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.WriteAt([]byte{e.Byte}, int64(e.LSN-start))
	return errors.Join(err, file.Close())
}

package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads a branch's WAL.

// GapError means that WAL is not stored.
type GapError struct {
	Timeline wal.Timeline
	At       wal.LSN
}

func (e *GapError) Error() string {
	return fmt.Sprintf("the archive lacks the WAL at %s on timeline %d", e.At, e.Timeline)
}

// Read returns a range that lies within one unit, as a part of buf, which must
// be the size of a unit.
func (br *Branch) Read(ctx context.Context, buf []byte, r wal.Range) ([]byte, error) {
	base := r.Start.Floor(br.System.Info.Unit())
	extents := br.extentsIn(r)
	var firstErr error
	for {
		err := br.readExtents(ctx, buf, base, r, extents)
		var damage *repo.DamageError
		if err == nil {
			return buf[r.Start-base : r.End-base], nil
		} else if !errors.As(err, &damage) {
			return nil, cmp.Or(firstErr, err)
		}
		// The same bytes may be in another object: pieces are deleted once their whole
		// segment is stored, and a damaged segment may still have its pieces.
		firstErr = cmp.Or(firstErr, err)
		if extents, err = br.extentsAvoiding(ctx, r, damage.Key); err != nil {
			return nil, err
		}
	}
}

// extentsAvoiding notes that an object is unreadable, lists the WAL around the range again,
// and returns the extents of the objects that are left.
func (br *Branch) extentsAvoiding(ctx context.Context, r wal.Range, failed string) ([]walExtent, error) {
	near, err := Near(ctx, br.System.System, br.System.Info, br.History, r)
	if err != nil {
		return nil, err
	}
	br.mu.Lock()
	defer br.mu.Unlock()
	br.unreadable[failed] = true
	extents, _ := chooseExtents(br.History, near.System.WAL, func(o repo.WALObject) bool {
		return o.Clip(r).Len() == 0 || br.unreadable[br.System.WALKey(o)]
	})
	return extents, nil
}

// readExtents fills buf, whose first byte is the position base, with a range. It returns a
// GapError if the extents do not cover the range.
func (br *Branch) readExtents(ctx context.Context, buf []byte, base wal.LSN, r wal.Range, extents []walExtent) error {
	next := r.Start
	for _, p := range extents {
		if p.Start <= next {
			next = p.End
		}
	}
	if next < r.End {
		return &GapError{br.History.At(next).Timeline, next}
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(16)
	for _, p := range extents {
		g.Go(func() error {
			// An object that is used whole is decompressed straight into its place.
			if p.Range == p.object.Range && p.Start >= base && int(p.End-base) <= len(buf) {
				_, err := br.System.ReadWAL(ctx, buf[p.Start-base:p.Start-base:p.End-base], p.object)
				return err
			}
			plain, err := br.System.ReadWAL(ctx, nil, p.object)
			if want := p.Clip(r); err == nil {
				copy(buf[want.Start-base:], plain[want.Start-p.object.Start:want.End-p.object.Start])
			}
			return err
		})
	}
	return g.Wait()
}

// unitBuffers keeps Copy from allocating a buffer of up to 16 MiB for each call.
var unitBuffers = sync.Pool{New: func() any { return new([]byte) }}

// fewExtents is how many objects of one unit are read one after another. More are fetched at once.
const fewExtents = 2

// Copy reads a range of any length and hands it over in order. No part crosses into another unit.
func (br *Branch) Copy(ctx context.Context, r wal.Range, take func(at wal.LSN, data []byte) error) error {
	unit := br.System.Info.Unit()
	for at := r.Start; at < r.End; {
		end := min(r.End, at.Floor(unit)+wal.LSN(unit))
		rest, err := br.copyChunks(ctx, wal.Range{Start: at, End: end}, take)
		if err == nil && rest.Len() > 0 {
			err = br.copyAtOnce(ctx, rest, take)
		}
		if err != nil {
			return err
		}
		at = end
	}
	return nil
}

// copyChunks hands over a range within one unit chunk by chunk, which needs no buffer for the unit.
// It returns what it has left for copyAtOnce: all that is in many pieces, or that follows a gap or damage.
func (br *Branch) copyChunks(ctx context.Context, r wal.Range, take func(at wal.LSN, data []byte) error) (rest wal.Range, err error) {
	extents := br.extentsIn(r)
	if len(extents) > fewExtents {
		return r, nil
	}
	for _, p := range extents {
		if p.Start > r.Start {
			break
		}
		var refusal error
		err := br.System.CopyWAL(ctx, p.object, p.Clip(r), func(at wal.LSN, data []byte) error {
			r.Start = at + wal.LSN(len(data))
			refusal = take(at, data)
			return refusal
		})
		if refusal == nil && errors.Is(err, repo.ErrDamaged) {
			break
		} else if err != nil {
			return r, err
		}
	}
	return r, nil
}

// copyAtOnce hands over a range within one unit in one part.
func (br *Branch) copyAtOnce(ctx context.Context, r wal.Range, take func(at wal.LSN, data []byte) error) error {
	unit := br.System.Info.Unit()
	buf := unitBuffers.Get().(*[]byte)
	defer unitBuffers.Put(buf)
	*buf = slices.Grow((*buf)[:0], int(unit))[:unit]
	data, err := br.Read(ctx, *buf, r)
	if err != nil {
		return err
	}
	return take(r.Start, data)
}

// WriteSegment fills a file with a segment. r starts where the segment does;
// what lies past r.End is left zero.
func (br *Branch) WriteSegment(ctx context.Context, f *os.File, r wal.Range) error {
	err := br.Copy(ctx, r, func(at wal.LSN, data []byte) error {
		_, err := f.WriteAt(data, int64(at-r.Start))
		return err
	})
	if err != nil {
		return err
	}
	return f.Truncate(int64(br.System.Info.SegmentSize))
}

// ErrStop ends a Scan early, and is not passed on.
var ErrStop = errors.New("stop")

// Scan visits the records that lie within a range, as far as they are stored.
func (br *Branch) Scan(ctx context.Context, r wal.Range, visit func(*wal.Record) error) error {
	start := r.Start.Floor(wal.PageSize)
	d := wal.NewDecoder(br.System.Info.SegmentSize, start)
	err := br.Copy(ctx, wal.Range{Start: start, End: min(r.End, br.Reach(start))}, func(_ wal.LSN, data []byte) error {
		return d.Feed(data, func(record *wal.Record) error {
			if record.LSN < r.Start {
				return nil
			}
			return visit(record)
		})
	})
	if errors.Is(err, ErrStop) {
		return nil
	}
	return err
}

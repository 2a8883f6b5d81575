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

// This file reads a line's WAL.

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
func (l *Branch) Read(ctx context.Context, buf []byte, r wal.Range) ([]byte, error) {
	base := r.Start.Floor(l.System.Info.Unit())
	parts := l.partsIn(r)
	var firstErr error
	for {
		err := l.readParts(ctx, buf, base, r, parts)
		var damage *repo.DamageError
		if err == nil {
			return buf[r.Start-base : r.End-base], nil
		} else if !errors.As(err, &damage) {
			return nil, cmp.Or(firstErr, err)
		}
		// Pieces give way to their whole segment, and a whole one may have
		// pieces left. Look again for another way to the same bytes.
		firstErr = cmp.Or(firstErr, err)
		if parts, err = l.detour(ctx, r, damage.Key); err != nil {
			return nil, err
		}
	}
}

func (l *Branch) detour(ctx context.Context, r wal.Range, failed string) ([]part, error) {
	near, err := Near(ctx, l.System.System, l.System.Info, l.History, r)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.bad[failed] = true
	parts, _ := cover(l.History, near.System.WAL, func(o repo.WALObject) bool {
		return o.Clip(r).Len() == 0 || l.bad[l.System.WALKey(o)]
	})
	return parts, nil
}

func (l *Branch) readParts(ctx context.Context, buf []byte, base wal.LSN, r wal.Range, parts []part) error {
	next := r.Start
	for _, p := range parts {
		if p.Start <= next {
			next = p.End
		}
	}
	if next < r.End {
		return &GapError{l.History.At(next).Timeline, next}
	}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(16)
	for _, p := range parts {
		g.Go(func() error {
			if p.Range == p.object.Range && p.Start >= base && int(p.End-base) <= len(buf) {
				_, err := l.System.ReadWAL(ctx, buf[p.Start-base:p.Start-base:p.End-base], p.object)
				return err
			}
			plain, err := l.System.ReadWAL(ctx, nil, p.object)
			if want := p.Clip(r); err == nil {
				copy(buf[want.Start-base:], plain[want.Start-p.object.Start:want.End-p.object.Start])
			}
			return err
		})
	}
	return g.Wait()
}

var unitBuffers = sync.Pool{New: func() any { return new([]byte) }}

// Copy reads a range of any length and hands it over one unit at a time.
func (l *Branch) Copy(ctx context.Context, r wal.Range, take func(at wal.LSN, data []byte) error) error {
	unit := l.System.Info.Unit()
	buf := unitBuffers.Get().(*[]byte)
	defer unitBuffers.Put(buf)
	*buf = slices.Grow((*buf)[:0], int(unit))[:unit]
	for at := r.Start; at < r.End; {
		end := min(r.End, at.Floor(unit)+wal.LSN(unit))
		data, err := l.Read(ctx, *buf, wal.Range{Start: at, End: end})
		if err == nil {
			err = take(at, data)
		}
		if err != nil {
			return err
		}
		at = end
	}
	return nil
}

// WriteSegment fills a file with a segment. r starts where the segment does;
// what lies past r.End is left zero.
func (l *Branch) WriteSegment(ctx context.Context, f *os.File, r wal.Range) error {
	err := l.Copy(ctx, r, func(at wal.LSN, data []byte) error {
		_, err := f.WriteAt(data, int64(at-r.Start))
		return err
	})
	if err != nil {
		return err
	}
	return f.Truncate(int64(l.System.Info.SegmentSize))
}

// ErrStop ends a Scan early, and is not passed on.
var ErrStop = errors.New("stop")

// Scan visits the records that lie within a range, as far as they are stored.
func (l *Branch) Scan(ctx context.Context, r wal.Range, visit func(*wal.Record) error) error {
	start := r.Start.Floor(wal.PageSize)
	d := wal.NewDecoder(l.System.Info.SegmentSize, start)
	err := l.Copy(ctx, wal.Range{Start: start, End: min(r.End, l.Reach(start))}, func(_ wal.LSN, data []byte) error {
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

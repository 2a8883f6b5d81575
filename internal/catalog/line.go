package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"sort"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Line is a system's stored WAL along one history. It is safe for concurrent use.
type Line struct {
	System  *System
	History wal.History

	// The newest journal page of the line's own timeline, if it has any.
	HeadRef repo.PageRef
	Head    repo.Page

	// rank orders the lines: HeadRef, or without one an older timeline's.
	rank repo.PageRef

	mu    sync.Mutex
	parts []part // the fewest objects that cover what is stored, in order
	runs  []wal.Range
	bad   map[string]bool // keys of objects that cannot be read
	pages map[repo.PageRef]repo.Page
}

// part is the bytes that an object contributes to a line.
type part struct {
	wal.Range
	object repo.WALObject
}

// GapError means that WAL is not stored.
type GapError struct {
	Timeline wal.Timeline
	At       wal.LSN
}

func (e *GapError) Error() string {
	return fmt.Sprintf("the archive lacks the WAL at %s on timeline %d", e.At, e.Timeline)
}

func newLine(s *System, history wal.History) *Line {
	return &Line{System: s, History: history, bad: map[string]bool{}, pages: map[repo.PageRef]repo.Page{}}
}

// Near returns a line that knows of the WAL in and around a range, and of
// nothing else. It takes a few requests however large the archive is.
func Near(ctx context.Context, system repo.System, info repo.SystemInfo, history wal.History, r wal.Range) (*Line, error) {
	s := &System{System: system, Info: info}
	for _, leg := range history {
		from, to := max(r.Start, leg.Start.Floor(info.SegmentSize)), min(r.End, leg.End)
		for at := from; at < to; at = (at>>32 + 1) << 32 {
			objects, err := system.ListWALNear(ctx, leg.Timeline, at)
			if err != nil {
				return nil, err
			}
			s.WAL = append(s.WAL, objects...)
		}
	}
	return s.Line(history), nil
}

// Timeline is the last timeline of the line's history.
func (l *Line) Timeline() wal.Timeline { return l.History.Timeline() }

func (l *Line) arrange(objects []repo.WALObject) {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.bad)
	for _, key := range l.System.Findings.Damaged {
		l.bad[key] = true
	}
	l.parts, l.runs = cover(l.History, objects, func(o repo.WALObject) bool {
		return len(l.bad) > 0 && l.bad[l.System.WALKey(o)]
	})
}

// cover chooses the objects to read. An object counts up to the end of its
// timeline's leg. It also counts before the leg's start, because a timeline's
// first segment begins with a copy of its parent's.
func cover(h wal.History, objects []repo.WALObject, skip func(repo.WALObject) bool) (parts []part, runs []wal.Range) {
	all := make([]part, 0, len(objects))
	for _, o := range objects {
		if leg, ok := h.Leg(o.Timeline); ok && o.Start < leg.End && leg.Len() != 0 && !skip(o) {
			all = append(all, part{wal.Range{Start: o.Start, End: min(o.End, leg.End)}, o})
		}
	}
	slices.SortFunc(all, func(a, b part) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End)) })
	parts = all[:0]
	for _, p := range all {
		if n := len(runs) - 1; n < 0 || p.Start > runs[n].End {
			runs = append(runs, p.Range)
		} else if p.End > runs[n].End {
			p.Start, runs[n].End = runs[n].End, p.End
		} else {
			continue
		}
		parts = append(parts, p)
	}
	return parts, runs
}

// Runs returns the ranges that are stored without a gap.
func (l *Line) Runs() []wal.Range {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.runs
}

// Reach returns how far WAL is stored without a gap from a position.
func (l *Line) Reach(from wal.LSN) wal.LSN {
	for _, run := range l.Runs() {
		if run.Contains(from) {
			return run.End
		}
	}
	return from
}

// Objects returns the objects that a reader of the range would use.
func (l *Line) Objects(r wal.Range) []repo.WALObject {
	var objects []repo.WALObject
	for _, p := range l.partsIn(r) {
		objects = append(objects, p.object)
	}
	return objects
}

func (l *Line) partsIn(r wal.Range) []part {
	l.mu.Lock()
	defer l.mu.Unlock()
	first := sort.Search(len(l.parts), func(i int) bool { return l.parts[i].End > r.Start })
	end := sort.Search(len(l.parts), func(i int) bool { return l.parts[i].Start >= r.End })
	return l.parts[first:max(first, end)]
}

// Read returns a range that lies within one unit, as a part of buf, which must
// be the size of a unit.
func (l *Line) Read(ctx context.Context, buf []byte, r wal.Range) ([]byte, error) {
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

func (l *Line) detour(ctx context.Context, r wal.Range, failed string) ([]part, error) {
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

func (l *Line) readParts(ctx context.Context, buf []byte, base wal.LSN, r wal.Range, parts []part) error {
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
func (l *Line) Copy(ctx context.Context, r wal.Range, take func(at wal.LSN, data []byte) error) error {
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
func (l *Line) WriteSegment(ctx context.Context, f *os.File, r wal.Range) error {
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
func (l *Line) Scan(ctx context.Context, r wal.Range, visit func(*wal.Record) error) error {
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

// page returns a journal page. One that is damaged or gone reads as empty: the
// index can be made again from the WAL, and lost coverage only narrows the window.
func (l *Line) page(ctx context.Context, ref repo.PageRef) (repo.Page, error) {
	l.mu.Lock()
	page, ok := l.pages[ref]
	l.mu.Unlock()
	if ok {
		return page, nil
	}
	page, _, err := l.System.Page(ref).Get(ctx)
	if errors.Is(err, repo.ErrDamaged) || errors.Is(err, store.ErrNotFound) {
		page, err = repo.Page{}, nil
	}
	if err == nil {
		l.mu.Lock()
		l.pages[ref] = page
		l.mu.Unlock()
	}
	return page, err
}

// journal returns the pages that can describe the line, oldest first.
func (l *Line) journal() []repo.PageRef {
	var refs []repo.PageRef
	for _, leg := range l.History {
		for _, ref := range l.System.Pages {
			if ref.Timeline == leg.Timeline && ref.Start <= leg.End {
				refs = append(refs, ref)
			}
		}
	}
	return refs
}

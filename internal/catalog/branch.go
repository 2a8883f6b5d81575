package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sort"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Branch is a system's stored WAL along one history. It is safe for concurrent use.
type Branch struct {
	System  *System
	History wal.History

	// The newest journal page of the line's own timeline, if it has any.
	HeadRef repo.JournalRef
	Head    repo.JournalPart

	// rank orders the lines: HeadRef, or without one an older timeline's.
	rank repo.JournalRef

	mu    sync.Mutex
	parts []part // the fewest objects that cover what is stored, in order
	runs  []wal.Range
	bad   map[string]bool // keys of objects that cannot be read
	pages map[repo.JournalRef]repo.JournalPart
}

// part is the bytes that an object contributes to a line.
type part struct {
	wal.Range
	object repo.WALObject
}

func newBranch(s *System, history wal.History) *Branch {
	return &Branch{System: s, History: history, bad: map[string]bool{}, pages: map[repo.JournalRef]repo.JournalPart{}}
}

// Near returns a line that knows of the WAL in and around a range, and of
// nothing else. It takes a few requests however large the archive is.
func Near(ctx context.Context, system repo.System, info repo.SystemInfo, history wal.History, r wal.Range) (*Branch, error) {
	s := &System{System: system, Info: info}
	for _, entry := range history {
		from := max(r.Start, entry.Start.Floor(info.SegmentSize))
		to := min(r.End, entry.End)
		for at := from; at < to; at = (at>>32 + 1) << 32 {
			objects, err := system.ListWALNear(ctx, entry.Timeline, at)
			if err != nil {
				return nil, err
			}
			s.WAL = append(s.WAL, objects...)
		}
	}
	return s.Branch(history), nil
}

// Timeline is the last timeline of the line's history.
func (l *Branch) Timeline() wal.Timeline { return l.History.Timeline() }

func (l *Branch) arrange(objects []repo.WALObject) {
	l.mu.Lock()
	defer l.mu.Unlock()
	clear(l.bad)
	for _, key := range l.System.Findings.Damaged {
		l.bad[key] = true
	}
	l.parts, l.runs = cover(l.History, objects, func(o repo.WALObject) bool {
		return len(l.bad) > 0 && l.bad[l.System.WALKey(o)]
	})
	for _, at := range l.Breaks() {
		if i := slices.IndexFunc(l.runs, func(run wal.Range) bool { return run.Contains(at) }); i >= 0 {
			l.runs = slices.Replace(l.runs, i, i+1, wal.Range{Start: l.runs[i].Start, End: at}, wal.Range{Start: at + 1, End: l.runs[i].End})
		}
	}
}

// Breaks returns the records on the line that no replay can pass. Each ends a
// run, as if its first byte were missing.
func (l *Branch) Breaks() (positions []wal.LSN) {
	for _, b := range l.System.Breaks {
		if l.History.At(b.LSN).Timeline == b.Timeline {
			positions = append(positions, b.LSN)
		}
	}
	return positions
}

// cover chooses the objects to read. An object counts up to the end of its
// timeline's history entry. It also counts before the history entry's start, because a timeline's
// first segment begins with a copy of its parent's.
func cover(h wal.History, objects []repo.WALObject, skip func(repo.WALObject) bool) (parts []part, runs []wal.Range) {
	all := make([]part, 0, len(objects))
	for _, o := range objects {
		if entry, ok := h.HistoryEntry(o.Timeline); ok && o.Start < entry.End && entry.Len() != 0 && !skip(o) {
			all = append(all, part{wal.Range{Start: o.Start, End: min(o.End, entry.End)}, o})
		}
	}
	slices.SortFunc(all, func(a, b part) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End)) })
	parts = all[:0]
	for _, p := range all {
		if n := len(runs) - 1; n < 0 || p.Start > runs[n].End {
			runs = append(runs, p.Range)
		} else if p.End > runs[n].End {
			p.Start = runs[n].End
			runs[n].End = p.End
		} else {
			continue
		}
		parts = append(parts, p)
	}
	return parts, runs
}

// Runs returns the ranges that are stored without a gap.
func (l *Branch) Runs() []wal.Range {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.runs
}

// Reach returns how far WAL is stored without a gap from a position.
func (l *Branch) Reach(from wal.LSN) wal.LSN {
	for _, run := range l.Runs() {
		if run.Contains(from) {
			return run.End
		}
	}
	return from
}

// Objects returns the objects that a reader of the range would use.
func (l *Branch) Objects(r wal.Range) []repo.WALObject {
	var objects []repo.WALObject
	for _, p := range l.partsIn(r) {
		objects = append(objects, p.object)
	}
	return objects
}

func (l *Branch) partsIn(r wal.Range) []part {
	l.mu.Lock()
	defer l.mu.Unlock()
	first := sort.Search(len(l.parts), func(i int) bool { return l.parts[i].End > r.Start })
	end := sort.Search(len(l.parts), func(i int) bool { return l.parts[i].Start >= r.End })
	return l.parts[first:max(first, end)]
}

// page returns a journal page. One that is damaged or gone reads as empty: the
// index can be made again from the WAL, and lost coverage only narrows the window.
func (l *Branch) page(ctx context.Context, ref repo.JournalRef) (repo.JournalPart, error) {
	l.mu.Lock()
	page, ok := l.pages[ref]
	l.mu.Unlock()
	if ok {
		return page, nil
	}
	page, _, err := l.System.JournalPart(ref).Get(ctx)
	if errors.Is(err, repo.ErrDamaged) || errors.Is(err, store.ErrNotFound) {
		page = repo.JournalPart{}
		err = nil
	}
	if err == nil {
		l.mu.Lock()
		l.pages[ref] = page
		l.mu.Unlock()
	}
	return page, err
}

// journal returns the pages that can describe the line, oldest first.
func (l *Branch) journal() []repo.JournalRef {
	var refs []repo.JournalRef
	for _, entry := range l.History {
		for _, ref := range l.System.JournalParts {
			if ref.Timeline == entry.Timeline && ref.Start <= entry.End {
				refs = append(refs, ref)
			}
		}
	}
	return refs
}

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

	// HeadRef and Head are the newest journal part of the branch's own timeline, if it has
	// any.
	HeadRef repo.JournalRef
	Head    repo.JournalPart

	// rank orders the branches by when they were last written. It is HeadRef, or else the
	// newest journal part of an older timeline.
	rank repo.JournalRef

	mu sync.Mutex
	// extents cover what is stored, in order and without overlap.
	extents []walExtent
	// runs are the ranges that are stored without a gap or a break.
	runs []wal.Range
	// unreadable has the keys of the objects that are known to be damaged.
	unreadable   map[string]bool
	journalCache map[repo.JournalRef]repo.JournalPart
}

// walExtent is the range of bytes that one WAL object contributes to a branch.
type walExtent struct {
	wal.Range
	object repo.WALObject
}

func newBranch(s *System, history wal.History) *Branch {
	return &Branch{System: s, History: history, unreadable: map[string]bool{}, journalCache: map[repo.JournalRef]repo.JournalPart{}}
}

// Near returns a branch that knows of the WAL in and around a range, and of
// nothing else. It takes a few requests however large the archive is.
func Near(ctx context.Context, system repo.System, info repo.SystemInfo, history wal.History, r wal.Range) (*Branch, error) {
	s := &System{System: system, Info: info}
	for _, entry := range history {
		from := max(r.Start, entry.Start.Floor(info.SegmentSize))
		to := min(r.End, entry.End)
		// One listing covers 4 GiB of WAL: the positions that share their upper 32 bits.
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

// Timeline is the last timeline of the branch's history.
func (br *Branch) Timeline() wal.Timeline { return br.History.Timeline() }

// arrange works out the branch's extents and runs from the system's WAL objects. It leaves
// out those that the last verification found damaged.
func (br *Branch) arrange(objects []repo.WALObject) {
	br.mu.Lock()
	defer br.mu.Unlock()
	clear(br.unreadable)
	for _, key := range br.System.Findings.Damaged {
		br.unreadable[key] = true
	}
	br.extents, br.runs = chooseExtents(br.History, objects, func(o repo.WALObject) bool {
		return len(br.unreadable) > 0 && br.unreadable[br.System.WALKey(o)]
	})
	for _, at := range br.Breaks() {
		if i := slices.IndexFunc(br.runs, func(run wal.Range) bool { return run.Contains(at) }); i >= 0 {
			br.runs = slices.Replace(br.runs, i, i+1, wal.Range{Start: br.runs[i].Start, End: at}, wal.Range{Start: at + 1, End: br.runs[i].End})
		}
	}
}

// Breaks returns the records on the branch that no replay can pass. Each ends a
// run, as if its first byte were missing.
func (br *Branch) Breaks() (positions []wal.LSN) {
	for _, b := range br.System.Breaks {
		if br.History.At(b.LSN).Timeline == b.Timeline {
			positions = append(positions, b.LSN)
		}
	}
	return positions
}

// chooseExtents chooses the objects to read, and returns the gapless runs that they form. An
// object counts up to where the history leaves its timeline. It also counts before that
// timeline's start, because a timeline's first segment begins with a copy of its parent's.
func chooseExtents(h wal.History, objects []repo.WALObject, skip func(repo.WALObject) bool) (extents []walExtent, runs []wal.Range) {
	all := make([]walExtent, 0, len(objects))
	for _, o := range objects {
		if entry, ok := h.HistoryEntry(o.Timeline); ok && o.Start < entry.End && entry.Len() != 0 && !skip(o) {
			all = append(all, walExtent{wal.Range{Start: o.Start, End: min(o.End, entry.End)}, o})
		}
	}
	slices.SortFunc(all, func(a, b walExtent) int { return cmp.Or(cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End)) })
	extents = all[:0]
	for _, p := range all {
		if n := len(runs) - 1; n < 0 || p.Start > runs[n].End {
			runs = append(runs, p.Range)
		} else if p.End > runs[n].End {
			p.Start = runs[n].End
			runs[n].End = p.End
		} else {
			continue
		}
		extents = append(extents, p)
	}
	return extents, runs
}

// Runs returns the ranges that are stored without a gap.
func (br *Branch) Runs() []wal.Range {
	br.mu.Lock()
	defer br.mu.Unlock()
	return br.runs
}

// Reach returns how far WAL is stored without a gap from a position.
func (br *Branch) Reach(from wal.LSN) wal.LSN {
	for _, run := range br.Runs() {
		if run.Contains(from) {
			return run.End
		}
	}
	return from
}

// Objects returns the objects that a reader of the range would use.
func (br *Branch) Objects(r wal.Range) []repo.WALObject {
	var objects []repo.WALObject
	for _, p := range br.extentsIn(r) {
		objects = append(objects, p.object)
	}
	return objects
}

// extentsIn returns the extents that overlap a range.
func (br *Branch) extentsIn(r wal.Range) []walExtent {
	br.mu.Lock()
	defer br.mu.Unlock()
	first := sort.Search(len(br.extents), func(i int) bool { return br.extents[i].End > r.Start })
	end := sort.Search(len(br.extents), func(i int) bool { return br.extents[i].Start >= r.End })
	return br.extents[first:max(first, end)]
}

// journalPart reads a journal part and caches it. One that is damaged or gone reads as
// empty: the index can be made again from the WAL, and lost coverage only narrows the
// window.
func (br *Branch) journalPart(ctx context.Context, ref repo.JournalRef) (repo.JournalPart, error) {
	br.mu.Lock()
	part, ok := br.journalCache[ref]
	br.mu.Unlock()
	if ok {
		return part, nil
	}
	part, _, err := br.System.JournalPart(ref).Get(ctx)
	if errors.Is(err, repo.ErrDamaged) || errors.Is(err, store.ErrNotFound) {
		part = repo.JournalPart{}
		err = nil
	}
	if err == nil {
		br.mu.Lock()
		br.journalCache[ref] = part
		br.mu.Unlock()
	}
	return part, err
}

// journal returns the journal parts that can describe the branch, oldest first.
func (br *Branch) journal() []repo.JournalRef {
	var refs []repo.JournalRef
	for _, entry := range br.History {
		for _, ref := range br.System.JournalParts {
			if ref.Timeline == entry.Timeline && ref.Start <= entry.End {
				refs = append(refs, ref)
			}
		}
	}
	return refs
}

package repo

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ChangeRef names the list of the pages that a range of one timeline's WAL has changed. A list
// only saves a backup from reading that WAL, so any of them can be lost.
type ChangeRef struct {
	Timeline wal.Timeline
	wal.Range
}

func (ref ChangeRef) name() string {
	return fmt.Sprintf("%08X-%08X-%08X-%08X-%08X",
		uint32(ref.Timeline), uint64(ref.Start)>>32, uint32(ref.Start), uint64(ref.End)>>32, uint32(ref.End))
}

// ChangeList is one list of changed pages.
func (s System) ChangeList(ref ChangeRef) Record[wal.ChangeList] {
	return changesKind.folder(s.Directory()).Record(ref.name())
}

// ReadChangeLists reads several lists at once. It leaves out those that are gone or damaged.
func (s System) ReadChangeLists(ctx context.Context, refs []ChangeRef) (map[wal.Range]wal.ChangeList, error) {
	names := make([]string, len(refs))
	for i, ref := range refs {
		names[i] = ref.name()
	}
	entries, err := changesKind.folder(s.Directory()).Read(ctx, names)
	lists := map[wal.Range]wal.ChangeList{}
	for _, e := range entries {
		if e.Damage == nil {
			lists[e.Value.Range] = e.Value
		}
	}
	return lists, err
}

// ChangeLists names the system's lists of changed pages, by where they start.
func (s System) ChangeLists(ctx context.Context) ([]ChangeRef, error) {
	names, err := changesKind.folder(s.Directory()).Names(ctx)
	var refs []ChangeRef
	for _, name := range names {
		if f, ok := hexFields(name, 5); ok {
			refs = append(refs, ChangeRef{wal.Timeline(f[0]), wal.Range{Start: wal.LSN(f[1]<<32 | f[2]), End: wal.LSN(f[3]<<32 | f[4])}})
		}
	}
	slices.SortStableFunc(refs, func(a, b ChangeRef) int { return cmp.Compare(a.Start, b.Start) })
	return refs, err
}

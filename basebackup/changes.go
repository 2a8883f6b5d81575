package basebackup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// listsAtOnce is how many lists of changed pages are fetched together.
const listsAtOnce = 16

// errUntracked is in the error for WAL whose changes cannot be known, or not cheaply.
var errUntracked = errors.New("the WAL since the last backup")

// changeFinder gathers the pages that have changed since a position. It goes by the lists that
// the agent has stored. Where there is none, it reads the server's own WAL, or else the archive's.
type changeFinder struct {
	*wal.Changes
	system  repo.System
	info    repo.SystemInfo
	history wal.History
	// local is the WAL in the server's directory.
	local lineage.Log
	// budget is how much more WAL may be read before it is cheaper to read every page.
	budget int64

	// lists are the stored lists that have not been used yet, by where they start.
	lists []repo.ChangeRef
}

// advance extends the changes to every record that starts before a position.
func (f *changeFinder) advance(ctx context.Context, until wal.LSN) error {
	// listed is where the changes ended when the repository was last looked at.
	listed := wal.MaxLSN
	for f.End < until {
		reached := f.End
		if err := f.step(ctx, until); err != nil {
			return err
		}
		if f.End > reached {
			continue
		}
		if f.End == listed {
			return f.errLacking()
		}
		// The server removes WAL only once it is stored, so the repository may have more by now.
		listed = f.End
		if err := f.list(ctx); err != nil {
			return err
		}
		if err := f.readArchive(ctx, f.nextList(until)); err != nil {
			return err
		}
	}
	return nil
}

func (f *changeFinder) errLacking() error {
	return fmt.Errorf("%w is not all stored, or is damaged, at %s", errUntracked, f.End)
}

// list finds the stored lists of the server's timeline.
func (f *changeFinder) list(ctx context.Context) error {
	lists, err := f.system.ChangeLists(ctx)
	f.lists = slices.DeleteFunc(lists, func(ref repo.ChangeRef) bool { return ref.Timeline != f.history.Timeline() })
	return err
}

// step uses the next lists if they follow on, and otherwise the server's WAL up to the next list.
func (f *changeFinder) step(ctx context.Context, until wal.LSN) error {
	if refs := f.takeLists(until); len(refs) > 0 {
		return f.merge(ctx, refs)
	}
	return f.read(ctx, f.nextList(until), f.local)
}

// takeLists removes and returns the next few lists that go on from the changes without a hole.
func (f *changeFinder) takeLists(until wal.LSN) []repo.ChangeRef {
	var refs []repo.ChangeRef
	for at := f.End; len(f.lists) > 0 && f.lists[0].Start <= at && at < until && len(refs) < listsAtOnce; f.lists = f.lists[1:] {
		if ref := f.lists[0]; ref.End > at {
			refs = append(refs, ref)
			at = ref.End
		}
	}
	return refs
}

// nextList returns where the next list takes over, or else until.
func (f *changeFinder) nextList(until wal.LSN) wal.LSN {
	for _, ref := range f.lists {
		if ref.End > f.End {
			return min(until, ref.Start)
		}
	}
	return until
}

// merge adds consecutive lists. It reads the WAL of one that is gone or damaged.
func (f *changeFinder) merge(ctx context.Context, refs []repo.ChangeRef) error {
	lists, err := f.system.ReadChangeLists(ctx, refs)
	if err != nil {
		return err
	}
	for _, ref := range refs {
		if list, ok := lists[ref.Range]; ref.End <= f.End || ok && f.Merge(list) == nil {
			continue
		}
		if err := f.read(ctx, ref.End, f.local); err != nil {
			return err
		}
		if err := f.readArchive(ctx, ref.End); err != nil {
			return err
		}
		if f.End < ref.End {
			return f.errLacking()
		}
	}
	return nil
}

// readArchive adds the archive's records that start before a position, and then the server's. One
// record can begin in a segment that only the archive has, and end in one that only the server has.
func (f *changeFinder) readArchive(ctx context.Context, until wal.LSN) error {
	if f.End >= until {
		return nil
	}
	if err := f.afford(until); err != nil {
		return err
	}
	// The last record may go on beyond the position.
	near := wal.Range{Start: f.End.Floor(wal.PageSize), End: until + wal.LSN(f.info.Unit())}
	branch, err := catalog.Near(ctx, f.system, f.info, f.history, near)
	if err != nil {
		return err
	}
	return f.read(ctx, until, f.local.After(branch))
}

// afford refuses to read the WAL up to a position if that is beyond the budget.
func (f *changeFinder) afford(until wal.LSN) error {
	if int64(until-f.End) > f.budget {
		return fmt.Errorf("%w has no lists of its changes, and is longer than the data", errUntracked)
	}
	return nil
}

// read adds the records that start before a position, as far as a log has them without a hole.
func (f *changeFinder) read(ctx context.Context, until wal.LSN, log lineage.Log) error {
	from := f.End
	if from >= until {
		return nil
	}
	if err := f.afford(until); err != nil {
		return err
	}
	err := log.Scan(ctx, wal.Range{Start: from, End: wal.MaxLSN}, func(r *wal.Record) error {
		// From the first record on, the decoder checks that each follows the one before.
		if f.End == from && !r.StartsAt(from, f.info.SegmentSize) {
			return catalog.ErrStop
		}
		if err := f.Add(r); err != nil {
			return err
		}
		if f.End >= until {
			return catalog.ErrStop
		}
		return nil
	})
	f.budget -= int64(f.End - from)
	if unreadable(err) {
		return nil
	}
	return err
}

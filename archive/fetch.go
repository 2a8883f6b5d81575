package archive

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ErrAbsent means that a file is proven not to be in the archive, which
// therefore ends before it.
var ErrAbsent = errors.New("not in the archive")

// maxUploadLag is how long an upload can lag behind those of later WAL.
const maxUploadLag = 10 * time.Minute

// partSuffix ends the name of a file that is still being written.
const partSuffix = ".tidemark"

// Fetcher gets WAL files, as restore_command must.
type Fetcher struct {
	// Open opens the archive. It is not called for a segment that an earlier
	// call has fetched ahead.
	Open func(context.Context) (repo.System, error)

	// Standby counts the open segment as absent while the server has all of it,
	// and ends a timeline where the newest one branches off.
	Standby bool
	// Tablespace, if set, gives a new tablespace a place. Its path is then taken
	// out of the WAL.
	Tablespace func(wal.OID) error

	// Single writes nothing but the one file. It is for a caller other than the
	// server, such as pg_rewind, which has listed pg_wal and relies on that list.
	Single bool
}

// Fetch writes a segment or a history file to path. The archive's last segment is
// filled up with zeros.
func (f Fetcher) Fetch(ctx context.Context, name, path string) error {
	err := f.fetch(ctx, name, path)
	if err != nil && f.Standby && f.Tablespace != nil {
		// The server now turns to its own copy of the segment.
		if failure := f.relocateLocalTablespaces(name, path); failure != nil {
			return failure
		}
	}
	return err
}

// fetch is Fetch without the repair of the server's own copy.
func (f Fetcher) fetch(ctx context.Context, name, path string) error {
	if !f.Single && takePrefetched(name, path) {
		return nil
	}
	system, err := f.Open(ctx)
	if err != nil {
		return err
	}
	info, err := system.Info().Need(ctx)
	if err != nil {
		return fmt.Errorf("node %s has no readable archive of system %s: %w", system.Name, system.ID, err)
	}
	if timeline, ok := wal.ParseHistoryName(name); ok {
		file, err := system.HistoryFile(ctx, timeline)
		if errors.Is(err, store.ErrNotFound) {
			return absentHistory(ctx, system, timeline)
		} else if err != nil {
			return err
		}
		return writeWhole(path, func(to *os.File) error {
			_, err := to.Write(file)
			return err
		})
	}
	timeline, start, ok := wal.ParseSegmentName(name, info.SegmentSize)
	if !ok {
		if strings.HasSuffix(name, ".backup") || strings.HasSuffix(name, ".partial") {
			return fmt.Errorf("%s: %w", name, ErrAbsent)
		}
		return fmt.Errorf("%q is not the name of a WAL segment or a history file", name)
	}
	segment := wal.Range{Start: start, End: start + wal.LSN(info.SegmentSize)}
	branch, stored, err := locate(ctx, system, info, timeline, segment)
	if err != nil {
		return err
	}
	end := wal.MaxLSN
	if f.Standby && stored.Len() > 0 {
		if end, err = branchPoint(ctx, system, timeline); err != nil {
			return err
		}
		stored.End = max(stored.Start, min(stored.End, end))
	}
	if stored.Len() == 0 || f.Standby && stored != segment && hasLocally(path, name, stored, info.SegmentSize) {
		return fmt.Errorf("%s: %w", name, ErrAbsent)
	}
	waitForPrefetch := f.prefetch(ctx, branch, segment, end, path)
	defer waitForPrefetch()
	return writeWhole(path, func(file *os.File) error { return f.fill(ctx, branch, stored, file) })
}

// fill writes the stored part of a segment into file, and relocates the tablespaces that it creates if
// f.Tablespace is set.
func (f Fetcher) fill(ctx context.Context, branch *catalog.Branch, stored wal.Range, file *os.File) error {
	if err := branch.WriteSegment(ctx, file, stored); err != nil || f.Tablespace == nil {
		return err
	}
	return f.relocateTablespaces(file, stored, branch.System.Info.SegmentSize)
}

// absentHistory returns the error for a history file that was not found. That is ErrAbsent for a timeline
// that never existed, and the error of reading its history for one that the journal knows.
func absentHistory(ctx context.Context, system repo.System, t wal.Timeline) error {
	parts, err := system.JournalParts(ctx)
	if err != nil {
		return err
	}
	if t > 1 && slices.ContainsFunc(parts, func(p repo.JournalRef) bool { return p.Timeline == t }) {
		if _, err := system.History(ctx, t); err != nil {
			return err
		}
	}
	return fmt.Errorf("%s: %w", t.HistoryName(), ErrAbsent)
}

// locate returns how much of a segment is stored. Less than all of it is an
// error unless the timeline's WAL ends there.
func locate(ctx context.Context, system repo.System, info repo.SystemInfo, t wal.Timeline, segment wal.Range) (*catalog.Branch, wal.Range, error) {
	history, err := system.History(ctx, t)
	if repo.IsMissing(err) {
		if err = absentHistory(ctx, system, t); errors.Is(err, ErrAbsent) {
			return nil, wal.Range{}, nil
		}
	}
	if err != nil {
		return nil, wal.Range{}, err
	}
	if segment.End <= history[len(history)-1].Start {
		// The segment belongs to an ancestor timeline.
		return nil, wal.Range{}, nil
	}
	look := func() (*catalog.Branch, wal.Range, error) {
		branch, err := catalog.Near(ctx, system, info, history, segment)
		if err != nil {
			return nil, wal.Range{}, err
		}
		return branch, wal.Range{Start: segment.Start, End: min(segment.End, branch.Reach(segment.Start))}, nil
	}
	branch, stored, err := look()
	if err != nil || stored == segment {
		return branch, stored, err
	}

	known, err := knownEnd(ctx, branch)
	if err == nil && known > stored.End {
		// The missing WAL may have arrived meanwhile.
		branch, stored, err = look()
	}
	if err == nil && min(known, segment.End) > stored.End {
		err = &catalog.GapError{Timeline: t, At: stored.End}
	}
	return branch, stored, err
}

// knownEnd returns how far the branch's own timeline is known to go on, from stored WAL, later timelines and
// the journal. WAL that is missing before there is a gap, and not the end of the archive.
func knownEnd(ctx context.Context, branch *catalog.Branch) (wal.LSN, error) {
	var end wal.LSN
	now := branch.System.Repo.Clock().Now()
	for _, o := range branch.System.WAL {
		if o.Timeline == branch.Timeline() && o.Age(now) > maxUploadLag {
			end = max(end, o.End)
		}
	}
	// A later timeline's history tells how far this one went, shipped or not.
	timelines, err := branch.System.Timelines(ctx)
	if err != nil {
		return 0, err
	}
	for _, t := range timelines {
		if t <= branch.Timeline() {
			continue
		}
		history, err := branch.System.History(ctx, t)
		if err != nil {
			return 0, err
		}
		if entry, ok := history.HistoryEntry(branch.Timeline()); ok && entry.Len() > 0 {
			end = max(end, entry.End)
		}
	}
	parts, err := branch.System.System.JournalParts(ctx)
	for _, ref := range slices.Backward(parts) {
		if ref.Timeline == branch.Timeline() {
			part, err := branch.System.JournalPart(ref).Need(ctx)
			return max(end, part.Stored), err
		}
	}
	return end, err
}

// writeWhole makes a file appear complete or not at all.
func writeWhole(path string, write func(*os.File) error) error {
	f, err := os.OpenFile(path+partSuffix, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = errors.Join(write(f), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
	}
	return err
}

package basebackup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// stalledWAL is how long a finished copy waits for an archive that stands still.
const stalledWAL = 5 * time.Minute

// awaitWAL returns when the backup's WAL is stored and the node is covered
// beyond it.
func (j *job) awaitWAL(ctx context.Context) error {
	var stored wal.LSN
	moved := time.Now()
	j.request.Enough = func(head catalog.Head) bool {
		return head.System == j.system.ID && quietSince(head.Page, j.record.WAL.End)
	}
	head, err := j.request.Await(ctx, j.Node.Name, func(head catalog.Head, _ time.Duration) error {
		if head.Page.Stored != stored && stored < j.record.WAL.End { // from there on, only a mark is lacking
			stored, moved = head.Page.Stored, time.Now()
		}
		if time.Since(moved) > stalledWAL {
			return errors.New("the node's coverage is not advancing; see `tidemark status` and the agent's log")
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("finish the backup: %w", err)
	}
	if head.System != j.system.ID {
		return fmt.Errorf("node %s is being archived from another server than this one; check --source and --node", j.Node.Name)
	}
	history, err := j.system.History(ctx, head.Ref.Timeline)
	if err != nil {
		return err
	}
	info, err := j.system.Info().Need(ctx)
	if err != nil {
		return err
	}
	mark, _ := head.Page.LastMark()
	needed := wal.Range{Start: j.record.WAL.Start.Floor(info.SegmentSize), End: max(j.record.WAL.End, mark.LSN)}
	line, err := catalog.Near(ctx, j.system, info, history, needed)
	if err != nil {
		return err
	}
	switch reach := line.Reach(needed.Start); {
	case !history.Includes(j.record.EndTimeline, j.record.WAL.End):
		return errors.New("a failover abandoned the timeline that the backup was on; take another")
	case reach < j.record.WAL.End || mark.LSN < j.record.WAL.End:
		return fmt.Errorf("the archive lacks WAL that the backup needs, at %s; take another", min(reach, mark.LSN))
	}
	j.record.Finished, j.record.Covered = mark.Time, mark.LSN
	return j.checkCopies(ctx, line)
}

// quietSince reports whether a page's last mark is past a position, and later
// than every transaction before it. On a quiet node such a mark comes well
// before the answer to a request, which must wait out asynchronous commits.
func quietSince(page repo.Page, end wal.LSN) bool {
	mark, ok := page.LastMark()
	if !ok || mark.LSN < end || page.Marks[0].Flushed.After(mark.Time) || len(page.Spans) == 0 || page.Spans[len(page.Spans)-1].End < end {
		return false
	}
	return !slices.ContainsFunc(page.Spans, func(s wal.Span) bool { return s.Latest.After(mark.Time) })
}

// checkCopies refuses a backup during which a database was copied file by file
// and then changed, or removed, as when it moves to another tablespace. Replay
// would copy it again, from files that the backup may have come too late for.
func (j *job) checkCopies(ctx context.Context, line *catalog.Line) (err error) {
	if line.System.Pages, err = j.system.Pages(ctx); err != nil {
		return err
	}
	var copied []wal.OID
	var first wal.LSN
	for span, err := range line.Index(j.record.WAL.Start).Spans(ctx) {
		if err != nil {
			return err
		}
		for _, e := range span.Copied {
			if j.record.WAL.Contains(e.LSN) {
				copied, first = append(copied, e.OID), cmp.Or(first, e.LSN)
			}
		}
		if at := slices.IndexFunc(span.Deleted, func(e wal.Event) bool { return slices.Contains(copied, e.OID) }); at >= 0 {
			return fmt.Errorf("the database with OID %d was moved, or copied and dropped, during the backup, which replay could not make good; take another", span.Deleted[at].OID)
		}
		if span.End >= j.record.Covered || span.End >= j.record.WAL.End && len(copied) == 0 {
			break
		}
	}
	if len(copied) == 0 {
		return nil
	}
	return checkTemplates(ctx, line, wal.Range{Start: first, End: j.record.WAL.End})
}

// checkTemplates looks for a change to a database after it served as a template.
// Replay would carry that into the new database, without a word.
func checkTemplates(ctx context.Context, line *catalog.Line, during wal.Range) error {
	templates := map[wal.OID]bool{}
	return line.Scan(ctx, during, func(r *wal.Record) error {
		if template, _, ok := r.ClonesDatabase(); ok {
			templates[template] = true
		} else if database, ok := r.Modifies(); ok && templates[database] {
			return fmt.Errorf("the database with OID %d was copied and then changed during the backup, and replay could carry the change into the copy; take another", database)
		}
		return nil
	})
}

package archive

import (
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file makes sure that WAL which is added to an archive continues it.

// checkResumption checks that the server's WAL continues the archive, for a stream that begins with no bytes
// to compare. That happens at the start of a timeline, and where the server has removed the last archived
// unit.
func (s *Shipper) checkResumption(ctx context.Context, branch *catalog.Branch, conn *pg.Conn, from resumption) error {
	entry, _ := branch.History.HistoryEntry(from.timeline)
	end := from.stored()
	if from.gapFrom != 0 || end > max(from.at, entry.Start) {
		return nil
	}
	size := branch.System.Info.SegmentSize
	if end > from.at {
		return compareTail(ctx, lineage.OnServer(conn.Host, from.timeline, size), branch, wal.Range{Start: from.at, End: end})
	}
	if end == 0 || branch.Reach(end-1) < end {
		return nil
	}
	before := lineage.OnServer(conn.Host, branch.History.At(end-1).Timeline, size)
	if err := compareTail(ctx, before, branch, wal.Range{End: end}); err != nil {
		return err
	}
	return checkContinues(ctx, lineage.OnServer(conn.Host, from.timeline, size), branch, end, s.Log)
}

// checkPushed checks that the segment at path matches or continues the archive. It must run before anything
// is stored, or the segments that wait behind a clone's would take the places of the real server's.
func (p Pusher) checkPushed(ctx context.Context, system repo.System, s server, path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	timeline, start, err := s.checkSegment(f)
	if err != nil {
		return err
	}
	size := wal.LSN(s.info.SegmentSize)
	branch, err := catalog.Near(ctx, system, s.info, s.history, wal.Range{Start: start - min(start, size), End: start + size})
	if err != nil {
		return err
	}
	log := lineage.InFile(f, start, s.info.SegmentSize)
	entry, _ := s.history.HistoryEntry(timeline)
	stored := wal.Range{Start: start, End: min(branch.Reach(start), start+size, entry.End)}
	if stored.Len() > 0 {
		return compareTail(ctx, log, branch, stored)
	}
	if start >= entry.End {
		// The server left this timeline before the segment began.
		return nil
	}
	return checkContinues(ctx, log, branch, start, p.Log)
}

// compareTail compares the server's last records in a stored range with the archive's. Damage there is no
// reason to stop archiving, and is ignored.
func compareTail(ctx context.Context, log lineage.Log, branch *catalog.Branch, stored wal.Range) error {
	sample, err := log.Tail(ctx, stored)
	if err != nil {
		return err
	}
	_, err = sample.Compare(ctx, branch)
	if errors.Is(err, repo.ErrDamaged) || errors.Is(err, wal.ErrInvalid) {
		return nil
	}
	return err
}

// checkContinues checks that the server's WAL from a position on follows the archive's. It records a log that
// was reset as a break, and lets archiving go on.
func checkContinues(ctx context.Context, log lineage.Log, branch *catalog.Branch, at wal.LSN, logger *slog.Logger) error {
	err := log.Continues(ctx, branch, at)
	var reset *lineage.ResetError
	if !errors.As(err, &reset) {
		return err
	}
	logger.Warn("the server's WAL was reset, as by pg_resetwal; recovery cannot cross that, and a new backup is needed", "at", reset.At)
	b := repo.Break{Timeline: branch.History.At(reset.At).Timeline, LSN: reset.At}
	return branch.System.Break(b).Set(ctx, b)
}

// minimalWarning is logged for each spell of wal_level = minimal.
const minimalWarning = "the server ran with wal_level = minimal; recovery cannot cross that, and a new backup is needed"

// recordBreaks stores a break for each start with wal_level = minimal in the segment at a position. It must run
// before that segment is stored.
func (p Pusher) recordBreaks(ctx context.Context, system repo.System, log lineage.Log, history wal.History, start wal.LSN) error {
	return log.Scan(ctx, wal.Range{Start: start, End: start + wal.LSN(log.SegmentSize)}, func(r *wal.Record) error {
		if !r.GoesMinimal() {
			return nil
		}
		p.Log.Warn(minimalWarning, "at", r.LSN)
		b := repo.Break{Timeline: history.At(r.LSN).Timeline, LSN: r.LSN}
		return system.Break(b).Set(ctx, b)
	})
}

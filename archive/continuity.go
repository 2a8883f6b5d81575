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

// checkResumption covers the streams that begin with no bytes to compare: at the
// start of a timeline, and where the server has removed the last archived unit.
func (s *Shipper) checkResumption(ctx context.Context, line *catalog.Branch, conn *pg.Conn, from resumption) error {
	entry, _ := line.History.HistoryEntry(from.timeline)
	end := from.at + wal.LSN(len(from.overlap))
	if from.gapFrom != 0 || end > max(from.at, entry.Start) {
		return nil
	}
	size := line.System.Info.SegmentSize
	if len(from.overlap) > 0 {
		return compareTail(ctx, lineage.OnServer(conn.Host, from.timeline, size), line, wal.Range{Start: from.at, End: end})
	}
	if end == 0 || line.Reach(end-1) < end {
		return nil
	}
	before := lineage.OnServer(conn.Host, line.History.At(end-1).Timeline, size)
	if err := compareTail(ctx, before, line, wal.Range{End: end}); err != nil {
		return err
	}
	return checkJoint(ctx, lineage.OnServer(conn.Host, from.timeline, size), line, end, s.Log)
}

// checkPushed comes before anything is stored. The segments that wait behind a
// clone's would otherwise take the places of the real server's.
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
	line, err := catalog.Near(ctx, system, s.info, s.history, wal.Range{Start: start - min(start, size), End: start + size})
	if err != nil {
		return err
	}
	log := lineage.InFile(f, start, s.info.SegmentSize)
	entry, _ := s.history.HistoryEntry(timeline)
	if stored := (wal.Range{Start: start, End: min(line.Reach(start), start+size, entry.End)}); stored.Len() > 0 {
		return compareTail(ctx, log, line, stored)
	}
	if start >= entry.End { // the server left this timeline before the segment
		return nil
	}
	return checkJoint(ctx, log, line, start, p.Log)
}

// compareTail compares the last records of a range that is stored. Damage there
// is no reason to stop archiving.
func compareTail(ctx context.Context, log lineage.Log, line *catalog.Branch, stored wal.Range) error {
	sample, err := log.Tail(ctx, stored)
	if err != nil {
		return err
	}
	_, err = sample.Compare(ctx, line)
	if errors.Is(err, repo.ErrDamaged) || errors.Is(err, wal.ErrInvalid) {
		return nil
	}
	return err
}

// checkJoint records a log that was reset as a break, and lets archiving go on.
func checkJoint(ctx context.Context, log lineage.Log, line *catalog.Branch, at wal.LSN, logger *slog.Logger) error {
	err := log.Continues(ctx, line, at)
	var reset *lineage.ResetError
	if !errors.As(err, &reset) {
		return err
	}
	logger.Warn("the server's WAL was reset, as by pg_resetwal; recovery cannot cross that, and a new backup is needed", "at", reset.At)
	b := repo.Break{Timeline: line.History.At(reset.At).Timeline, LSN: reset.At}
	return line.System.Break(b).Set(ctx, b)
}

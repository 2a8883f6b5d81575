package plan

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// replayed is what the WAL does between a backup's start and a stop.
type replayed struct {
	// limits are the greatest that the server had.
	limits wal.Limits
	// tablespaces are those that are created.
	tablespaces []wal.Event
	// removals delete a directory in a transaction that may not end before the stop.
	removals []wal.Removal
	// condemned are the databases that DROP DATABASE has marked invalid and not deleted.
	condemned []wal.Event
	// deleted are the databases that lose a directory.
	deleted []wal.OID
	// custom means that some records can be replayed only by an extension.
	custom bool
}

// readReplayed sums up the spans from the chosen backup to the stop. A span that crosses the
// stop is made again from the WAL, if it has anything of concern.
func (np *nodePlanner) readReplayed(ctx context.Context) error {
	sourceInfo, err := np.sourceInfoOf(ctx, np.backup)
	if err != nil {
		return err
	}
	p := replayed{limits: sourceInfo.Limits}
	for span, err := range np.index(np.backup).Spans(ctx) {
		if err == nil && span.Start > np.stop.Last {
			break
		}
		eventful := len(span.Tablespaces) > 0 || span.Drops || span.Limits != wal.Limits{}
		if err == nil && span.End > np.stop.LSN && eventful {
			span, err = np.chain.Branch.Summarize(ctx, wal.Range{Start: span.Start, End: np.stop.LSN})
		}
		if err != nil {
			return err
		}
		for _, gone := range span.Deleted {
			p.condemned = slices.DeleteFunc(p.condemned, func(e wal.Event) bool { return e.OID == gone.OID })
			p.deleted = append(p.deleted, gone.OID)
		}
		p.condemned = append(p.condemned, span.Condemned...)
		p.removals = append(p.removals, span.Removals...)
		p.limits = p.limits.Max(span.Limits)
		p.tablespaces = append(p.tablespaces, span.Tablespaces...)
		p.custom = p.custom || span.Custom
		if span.End >= np.stop.LSN {
			break
		}
	}
	np.replayed = p
	return nil
}

// chooseBackupAndAvoidDrops chooses the backup, and keeps a DROP DATABASE or DROP TABLESPACE
// that commits after the stop from doing harm before it. Moving the stop can call for
// another backup, so it repeats until neither changes.
func (np *nodePlanner) chooseBackupAndAvoidDrops(ctx context.Context, present bool) error {
	for by := np.stop.LSN; ; {
		var err error
		if np.backup, err = np.chooseBackup(ctx, min(by, np.stop.LSN)); err != nil {
			return err
		}
		if err := np.readReplayed(ctx); err != nil {
			return err
		}
		if moved, err := np.stopBeforeRemoval(ctx); err != nil {
			return err
		} else if moved {
			continue
		}

		if earlier, err := np.avoidStaleDatabases(ctx, present); err != nil {
			return err
		} else if earlier != 0 {
			by = earlier
			continue
		}
		np.revive = nil
		before := np.stop
		again := false
		for _, e := range np.replayed.condemned {
			// If nothing commits after the mark, stopping before it loses
			// nothing. Otherwise it is replayed and then taken back.
			if _, err := np.moveBackUnless(ctx, e.LSN, func(_ *wal.Record, _ wal.Xact, ok bool) bool { return ok }); err != nil {
				return err
			}
			again = np.stop != before
			if again {
				break
			}
			if !slices.Contains(np.revive, e.OID) {
				np.revive = append(np.revive, e.OID)
			}
		}
		if !again {
			return nil
		}
	}
}

// stopBeforeRemoval moves the stop before a directory's removal whose
// transaction has not ended by then.
func (np *nodePlanner) stopBeforeRemoval(ctx context.Context) (bool, error) {
	for _, removal := range np.replayed.removals {
		moved, err := np.moveBackUnless(ctx, removal.LSN, func(r *wal.Record, x wal.Xact, ok bool) bool {
			return ok && x.XID == removal.XID || r.Restarts()
		})
		if moved || err != nil {
			return moved, err
		}
	}
	return false, nil
}

// moveBackUnless moves the stop to before the record at a position, unless a
// record between there and the stop passes the test.
func (np *nodePlanner) moveBackUnless(ctx context.Context, at wal.LSN, test func(r *wal.Record, x wal.Xact, isXact bool) bool) (bool, error) {
	stop := cut.Stop{LSN: at, Time: np.stop.Time}
	found := false
	err := np.chain.Branch.Scan(ctx, wal.Range{Start: at, End: np.stop.LSN}, func(r *wal.Record) error {
		if r.LSN == at {
			stop.Last = r.Prev
		}
		x, ok, err := r.Xact()
		found = test(r, x, ok)
		if found {
			return catalog.ErrStop
		}
		if ok && x.Time.Before(stop.Time) {
			stop.Time = x.Time
		}
		return err
	})
	if err != nil || found {
		return false, err
	}
	np.stop = stop
	return true, nil
}

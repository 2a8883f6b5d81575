package plan

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// past is what happens between a backup's start and a stop.
type past struct {
	limits      wal.Limits
	tablespaces []wal.Event
	removals    []wal.Removal
	condemned   []wal.Event
	deleted     []wal.OID // databases
	custom      bool
}

func (m *nodePlanner) readPast(ctx context.Context) error {
	sourceInfo, err := m.sourceInfoOf(ctx, m.backup)
	if err != nil {
		return err
	}
	p := past{limits: sourceInfo.Limits}
	for span, err := range m.index(m.backup).Spans(ctx) {
		if err == nil && span.Start > m.stop.Last {
			break
		}
		eventful := len(span.Tablespaces) > 0 || span.Drops || span.Limits != wal.Limits{}
		if err == nil && span.End > m.stop.LSN && eventful {
			span, err = m.chain.Branch.Summarize(ctx, wal.Range{Start: span.Start, End: m.stop.LSN})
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
		if span.End >= m.stop.LSN {
			break
		}
	}
	m.past = p
	return nil
}

// spareDatabases chooses the backup, and keeps a DROP DATABASE or DROP
// TABLESPACE that commits after the stop from doing harm before it.
func (m *nodePlanner) spareDatabases(ctx context.Context, present bool) error {
	for by := m.stop.LSN; ; {
		var err error
		if m.backup, err = m.chooseBackup(ctx, min(by, m.stop.LSN)); err != nil {
			return err
		}
		if err := m.readPast(ctx); err != nil {
			return err
		}
		if moved, err := m.stopBeforeRemoval(ctx); err != nil {
			return err
		} else if moved {
			continue
		}

		if earlier, err := m.avoidStaleDatabases(ctx, present); err != nil {
			return err
		} else if earlier != 0 {
			by = earlier
			continue
		}
		m.revive = nil
		before := m.stop
		again := false
		for _, e := range m.past.condemned {
			// If nothing commits after the mark, stopping before it loses
			// nothing. Otherwise it is replayed and then taken back.
			if _, err := m.moveBackUnless(ctx, e.LSN, func(_ *wal.Record, _ wal.Xact, ok bool) bool { return ok }); err != nil {
				return err
			}
			again = m.stop != before
			if again {
				break
			}
			if !slices.Contains(m.revive, e.OID) {
				m.revive = append(m.revive, e.OID)
			}
		}
		if !again {
			return nil
		}
	}
}

// stopBeforeRemoval moves the stop before a directory's removal whose
// transaction has not ended by then.
func (m *nodePlanner) stopBeforeRemoval(ctx context.Context) (bool, error) {
	for _, removal := range m.past.removals {
		moved, err := m.moveBackUnless(ctx, removal.LSN, func(r *wal.Record, x wal.Xact, ok bool) bool {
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
func (m *nodePlanner) moveBackUnless(ctx context.Context, at wal.LSN, test func(r *wal.Record, x wal.Xact, isXact bool) bool) (bool, error) {
	stop := cut.Stop{LSN: at, Time: m.stop.Time}
	found := false
	err := m.chain.Branch.Scan(ctx, wal.Range{Start: at, End: m.stop.LSN}, func(r *wal.Record) error {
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
	m.stop = stop
	return true, nil
}

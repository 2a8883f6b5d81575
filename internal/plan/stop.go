package plan

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// wrongClock is how far ahead of the target a commit must be stamped before
// later, earlier-stamped coverage is believed instead of it.
const wrongClock = time.Minute

// nodePlanner is a node being planned.
type nodePlanner struct {
	node   *catalog.Node
	chain  *catalog.Chain
	time   time.Time // the target, on its own clock
	byTime bool      // and not by a position
	avoid  []repo.BackupID
	named  namedBackup // the only one to use, if the request names one
	// unprepare is a prepared transaction whose commit the stop is just before.
	unprepare wal.XID

	// Stops here carry the node's own time.
	asked, stop cut.Stop

	backup  repo.Backup
	past    past
	revive  []wal.OID
	settled bool
	inDoubt []cut.InDoubt
	notes   []string

	sequences []Sequence
	endsEarly bool

	indexes    map[repo.BackupID]*catalog.Index
	sourceInfo map[repo.BackupID]repo.SourceInfo
}

// index returns the index from a backup's start.
func (m *nodePlanner) index(b repo.Backup) *catalog.Index {
	if m.indexes[b.ID] == nil {
		if m.indexes == nil {
			m.indexes = map[repo.BackupID]*catalog.Index{}
		}
		m.indexes[b.ID] = m.chain.Branch.Index(b.WAL.Start)
	}
	return m.indexes[b.ID]
}

func (m *nodePlanner) sourceInfoOf(ctx context.Context, b repo.Backup) (repo.SourceInfo, error) {
	sourceInfo, ok := m.sourceInfo[b.ID]
	if ok {
		return sourceInfo, nil
	}
	sourceInfo, err := m.chain.Branch.System.SourceInfo(b.ID).Need(ctx)
	if m.sourceInfo == nil {
		m.sourceInfo = map[repo.BackupID]repo.SourceInfo{}
	}
	if err == nil {
		m.sourceInfo[b.ID] = sourceInfo
	}
	return sourceInfo, err
}

// stopAtTime stops before the first transaction that commits or is prepared
// after the member's time.
func (m *nodePlanner) stopAtTime(ctx context.Context) (cut.Stop, error) {
	b, ok := m.newest(func(b repo.Backup) bool { return !b.Finished.After(m.time) })
	if !ok {
		return cut.Stop{}, errTooEarly
	}
	index := m.index(b)
	from := b.WAL.End
	for span, err := range index.Spans(ctx) {
		for err == nil && span.End > from && span.Latest.After(m.time) {
			var stop cut.Stop
			stop, err = m.firstAfter(ctx, wal.Range{Start: max(span.Start, from), End: span.End})
			if stop.LSN == 0 {
				break
			}
			// Coverage that is later in the log but earlier in time shows a
			// clock that was set back.
			var back wal.LSN
			for i, mark := range index.Marks {
				// A mark's time is read before its own position, and after the last one's.
				if i > 0 && index.Marks[i-1].LSN > stop.LSN && mark.Flushed.Before(m.time) {
					back = max(back, mark.LSN)
				}
			}
			if back == 0 || stop.Time.Sub(m.time) < wrongClock {
				stop.Time = m.time
				if back != 0 {
					m.notes = append(m.notes, "its clock was set back across the target, which therefore came twice; the first is used")
				}
				return stop, nil
			}
			m.notes = append(m.notes, "its clock was ahead for a while; commits stamped then count as before the target")
			from = back
		}
		if err != nil {
			return cut.Stop{}, err
		}
	}
	stop, err := m.endOf(ctx, index)
	if stop.Time.After(m.time) {
		stop.Time = m.time
	}
	return stop, err
}

func (m *nodePlanner) firstAfter(ctx context.Context, r wal.Range) (stop cut.Stop, err error) {
	err = m.chain.Branch.Scan(ctx, r, func(record *wal.Record) error {
		x, ok, err := record.Xact()
		if ok && x.Time.After(m.time) && (x.Commits() || x.Kind == wal.Prepare) {
			stop = cut.Stop{LSN: record.LSN, Last: record.Prev, Time: x.Time}
			return catalog.ErrStop
		}
		return err
	})
	return stop, err
}

// stopAtEnd stops after the last whole record that is stored.
func (m *nodePlanner) stopAtEnd(ctx context.Context) (cut.Stop, error) {
	return m.endOf(ctx, m.index(m.chain.Backups[len(m.chain.Backups)-1]))
}

func (m *nodePlanner) endOf(ctx context.Context, index *catalog.Index) (stop cut.Stop, err error) {
	var last wal.Span
	var commit time.Time
	for last, err = range index.Spans(ctx) {
		if err != nil {
			return stop, err
		}
		commit = cmp.Or(last.LatestCommit, commit)
	}
	err = m.chain.Branch.Scan(ctx, last.Range, func(record *wal.Record) error {
		stop = cut.Stop{LSN: record.End, Last: record.LSN, Time: clock.Later(commit, m.chain.To)}
		return nil
	})
	if err == nil && (stop.LSN == 0 || stop.LSN != last.End) {
		err = fmt.Errorf("the WAL does not end at %s, where its index does; run `tidemark verify --deep`", last.End)
	}
	return stop, err
}

// stopBefore stops after the last record that starts before a position.
func (m *nodePlanner) stopBefore(ctx context.Context, lsn wal.LSN) (stop cut.Stop, err error) {
	b, ok := m.newest(func(b repo.Backup) bool { return b.WAL.End <= lsn })
	if !ok {
		return stop, errTooEarly
	}
	index := m.index(b)
	var known time.Time
	for span, err := range index.Spans(ctx) {
		if err != nil {
			return stop, err
		}
		if span.End <= lsn {
			known = clock.Later(known, span.Latest)
			continue
		}
		err = m.chain.Branch.Scan(ctx, span.Range, func(record *wal.Record) error {
			if record.LSN >= lsn {
				stop = cut.Stop{LSN: record.LSN, Last: record.Prev}
				return catalog.ErrStop
			}
			x, _, err := record.Xact()
			known = clock.Later(known, x.Time)
			return err
		})
		if err != nil {
			return stop, err
		}
		if stop.LSN != 0 {
			break
		}
	}
	if stop.LSN == 0 {
		stop, err = m.endOf(ctx, index)
	}
	// The first mark at the position tells when it was reached. Later ones
	// only tell that the node was idle.
	for i, mark := range index.Marks {
		if mark.LSN <= stop.LSN && (i == 0 || index.Marks[i-1].LSN != mark.LSN || mark.LSN < stop.Last) {
			known = clock.Later(known, mark.Time)
		}
	}
	stop.Time = clock.Later(known, b.Started.Add(m.chain.Mark.Offset.Min))
	return stop, err
}

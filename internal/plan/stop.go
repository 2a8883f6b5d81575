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

// wrongClockMargin is how far after the target a commit must be stamped before it is put
// down to a wrong clock. That also takes a mark which is later in the log and earlier in
// time.
const wrongClockMargin = time.Minute

// nodePlanner holds the state of planning for one node.
type nodePlanner struct {
	node  *catalog.Node
	chain *catalog.Chain
	// time is the target on the node's own clock.
	time time.Time
	// byTime means that the stop was found from that time, and not from a position.
	byTime bool
	// avoid are the backups that must not be used.
	avoid []repo.BackupID
	// named is the only backup to use, if the request names one.
	named namedBackup
	// undoneXID is the prepared transaction whose commit the stop is just before, or zero.
	undoneXID wal.XID

	// asked is the stop that the target gives, and stop is where that has been moved back
	// to. Their times are on the node's own clock.
	asked, stop cut.Stop

	backup   repo.Backup
	replayed replayed
	revive   []wal.OID
	settled  bool
	inDoubt  []cut.InDoubt
	notes    []string

	sequences []Sequence
	endsEarly bool

	// indexes and sourceInfo cache what has been read for each backup.
	indexes    map[repo.BackupID]*catalog.Index
	sourceInfo map[repo.BackupID]repo.SourceInfo
}

// index returns the index from a backup's start.
func (np *nodePlanner) index(b repo.Backup) *catalog.Index {
	if np.indexes[b.ID] == nil {
		if np.indexes == nil {
			np.indexes = map[repo.BackupID]*catalog.Index{}
		}
		np.indexes[b.ID] = np.chain.Branch.Index(b.WAL.Start)
	}
	return np.indexes[b.ID]
}

// sourceInfoOf reads a backup's source info, and caches it.
func (np *nodePlanner) sourceInfoOf(ctx context.Context, b repo.Backup) (repo.SourceInfo, error) {
	sourceInfo, ok := np.sourceInfo[b.ID]
	if ok {
		return sourceInfo, nil
	}
	sourceInfo, err := np.chain.Branch.System.SourceInfo(b.ID).Need(ctx)
	if np.sourceInfo == nil {
		np.sourceInfo = map[repo.BackupID]repo.SourceInfo{}
	}
	if err == nil {
		np.sourceInfo[b.ID] = sourceInfo
	}
	return sourceInfo, err
}

// stopAtTime stops before the first transaction that commits or is prepared
// after the node's time.
func (np *nodePlanner) stopAtTime(ctx context.Context) (cut.Stop, error) {
	b, ok := np.newest(func(b repo.Backup) bool { return !b.Finished.After(np.time) })
	if !ok {
		return cut.Stop{}, errTooEarly
	}
	index := np.index(b)
	from := b.WAL.End
	for span, err := range index.Spans(ctx) {
		for err == nil && span.End > from && span.Latest.After(np.time) {
			var stop cut.Stop
			stop, err = np.firstAfter(ctx, wal.Range{Start: max(span.Start, from), End: span.End})
			if stop.LSN == 0 {
				break
			}
			// Coverage that is later in the log but earlier in time shows a
			// clock that was set back.
			var back wal.LSN
			for i, mark := range index.Marks {
				// A mark's time is read before its own position, and after the last one's.
				if i > 0 && index.Marks[i-1].LSN > stop.LSN && mark.Flushed.Before(np.time) {
					back = max(back, mark.LSN)
				}
			}
			if back == 0 || stop.Time.Sub(np.time) < wrongClockMargin {
				stop.Time = np.time
				if back != 0 {
					np.notes = append(np.notes, "its clock was set back across the target, which therefore came twice; the first is used")
				}
				return stop, nil
			}
			np.notes = append(np.notes, "its clock was ahead for a while; commits stamped then count as before the target")
			from = back
		}
		if err != nil {
			return cut.Stop{}, err
		}
	}
	stop, err := np.endOf(ctx, index)
	if stop.Time.After(np.time) {
		stop.Time = np.time
	}
	return stop, err
}

// firstAfter returns a stop before the first commit or PREPARE in a range that is stamped
// after the node's time. The stop is zero if there is none.
func (np *nodePlanner) firstAfter(ctx context.Context, r wal.Range) (stop cut.Stop, err error) {
	err = np.chain.Branch.Scan(ctx, r, func(record *wal.Record) error {
		x, ok, err := record.Xact()
		if ok && x.Time.After(np.time) && (x.Commits() || x.Kind == wal.Prepare) {
			stop = cut.Stop{LSN: record.LSN, Last: record.Prev, Time: x.Time}
			return catalog.ErrStop
		}
		return err
	})
	return stop, err
}

// stopAtEnd stops after the last whole record that is stored.
func (np *nodePlanner) stopAtEnd(ctx context.Context) (cut.Stop, error) {
	return np.endOf(ctx, np.index(np.chain.Backups[len(np.chain.Backups)-1]))
}

// endOf follows an index to its end, and returns a stop after its last record.
func (np *nodePlanner) endOf(ctx context.Context, index *catalog.Index) (stop cut.Stop, err error) {
	var last wal.Span
	var commit time.Time
	for last, err = range index.Spans(ctx) {
		if err != nil {
			return stop, err
		}
		commit = cmp.Or(last.LatestCommit, commit)
	}
	err = np.chain.Branch.Scan(ctx, last.Range, func(record *wal.Record) error {
		stop = cut.Stop{LSN: record.End, Last: record.LSN, Time: clock.Later(commit, np.chain.To)}
		return nil
	})
	if err == nil && (stop.LSN == 0 || stop.LSN != last.End) {
		err = fmt.Errorf("the WAL does not end at %s, where its index does; run `tidemark verify --deep`", last.End)
	}
	return stop, err
}

// stopBefore stops after the last record that starts before a position.
func (np *nodePlanner) stopBefore(ctx context.Context, lsn wal.LSN) (stop cut.Stop, err error) {
	b, ok := np.newest(func(b repo.Backup) bool { return b.WAL.End <= lsn })
	if !ok {
		return stop, errTooEarly
	}
	index := np.index(b)
	var known time.Time
	for span, err := range index.Spans(ctx) {
		if err != nil {
			return stop, err
		}
		if span.End <= lsn {
			known = clock.Later(known, span.Latest)
			continue
		}
		err = np.chain.Branch.Scan(ctx, span.Range, func(record *wal.Record) error {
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
		stop, err = np.endOf(ctx, index)
	}
	// The first mark at the position tells when it was reached. Later ones
	// only tell that the node was idle.
	for i, mark := range index.Marks {
		if mark.LSN <= stop.LSN && (i == 0 || index.Marks[i-1].LSN != mark.LSN || mark.LSN < stop.Last) {
			known = clock.Later(known, mark.Time)
		}
	}
	stop.Time = clock.Later(known, b.Started.Add(np.chain.Mark.Offset.Min))
	return stop, err
}

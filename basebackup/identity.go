package basebackup

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file shows that the server which was copied is the one whose WAL is archived.

// evidence has samples of the copied server's own WAL, to compare with the archive.
type evidence struct {
	before lineage.Sample // the last records before the backup, unless they are known to be archived
	first  lineage.Sample // the first records of the backup's WAL
	start  lineage.Sample // the record of its checkpoint
	end    lineage.Sample // its last records

	checkpoint wal.Checkpoint
}

// serverLog returns a reader of the server's own WAL on a timeline.
func (j *job) serverLog(timeline wal.Timeline) lineage.Log {
	return lineage.OnServer(j.conn.Host, timeline, j.info.SegmentSize)
}

// sampleBefore compares the server's latest records with the archive, which refuses most clones before
// anything is copied. If some are not archived yet, it keeps the sample for checkIdentity.
func (j *job) sampleBefore(ctx context.Context) error {
	before, err := j.serverLog(j.conn.Timeline).Tail(ctx, wal.Range{End: j.conn.Flush})
	if err != nil {
		return err
	}
	branch, err := catalog.Near(ctx, j.system, j.info, j.history, before.Range())
	if err != nil {
		return err
	}
	same, err := j.compareEarlier(ctx, branch, before)
	if same < len(before) {
		j.evidence.before = before
	}
	return err
}

// sampleStart reads the backup's first records and its checkpoint from the server. It must run soon after
// that checkpoint, because the next one lets the server remove them.
func (j *job) sampleStart(ctx context.Context, start position) (err error) {
	e := &j.evidence
	e.first, e.start, e.checkpoint, err = j.serverLog(start.timeline).Checkpoint(ctx, start.lsn)
	return err
}

// sampleEnd reads the backup's last records from the server.
func (j *job) sampleEnd(ctx context.Context, start, end position) (err error) {
	j.evidence.end, err = j.serverLog(end.timeline).Tail(ctx, wal.Range{Start: start.lsn, End: end.lsn})
	return err
}

// checkIdentity compares the evidence with the archive, through a branch that has the backup's WAL.
func (j *job) checkIdentity(ctx context.Context, branch *catalog.Branch) error {
	e := j.evidence
	if _, err := j.compareEarlier(ctx, branch, e.before); err != nil {
		return err
	}
	proved := 0
	for _, sample := range []lineage.Sample{e.first, e.start, e.end} {
		same, err := sample.Compare(ctx, branch)
		if err != nil {
			return j.explainClone(err)
		}
		proved += same
	}
	if proved == 0 {
		return errors.New("the server removed the backup's WAL before it could be compared with the archive; take another")
	}
	if j.conn.Standby {
		// A standby logs no record of a backup's end.
		return nil
	}
	return j.explainClone(j.findEndRecord(ctx, branch))
}

// compareEarlier compares a sample from before the backup with the archive. Damage there does not matter,
// since a new backup is the cure for it.
func (j *job) compareEarlier(ctx context.Context, branch *catalog.Branch, sample lineage.Sample) (same int, err error) {
	same, err = sample.Compare(ctx, branch)
	if unreadable(err) {
		return len(sample), nil
	}
	return same, j.explainClone(err)
}

// unreadable reports whether an error says that archived WAL is damaged or gone.
func unreadable(err error) bool {
	var gap *catalog.GapError
	return errors.Is(err, repo.ErrDamaged) || errors.Is(err, wal.ErrInvalid) || errors.As(err, &gap)
}

// findEndRecord checks that the archive has the record that ends this backup, which ties the samples to it.
// The samples come by other connections, which an address with several servers behind it can send elsewhere.
func (j *job) findEndRecord(ctx context.Context, branch *catalog.Branch) error {
	// longest is enough for the record with a page header in the middle of it.
	const longest = 128
	backup := j.record.WAL
	found := false
	err := branch.Scan(ctx, wal.Range{Start: backup.End - longest, End: backup.End}, func(r *wal.Record) error {
		found = r.End == backup.End && r.EndsBackupFrom(backup.Start)
		return nil
	})
	if err == nil && !found {
		return fmt.Errorf("%w at %s, where the backup ends", repo.ErrDiverged, backup.End)
	}
	return err
}

// explainClone explains repo.ErrDiverged, and passes other errors through.
func (j *job) explainClone(err error) error {
	if !errors.Is(err, repo.ErrDiverged) {
		return err
	}
	return fmt.Errorf("%w: the server at %s is a clone of node %s that went its own way, so its backup is refused; check --source, or protect this server under another --formation",
		err, j.conn.Host, j.Node.Name)
}

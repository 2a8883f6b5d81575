package agent

import (
	"context"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides when a backup is due.

// DefaultAfterWAL is the WAL after which an extra backup is taken, where backups read only what has
// changed. docs/performance.md has the measurement behind it.
const DefaultAfterWAL = 4 << 30

// AfterWAL says after how much WAL an extra backup is taken.
type AfterWAL struct {
	// Bytes is zero for no extra backups.
	Bytes int64
	// IfTracked holds them back while each would read every page.
	IfTracked bool
}

// history is what the agent knows of the backups from which the stored WAL leads unbroken to
// the stream. It is zero if there are none.
type history struct {
	newest repo.Backup
	// scheduled is when the newest backup that was not an extra one started, or else the oldest.
	scheduled time.Time
	segment   wal.Size
}

// add takes the next backup.
func (h *history) add(b repo.Backup) {
	if !b.Extra || h.isEmpty() {
		h.scheduled = b.Started
	}
	h.newest = b
}

func (h *history) isEmpty() bool { return h.newest.ID == "" }

// extraAt returns the position from which an extra backup is due. The rest of the segment that
// the last backup switched is not counted.
func (h *history) extraAt(after AfterWAL) wal.LSN {
	if after.Bytes == 0 || after.IfTracked && h.newest.Tracking.ServerStart.IsZero() {
		return wal.MaxLSN
	}
	return h.newest.WAL.End.Ceil(h.segment) + wal.LSN(after.Bytes)
}

// readHistory finds the backups that the stream follows on from.
func (t *term) readHistory(ctx context.Context, p archive.Progress) (*history, error) {
	system, err := catalog.LoadSystem(ctx, t.node.System(p.System))
	if err != nil {
		return nil, err
	}
	branch := system.Branch(p.History)
	h := &history{segment: system.Info.SegmentSize}
	for _, b := range system.Backups {
		// Breaks are checked apart from the WAL, because one may lie just beyond what is
		// stored.
		broken := slices.ContainsFunc(branch.Breaks(), func(at wal.LSN) bool { return at > b.WAL.Start })
		if branch.Serves(b) && !broken && branch.Reach(b.WAL.Start.Floor(system.Info.SegmentSize)) >= p.Stored {
			h.add(b)
		}
	}
	return h, nil
}

// occasion is why a backup is taken.
type occasion int

const (
	notDue occasion = iota
	// urgent means that the node has no backup to go by.
	urgent
	scheduled
	extra
)

// occasionAt says whether a backup is due at a time on the store's clock, with the WAL stored up to a position.
func (o *Options) occasionAt(h *history, now time.Time, stored wal.LSN) occasion {
	switch {
	case h.isEmpty():
		return urgent
	case h.newest.Started.After(now.Add(reviewEvery)):
		// A backup from the future means that a clock was set back.
		return urgent
	case o.Schedule != nil && !o.Schedule.Next(h.scheduled.Local()).After(now):
		return scheduled
	case stored >= h.extraAt(o.AfterWAL):
		return extra
	}
	return notDue
}

// spreadFor returns how long a backup's checkpoint may take. That is half the time since the last
// backup, so that frequent ones keep up. The agent's own age counts too, so that one which was
// overdue at its start is quick.
func spreadFor(why occasion, sinceLast, sinceStart time.Duration) time.Duration {
	if why == urgent {
		return 0
	}
	return max(0, min(sinceLast, sinceStart)/2)
}

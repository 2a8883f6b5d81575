package archive

import (
	"context"
	"log/slog"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// A list of changed pages is closed after this much WAL, or at this weight, which is about
	// 2 MiB of memory.
	changeListWAL    = 256 << 20
	changeListWeight = 16_000

	// maxWaitingLists bounds the lists that wait for the store. A backup reads the WAL of any
	// that are dropped.
	maxWaitingLists = 8
)

// changeLister notes which pages the streamed WAL changes, and stores that for the next backup.
type changeLister struct {
	system   repo.System
	timeline wal.Timeline
	log      *slog.Logger
	// confirmed signals that more WAL has been stored.
	confirmed chan struct{}

	// open is the list that is being filled, or nil. Only add uses it.
	open *wal.Changes

	mu      sync.Mutex
	waiting []wal.ChangeList
}

// add takes a record. from is where the record before it ended, or else where this one starts.
func (l *changeLister) add(from wal.LSN, r *wal.Record) {
	if l.open == nil || l.open.End != from {
		l.open = wal.NewChanges(from)
	}
	if err := l.open.Add(r); err != nil {
		l.open = nil
		return
	}
	// Every backup begins and ends with a switch, so lists that end there fit between two backups.
	if !r.Switches() && l.open.Len() < changeListWAL && l.open.Weight() < changeListWeight {
		return
	}
	list := l.open.List()
	l.open = nil
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.waiting) < maxWaitingLists {
		l.waiting = append(l.waiting, list)
	}
}

// run stores each list once its WAL is stored, until ctx ends. Until then another server could
// still store other WAL in that place.
func (l *changeLister) run(ctx context.Context, stored func() wal.LSN) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.confirmed:
		}
		for _, list := range l.takeUpTo(stored()) {
			err := l.system.ChangeList(repo.ChangeRef{Timeline: l.timeline, Range: list.Range}).Set(ctx, list)
			if err != nil && ctx.Err() == nil {
				l.log.Warn("could not store which pages have changed; the next backup reads that WAL instead", "error", err)
			}
		}
	}
}

// takeUpTo removes and returns the waiting lists that end by a position.
func (l *changeLister) takeUpTo(end wal.LSN) []wal.ChangeList {
	l.mu.Lock()
	defer l.mu.Unlock()
	var due []wal.ChangeList
	for len(l.waiting) > 0 && l.waiting[0].End <= end {
		due = append(due, l.waiting[0])
		l.waiting = l.waiting[1:]
	}
	return due
}

package basebackup

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the pages that may be in neither a backup's files nor its WAL. A rewrite or an index build
// logs a page and then writes it, bypassing the shared buffers, and the checkpoint that begins a backup does
// not wait for that write.

const (
	// firstWait is how long a timeline's first backup waits for a stalled write, whose
	// image may be older than the archive.
	firstWait = 5 * time.Minute
	// laterWait is how long the other backups wait, which matters only after a gap in the archive.
	laterWait = time.Second
)

// writers is what is known of the writes that were under way before the backup.
type writers int

const (
	writersUnknown writers = iota // the role may not see them
	writersDone
	writersStalled
)

// awaitWriters waits until each session that is writing a file, with a lock that
// a rewrite or an index build takes, has been seen to do something else.
func (j *job) awaitWriters(ctx context.Context) (writers, error) {
	db, err := j.conn.Host.SQL(ctx, "")
	if err != nil {
		return writersUnknown, nil //nolint:nilerr // a role may be allowed to replicate and nothing else
	}
	defer db.Close()
	limit := firstWait
	if j.writtenBefore != 0 {
		limit = laterWait
	}

	var waiting []string
	outcome := writersDone
	told := false
	start := time.Now()
	for first := true; ; first = false {
		rows, err := db.Query(ctx, `SELECT pid, backend_type IS NULL FROM pg_stat_activity
			WHERE (backend_type IS NULL OR wait_event IN ('DataFileExtend', 'DataFileWrite')) AND pid IN (SELECT pid FROM pg_locks
				WHERE locktype = 'relation' AND granted AND mode IN ('AccessExclusiveLock', 'ShareLock'))`)
		if err != nil {
			return writersUnknown, context.Cause(ctx)
		}
		var writing []string
		for _, row := range rows {
			hidden := row[1] == "t"
			if hidden {
				outcome = writersUnknown
			} else if first || slices.Contains(waiting, row[0]) {
				writing = append(writing, row[0])
			}
		}
		waiting = writing
		waited := time.Since(start)
		switch {
		case len(waiting) == 0:
			return outcome, nil
		case waited > limit:
			return writersStalled, nil
		case waited > 5*time.Second && !told:
			told = true
			j.Log.Warn("waiting for a rewrite or an index build whose write has stalled", "pid", catalog.Join(waiting))
		}
		if err := clock.Sleep(ctx, min(5*time.Millisecond+time.Since(start)/20, 250*time.Millisecond)); err != nil {
			return writersUnknown, err
		}
	}
}

// findUnwritten returns the images that may have been unwritten at the backup's
// start. It looks back to where an earlier backup showed that all were written,
// and reports whether it could.
func (j *job) findUnwritten(ctx context.Context, branch *catalog.Branch) (found []wal.Images, complete bool, err error) {
	start := j.record.WAL.Start
	from := start
	for _, run := range branch.Runs() {
		if run.Contains(start) {
			from = max(run.Start, min(j.writtenBefore, start))
		}
	}
	last := map[wal.Relation]wal.Images{}
	for span, err := range branch.Index(from).Spans(ctx) {
		if err == nil && span.Start >= start {
			break
		}
		final := span.End >= start
		if err == nil && final {
			// The span is summarised again up to the backup's start, because what is logged from there on
			// must not count.
			span, err = branch.Summarize(ctx, wal.Range{Start: span.Start, End: start})
		}
		if unreadable(err) {
			images, err := j.lastImages(ctx, branch, last)
			return images, false, err
		} else if err != nil {
			return nil, false, err
		}
		for _, images := range span.Unwritten {
			last[images.Relation] = images
		}
		if final {
			break
		}
	}
	return j.stillRunning(last), from == j.writtenBefore && j.imagesListed, nil
}

// lastImages is the fallback for when earlier WAL is damaged. It adds the images in the WAL just before the
// backup to those already known.
func (j *job) lastImages(ctx context.Context, branch *catalog.Branch, known map[wal.Relation]wal.Images) ([]wal.Images, error) {
	start := j.record.WAL.Start
	span, err := branch.Summarize(ctx, wal.Range{Start: (start - 1).Floor(j.info.Unit()), End: start})
	if err != nil && !unreadable(err) {
		return nil, err
	}
	for _, images := range span.Unwritten {
		known[images.Relation] = images
	}
	return j.stillRunning(known), nil
}

// stillRunning returns the images from before the backup's start whose transactions had not finished at its
// checkpoint.
func (j *job) stillRunning(last map[wal.Relation]wal.Images) []wal.Images {
	return slices.DeleteFunc(slices.Collect(maps.Values(last)), func(images wal.Images) bool {
		return images.Start >= j.record.WAL.Start || j.evidence.checkpoint.Finished(images.XID)
	})
}

// checkWriters decides on a backup that could not search all the WAL in which a write may have stalled. It
// fails if a write was seen to stall, and warns if the role could not see.
func (j *job) checkWriters() error {
	checkpoint := j.evidence.checkpoint
	switch {
	case j.writers == writersStalled:
		return errors.New("a rewrite or an index build was waiting for the disk as the backup began, perhaps since before the WAL that can be searched, so the backup could lack one of its pages; take another when that has ended")
	case j.writers == writersUnknown && checkpoint.OldestActive != checkpoint.NextXID:
		j.forbidTracking()
		j.warnf("role %s cannot see whether a rewrite or an index build was waiting for the disk as the backup began (pg_read_all_stats would let it); if one had stalled since before the archived WAL begins, this backup lacks a page of it, so take another later",
			j.conn.User)
	}
	return nil
}

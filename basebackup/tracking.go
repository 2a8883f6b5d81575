package basebackup

import (
	"context"
	"errors"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides which pages a backup takes over from the last one without reading them.

const (
	// readAllEvery is how long backups go by the WAL alone before one reads every page. It is
	// a little under a week, so that with daily backups that is the same weekday's.
	readAllEvery = 6*24*time.Hour + 12*time.Hour
	// An extra backup comes when the server is busy, so it leaves that to a scheduled one for
	// this much longer.
	extraPatience = 36 * time.Hour

	// leastBudget is how much WAL without lists may be read, however small the data is.
	leastBudget = 1 << 30
)

// tracker knows which pages have changed since the last backup, the parent.
type tracker struct {
	*changeFinder
	parent *parent
	// gathered waits for the changes from before the backup began.
	gathered func() (wal.LSN, error)
	// checking means that every page is read all the same, and compared with what the WAL says.
	checking bool
}

// canTrack reports whether the WAL tells of every change since a backup. That takes a server that
// has run without a restart since then. Everything that changes pages behind the WAL's back needs
// one: pg_checksums, pg_rewind, pg_resetwal and wal_level = minimal.
func (d *direct) canTrack(last repo.Backup) bool {
	return last.Tracking.ServerStart.Equal(d.serverStart) && last.Timeline == d.conn.Timeline
}

// mustReadAll reports whether a backup that can track was asked to read every page, or is due to.
func (o *Options) mustReadAll(last repo.Backup, now time.Time) bool {
	limit := readAllEvery
	if o.Extra {
		limit += extraPatience
	}
	// An age below zero means that a clock was set back.
	age := now.Sub(last.AllRead())
	return o.ReadAll || age > limit || age < -time.Hour
}

// startTracking begins to gather the changes since the last backup, if they can be known.
func (d *direct) startTracking(ctx context.Context, last repo.Backup) {
	if !d.canTrack(last) {
		return
	}
	finder := &changeFinder{
		// The last backup may have taken pages from the WAL before its start.
		Changes: wal.NewChanges(min(last.WAL.Start, last.WrittenBefore)),
		system:  d.system,
		info:    d.info,
		history: d.history,
		local:   lineage.InDirectory(filepath.Join(d.dir, "pg_wal"), d.conn.Timeline, d.info.SegmentSize),
		budget:  max(last.Size, leastBudget),
	}
	d.tracker = &tracker{changeFinder: finder, checking: d.mustReadAll(last, d.Node.Repo.Clock().Now())}
	d.tracker.gathered = inBackground(func() (wal.LSN, error) {
		err := finder.list(ctx)
		if err == nil {
			err = finder.advance(ctx, d.conn.Flush)
		}
		return finder.End, err
	})
}

// finishTracking completes the changes up to the backup's start, or else gives the tracking up.
func (d *direct) finishTracking(ctx context.Context) error {
	t := d.tracker
	d.tracker = nil
	if t == nil || d.bases.parent == nil || d.bases.parent.WAL.End > d.start.lsn {
		return nil
	}
	// The first try also falls short if the server had flushed only a part of its last record.
	_, err := t.gathered()
	if err == nil || errors.Is(err, errUntracked) {
		err = t.advance(ctx, d.start.lsn)
	}
	if errors.Is(err, errUntracked) {
		d.Log.Info("reading every page", "reason", err)
		return nil
	}
	t.parent = d.bases.parent
	d.tracker = t
	return err
}

// noteTracking records what the backup took over unread, or what its check of the tracking found.
func (d *direct) noteTracking(ctx context.Context, end wal.LSN) (err error) {
	t := d.tracker
	if t == nil {
		return nil
	}
	if !t.checking {
		d.record.Tracking.Since = t.parent.AllRead()
		return nil
	}
	if len(d.doubts.pages) > 0 {
		// A database that was copied during the backup can have older pages under the same names.
		if err := t.advance(ctx, end); err != nil && !errors.Is(err, errUntracked) {
			return err
		}
		d.doubts.pages = slices.DeleteFunc(d.doubts.pages, t.explains)
	}
	d.missed, err = d.doubts.missed(ctx, d.bases)
	if len(d.missed) > 0 {
		d.record.Tracking.Missed = len(d.missed)
		d.record.Tracking.MissedSince = t.parent.AllRead()
		d.forbidTracking()
	}
	return err
}

// explains reports whether the WAL has a change to a page.
func (t *tracker) explains(p doubtedPage) bool {
	relation, first, ok := mainForkOf(p.file)
	block := first + uint32(p.number)
	return ok && len(t.Unchanged(relation, wal.BlockRun{First: block, End: block + 1})) == 0
}

// forbidTracking makes the next backup read every page, since this one may have some wrong.
func (j *job) forbidTracking() {
	j.record.Tracking.ServerStart = time.Time{}
	j.record.Tracking.Listed = time.Time{}
}

// unchanged returns the runs of a file that the parent has stored as they still are.
func (t *tracker) unchanged(e entry) []run {
	if t.parent.ragged[e.name] {
		return nil
	}
	// A file's time can only add to what is read. It finds the writes that have no record: hint
	// bits, a sequence's values between two records, and whatever was done by hand.
	written := e.modified.After(t.parent.Tracking.Listed)
	pages := uint32(min(e.size/repo.PageSize, pagesPerFile))
	if relation, ok := mapOf(e.name); ok && !written && !t.Touches(relation) {
		return intersect(t.parent.files[e.name], []wal.BlockRun{{End: pages}}, 0)
	}
	relation, first, ok := mainForkOf(e.name)
	if !ok {
		return nil
	}
	whole := wal.BlockRun{First: first, End: first + pages}
	blocks := t.Unchanged(relation, whole)
	if written && len(blocks) == 1 && blocks[0] == whole {
		return nil
	}
	return intersect(t.parent.files[e.name], blocks, first)
}

// mapOf returns the relation whose visibility map or free space map begins with a file.
func mapOf(name repo.Path) (wal.Relation, bool) {
	for _, suffix := range []string{"_vm", "_fsm"} {
		if main, ok := strings.CutSuffix(string(name), suffix); ok {
			relation, _, ok := mainForkOf(repo.Path(main))
			return relation, ok
		}
	}
	return wal.Relation{}, false
}

// intersect returns the parts of a file's stored runs that lie within runs of its relation's
// blocks. first is the block with which the file begins.
func intersect(stored []run, blocks []wal.BlockRun, first uint32) []run {
	var common []run
	for len(stored) > 0 && len(blocks) > 0 {
		r := stored[0]
		from := max(r.page, int32(blocks[0].First-first))
		to := min(r.page+r.count, int32(blocks[0].End-first))
		if from < to {
			common = append(common, run{page: from, count: to - from, pack: r.pack, first: r.first + from - r.page})
		}
		if to == r.page+r.count {
			stored = stored[1:]
		} else {
			blocks = blocks[1:]
		}
	}
	return common
}

// mainForkOf returns the relation whose main fork a file is a part of, and the block with which
// the file begins. ok is false for any other file.
func mainForkOf(name repo.Path) (relation wal.Relation, first uint32, ok bool) {
	dir, base := path.Split(string(name))
	file, suffix, continues := strings.Cut(base, ".")
	ok = true
	number := func(text string, bits int) uint32 {
		n, err := strconv.ParseUint(text, 10, bits)
		ok = ok && err == nil
		return uint32(n)
	}
	relation.File = wal.OID(number(file, 32))
	if continues {
		// A relation has at most 2^32 blocks, and its last file is left out so that their numbers fit.
		first = number(suffix, 15) * pagesPerFile
		ok = ok && first+pagesPerFile != 0
	}
	if !ok {
		return relation, 0, false
	}
	switch parts := strings.Split(strings.TrimSuffix(dir, "/"), "/"); {
	case len(parts) == 1 && parts[0] == "global":
		relation.Tablespace = wal.SharedTablespace
	case len(parts) == 2 && parts[0] == "base":
		relation.Tablespace = wal.DefaultTablespace
		relation.Database = wal.OID(number(parts[1], 32))
	case len(parts) == 4 && parts[0] == "pg_tblspc":
		relation.Tablespace = wal.OID(number(parts[1], 32))
		relation.Database = wal.OID(number(parts[3], 32))
	default:
		ok = false
	}
	return relation, first, ok
}

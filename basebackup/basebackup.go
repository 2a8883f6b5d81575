// Package basebackup copies a node's files into the repository.
package basebackup

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Options say what to back up and how.
type Options struct {
	Node        repo.Node
	Source      *pg.Source
	Compression repo.Compression
	Log         *slog.Logger
	Progress    progress.Func // may be nil

	// AwaitShipping, if set, returns once the node's WAL is being shipped. The
	// backup gets ready meanwhile.
	AwaitShipping func(context.Context) error

	// Method is how the files are read. Empty means Auto.
	Method Method
	// Full stores every page, even if an earlier backup has it.
	Full bool
	// ReadAll reads every page, even if the WAL says that it has not changed.
	ReadAll bool
	// Spread is how long the backup's checkpoint may take, so that it does not burden the
	// server. Zero asks for a fast one.
	Spread time.Duration
	// Extra marks a backup that only shortens replay, and that expiry may thin out.
	Extra bool
	// Keep keeps the backup this long, whatever the retention.
	Keep time.Duration
	// Jobs is the number of workers, or zero for one on each core.
	Jobs int
	// MaxRate limits the bytes read per second. Zero means no limit.
	MaxRate int64
}

// CorruptError means that the backup is stored, with pages that were already
// corrupt on the source.
type CorruptError struct{ pages []string }

func (e *CorruptError) Error() string {
	return fmt.Sprintf("the backup is stored, but the source has corrupt pages: %s; recoveries prefer an earlier backup while there is one, so rebuild the node with `tidemark restore` or repair the pages",
		catalog.Join(e.pages[:min(len(e.pages), 10)]))
}

// take makes one attempt at a backup.
func take(ctx context.Context, o Options, unreadable onUnreadable) (repo.Backup, error) {
	conn, err := o.Source.Connect(ctx)
	if err != nil {
		return repo.Backup{}, err
	}
	defer conn.Close()
	if err := archive.Admit(ctx, o.Node, conn); err != nil {
		return repo.Backup{}, err
	}
	o.Jobs = cmp.Or(o.Jobs, min(runtime.GOMAXPROCS(0), 16))
	j := &job{Options: o, conn: conn, system: o.Node.System(conn.System), began: time.Now(), unreadable: unreadable}
	j.record.ID = repo.NewBackupID(o.Node.Repo.Clock().Now())
	j.record.Extra = o.Extra
	segmentSize, err := conn.ShowNumber(ctx, "wal_segment_size")
	if err != nil {
		return repo.Backup{}, err
	}
	j.info = repo.SystemInfo{Version: conn.Version, SegmentSize: wal.Size(segmentSize)}

	bases, release, err := j.findBases(ctx)
	if err != nil {
		return repo.Backup{}, err
	}
	defer release()
	j.bases = bases
	copied, err := j.copyFiles(ctx)
	if err != nil {
		return repo.Backup{}, err
	}
	if err := j.finish(ctx, copied); err != nil {
		return repo.Backup{}, err
	}
	for _, warning := range j.sourceInfo.Warnings {
		o.Log.Warn(warning)
	}
	if len(j.corrupt) > 0 {
		return j.record, &CorruptError{j.corrupt}
	}
	if len(j.missed) > 0 {
		return j.record, &MissedError{j.missed}
	}
	return j.record, nil
}

// job is the state of one attempt at a backup.
type job struct {
	Options
	conn       *pg.Conn
	system     repo.System
	began      time.Time
	record     repo.Backup
	sourceInfo repo.SourceInfo
	corrupt    []string         // a message for each page that failed its checksum
	request    *shipnow.Request // the request to the agent to ship the backup's WAL
	missed     []string         // a message for each page that changed without a record
	info       repo.SystemInfo
	history    wal.History
	bases      *bases

	unreadable onUnreadable

	// These fields are what prove checks the backup with.
	evidence      evidence
	inventory     inventory
	unchecked     []string // databases whose relations are not in the inventory
	imagesListed  bool     // the node's agent notes unwritten pages in its spans
	vanished      sync.Map // the paths of files that went before they were read
	writers       writers
	writtenBefore wal.LSN // every page that was logged before this is known to be written

	configProblem error // why the configuration could not all be captured
	configChecked bool  // the server has checked its settings files
	hasHBA        bool  // the data directory has a pg_hba.conf
}

// copier is a way to read a consistent set of files from a server.
type copier interface {
	// begin starts the backup on the server and estimates its size.
	begin(ctx context.Context) (start position, size int64, err error)
	// copy hands every file to the packer and ends the backup.
	copy(ctx context.Context, p *packer) (end position, err error)
}

// position is a place in the WAL of one timeline.
type position struct {
	timeline wal.Timeline
	lsn      wal.LSN
}

// copyFiles runs the backup on the server and stores its pages in packs. It returns a draft, which finish
// must still prove.
func (j *job) copyFiles(ctx context.Context) (*draft, error) {
	hasCitus, captured, err := j.describe(ctx)
	if err != nil {
		return nil, err
	}
	var source copier = &protocol{job: j}
	tracks := false
	if j.Method != Protocol {
		if d, err := j.openDirect(ctx); err == nil {
			defer d.db.Close()
			source = d
			tracks = d.canTrack() && !d.mustReadAll()
		} else if j.Method == Direct {
			return nil, fmt.Errorf("cannot read the server's files directly: %w; use --copy protocol", err)
		}
	}
	stopPrefetch := j.bases.prefetch(ctx, tracks)
	defer stopPrefetch()
	if j.AwaitShipping != nil {
		if err := j.AwaitShipping(ctx); err != nil {
			return nil, err
		}
	}
	if err := j.prepareProof(ctx); err != nil {
		return nil, err
	}
	start, size, err := source.begin(ctx)
	if err != nil {
		return nil, err
	}
	if hasCitus {
		// The decisions are read after the backup's start, so that each is either among them or in the
		// backup's WAL.
		if j.sourceInfo.Decided, err = citus.Decided(ctx, j.conn.Host); err != nil {
			j.warnf("could not read pg_dist_transaction: %v", err)
		}
	}
	_, started := j.Node.Repo.Clock().Bounds(time.Now())

	p, ctx := newPacker(ctx, j, j.bases, size)
	var sampling errgroup.Group
	sampling.Go(func() error {
		err := j.sampleStart(ctx, start)
		if err != nil {
			p.fail(err)
		}
		return err
	})
	var end position
	err = p.addStream(pgconf.CapturedPath, int64(len(captured)), bytes.NewReader(captured))
	if err == nil {
		end, err = source.copy(ctx, p)
	}
	if err == nil {
		err = sampling.Wait()
	}
	if err == nil {
		err = j.sampleEnd(ctx, start, end)
	}
	if err == nil {
		// The request goes out now, so that the agent can answer while the last packs are uploaded.
		j.request, err = shipnow.NewRequest(ctx, j.Node.Formation)
	}
	copied, err := p.close(err)
	// After a failure, closing the packer has cancelled the sampling, and its error adds nothing.
	_ = sampling.Wait()
	if err != nil {
		return nil, err
	}
	j.record.Started = started.UTC()
	j.record.Timeline = start.timeline
	j.record.EndTimeline = end.timeline
	j.record.WAL = wal.Range{Start: start.lsn, End: end.lsn}
	j.record.Corrupt = len(j.corrupt)
	if len(j.corrupt) > 0 {
		j.forbidTracking()
	}
	return copied, nil
}

// describe fills in j.sourceInfo with what the data directory does not say. It returns the captured
// configuration as JSON.
func (j *job) describe(ctx context.Context) (hasCitus bool, configuration []byte, err error) {
	host := j.conn.Host
	j.sourceInfo = repo.SourceInfo{User: j.conn.User, Database: host.Database(), Socket: host.Socket(), Host: host.Name}
	if host.Socket() || host.Name == "localhost" || net.ParseIP(host.Name).IsLoopback() {
		j.sourceInfo.Host, _ = os.Hostname()
	}
	numbers := j.sourceInfo.Limits.Settings()
	numbers["port"] = &j.sourceInfo.Port
	for name, limit := range numbers {
		n, err := j.conn.ShowNumber(ctx, name)
		if err != nil {
			return false, nil, err
		}
		*limit = int(n)
	}
	if hasCitus, err = j.conn.HasCitus(ctx); err != nil {
		return false, nil, err
	}
	mode, err := j.conn.Show(ctx, "data_directory_mode")
	if err != nil {
		return false, nil, err
	}
	j.sourceInfo.GroupAccess = mode == "0750"
	captured, err := capture.Configuration(ctx, host, j.conn.System)
	j.configProblem = cmp.Or(err, captured.Partial)
	j.configChecked = captured.Checked
	if err == nil {
		captured.Databases = capture.Databases(ctx, host)
	}
	for _, problem := range captured.Problems {
		j.warnUnstartable(problem)
	}
	j.sourceInfo.Captured = captured.Time
	j.sourceInfo.Needs = pgconf.Captured{Settings: captured.Settings, Reach: captured.Reach, Locales: captured.Locales, Databases: captured.Databases}
	configuration, err = json.Marshal(captured.Captured)
	return hasCitus, configuration, err
}

// warnf adds a warning, which is logged and stored with the backup.
func (j *job) warnf(format string, args ...any) {
	j.sourceInfo.Warnings = append(j.sourceInfo.Warnings, fmt.Sprintf(format, args...))
}

// putSourceInfo marks the backup as pending, and stores its source info with the warnings.
func (j *job) putSourceInfo(ctx context.Context) error {
	j.warnOfConfiguration()
	j.sourceInfo.Warnings = append(j.sourceInfo.Warnings, j.corrupt[:min(len(j.corrupt), 100)]...)
	if err := j.system.Pending(j.record.ID).Set(ctx, struct{}{}); err != nil {
		return err
	}
	return j.system.SourceInfo(j.record.ID).Create(ctx, j.sourceInfo)
}

// finish proves a copy and makes it a backup. Stored data is never replaced, so a
// copy that needs pages from the WAL goes on under a new ID, with the same packs.
func (j *job) finish(ctx context.Context, d *draft) error {
	if err := j.putManifest(ctx, d); err != nil {
		return err
	}
	missing, err := j.prove(ctx, d)
	if err != nil {
		return err
	}
	if len(missing) == 0 {
		return j.commit(ctx, d)
	}
	j.Log.Info("taking pages from the WAL that the server had not yet written", "files", len(missing))
	j.record.ID = repo.NewBackupID(j.Node.Repo.Clock().Now())
	release, err := j.hold(ctx, nil)
	if err != nil {
		return err
	}
	defer release()
	mended, err := d.patched(ctx, j, missing)
	if err != nil {
		return err
	}
	if err := j.putManifest(ctx, mended); err != nil {
		return err
	}
	return j.commit(ctx, mended)
}

// putManifest stores a draft's manifest under the backup's ID.
func (j *job) putManifest(ctx context.Context, d *draft) error {
	size, err := j.system.PutManifest(ctx, j.record.ID, d.packs, &d.entries)
	j.record.Stored += size
	return err
}

// commit writes the source info, and then the record that makes the backup exist.
func (j *job) commit(ctx context.Context, d *draft) error {
	if err := j.putSourceInfo(ctx); err != nil {
		return err
	}
	// If this process stood still until its hold lapsed, expiry may have deleted some of the backup's
	// objects.
	sizes, err := j.storedSizes(ctx)
	if err != nil {
		return err
	}
	if sizes[j.system.ManifestKey(j.record.ID)] == 0 || sizes[j.system.SourceInfo(j.record.ID).Key()] == 0 ||
		slices.ContainsFunc(d.packs, func(p repo.Pack) bool { return sizes[j.system.PackKey(p)] != p.Size }) {
		return errors.New("a part of the backup vanished from the repository before it was finished; take another")
	}
	if err := j.lock(ctx); err != nil {
		return err
	}
	j.record.Seconds = time.Since(j.began).Round(time.Millisecond).Seconds()
	if j.Keep > 0 {
		j.record.KeepUntil = j.Node.Repo.Clock().Now().Add(j.Keep)
	}
	if err := j.system.Backups().Record(string(j.record.ID)).Create(ctx, j.record); err != nil {
		return err
	}
	// If this fails, expiry removes the pending mark.
	_ = j.system.Pending(j.record.ID).Delete(ctx)
	return nil
}

// lock has a bucket's Object Lock keep all that the backup needs for as long as it keeps the backup.
func (j *job) lock(ctx context.Context) error {
	costly, err := j.system.LockBackup(ctx, j.record)
	switch {
	case errors.Is(err, repo.ErrLockUnknown):
		j.Log.Warn("if the bucket has a lock, the older objects that this backup needs lose theirs before it does", "reason", err)
	case err != nil:
		return fmt.Errorf("lock what the backup needs: %w", err)
	case costly != nil:
		j.Log.Warn("what the backup needs was uploaded again, since its locks could not be lengthened", "reason", costly)
	}
	return nil
}

// storedSizes returns the size of each of the system's data objects, by key.
func (j *job) storedSizes(ctx context.Context) (map[string]int64, error) {
	objects, err := j.system.ListData(ctx)
	sizes := make(map[string]int64, len(objects))
	for _, o := range objects {
		sizes[o.Key] = o.Size
	}
	return sizes, err
}

// hold keeps the backup, what it builds on, and its WAL from expiring.
func (j *job) hold(ctx context.Context, others []repo.BackupID) (release func(), err error) {
	from := j.conn.Flush
	if j.conn.Standby {
		// A standby's backup starts at a restartpoint, which lies behind its flush position.
		from = 0
	}
	return lease.Hold(ctx, j.system, from, append(others, j.record.ID)...)
}

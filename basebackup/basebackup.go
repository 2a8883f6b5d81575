// Package basebackup copies a node's files into the repository.
package basebackup

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// proofCache is how many bytes of stored WAL a backup keeps in memory.
const proofCache = 3 << 20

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
	// CheckPacks reads the index of every pack that is built on, and so finds one that has been
	// overwritten. That takes a request for each.
	CheckPacks bool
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
	// Whatever still runs in the background ends with the attempt.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	o.Jobs = cmp.Or(o.Jobs, min(runtime.GOMAXPROCS(0), 16))
	// The proof reads the same few WAL objects again and again.
	o.Node.Repo = o.Node.Repo.WithWALCache(proofCache)
	j := &job{Options: o, conn: conn, system: o.Node.System(conn.System), began: time.Now(), unreadable: unreadable}
	j.record.ID = repo.NewBackupID(o.Node.Repo.Clock().Now())
	j.record.Extra = o.Extra
	defer j.cleanUp()

	source, err := j.prepare(ctx)
	if err != nil {
		return repo.Backup{}, err
	}
	copied, err := j.copyFiles(ctx, source)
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
	corrupt    []string // a message for each page that failed its checksum
	missed     []string // a message for each page that changed without a record
	info       repo.SystemInfo
	history    wal.History
	bases      *bases

	unreadable onUnreadable
	hasCitus   bool
	// captured is the server's configuration, as JSON.
	captured []byte
	// covered waits for the journal to cover the backup's end.
	covered func() (catalog.Head, error)
	// cleanUps run when the attempt is over.
	cleanUps []func() error

	// These fields are what prove checks the backup with.
	evidence      evidence
	inventory     inventory
	unchecked     []string // databases whose relations are not in the inventory
	imagesListed  bool     // the node's agent notes unwritten pages in its spans
	listComplete  bool     // the list of files to copy has been checked against the inventory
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
func (j *job) copyFiles(ctx context.Context, source copier) (*draft, error) {
	start, size, err := source.begin(ctx)
	if err != nil {
		return nil, err
	}
	if j.hasCitus {
		// The decisions are read after the backup's start, so that each is either among them or in the
		// backup's WAL.
		if j.sourceInfo.Decided, err = citus.Decided(ctx, j.conn.Host); err != nil {
			j.warnf("could not read pg_dist_transaction: %v", err)
		}
	}
	_, started := j.Node.Repo.Clock().Bounds(time.Now())

	p, copying := newPacker(ctx, j, j.bases, size)
	var sampling errgroup.Group
	sampling.Go(func() error {
		err := j.sampleStart(copying, start)
		if err != nil {
			p.fail(err)
		}
		return err
	})
	var end position
	err = p.addStream(pgconf.CapturedPath, int64(len(j.captured)), bytes.NewReader(j.captured))
	if err == nil {
		end, err = source.copy(copying, p)
	}
	if err == nil {
		// The agent is asked now, so that it can answer while the last packs are uploaded.
		j.covered = inBackground(func() (catalog.Head, error) { return j.awaitCoverage(ctx, end.lsn) })
		err = sampling.Wait()
	}
	if err == nil {
		err = j.sampleEnd(copying, start, end)
	}
	copied, err := p.close(err)
	// After a failure, closing the packer has cancelled the sampling, and its error adds nothing.
	_ = sampling.Wait()
	if err != nil {
		return nil, err
	}
	// The proof can then use the memory of the packs.
	runtime.GC()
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

// warnf adds a warning, which is logged and stored with the backup.
func (j *job) warnf(format string, args ...any) {
	j.sourceInfo.Warnings = append(j.sourceInfo.Warnings, fmt.Sprintf(format, args...))
}

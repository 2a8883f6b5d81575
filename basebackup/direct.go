package basebackup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Method is how a backup reads the server's files.
type Method string

// These are the methods. Protocol and Direct give the same manifest.
const (
	Auto     Method = "auto"     // Direct where that is possible
	Protocol Method = "protocol" // the server sends them
	Direct   Method = "direct"   // they are read from the data directory, in parallel
)

// direct copies a data directory between pg_backup_start and pg_backup_stop.
type direct struct {
	*job
	db        *pg.SQL
	dir       string
	checksums bool
	start     position
	entries   []entry

	serverStart time.Time
	// tracker is nil unless the changes since the last backup are known.
	tracker *tracker
	doubts  doubts

	// mu guards badPages, which the packer's workers add to.
	mu       sync.Mutex
	badPages []badPage
}

// badPage is a page that failed its checksum.
type badPage struct {
	file  repo.Path
	block int64
	lsn   wal.LSN
}

// openDirect checks that this process can read the very directory that the
// server runs in. The error says why not.
func (j *job) openDirect(ctx context.Context) (d *direct, err error) {
	if j.conn.Standby {
		return nil, errors.New("the server is a standby")
	}
	db, err := j.conn.Host.SQL(ctx, "")
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			db.Close()
		}
	}()
	start := "pg_backup_start(text, boolean)"
	stop := "pg_backup_stop(boolean)"
	if j.conn.Version < 15 {
		start = "pg_start_backup(text, boolean, boolean)"
		stop = "pg_stop_backup(boolean, boolean)"
	}
	row, err := db.Row(ctx, `SELECT current_setting('data_directory'), current_setting('data_checksums'),
		has_function_privilege($1, 'EXECUTE') AND has_function_privilege($2, 'EXECUTE'), pg_backend_pid(),
		(extract(epoch FROM pg_postmaster_start_time()) * 1e6)::int8`, start, stop)
	switch {
	case err != nil:
		return nil, err
	case row[2] != "t":
		return nil, fmt.Errorf("role %s may not run %s and %s", j.conn.User, start, stop)
	case !holdsSystem(row[0], j.conn.System):
		return nil, fmt.Errorf("this user cannot read the server's data directory, %s, on this host", row[0])
	}
	// A standby or a copy has the same identifier, and may have the same path.
	backend, _ := strconv.Atoi(row[3])
	if postmaster, _ := pg.Postmaster(row[0]); postmaster == 0 || parentOf(backend) != postmaster {
		return nil, fmt.Errorf("the server at %s is not a process that runs in %s here", j.conn.Host, row[0])
	}
	started, err := strconv.ParseInt(row[4], 10, 64)
	if err != nil {
		return nil, err
	}
	return &direct{job: j, db: db, dir: row[0], checksums: row[1] == "on", serverStart: time.UnixMicro(started).UTC()}, nil
}

// parentOf returns the ID of a process's parent, or zero where the system does not tell.
func parentOf(pid int) int {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	if len(fields) < 2 {
		return 0
	}
	parent, _ := strconv.Atoi(string(fields[1]))
	return parent
}

// begin starts the backup on the server, lists the files, and checks that the list is complete.
func (d *direct) begin(ctx context.Context) (position, int64, error) {
	if t := d.tracker; t != nil && !t.checking && d.bases.parent != nil {
		go d.bases.prefetch(ctx)
	}
	query := "SELECT pg_backup_start($1, $2)"
	if d.conn.Version < 15 {
		query = "SELECT pg_start_backup($1, $2, false)"
	}
	var row []string
	err := d.awaitCheckpoint(ctx, func(ctx context.Context) (err error) {
		row, err = d.db.Row(ctx, query, "tidemark "+string(d.record.ID), strconv.FormatBool(d.Spread == 0))
		return err
	})
	if err != nil {
		return position{}, 0, fmt.Errorf("start the backup: %w", err)
	}
	// A primary keeps its timeline for as long as it runs.
	d.start.timeline = d.conn.Timeline
	if d.start.lsn, err = wal.ParseLSN(row[0]); err != nil {
		return position{}, 0, err
	}
	// A file that appears or grows from here on does so in the backup's WAL.
	d.record.Tracking = repo.Tracking{ServerStart: d.serverStart, Listed: time.Now().UTC()}
	l := lister{version: d.conn.Version, unreadable: d.unreadable, noteLacking: d.noteLacking}
	err = all(
		func() error {
			if err := l.walk(d.dir, ""); err != nil {
				return fmt.Errorf("list the data directory: %w", err)
			}
			return nil
		},
		func() error { return d.finishTracking(ctx) })
	if err != nil {
		return position{}, 0, err
	}
	if d.tracker == nil || d.tracker.checking {
		d.bases.readAhead()
	}
	d.listComplete = true
	d.entries = l.entries
	d.sourceInfo.Tablespaces = l.tablespaces
	d.sourceInfo.Warnings = append(d.sourceInfo.Warnings, l.warnings...)
	return d.start, l.size, d.checkComplete(ctx, func(visit func(repo.Path)) error {
		for _, e := range d.entries {
			visit(e.name)
		}
		return nil
	})
}

// copy reads the listed files, ends the backup, and adds backup_label and pg_control.
func (d *direct) copy(ctx context.Context, to *packer) (position, error) {
	for _, e := range d.entries {
		if err := d.add(to, e); err != nil {
			return position{}, err
		}
	}
	d.entries = nil
	// Every file must have been read before the backup is stopped.
	if err := to.drain(); err != nil {
		return position{}, err
	}
	control, err := pg.ReadControl(d.dir)
	if err != nil {
		return position{}, err
	}

	query := "SELECT lsn, labelfile FROM pg_backup_stop(false)"
	if d.conn.Version < 15 {
		query = "SELECT lsn, labelfile FROM pg_stop_backup(false, false)"
	}
	row, err := d.db.Row(ctx, query)
	if err != nil {
		return position{}, fmt.Errorf("end the backup: %w", err)
	}
	end, err := wal.ParseLSN(row[0])
	if !strings.Contains(row[1], fmt.Sprintf("START TIMELINE: %d\n", d.start.timeline)) {
		err = errors.New("the server changed its timeline as the backup began; take another")
	}
	for _, p := range d.badPages {
		// Replay replaces a page that changed during the backup. A position
		// beyond that is no excuse: it is what garbage in a header looks like.
		if p.lsn < d.start.lsn || p.lsn > end {
			d.corrupt = append(d.corrupt, fmt.Sprintf("checksum verification failed in file %q, block %d", p.file, p.block))
		}
	}
	return position{d.start.timeline, end}, errors.Join(err,
		d.noteTracking(ctx, end),
		to.addStream("backup_label", int64(len(row[1])), strings.NewReader(row[1])),
		to.addStream(pg.ControlFile, int64(len(control)), bytes.NewReader(control)))
}

// add hands one entry to the packer. A relation's file is read later by the packer's workers, and any other
// file now.
func (d *direct) add(to *packer, e entry) error {
	if e.dir {
		return to.addDir(e.name)
	}
	if e.relation {
		return d.addRelation(to, e)
	}
	// Anything else is small, and is not mended by replay if it changes size.
	f, err := os.Open(d.source(e))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		d.vanished.Store(e.name, true)
		return nil
	case d.unreadable.skips(string(e.name), err):
		d.noteLacking(string(e.name), "cannot be read")
		return nil
	case err != nil:
		return err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return err
	}
	return d.addFile(to, e.name, info.Size(), io.MultiReader(f, zeros{}))
}

// source returns an entry's path on this host.
func (d *direct) source(e entry) string { return filepath.Join(d.dir, string(e.name)) }

// zeros is an endless reader of zero bytes. It fills up a file that shrinks while it is read.
type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

// holdsSystem reports whether a local directory is a cluster with the identifier.
func holdsSystem(dir string, id wal.SystemID) bool {
	found, err := pg.ReadSystemID(dir)
	return err == nil && found == id
}

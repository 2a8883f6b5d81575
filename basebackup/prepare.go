package basebackup

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file has what a backup does before it starts on the server.

// prepare checks the server, finds what to build on, and returns the way to read the files.
func (j *job) prepare(ctx context.Context) (copier, error) {
	if err := j.describe(ctx); err != nil {
		return nil, err
	}
	var found candidates
	var d *direct
	// Nothing is written until the server has been admitted.
	err := all(
		func() error { return archive.Admit(ctx, j.Node, j.conn) },
		func() (err error) {
			found, err = j.findCandidates(ctx)
			return err
		},
		func() error { return j.captureConfiguration(ctx) },
		func() (err error) {
			d, err = j.chooseDirect(ctx)
			return err
		})
	if d != nil {
		j.atEnd(d.db.Close)
	}
	if err != nil {
		return nil, err
	}
	if err := j.readHistory(ctx); err != nil {
		return nil, err
	}
	var source copier = &protocol{job: j}
	if d != nil {
		d.startTracking(ctx, found.newest)
		source = d
	}

	err = all(
		// What expiry deletes before the hold is in place is noticed by commit, which looks for every pack.
		func() error { return j.hold(ctx, found.backups()) },
		func() (err error) {
			j.bases, err = j.loadBases(ctx, found)
			return err
		},
		func() error {
			if j.AwaitShipping == nil {
				return nil
			}
			return j.AwaitShipping(ctx)
		},
		func() error { return j.sampleBefore(ctx) },
		func() (err error) {
			j.inventory, err = j.takeInventory(ctx)
			return err
		})
	if err != nil {
		return nil, err
	}
	return source, j.prepareProof(ctx)
}

// atEnd adds something to do when the attempt is over.
func (j *job) atEnd(cleanUp func()) {
	j.cleanUps = append(j.cleanUps, func() error {
		cleanUp()
		return nil
	})
}

func (j *job) cleanUp() { _ = all(j.cleanUps...) }

// chooseDirect returns nil if the server is to send its files.
func (j *job) chooseDirect(ctx context.Context) (*direct, error) {
	if j.Method == Protocol {
		return nil, nil
	}
	d, err := j.openDirect(ctx)
	if err != nil && j.Method == Direct {
		return nil, fmt.Errorf("cannot read the server's files directly: %w; use --copy protocol", err)
	}
	return d, nil
}

// describe fills in j.sourceInfo with the settings that the replication connection shows.
func (j *job) describe(ctx context.Context) error {
	segmentSize, err := j.conn.ShowNumber(ctx, "wal_segment_size")
	if err != nil {
		return err
	}
	j.info = repo.SystemInfo{Version: j.conn.Version, SegmentSize: wal.Size(segmentSize)}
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
			return err
		}
		*limit = int(n)
	}
	if j.hasCitus, err = j.conn.HasCitus(ctx); err != nil {
		return err
	}
	mode, err := j.conn.Show(ctx, "data_directory_mode")
	j.sourceInfo.GroupAccess = mode == "0750"
	return err
}

// captureConfiguration reads what the data directory may not say of the server.
func (j *job) captureConfiguration(ctx context.Context) error {
	captured, err := capture.Configuration(ctx, j.conn.Host, j.conn.System)
	j.configProblem = cmp.Or(err, captured.Partial)
	j.configChecked = captured.Checked
	if err == nil {
		captured.Databases = capture.Databases(ctx, j.conn.Host)
	}
	for _, problem := range captured.Problems {
		j.warnUnstartable(problem)
	}
	j.sourceInfo.Captured = captured.Time
	j.sourceInfo.Needs = pgconf.Captured{Settings: captured.Settings, Reach: captured.Reach, Locales: captured.Locales, Databases: captured.Databases}
	j.captured, err = json.Marshal(captured.Captured)
	return err
}

// readHistory reads the server's timeline history.
func (j *job) readHistory(ctx context.Context) error {
	file, err := j.conn.HistoryFile(ctx, j.conn.Timeline)
	if err == nil {
		j.history, err = wal.ParseHistory(j.conn.Timeline, file)
	}
	return err
}

// hold keeps the backup, what it builds on, and its WAL from expiring until the attempt is over.
func (j *job) hold(ctx context.Context, others []repo.BackupID) error {
	from := j.conn.Flush
	if j.conn.Standby {
		// A standby's backup starts at a restartpoint, which lies behind its flush position.
		from = 0
	}
	release, err := lease.Hold(ctx, j.system, from, append(others, j.record.ID)...)
	if err == nil {
		j.atEnd(release)
	}
	return err
}

package undo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the live server, and shows that it is the archive's own.

// reach connects to the source's primary, in any database.
func (u *undo) reach(ctx context.Context, source *pg.Source) error {
	var failures error
	for _, host := range source.Hosts() {
		l, err := connectLive(ctx, host, cmp.Or(host.Database(), "postgres"), u.LockTimeout)
		// The database that the source names may be the one that was dropped.
		for _, other := range []string{"postgres", "template1"} {
			if pg.Code(err) == "3D000" {
				l, err = connectLive(ctx, host, other, u.LockTimeout)
			}
		}
		if err == nil {
			if err = checkWritable(ctx, l); err == nil {
				u.host = host
				u.server = l
				return nil
			}
			l.close()
		}
		failures = errors.Join(failures, fmt.Errorf("%s: %w", host, err))
	}
	return failures
}

func checkWritable(ctx context.Context, l *live) error {
	state, err := queryRow[struct{ Standby, Superuser bool }](ctx, l.session, "SELECT pg_is_in_recovery(), current_setting('is_superuser')::bool")
	switch {
	case err != nil:
		return err
	case state.Standby:
		return errors.New("it is a standby; give --source the primary")
	case !state.Superuser:
		return errSuperuser
	}
	return nil
}

// position is where the live server's WAL ends.
type position struct {
	System   int64
	Timeline int32
	Flushed  int64
}

// lagLimit is how long an agent that follows a standby gets to store what the live server has.
const lagLimit = 10 * time.Second

// errAhead is why a server is not the archive's if it has WAL that an answering agent does not store.
var errAhead = errors.New("it has WAL that the node's agent does not get, as a clone has, or a primary whose standby lags")

// identify has the agents ship, reads the formation, and finds the node that the live server is.
func (u *undo) identify(ctx context.Context) error {
	at, err := queryRow[position](ctx, u.server.session, `SELECT system_identifier,
		('x' || left(pg_walfile_name(pg_current_wal_insert_lsn()), 8))::bit(32)::int4, (pg_current_wal_flush_lsn() - '0/0')::int8 FROM pg_control_system()`)
	if err != nil {
		return err
	}
	for start := time.Now(); ; {
		fresh, asked := shipnow.Flush(ctx, u.runner.Formation, shipLimit)
		if !asked {
			u.runner.Log.Warn("no agent could be asked to ship, so a mistake of the last moments may not be stored yet")
		}
		if u.formation, err = catalog.LoadFormation(ctx, u.runner.Formation); err != nil {
			return err
		}
		if err := u.findNode(ctx, at, fresh); !errors.Is(err, errAhead) || time.Since(start) > lagLimit {
			return err
		}
	}
}

// findNode sets the node. A copy has the same system identifier, so the timeline and the newest
// records must be the archive's too. The agents of the fresh nodes have shipped since the
// position was read.
func (u *undo) findNode(ctx context.Context, at position, fresh []repo.NodeName) error {
	reason := errors.New("it is another cluster than any node")
	for _, n := range u.formation.Nodes {
		branch := n.Current()
		if branch == nil || branch.System.ID != wal.SystemID(at.System) {
			continue
		}
		if reason = u.compareWAL(ctx, branch, at, slices.Contains(fresh, n.Name)); reason == nil {
			u.node = n
			return nil
		}
	}
	return fmt.Errorf("the server at %s is not the one that formation %s is archived from: %w; check --source and --repo, and that its agent is running", u.host, u.formation.Name, reason)
}

// compareWAL returns why the live server is not the one that wrote a branch, or nil.
func (u *undo) compareWAL(ctx context.Context, branch *catalog.Branch, at position, fresh bool) error {
	timeline := wal.Timeline(at.Timeline)
	runs := branch.Runs()
	if timeline != branch.Timeline() || len(runs) == 0 {
		return fmt.Errorf("it is on timeline %d, and the archive on %d, as with a copy", timeline, branch.Timeline())
	}
	last := runs[len(runs)-1]
	size := branch.System.Info.SegmentSize
	log := lineage.Log{SegmentSize: size, Open: func(ctx context.Context, r wal.Range) (io.ReadCloser, error) {
		data, err := queryValue[[]byte](ctx, u.server.session, "SELECT pg_read_binary_file('pg_wal/' || pg_walfile_name('0/1'::pg_lsn + $1::int8), $2, $3, true)",
			int64(r.Start), int64(r.Start-r.Start.Floor(size)), r.Len())
		return io.NopCloser(bytes.NewReader(data)), err
	}}
	sample, err := log.Tail(ctx, last)
	if err != nil {
		return err
	}
	written, err := queryValue[int64](ctx, u.server.session, "SELECT (pg_current_wal_insert_lsn() - '0/0')::int8")
	if err != nil {
		return err
	}
	same, err := sample.Compare(ctx, branch)
	switch {
	case errors.Is(err, repo.ErrDiverged), wal.LSN(written) < last.End:
		return errors.New("its WAL has gone another way, as a clone's does")
	case fresh && wal.LSN(at.Flushed) > last.End:
		return errAhead
	case err == nil && same == 0:
		u.result.notef("the server no longer has the newest archived WAL, so it cannot be told from a clone of it")
	}
	return err
}

package failover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

const (
	// stuckReplay is how long a standby may make no progress towards the archive's end.
	stuckReplay = 5 * time.Minute

	// answerLimit keeps a frozen standby's watcher from holding the claim for ever.
	answerLimit = 2 * time.Minute

	// disconnectPrefix, in front of primary_conninfo, makes every connection fail at once,
	// and leaves the setting there for whoever has to put it back.
	disconnectPrefix = "tidemark_is_failing_over=1 "
)

// standby is the server that a watcher runs beside.
type standby struct {
	host pg.Host
	// identity is the host's name and the data directory, so it stays the same when the watcher is
	// restarted.
	identity          string
	system            wal.SystemID
	dir               string
	port              int
	inRecovery        bool
	hasRestoreCommand bool
	// upstream is the server that the standby streams from. It is nil if the standby follows the
	// archive alone.
	upstream *pg.Source
}

// inspect reads what the watcher needs to know of its standby, and checks that its role may
// promote it.
func (w *watcher) inspect(ctx context.Context) (*standby, error) {
	// This is the kind of connection that archiving will need after a promotion.
	conn, err := w.Standby.Connect(ctx)
	if err != nil {
		return nil, fmt.Errorf("the standby: %w", err)
	}
	conn.Close()
	s := &standby{host: conn.Host, system: conn.System, inRecovery: conn.Standby}
	if row, err := s.row(ctx, `SELECT current_setting('is_superuser')`); err != nil {
		return nil, err
	} else if row[0] != "on" {
		return nil, fmt.Errorf("role %s is not a superuser, which promoting takes; name one in --source", conn.User)
	}
	row, err := s.row(ctx, `SELECT current_setting('data_directory'), current_setting('port'), current_setting('restore_command'), current_setting('primary_conninfo')`)
	if err != nil {
		return nil, err
	}
	here, _ := os.Hostname()
	s.port, _ = strconv.Atoi(row[1])
	s.identity = here + ":" + row[0]
	s.dir = row[0]
	s.hasRestoreCommand = row[2] != ""
	if row[3] != "" {
		// If this cannot be parsed, checkFit asks for --primary.
		s.upstream, _ = pg.ParseSource(strings.TrimPrefix(row[3], disconnectPrefix))
	}
	// A watcher that was killed has left the standby disconnected, so that is undone.
	if conninfo, ok := strings.CutPrefix(row[3], disconnectPrefix); ok {
		err = s.streamFrom(ctx, conninfo)
	}
	return s, err
}

// streamFrom sets the standby's primary_conninfo.
func (s *standby) streamFrom(ctx context.Context, conninfo string) error {
	_, err := s.row(ctx, `ALTER SYSTEM SET primary_conninfo = `+pg.QuoteLiteral(conninfo), `SELECT pg_reload_conf()`)
	return err
}

// replayPosition is how far a server has replayed.
type replayPosition struct {
	inRecovery bool
	timeline   wal.Timeline
	at         wal.LSN
}

func (s *standby) position(ctx context.Context) (replayPosition, error) {
	row, err := s.row(ctx, `SELECT pg_last_wal_replay_lsn()`)
	if err != nil {
		return replayPosition{}, fmt.Errorf("the standby: %w", err)
	}
	// The timeline is read second, so that the position cannot be of a later one.
	conn, err := s.host.Replicate(ctx)
	if err != nil {
		return replayPosition{}, fmt.Errorf("the standby: %w", err)
	}
	conn.Close()
	at, _ := wal.ParseLSN(row[0])
	return replayPosition{conn.Standby, conn.Timeline, at}, nil
}

// checkOn returns an error unless the position is part of a history. A standby that was ahead of a
// failover or a restore stays on the old timeline, where its position may well be past the end of
// the new one.
func (p replayPosition) checkOn(history wal.History) error {
	if entry, ok := history.HistoryEntry(p.timeline); ok && p.at <= entry.End {
		return nil
	}
	return fmt.Errorf("the standby is at %s on timeline %d, from where it cannot follow the node's timeline %d; build it again with `tidemark restore --delta --standby`",
		p.at, p.timeline, history.Timeline())
}

// checkFollows checks that the standby runs, and can reach the newest known timeline.
func (w *watcher) checkFollows(ctx context.Context) error {
	p, err := w.standby.position(ctx)
	if err != nil || p.timeline >= w.timeline {
		return err
	}
	history, err := w.system.History(ctx, w.timeline)
	if err != nil {
		return fmt.Errorf("read the history of timeline %d: %w", w.timeline, err)
	}
	return p.checkOn(history)
}

// checkSuccessor keeps a failover from being picked up after the node has been
// given another primary, which would make two.
func (w *watcher) checkSuccessor(ctx context.Context, ended wal.Timeline) error {
	if w.timeline == ended {
		return nil
	}
	stored, err := w.system.History(ctx, w.timeline)
	if err != nil {
		return err
	}
	conn, err := w.standby.host.Replicate(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	// The server may have followed the new primary, and is then an ordinary standby.
	if conn.Standby {
		return errOvertaken
	}
	file, err := conn.HistoryFile(ctx, conn.Timeline)
	if err != nil {
		return err
	}
	own, err := wal.ParseHistory(conn.Timeline, file)
	if err == nil && !reflect.DeepEqual(own, stored) {
		err = fmt.Errorf("the server at %s was promoted, but the node has since gone on with another primary; stop it, and make it a standby with `tidemark restore --delta --standby`", conn.Host)
	}
	return err
}

var errOvertaken = errors.New("the node got another primary before this standby was promoted")

// checkFit refuses a server that the watcher could not fail over to.
func (s *standby) checkFit(hasPrimary bool) error {
	switch {
	case !s.inRecovery:
		return fmt.Errorf("the server at %s is a primary; run watch beside a standby, which `tidemark restore --standby` builds", s.host)
	case !s.hasRestoreCommand:
		return fmt.Errorf("the standby at %s has no restore_command, so it could not replay the archive; set one with `tidemark wal-fetch --standby`", s.host)
	case s.upstream == nil && !hasPrimary:
		return errors.New("the standby does not say where its primary is; name that with --primary")
	}
	return nil
}

// row runs statements on a connection of their own, and returns the last one's first row.
func (s *standby) row(ctx context.Context, statements ...string) (row []string, err error) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	db, err := s.host.SQL(ctx, "")
	if err != nil {
		return nil, err
	}
	defer db.Close()
	for _, statement := range statements {
		rows, err := db.Query(ctx, statement)
		if err != nil {
			return nil, fmt.Errorf("on the standby: %w", err)
		}
		row = nil
		if len(rows) > 0 {
			row = rows[0]
		}
	}
	return row, nil
}

// heardSince reports whether the standby streams, and has had a message since a time.
func (s *standby) heardSince(ctx context.Context, t time.Time) (bool, error) {
	row, err := s.row(ctx, fmt.Sprintf(`SELECT pg_is_in_recovery(), EXISTS (SELECT FROM pg_stat_wal_receiver
		WHERE status = 'streaming' AND clock_timestamp() - last_msg_receipt_time < interval '%d ms')`, time.Since(t).Milliseconds()))
	if err == nil && row[0] != "t" {
		err = errors.New("someone else has promoted it")
	}
	return err == nil && row[1] == "t", err
}

var errPromoted = errors.New("someone else has promoted the standby")

// replayTo waits until the standby has replayed a history up to a position, without delay.
func (s *standby) replayTo(ctx context.Context, history wal.History, end wal.LSN, log *slog.Logger) error {
	var reached wal.LSN
	// conninfo is the standby's own primary_conninfo, for as long as it is disconnected.
	var conninfo string
	defer func() {
		if conninfo != "" {
			// If this fails, the next watcher to start puts the setting back.
			_ = s.streamFrom(context.WithoutCancel(ctx), conninfo)
		}
	}()
	moved := time.Now()
	logged := time.Now()
	delayRemoved := false
	for {
		p, err := s.position(ctx)
		if err != nil {
			return err
		} else if !p.inRecovery {
			return errPromoted
		} else if err := p.checkOn(history); err != nil {
			return err
		}
		if !delayRemoved {
			delayRemoved = true
			if _, err := s.row(ctx, `ALTER SYSTEM SET recovery_min_apply_delay = 0`, `ALTER SYSTEM SET wal_retrieve_retry_interval = '500ms'`,
				`SELECT pg_reload_conf(), pg_wal_replay_resume()`); err != nil {
				return err
			}
		}
		switch at := p.at; {
		case at >= end:
			return nil
		case at > reached:
			reached = at
			moved = time.Now()
		case time.Since(moved) > stuckReplay:
			return fmt.Errorf("the standby has not got past %s, and the archive reaches %s; see the standby's log", at, end)
		case time.Since(moved) > time.Second && conninfo == "":
			// PostgreSQL does not look at the archive while it waits for a silent primary,
			// and while it is connecting it has no time limit.
			row, err := s.row(ctx, `SELECT current_setting('primary_conninfo')`)
			if err == nil && row[0] != "" {
				conninfo = strings.TrimPrefix(row[0], disconnectPrefix)
				err = s.streamFrom(ctx, disconnectPrefix+conninfo)
			}
			if err != nil {
				return err
			}
		}
		if time.Since(logged) > 10*time.Second {
			logged = time.Now()
			log.Info("replaying the archive", "at", reached, "to", end)
		}
		if err := clock.Sleep(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

// promote makes the standby a primary, and waits for that. It first makes the agent's replication
// slot, so that the new timeline's WAL is kept for the agent.
func (s *standby) promote(ctx context.Context, slot string) error {
	_, err := s.row(ctx,
		fmt.Sprintf(`SELECT pg_create_physical_replication_slot(%[1]s, true) WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = %[1]s)
			AND (SELECT count(*) FROM pg_replication_slots) < current_setting('max_replication_slots')::int`, pg.QuoteLiteral(slot)),
		`SELECT pg_promote(false) WHERE pg_is_in_recovery()`)
	for err == nil {
		var row []string
		row, err = s.row(ctx, `SELECT pg_is_in_recovery()`)
		if err == nil && row[0] == "f" {
			break
		}
		err = errors.Join(err, clock.Sleep(ctx, 50*time.Millisecond))
	}
	if err == nil {
		_, err = s.row(ctx, `ALTER SYSTEM RESET recovery_min_apply_delay`, `ALTER SYSTEM RESET wal_retrieve_retry_interval`)
		// The standby's credentials are no longer needed. A failure to remove them is no reason to stop.
		_ = restore.Retire(s.dir)
	}
	return err
}

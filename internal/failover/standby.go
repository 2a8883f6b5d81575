package failover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// stuckReplay is how long a standby may make no progress towards the archive's end.
const stuckReplay = 5 * time.Minute

// standby is the server that a watcher runs beside.
type standby struct {
	host       pg.Host
	identity   string // the same whenever its watcher is started
	system     wal.SystemID
	dir        string
	port       int
	inRecovery bool
	fetches    bool       // it has a restore_command
	upstream   *pg.Source // nil if it follows the archive alone
}

func (w *watcher) inspect(ctx context.Context) (*standby, error) {
	conn, err := w.Standby.Connect(ctx) // as the archive will need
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
	if s.identity, s.dir, s.fetches = here+":"+row[0], row[0], row[2] != ""; row[3] != "" {
		s.upstream, _ = pg.ParseSource(row[3]) // checkFit asks for --primary then
	}
	return s, nil
}

func (s *standby) checkFit(hasPrimary bool) error {
	switch {
	case !s.inRecovery:
		return fmt.Errorf("the server at %s is a primary; run watch beside a standby, which `tidemark restore --standby` builds", s.host)
	case !s.fetches:
		return fmt.Errorf("the standby at %s has no restore_command, so it could not replay the archive; set one with `tidemark wal-fetch --standby`", s.host)
	case s.upstream == nil && !hasPrimary:
		return errors.New("the standby does not say where its primary is; name that with --primary")
	}
	return nil
}

// row runs statements on a connection of their own, and returns the last one's first row.
func (s *standby) row(ctx context.Context, statements ...string) (row []string, err error) {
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
		if row = nil; len(rows) > 0 {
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

// replayTo waits until the standby has replayed up to a position, without delay.
func (s *standby) replayTo(ctx context.Context, end wal.LSN, log *slog.Logger) error {
	var reached wal.LSN
	for moved, told, hurried := time.Now(), time.Now(), false; ; {
		row, err := s.row(ctx, `SELECT pg_is_in_recovery(), pg_last_wal_replay_lsn()`)
		if err != nil || row[0] != "t" { // an earlier run has promoted it
			return err
		}
		if !hurried {
			hurried = true
			if _, err := s.row(ctx, `ALTER SYSTEM SET recovery_min_apply_delay = 0`, `ALTER SYSTEM SET wal_retrieve_retry_interval = '500ms'`,
				`SELECT pg_reload_conf(), pg_wal_replay_resume()`); err != nil {
				return err
			}
		}
		switch at, _ := wal.ParseLSN(row[1]); {
		case at >= end:
			return nil
		case at > reached:
			reached, moved = at, time.Now()
		case time.Since(moved) > stuckReplay:
			return fmt.Errorf("the standby has not got past %s, and the archive reaches %s; see the standby's log", at, end)
		}
		if time.Since(told) > 10*time.Second {
			told = time.Now()
			log.Info("replaying the archive", "at", reached, "to", end)
		}
		if err := pause(ctx, 100*time.Millisecond); err != nil {
			return err
		}
	}
}

// promote first makes the agent's slot, so that the new timeline is kept for it.
func (s *standby) promote(ctx context.Context, slot string) error {
	_, err := s.row(ctx,
		fmt.Sprintf(`SELECT pg_create_physical_replication_slot(%[1]s, true) WHERE NOT EXISTS (SELECT FROM pg_replication_slots WHERE slot_name = %[1]s)
			AND (SELECT count(*) FROM pg_replication_slots) < current_setting('max_replication_slots')::int`, pg.QuoteLiteral(slot)),
		`SELECT pg_promote(false) WHERE pg_is_in_recovery()`)
	for err == nil {
		var row []string
		if row, err = s.row(ctx, `SELECT pg_is_in_recovery()`); err == nil && row[0] == "f" {
			break
		}
		err = errors.Join(err, pause(ctx, 50*time.Millisecond))
	}
	if err == nil {
		_, err = s.row(ctx, `ALTER SYSTEM RESET recovery_min_apply_delay`, `ALTER SYSTEM RESET wal_retrieve_retry_interval`)
		_ = restore.Retire(s.dir) // its credentials are only no longer needed
	}
	return err
}

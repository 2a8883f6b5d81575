package undo

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file has the transactions and the locks on the live server.

const (
	// lockAttempt is the longest that a request for a lock stays in the queue, where it holds
	// up those behind it. It is below the usual deadlock_timeout, so that the undo gives way
	// before a server would cancel anyone else.
	lockAttempt = 500 * time.Millisecond

	insufficientPrivilege = "42501"
	lockNotAvailable      = "55P03"
	deadlockDetected      = "40P01"
)

// live is a session in one database of the live server.
type live struct {
	*session
	// lockTimeout is for how long a lock is tried for.
	lockTimeout time.Duration
	hasCitus    bool
	// keepsPublic is set in a new database whose schema public stands for the old one's.
	keepsPublic bool

	// contested has, for each lock that could not be had, how many had failed by then.
	contested   map[lock]int
	failedLocks int
}

// connectLive opens a superuser's session in which no ordinary trigger or rule fires.
func connectLive(ctx context.Context, host pg.Host, database string, lockTimeout time.Duration) (*live, error) {
	config, err := host.Config(database)
	if err != nil {
		return nil, err
	}
	s, err := connect(ctx, config, pg.Settings{
		"lock_timeout": fmt.Sprint(min(lockAttempt, lockTimeout).Milliseconds()),
		// If this process hangs, the server lets go of its locks.
		"idle_in_transaction_session_timeout": "1min",
	})
	if pg.Code(err) == insufficientPrivilege {
		return nil, errors.Join(errSuperuser, err)
	} else if err != nil {
		return nil, err
	}
	l := &live{session: s, lockTimeout: lockTimeout, contested: map[lock]int{}}
	// This ends a killed undo's statement early. Not every system has it.
	_ = s.exec(ctx, "SET client_connection_check_interval = '500ms'")
	err = s.exec(ctx, "SET session_replication_role = replica")
	if pg.Code(err) == insufficientPrivilege {
		err = errSuperuser
	}
	if err == nil {
		l.hasCitus, err = queryValue[bool](ctx, s, "SELECT to_regclass('pg_dist_partition') IS NOT NULL")
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return l, nil
}

var errSuperuser = errors.New("undo sets owners and keeps triggers from firing, so --source must log in as a superuser")

// begin starts a transaction. With Citus, the workers get this session's settings.
func (l *live) begin(ctx context.Context) error {
	statements := []string{"BEGIN"}
	if l.hasCitus {
		statements = append(statements,
			"SET LOCAL citus.multi_shard_modify_mode = 'sequential'", "SET LOCAL citus.max_intermediate_result_size = -1",
			"SET LOCAL citus.enable_unsafe_triggers = on", "SET LOCAL citus.propagate_set_commands = 'local'",
			"SET LOCAL session_replication_role = replica", "SET LOCAL statement_timeout = 0", "SET LOCAL jit = off",
			fmt.Sprintf("SET LOCAL lock_timeout = %d", min(lockAttempt, l.lockTimeout).Milliseconds()))
		for _, name := range slices.Sorted(maps.Keys(textSettings)) {
			statements = append(statements, fmt.Sprintf("SET LOCAL %s = %s", name, pg.QuoteLiteral(textSettings[name])))
		}
		statements = append(statements, "SET LOCAL citus.propagate_set_commands = 'none'")
	}
	return l.execEach(ctx, statements...)
}

// transact runs work in a transaction, in which no event trigger fires, and commits it if asked to.
func (l *live) transact(ctx context.Context, commit bool, work func() error) error {
	err := l.begin(ctx)
	if err == nil {
		err = l.whileToggled(ctx, work, eventTogglesQuery)
	}
	if err != nil || !commit {
		// If this fails, the connection is gone, and the transaction with it.
		_ = l.exec(ctx, "ROLLBACK")
		return err
	}
	// An interruption from here on could only hide the outcome.
	if err := l.exec(context.WithoutCancel(ctx), "COMMIT"); err != nil {
		return fmt.Errorf("commit: %w; run the same command again, which says whether it is undone", err)
	}
	return nil
}

// attempt runs work under a savepoint, so that a failure leaves the transaction usable. Work
// that cannot get a lock lets go of those that it got, and is tried again.
func (l *live) attempt(ctx context.Context, what string, work func() error) error {
	widened := false
	for start := time.Now(); ; {
		if err := l.exec(ctx, "SAVEPOINT attempt"); err != nil {
			return err
		}
		err := work()
		if err == nil {
			return l.exec(ctx, "RELEASE attempt")
		}
		if l.exec(ctx, "ROLLBACK TO attempt") != nil || l.exec(ctx, "RELEASE attempt") != nil {
			return &fatalError{err}
		}
		if needsSearchPath(err) && !widened {
			widened = true
			work = l.withUsersPath(ctx, work)
			continue
		}
		if code := pg.Code(err); code != lockNotAvailable && code != deadlockDetected {
			return err
		}
		if time.Since(start) >= l.lockTimeout {
			return &fatalError{fmt.Errorf("%s: another session has held a lock for %s, so nothing was changed; see pg_locks, and try again or raise --lock-timeout", what, human.Duration(l.lockTimeout))}
		}
		// The pause lets through whoever has queued behind the request.
		select {
		case <-time.After(lockAttempt):
		case <-ctx.Done():
			return &fatalError{context.Cause(ctx)}
		}
	}
}

// needsSearchPath reports whether a user's function, as in an index or a check, did not find a
// function, a table or a type by its bare name.
func needsSearchPath(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	return ok && server.Where != "" && slices.Contains([]string{"42883", "42P01", "42704"}, server.Code)
}

// withUsersPath returns work that runs with the database's own search path. That is a last resort,
// since whoever can create in those schemas could stand in for one of PostgreSQL's functions.
func (l *live) withUsersPath(ctx context.Context, work func() error) func() error {
	return func() error {
		err := l.exec(ctx, `SELECT set_config('search_path', 'pg_catalog, ' || coalesce((SELECT nullif(substr(setting, length('search_path=') + 1), '')
			FROM pg_db_role_setting JOIN pg_database d ON d.oid = setdatabase AND datname = current_database(), unnest(setconfig) setting
			WHERE setrole = 0 AND starts_with(setting, 'search_path=')), 'public') || ', pg_temp', true)`)
		if err == nil {
			err = work()
		}
		if err != nil {
			return err
		}
		return l.exec(ctx, "SET LOCAL search_path = "+sessionSettings["search_path"])
	}
}

// fatalError is a failure of an attempt that says nothing about its work.
type fatalError struct{ error }

func (e *fatalError) Unwrap() error { return e.error }

// try is attempt for statements.
func (l *live) try(ctx context.Context, what string, statements ...string) error {
	return l.attempt(ctx, what, func() error { return l.execEach(ctx, statements...) })
}

// toggle is a statement that switches something for the time of an undo, and the one that switches it back.
type toggle struct{ Switch, Back string }

// enabledAs is the SQL for the words that enable a trigger or a rule as a column says.
func enabledAs(column string) string {
	return "CASE " + column + " WHEN 'A' THEN 'ALWAYS' ELSE 'REPLICA' END"
}

var (
	eventTogglesQuery = `SELECT format('ALTER EVENT TRIGGER %I DISABLE', evtname), format('ALTER EVENT TRIGGER %I ENABLE %s', evtname, ` + enabledAs("evtenabled") + `)
		FROM pg_event_trigger WHERE evtenabled IN ('A', 'R')`

	// tableTogglesQuery switches off the triggers and rules that would fire even in a replica. It
	// switches on the triggers that check deferrable unique and exclusion constraints.
	tableTogglesQuery = `SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname),
			format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I', tgrelid::regclass, ` + enabledAs("tgenabled") + `, tgname)
		FROM pg_trigger WHERE tgrelid = ANY ($1) AND tgenabled IN ('A', 'R') AND tgtype & 28 <> 0 AND tgfoid <> 'unique_key_recheck'::regproc
		UNION ALL SELECT format('ALTER TABLE ONLY %s ENABLE ALWAYS TRIGGER %I', tgrelid::regclass, tgname), format('ALTER TABLE ONLY %s ENABLE TRIGGER %I', tgrelid::regclass, tgname)
		FROM pg_trigger WHERE tgrelid = ANY ($1) AND tgenabled = 'O' AND tgfoid = 'unique_key_recheck'::regproc
		UNION ALL SELECT format('ALTER TABLE ONLY %s DISABLE RULE %I', ev_class::regclass, rulename),
			format('ALTER TABLE ONLY %s ENABLE %s RULE %I', ev_class::regclass, ` + enabledAs("ev_enabled") + `, rulename)
		FROM pg_rewrite WHERE ev_class = ANY ($1) AND ev_enabled IN ('A', 'R') AND ev_type <> '1'`
)

// withoutTriggers runs work that changes the rows of some tables.
func (l *live) withoutTriggers(ctx context.Context, tables []wal.OID, work func() error) error {
	return l.whileToggled(ctx, func() error {
		if err := work(); err != nil {
			return err
		}
		return l.exec(ctx, "SET CONSTRAINTS ALL IMMEDIATE")
	}, tableTogglesQuery, tables)
}

// whileToggled runs work between the two halves of the toggles that a query returns.
func (l *live) whileToggled(ctx context.Context, work func() error, sql string, args ...any) error {
	toggles, err := query[toggle](ctx, l.session, sql, args...)
	if err != nil {
		return err
	}
	for _, t := range toggles {
		if err := l.try(ctx, t.Switch, t.Switch); err != nil {
			return err
		}
	}
	if err := work(); err != nil {
		return err
	}
	for _, t := range toggles {
		if err := l.exec(ctx, t.Back); err != nil {
			return err
		}
	}
	return nil
}

package undo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgdump"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// This file undoes DROP DATABASE. No transaction can make a database, so it is filled under
// another name, closed to all but superusers. One transaction then gives it its own.

// undoDatabase brings back the database whose drop is an event.
func (u *undo) undoDatabase(ctx context.Context, e drops.Event) error {
	if u.Into != "" {
		return usage.Errorf("--into takes tables, and a whole database was dropped; leave it out, or use `tidemark pitr --only`")
	}
	if e.Node != u.node.Name {
		return fmt.Errorf("the database was dropped on node %s, and --source is node %s; give it that node's server", e.Node, u.node.Name)
	}
	p, err := u.partAt(ctx, commitOf(e))
	if err != nil {
		return err
	}
	u.commits = commitsOf([]*part{p})
	if m, done := u.markers.find(u.commits); done {
		u.alreadyDone(m)
		return nil
	}
	if err := u.checkDatabaseName(ctx); err != nil {
		return err
	}
	c := &copies{part: p}
	u.copies = []*copies{c}
	if err := u.build(ctx, c, c.chooseDatabase(e.Database), recovery.ScratchOrder{Name: "before", Before: p.position(e.LSN)}); err != nil {
		return err
	}
	if citus, err := queryValue[bool](ctx, c.before.session, "SELECT to_regclass('pg_dist_partition') IS NOT NULL"); err != nil {
		return err
	} else if citus {
		return errors.New("a database with Citus is on every node, and undo writes to one; nothing was changed, and `tidemark pitr --only` gives you a formation that has it")
	}
	if err := u.study(ctx); err != nil {
		return err
	}
	u.result.Actions = append(u.result.Actions, Action{Kind: Create, Type: "database", Name: pg.QuoteIdent(e.Database)})
	if err := u.reviewDefinitions(ctx); err != nil {
		return err
	}
	if proceed, err := u.confirm(); !proceed {
		return err
	}
	return u.audited(ctx, func() error { return u.restoreDatabase(ctx, fmt.Sprintf("tidemark_undo_%x", uint64(e.LSN))) })
}

func (u *undo) checkDatabaseName(ctx context.Context) error {
	taken, err := queryValue[bool](ctx, u.server.session, "SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)", u.result.Database)
	if taken {
		return fmt.Errorf("the name of database %s is in use again, so nothing was changed; rename that one first, or use `tidemark pitr --only`", pg.QuoteIdent(u.result.Database))
	}
	return err
}

// restoreDatabase makes the database under a temporary name, in place of one that a killed undo has left.
func (u *undo) restoreDatabase(ctx context.Context, temporary string) (err error) {
	server := u.server
	// This lock is the session's, so it outlasts the transaction.
	if err := server.transact(ctx, true, func() error {
		return server.try(ctx, anotherUndo, fmt.Sprint("SELECT pg_advisory_lock(", undoLock, ")"))
	}); err != nil {
		return err
	}
	if done, err := u.isDoneMeanwhile(ctx, server); done || err != nil {
		return err
	}
	quoted, err := queryValue[string](ctx, u.copies[0].before.session, "SELECT quote_ident(current_database())")
	if err != nil {
		return err
	}
	create, finish := databaseStatements(u.definitions.was.entries, quoted, temporary)
	drop := "DROP DATABASE IF EXISTS " + temporary + " WITH (FORCE)"
	if err := server.execEach(ctx, fmt.Sprint("SET lock_timeout = ", u.LockTimeout.Milliseconds()), drop, create); err != nil {
		return err
	}
	defer func() {
		if err == nil {
			return
		}
		// An interruption has closed the connection.
		cleaning := context.WithoutCancel(ctx)
		if again, failure := connectLive(cleaning, u.host, server.conn.Config().Database, u.LockTimeout); failure == nil {
			err = errors.Join(err, again.execEach(cleaning, "SET lock_timeout = '1min'", drop))
			again.close()
		}
	}()
	if err := u.fillDatabase(ctx, temporary); err != nil {
		return err
	}
	return server.transact(ctx, true, func() error {
		if err := u.runSteps(ctx, server, finish, map[pgdump.ID]bool{}); err != nil {
			return err
		}
		return u.mark(ctx, server)
	})
}

// databaseStatements returns the statement that makes a database under a temporary name, and
// the steps that give it its own, with its owner, settings and privileges.
func databaseStatements(entries []pgdump.Entry, quoted, temporary string) (create string, finish []step) {
	for _, e := range slices.DeleteFunc(slices.Clone(entries), func(e pgdump.Entry) bool { return !isAboutDatabase(e) }) {
		if e.Kind != "DATABASE" {
			finish = append(finish, step{what: strings.ToLower(e.Kind) + " of database " + quoted, statements: e.Statements()})
			continue
		}
		create = "CREATE DATABASE " + temporary + strings.TrimPrefix(e.Statements()[0], "CREATE DATABASE "+quoted) + " CONNECTION LIMIT = 0"
		finish = slices.Insert(finish, 0, step{what: "database " + quoted, essential: true, statements: []string{
			"ALTER DATABASE " + temporary + " RENAME TO " + quoted,
			"ALTER DATABASE " + quoted + " CONNECTION LIMIT = -1",
			"ALTER DATABASE " + quoted + " OWNER TO " + pg.QuoteIdent(e.Owner),
		}})
	}
	return create, finish
}

func (u *undo) fillDatabase(ctx context.Context, name string) error {
	l, err := connectLive(ctx, u.host, name, u.LockTimeout)
	if err != nil {
		return err
	}
	defer l.close()
	// PostgreSQL 14's pg_dump treats the schema public that initdb made, whose OID is 2200,
	// otherwise than a new one of that name. So the template's stays if the old database had its own still.
	l.keepsPublic, err = queryValue[bool](ctx, u.copies[0].before.session, "SELECT EXISTS (SELECT FROM pg_namespace WHERE oid = 2200 AND nspname = 'public')")
	if err != nil {
		return err
	}
	empty := "DROP SCHEMA public"
	if l.keepsPublic {
		empty = "REVOKE ALL ON SCHEMA public FROM PUBLIC"
	}
	return l.transact(ctx, true, func() error {
		if err := l.exec(ctx, empty); err != nil {
			return err
		}
		return u.restoreDefinitions(ctx, l)
	})
}

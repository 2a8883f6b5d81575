package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// This file tests the search for what is no table's drop: other objects, a few rows, any transaction.

func TestDroppedObjectsAreListed(t *testing.T) {
	t.Parallel()
	for name, settings := range map[string][]string{"with images": nil, "without": {"full_page_writes = off"}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			testObjects(l, l.Server("main", settings...))
		})
	}
}

func testObjects(l *harness.Lab, s *harness.Server) {
	create := func(schema string) {
		s.SQL("CREATE SCHEMA "+schema, "SET search_path = "+schema,
			"CREATE TABLE users (id serial PRIMARY KEY, email text, note text)", "INSERT INTO users (email) VALUES ('a@b')", "CREATE INDEX by_id ON users (id)",
			"CREATE VIEW active AS SELECT id FROM users", "CREATE MATERIALIZED VIEW totals AS SELECT 1 AS n", "CREATE INDEX ON totals (n)", "CREATE SEQUENCE tickets",
			"CREATE FUNCTION tax() RETURNS int RETURN 1", "CREATE PROCEDURE pay() LANGUAGE sql AS ''",
			"CREATE TABLE events (day int, what text) PARTITION BY LIST (day)", "CREATE TABLE events_1 PARTITION OF events DEFAULT", "CREATE INDEX by_day ON events (day)")
	}
	var want []string
	lose := func(schema string) {
		// None of these is a loss.
		s.SQL("SET search_path = "+schema, "ALTER TABLE users RENAME note TO remark", "ALTER TABLE users ALTER email TYPE varchar", "REINDEX TABLE CONCURRENTLY users",
			"CREATE OR REPLACE FUNCTION tax() RETURNS int RETURN 2", "BEGIN; DROP VIEW active; CREATE VIEW active AS SELECT id FROM users; COMMIT",
			"BEGIN; ALTER TABLE users DROP email; ROLLBACK", "REFRESH MATERIALIZED VIEW totals",
			"CREATE TEMP TABLE t (a int PRIMARY KEY, b int)", "ALTER TABLE t DROP b", "CREATE TEMP VIEW v AS SELECT 1", "CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1", "DISCARD TEMP")
		s.SQL("SET search_path = "+schema, "ALTER TABLE users DROP email", "ALTER TABLE events DROP what", "DROP INDEX CONCURRENTLY by_id", "DROP INDEX by_day", "DROP VIEW active",
			"DROP MATERIALIZED VIEW totals", "DROP SEQUENCE tickets", "BEGIN; DROP FUNCTION tax; SELECT pg_switch_wal(); COMMIT", "DROP PROCEDURE pay")
		for _, line := range []string{
			"COLUMN %s.users.email", "COLUMN %s.events.what", "INDEX %s.by_id", "INDEX %s.by_day", "VIEW %s.active",
			"MATERIALIZED VIEW %s.totals", "SEQUENCE %s.tickets", "FUNCTION %s.tax", "PROCEDURE %s.pay",
		} {
			want = append(want, "postgres DROP "+fmt.Sprintf(line, schema))
		}
		wantDrops(l, listDrops(l), want...)
	}
	create("older")
	l.Protect(s)
	create("newer")
	lose("older")
	lose("newer")
	create("moved")
	s.SQL("VACUUM FULL pg_attribute", "VACUUM FULL pg_proc", "VACUUM FULL pg_index")
	l.Backup(s)
	lose("moved")

	wantDrops(l, listDrops(l, "newer.users"), "postgres DROP COLUMN newer.users.email", "postgres DROP INDEX newer.by_id")
	l.Fails(1, "several transactions", "pitr", "--before-drop", "users.email", "--dry-run")
	c := l.Recover("pitr", "--before-drop", "older.users.email")
	c.Main().Want("SELECT email FROM older.users", "a@b")
	wantNoCarryBack(l, c)

	create("billing")
	s.SQL("DROP SCHEMA billing CASCADE")
	carryBack(l, l.Recover("pitr", "--before-drop", "billing"))
	s.Want("SELECT billing.tax() + count(*) FROM billing.active", "2")
}

func TestChangesToMostOfASmallTableAreListed(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "autovacuum = off")
	table := func(name string, rows int) string {
		return fmt.Sprintf("CREATE TABLE %s AS SELECT n AS id, 9 AS price FROM generate_series(1, %d) n", name, rows)
	}
	s.SQL(table("plans", 12), table("huge", 100_000), table("grown", 3), table("packed", 500), table("shrunk", 900), table("queue", 3), table("counter", 1),
		"CREATE TABLE parts (id int, price int) PARTITION BY RANGE (id)", "CREATE TABLE few PARTITION OF parts FOR VALUES FROM (0) TO (5)",
		"CREATE TABLE rest PARTITION OF parts DEFAULT", "INSERT INTO parts SELECT n, 9 FROM generate_series(1, 100) n")
	l.Protect(s)
	s.SQL(table("fresh", 10), table("copied", 0), "COPY copied FROM PROGRAM 'seq -f ''%g\t1'' 300'", "INSERT INTO grown SELECT n, 9 FROM generate_series(4, 200) n", "VACUUM FULL packed")
	wantDrops(l, listDrops(l)) // which also ends a span

	// None of these hits most of its table.
	for _, name := range []string{"plans", "huge", "grown", "packed", "fresh", "copied", "parts"} {
		s.SQL("UPDATE " + name + " SET price = 8 WHERE id <= 4")
	}
	s.SQL("UPDATE counter SET price = 1", "BEGIN; DELETE FROM plans; ROLLBACK", "DELETE FROM shrunk WHERE id > 500", "DELETE FROM shrunk WHERE id > 300")
	for range 25 {
		s.SQL("UPDATE queue SET price = price + 1")
	}
	wantDrops(l, listDrops(l))

	s.SQL("BEGIN; UPDATE plans SET price = 0 WHERE id <= 6; SELECT pg_switch_wal(); UPDATE plans SET price = 0 WHERE id > 6; COMMIT")
	s.SQL("DELETE FROM fresh", "UPDATE parts SET price = 0", "DELETE FROM shrunk WHERE id > 100", "BEGIN; UPDATE huge SET price = 1 WHERE id <= 2000; DELETE FROM grown; COMMIT")
	wantDrops(l, listDrops(l), "postgres UPDATE public.plans 12", "postgres DELETE public.fresh 10", "postgres UPDATE public.parts 100",
		"postgres DELETE public.shrunk 200", "postgres UPDATE public.huge 2000", "postgres DELETE public.grown 200")
	wantDrops(l, listDrops(l, "huge", "--min-rows", "4"), "postgres UPDATE public.huge 4", "postgres UPDATE public.huge 2000")
	wantDrops(l, listDrops(l, "--min-rows", "1001"), "postgres UPDATE public.huge 2000")
	if text := l.Must("drops").Stdout(); !strings.Contains(text, "most of public.queue is changed so often") || len(listDrops(l, "queue")) != 25 {
		t.Errorf("the list is\n%s", text)
	}
	s.SQL("CREATE INDEX by_price ON plans (price)", "DROP INDEX by_price")
	if plan := l.Must("pitr", "--before-drop", "copied", "--dry-run").Stdout(); !strings.Contains(plan, "before UPDATE public.copied") {
		t.Errorf("for a change of a few rows, the plan is\n%s", plan)
	}
	l.Recover("pitr", "--before-drop", "plans").Main().Want("SELECT min(price) FROM plans", "8")
}

func TestRecoveryToBeforeAnyTransaction(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l, "max_prepared_transactions = 2")
	s.SQL("CREATE TABLE t (v int)")
	l.Protect(s)
	s.SQL("INSERT INTO t VALUES (1)", "BEGIN; INSERT INTO t VALUES (2); SAVEPOINT a; INSERT INTO t VALUES (3); COMMIT", "BEGIN; INSERT INTO t VALUES (4); PREPARE TRANSACTION 'p'")
	aborted := s.SQL("BEGIN; INSERT INTO t VALUES (0) RETURNING xmin; ROLLBACK")
	l.AwaitCovered(s.Now())
	s.SQL("COMMIT PREPARED 'p'")
	for row, want := range map[int]string{1: "", 3: "1", 4: "6"} {
		c := l.Recover("pitr", "--before-xid", s.SQL(fmt.Sprint("SELECT xmin FROM t WHERE v = ", row)))
		c.Main().Want("SELECT sum(v), (SELECT count(*) FROM pg_prepared_xacts) FROM t", want+"|0")
		c.Remove()
	}
	l.Fails(1, "did not commit", "pitr", "--before-xid", aborted, "--dry-run")
}

func TestNamesInOtherEncodings(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	l.Protect(s)
	for encoding, name := range map[string]string{"LATIN1": "bücher", "WIN1251": "книги", "EUC_JP": "書籍", "UTF8": "a\x1b[2J\u009b\u202eb"} {
		database := strings.ToLower(encoding)
		s.SQL(fmt.Sprintf("CREATE DATABASE %s ENCODING '%s' LOCALE 'C' TEMPLATE template0", database, encoding))
		s.On(database).SQL("SET client_encoding = 'UTF8'", `CREATE TABLE "`+name+`" AS SELECT 7 AS n`, `DROP TABLE "`+name+`"`)
		c := l.Recover("pitr", "--before-drop", name)
		carryBack(l, c)
		c.Remove()
		if got := s.On(database).SQL("SET client_encoding = 'UTF8'", `TABLE "`+name+`"`); got != "7" {
			t.Errorf("%s has %q", name, got)
		}
		if said := c.Process.String() + l.Must("drops").String() + l.Run("pitr", "--before-drop", name+"x", "--dry-run").Stderr(); strings.ContainsAny(said, "\x1b\u009b\u202e") {
			t.Errorf("a terminal is given %q", said)
		}
	}
}

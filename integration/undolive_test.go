package integration

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file tests how undo treats the live server and those who use it.

// undoOn returns the command line of an undo.
func undoOn(s *harness.Server, args ...string) []string {
	return append([]string{"undo", "--source", s.DSN, "--yes"}, args...)
}

func wantUndo(l *harness.Lab, state tidemark.UndoState, args []string) tidemark.Undo {
	l.Helper()
	result := harness.Decode[tidemark.Undo](l.Must(append(args, "--json")...))
	if result.State != state {
		l.Fatalf("want %s, got %+v", state, result)
	}
	return result
}

// hold runs statements in a transaction that stays open until the function is called.
func hold(l *harness.Lab, s *harness.Server, statements string) (end func(string)) {
	conn, err := s.Connect(l.Context())
	harness.Check(l, err)
	_, err = conn.Exec(l.Context(), "BEGIN; "+statements).ReadAll()
	harness.Check(l, err)
	return func(last string) {
		_, err := conn.Exec(l.Context(), last).ReadAll()
		harness.Check(l, err)
		harness.Check(l, conn.Close(l.Context()))
	}
}

func TestUndoGuards(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.SQL(shopSchema, "CREATE ROLE clerk LOGIN", "CREATE TABLE loose AS SELECT g % 3 AS v FROM generate_series(1, 2000) g")
	l.Protect(s)
	s.SQL("DELETE FROM loose")
	damaged := canonicalDump(s)

	l.Fails(2, "--yes", "undo", "loose", "--source", s.DSN)
	l.Fails(2, "--source", "undo", "loose", "--yes")
	l.Fails(2, "--xid", undoOn(s)...)
	l.Fails(1, "did you mean loose?", undoOn(s, "lose")...)
	l.Fails(1, "superuser", "undo", "loose", "--yes", "--source", pg.URL("127.0.0.1", s.Port, "clerk", "postgres"))
	l.Fails(1, "another cluster", undoOn(l.ServerWith("other", harness.Setup{InitDB: []string{"--locale=C"}}), "loose")...)
	l.Fails(1, "as with a copy", undoOn(l.Recover("fork").Main(), "loose")...)
	clone := s.Clone()
	clone.Start()
	l.AwaitCovered(s.Now())
	clone.SQL("CREATE TABLE elsewhere AS SELECT generate_series(1, 10000)")
	l.Fails(1, "as a clone has", undoOn(clone, "loose")...)
	s.SQL("CREATE TABLE here ()", "DROP TABLE here")
	l.Fails(1, "as a clone's does", undoOn(clone, "loose")...)

	plan := wantUndo(l, tidemark.UndoPlanned, []string{"undo", "loose", "--source", s.DSN, "--dry-run"})
	if len(plan.Actions) != 1 || plan.Actions[0].Rows != 2000 {
		t.Fatalf("%+v", plan)
	}

	// While the undo tries for its lock, others get theirs.
	release := hold(l, s, "INSERT INTO loose VALUES (5)")
	waiting := l.Start(undoOn(s, "loose", "--lock-timeout", "3s")...)
	s.Await("SELECT count(*) FROM pg_locks WHERE NOT granted", "1")
	s.SQL("BEGIN", "INSERT INTO loose VALUES (6)", "ROLLBACK")
	if waiting.Ended() || waiting.Wait() != 1 || !strings.Contains(waiting.Stderr(), "--lock-timeout") {
		t.Fatal(waiting)
	}
	release("ROLLBACK")
	wantDump(s, damaged)

	// Two at once undo it once, and so does a third, which is not misled by a small change since.
	rival := l.Start(undoOn(s, "loose", "--lock-timeout", "1m")...)
	l.Must(undoOn(s, "loose", "--lock-timeout", "1m")...)
	if rival.Wait() != 0 {
		t.Fatal(rival)
	}
	s.SQL("DELETE FROM loose WHERE ctid = (SELECT min(ctid) FROM loose)")
	wantUndo(l, tidemark.AlreadyUndone, undoOn(s, "loose"))
	s.Want("SELECT count(*) FROM loose", "1999")

	// The name then means the next mistake, and never the undo's own work.
	s.SQL("UPDATE loose SET v = 9")
	wantUndo(l, tidemark.Undone, undoOn(s, "loose"))
	wantUndo(l, tidemark.AlreadyUndone, undoOn(s, "loose"))
	s.Want("SELECT count(*), max(v) FROM loose", "1999|2")
	if trail := l.Must("audit").Stdout(); strings.Count(trail, "undid transaction") != 2 {
		t.Fatal(trail)
	}
}

// Only the rows of the transaction itself count, however long it was open and whatever committed meanwhile.
func TestUndoOfALongTransaction(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.SQL(shopSchema, "CREATE TABLE t AS SELECT g AS id, 1 AS v FROM generate_series(1, 6000) g", "ALTER TABLE t ADD PRIMARY KEY (id)")
	early := hold(l, s, "DELETE FROM orders WHERE id = 5; UPDATE t SET v = 7 WHERE id BETWEEN 5001 AND 6000")
	s.SQL("CHECKPOINT")
	l.Protect(s)
	early("UPDATE t SET v = 8 WHERE id BETWEEN 5001 AND 6000; COMMIT")
	l.Fails(1, "began before the oldest backup", undoOn(s, "t")...)

	// A row that another transaction has locked too has a group of them in its xmax.
	locker := hold(l, s, "SELECT FROM t FOR KEY SHARE")
	commit := hold(l, s, "UPDATE t SET v = 0 WHERE id <= 2000; SELECT FROM customers FOR UPDATE")
	s.SQL("UPDATE t SET v = 5 WHERE id = 4000", "CREATE TABLE filler AS SELECT generate_series(1, 600000)", "SELECT pg_switch_wal()")
	l.Backup(s)
	s.SQL("UPDATE t SET v = 5 WHERE id = 4001")
	since := s.Now()
	commit("UPDATE t SET v = 0 WHERE id BETWEEN 2001 AND 3000; COMMIT")
	locker("COMMIT")
	wantUndo(l, tidemark.Undone, undoOn(s, "t", "--since", since.Format("2006-01-02T15:04:05.999999Z")))
	s.Want("SELECT sum(v) FROM t WHERE id <= 5000", "5008")
}

func TestUndoKilled(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	work := l.Mkdir("tmp")
	harness.Check(t, os.Chmod(work, 0o755))
	l = l.With("TMPDIR=" + work)
	s := l.Server("main")
	s.SQL(shopSchema, "CREATE TABLE loose AS SELECT generate_series(1, 2000) AS v")
	l.Protect(s)
	whole := canonicalDump(s)
	xid := commitMistake(s, "DROP TABLE orders; DELETE FROM loose")
	damaged := canonicalDump(s)

	exists := func(pattern string) func() bool {
		return func() bool {
			found, _ := filepath.Glob(filepath.Join(work, "*", pattern))
			return len(found) > 0
		}
	}
	// The last moment is when the rows and the table are back, and the foreign key waits for its lock.
	release := hold(l, s, "UPDATE customers SET vip = vip")
	for what, reached := range map[string]func() bool{
		"the download": exists("main-before/base"),
		"the replay":   exists("main-after/postmaster.pid"),
		"the changes":  func() bool { return s.Int("SELECT count(*) FROM pg_locks WHERE NOT granted") > 0 },
	} {
		p := l.Start(undoOn(s, "--xid", xid, "--lock-timeout", "1m")...)
		harness.Eventually(t, what, func() bool { return p.Ended() || reached() })
		if p.Ended() {
			t.Fatal(p)
		}
		p.Kill()
		s.Await("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tidemark undo'", "0")
		wantDump(s, damaged)
	}
	release("ROLLBACK")
	wantUndo(l, tidemark.Undone, undoOn(s, "--xid", xid))
	wantDump(s, whole)
	if left, _ := os.ReadDir(work); len(left) > 0 {
		t.Fatalf("%s is left", left[0].Name())
	}
}

func TestUndoReachesSubscribers(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "wal_level = logical")
	subscriber := l.Server("subscriber")
	s.SQL(shopSchema, "CREATE PUBLICATION everything FOR ALL TABLES")
	subscriber.SQL(shopSchema, "TRUNCATE customers CASCADE", fmt.Sprintf("CREATE SUBSCRIPTION feed CONNECTION '%s' PUBLICATION everything", s.DSN))
	subscriber.Await("SELECT count(*) FROM pg_subscription_rel WHERE srsubstate = 'r'", "2")
	l.Protect(s)

	// The subscriber still has a dropped table's rows, and would stop at the first that came again.
	for i, mistake := range []string{"UPDATE orders SET total = 0", "TRUNCATE orders", "DROP TABLE orders"} {
		xid := commitMistake(s, mistake)
		l.Must(undoOn(s, "--xid", xid, "--into", fmt.Sprint("aside", i))...)
		wantUndo(l, tidemark.AlreadyUndone, undoOn(s, "--xid", xid, "--into", fmt.Sprint("aside", i)))
		l.Must(undoOn(s, "--xid", xid)...)
		s.SQL("INSERT INTO orders (total) VALUES (1)")
		subscriber.Await("SELECT count(*), sum(total) FROM orders", fmt.Sprintf("%d|%d", 6+i, 151+i))
	}
}

func TestUndoDatabase(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	testUndoDatabase(l, l.Server("main"))
}

func testUndoDatabase(l *harness.Lab, s *harness.Server) {
	const name = `Old "shop"`
	quoted := pg.QuoteIdent(name)
	s.SQL("CREATE ROLE clerk", fmt.Sprintf("CREATE TABLESPACE elsewhere LOCATION '%s'", l.Mkdir("space")),
		"CREATE DATABASE "+quoted+" OWNER clerk TEMPLATE template0 ENCODING 'WIN1252' LOCALE 'C' TABLESPACE elsewhere CONNECTION LIMIT 9",
		"REVOKE CONNECT ON DATABASE "+quoted+" FROM PUBLIC", "ALTER DATABASE "+quoted+" SET DateStyle = 'SQL, DMY'", "COMMENT ON DATABASE "+quoted+" IS 'it'")
	shop := s.On(name)
	// No character of Unicode stands for the byte 0x81.
	shop.SQL(shopSchema, `CREATE TABLE U&"gr\00F6\00DFe" (v text, d date) TABLESPACE pg_default`, `CREATE TABLE raw AS SELECT E'\x81' AS v`,
		`INSERT INTO U&"gr\00F6\00DFe" VALUES (U&'\20AC', '2020-02-01')`, "SELECT lo_from_bytea(4242, 'abc')",
		"ALTER SCHEMA public OWNER TO clerk", "REVOKE USAGE ON SCHEMA public FROM PUBLIC")
	l.Protect(s)
	shop.SQL("INSERT INTO customers (name) VALUES ('later')")
	l.Must(undoOn(s, "--xid", commitMistake(shop, `TRUNCATE raw; DROP TABLE U&"gr\00F6\00DFe"`))...)
	want := canonicalDump(shop)

	s.SQL("DROP DATABASE " + quoted)
	s.SQL("CREATE DATABASE " + quoted)
	l.Fails(1, "in use again", undoOn(s, name)...)
	s.SQL("ALTER DATABASE " + quoted + " RENAME TO renamed")

	// An undo that is killed before its last step leaves only its temporary database, which the next one replaces.
	release := hold(l, s, "LOCK pg_replication_origin IN SHARE MODE")
	p := l.Start(undoOn(s, name, "--lock-timeout", "1m")...)
	harness.Eventually(l, "the last step", func() bool { return p.Ended() || s.Int("SELECT count(*) FROM pg_locks WHERE NOT granted") > 0 })
	p.Kill()
	s.Await("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'tidemark undo'", "0")
	release("ROLLBACK")
	s.Want("SELECT count(*) FROM pg_database WHERE datname ~ '^tidemark' AND datconnlimit = 0", "1")

	wantUndo(l, tidemark.Undone, undoOn(s, name))
	wantUndo(l, tidemark.AlreadyUndone, undoOn(s, name))
	wantDump(shop, want)
	shop.Want("SELECT lo_get(4242), nextval('customers_id_seq') > 6, (SELECT count(*) FROM pg_database WHERE datname ~ '^tidemark')", `\x616263|t|0`)
}

// TIDEMARK_TEST_GIS names the programs of an installation that has PostGIS and pgvector.
func TestUndoPostGISAndVectors(t *testing.T) {
	t.Parallel()
	bin := os.Getenv("TIDEMARK_TEST_GIS")
	if bin == "" {
		harness.SkipLoudly(t, "undo with PostGIS and pgvector; TIDEMARK_TEST_GIS names the programs of a server that has both")
	}
	l := harness.New(t, harness.OnDisk).With("TIDEMARK_PG_BIN=" + bin)
	const places = `CREATE EXTENSION postgis; CREATE EXTENSION vector; INSERT INTO spatial_ref_sys (srid, proj4text) VALUES (990001, '+proj=longlat');
		CREATE TABLE places (id int PRIMARY KEY, at geometry(Point, 4326), area geography, v vector(3)); CREATE INDEX ON places USING gist (at); CREATE INDEX ON places USING hnsw (v vector_l2_ops);
		INSERT INTO places SELECT g, ST_Point(g / 7.0, 1, 4326), ST_Buffer(ST_Point(g, 1)::geography, 50), ARRAY[g / 3.0, 1e-30, 2] FROM generate_series(1, 50) g;
		CREATE TABLE loose AS SELECT at, v FROM places`
	testUndoCases(t, l, l.ServerWith("main", harness.Setup{Bin: bin}), []undoCase{
		{name: "values", setup: places, mistake: "UPDATE places SET at = NULL, v = '[0,0,0]'; UPDATE loose SET v = v + v; DELETE FROM spatial_ref_sys WHERE srid > 30000"},
		{name: "columns", setup: places, mistake: "ALTER TABLE places DROP at, DROP v; ALTER TABLE loose DROP v"},
		{name: "the extensions", setup: places, mistake: "DROP TABLE loose; DROP EXTENSION postgis, vector CASCADE"},
	})
}

// The writers take their locks in the opposite order to the tables' names, and a parent's before its partition's.
func TestUndoAmongWriters(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.SQL("CREATE TABLE a (id int PRIMARY KEY, n int DEFAULT 0, v int DEFAULT 1) PARTITION BY HASH (id)", "CREATE TABLE b (LIKE a INCLUDING ALL)",
		"CREATE TABLE a0 PARTITION OF a FOR VALUES WITH (MODULUS 2, REMAINDER 0)", "CREATE TABLE a1 PARTITION OF a FOR VALUES WITH (MODULUS 2, REMAINDER 1)",
		"INSERT INTO a SELECT generate_series(0, 99)", "INSERT INTO b TABLE a", "CREATE TABLE c (a int REFERENCES a, b int REFERENCES b)", "INSERT INTO c VALUES (1, 1)")
	l.Protect(s)
	for _, mistake := range []string{"UPDATE b SET v = 0; UPDATE a SET v = 0", "ALTER TABLE a DROP v", "DROP TABLE c"} {
		xid := commitMistake(s, mistake)
		load := harness.StartLoad(t, []*harness.Server{s}, 4, time.Millisecond, func(client, _ int, _ *rand.Rand, exec harness.Exec) error {
			return exec(0, "BEGIN; UPDATE b SET n = n + 1 WHERE id = %[1]d; SELECT pg_sleep(0.005); UPDATE a SET n = n + 1 WHERE id = %[1]d; COMMIT", client)
		})
		load.Await(20)
		wantUndo(l, tidemark.Undone, undoOn(s, "--xid", xid))
		load.Stop()
		s.Want("SELECT sum(a.v), sum(b.v), sum(a.n - b.n), (SELECT count(*) FROM c) FROM a JOIN b USING (id)", "100|100|0|1")
	}
}

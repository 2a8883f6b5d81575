package integration

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

func listDrops(l *harness.Lab, options ...string) []drops.Event {
	l.Helper()
	return harness.Decode[drops.Report](l.Must(append([]string{"drops", "--json"}, options...)...)).Events
}

func wantDrops(l *harness.Lab, got []drops.Event, want ...string) {
	l.Helper()
	var lines []string
	for _, e := range got {
		line := fmt.Sprint(e.Database, " ", e.Kind, " ", e.Label)
		if e.Rows > 0 {
			line += fmt.Sprint(" ", e.Rows)
		}
		lines = append(lines, line)
	}
	if !slices.Equal(lines, want) {
		l.Fatalf("drops lists\n  %s\nand should list\n  %s", strings.Join(lines, "\n  "), strings.Join(want, "\n  "))
	}
}

func carryBackLines(c *harness.Copy) []string {
	return harness.Decode[struct {
		Lines []string `json:"carry_back"`
	}](c.Process).Lines
}

// carryBack runs the commands with which a recovery's output ends.
func carryBack(l *harness.Lab, c *harness.Copy) {
	l.Helper()
	lines := carryBackLines(c)
	if len(lines) == 0 {
		l.Fatalf("it does not say how to carry the data back: %s", c.Process)
	}
	for _, line := range lines {
		harness.Check(l, runLine(c.Servers[0], line))
	}
}

// wantNoCarryBack checks that the field is there, with no command in it.
func wantNoCarryBack(l *harness.Lab, c *harness.Copy) {
	l.Helper()
	if !strings.Contains(c.Process.Stdout(), `"carry_back": []`) {
		l.Fatalf("%s", c.Process)
	}
}

func runLine(s *harness.Server, line string) error {
	cmd := exec.Command("bash", "-o", "pipefail", "-c", line)
	cmd.Env, cmd.Dir = []string{"PATH=" + s.Bin + ":" + os.Getenv("PATH")}, "/"
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", line, err, out)
	}
	return nil
}

func TestDropsAreListedAndNothingElse(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	testListing(l, l.Server("main", "max_prepared_transactions = 2", "wal_compression = on"))
}

func testListing(l *harness.Lab, s *harness.Server) {
	l.Helper()
	s.SQL("CREATE SCHEMA shop", "CREATE TABLE shop.old (id int PRIMARY KEY, body text)", "CREATE TABLE renamed ()", "CREATE TABLE slow ()",
		"CREATE TABLE kept AS SELECT n AS id, repeat(md5(n::text), 1 + 400 * (n % 9 = 0)::int) AS body FROM generate_series(1, 6000) n",
		"ALTER TABLE kept ADD PRIMARY KEY (id), ALTER body SET STORAGE external", "CREATE DATABASE doomed",
		fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")))
	session, err := s.Connect(l.Context())
	harness.Check(l, err)
	defer session.Close(l.Context()) //nolint:errcheck // the server is about to go
	_, err = session.Exec(l.Context(), "BEGIN; DROP TABLE slow").ReadAll()
	harness.Check(l, err)
	l.Protect(s)

	// None of these loses anything.
	s.SQL("VACUUM FULL kept", "CLUSTER kept USING kept_pkey", "REINDEX TABLE kept", "ALTER TABLE kept ALTER id TYPE bigint",
		"ALTER TABLE kept SET TABLESPACE space", "ALTER TABLE kept SET UNLOGGED", "ALTER TABLE kept SET LOGGED",
		"REINDEX TABLE CONCURRENTLY kept", "CREATE MATERIALIZED VIEW m AS SELECT 1", "REFRESH MATERIALIZED VIEW m",
		"CREATE TEMP TABLE scratch (n int)", "TRUNCATE scratch", "DROP TABLE scratch", "CREATE TEMP TABLE lingering ()",
		"BEGIN; DROP TABLE kept; ROLLBACK", "BEGIN; SAVEPOINT a; TRUNCATE kept; ROLLBACK TO a; CREATE TABLE made (); COMMIT",
		"BEGIN; CREATE TABLE brief (); DROP TABLE brief; COMMIT", "BEGIN; DELETE FROM kept; ROLLBACK", "DELETE FROM kept WHERE id > 5900",
		"BEGIN; ALTER TABLE renamed RENAME TO never; ROLLBACK", "BEGIN; DROP TABLE kept; PREPARE TRANSACTION 'no'", "ROLLBACK PREPARED 'no'")
	wantDrops(l, listDrops(l))

	before := s.Now()
	xid := s.SQL("BEGIN; DROP TABLE shop.old; SELECT txid_current(); COMMIT")
	_, err = session.Exec(l.Context(), "COMMIT").ReadAll()
	harness.Check(l, err)
	s.SQL("ALTER TABLE renamed RENAME TO \"New Name\"", "ALTER SCHEMA shop RENAME TO store", "CHECKPOINT", `ALTER TABLE "New Name" SET SCHEMA store`, `DROP TABLE store."New Name"`,
		"CREATE TABLE events (day int) PARTITION BY LIST (day)", "CREATE TABLE events_1 PARTITION OF events FOR VALUES IN (1)",
		"CREATE TABLE events_2 PARTITION OF events FOR VALUES IN (2, 3) PARTITION BY LIST (day)", "CREATE TABLE events_2_2 PARTITION OF events_2 FOR VALUES IN (2)",
		"INSERT INTO events SELECT 1 + n % 2 FROM generate_series(1, 1500) n", "UPDATE events SET day = 3 - day",
		"TRUNCATE events_1", "TRUNCATE events", "DROP TABLE events", "CREATE TABLE hollow (n int) PARTITION BY HASH (n)", "DROP TABLE hollow",
		"DO $$ BEGIN FOR n IN 1..1200 LOOP BEGIN DELETE FROM kept WHERE id = n; EXCEPTION WHEN others THEN END; END LOOP; END $$",
		"BEGIN; UPDATE kept SET id = -id WHERE id < 2000; SELECT pg_switch_wal(); UPDATE kept SET id = -id WHERE id BETWEEN 2000 AND 2700; COMMIT",
		"BEGIN; SAVEPOINT a; TRUNCATE kept; RELEASE a; ALTER TABLE kept ALTER id TYPE int; COMMIT",
		"BEGIN; ALTER TABLE kept ALTER id TYPE bigint; TRUNCATE kept; COMMIT",
		"BEGIN; DROP TABLE made; PREPARE TRANSACTION 'yes'", "COMMIT PREPARED 'yes'", "DROP DATABASE doomed", "CREATE DATABASE fresh")
	s.On("fresh").SQL("CREATE TABLE \"\x1b[2J\" ()", "DROP TABLE \"\x1b[2J\"")
	want := []string{
		"postgres DROP TABLE shop.old", "postgres DROP TABLE public.slow", `postgres DROP TABLE store."New Name"`,
		"postgres UPDATE public.events 1500", "postgres TRUNCATE public.events_1", "postgres TRUNCATE public.events", "postgres DROP TABLE public.events",
		"postgres DROP TABLE public.hollow", "postgres DELETE public.kept 1200", "postgres UPDATE public.kept 1500", "postgres TRUNCATE public.kept",
		"postgres TRUNCATE public.kept", "postgres DROP TABLE public.made", "doomed DROP DATABASE doomed", `fresh DROP TABLE public."\x1b[2J"`,
	}
	got := listDrops(l)
	wantDrops(l, got, want...)
	if committed := s.Time(fmt.Sprintf("pg_xact_commit_timestamp('%s')", xid)); fmt.Sprint(got[0].XID) != xid || !got[0].Time.Equal(committed) || got[0].Time.Before(before) {
		l.Errorf("the first drop is %+v, and was transaction %s at %s", got[0], xid, committed)
	}

	// The catalogs move to other files, before a backup and after it.
	for round := range 2 {
		s.SQL("CREATE SCHEMA late", "CREATE TABLE late.one ()", "VACUUM FULL pg_class", "VACUUM FULL pg_namespace", "VACUUM FULL pg_database", "VACUUM FULL pg_inherits",
			"ALTER TABLE late.one RENAME TO two", fmt.Sprintf("ALTER SCHEMA late RENAME TO later%d", round))
		if round == 1 {
			l.Backup(s)
			s.SQL("SELECT pg_switch_wal()")
		}
		s.SQL(fmt.Sprintf("DROP SCHEMA later%d CASCADE", round))
		want = append(want, fmt.Sprintf("postgres DROP TABLE later%d.two", round), fmt.Sprintf("postgres DROP SCHEMA later%d", round))
	}
	wantDrops(l, listDrops(l), want...)
	wantDrops(l, listDrops(l, "--since", plan.Stamp(got[8].Time), "--min-rows", "1300"), want[9:]...)
	if text := l.Must("drops").Stdout(); strings.Contains(text, "\x1b") || !strings.Contains(text, "(3 partitions)") {
		l.Errorf("the list is\n%q", text)
	}
}

// The test keeps the names itself, through random changes, backups and vacuums.
func TestDropsFollowRandomChanges(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, _ := protected(t, harness.OnDisk, "full_page_writes = off")
	r := harness.Rand(t)
	var tables, want []string
	for step := range harness.Pick(300, 3000) {
		fresh := fmt.Sprint("t", step)
		if len(tables) < 5 || r.IntN(4) == 0 {
			s.SQL(fmt.Sprintf("CREATE TABLE %s (id int PRIMARY KEY, note text)", fresh))
			tables = append(tables, fresh)
			continue
		}
		at := r.IntN(len(tables))
		switch table := tables[at]; r.IntN(12) {
		case 0, 1:
			s.SQL("DROP TABLE " + table)
			tables, want = slices.Delete(tables, at, at+1), append(want, "postgres DROP TABLE public."+table)
		case 2:
			s.SQL("TRUNCATE " + table)
			want = append(want, "postgres TRUNCATE public."+table)
		case 3, 4:
			s.SQL(fmt.Sprintf("ALTER TABLE %s RENAME TO %s", table, fresh))
			tables[at] = fresh
		case 5:
			s.SQL(fmt.Sprintf("BEGIN; ALTER TABLE %s RENAME TO %s; DROP TABLE %[2]s; ROLLBACK", table, fresh))
		case 6:
			s.SQL("VACUUM FULL " + table)
		case 7:
			s.SQL("GRANT SELECT ON "+table+" TO public", "ANALYZE "+table, "REVOKE SELECT ON "+table+" FROM public")
		case 8:
			s.SQL("VACUUM pg_class")
		case 9:
			s.SQL("CREATE TEMP TABLE scratch (note text)")
		case 10:
			s.SQL("CHECKPOINT")
		default:
			if r.IntN(8) == 0 {
				l.Start("backup", "--source", s.DSN) // beside the changes
			}
		}
	}
	wantDrops(l, listDrops(l), want...)
}

func TestDropsWithoutTheBackupsNames(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "full_page_writes = off", "autovacuum = off") // which would log the ledger's name
	s.SQL("DROP TABLE ledger", "CREATE TABLE newer ()", "DROP TABLE newer")
	for _, pack := range l.Keys("/00000") {
		if strings.Contains(pack, "/data/") {
			harness.Check(t, os.Remove(pack))
		}
	}
	out := l.Must("drops").Stdout()
	for _, want := range []string{"(name unknown)", "newer (schema unknown)", "names may be missing"} {
		if !strings.Contains(out, want) {
			t.Errorf("there is no %q in\n%s", want, out)
		}
	}
}

func TestRecoveryToBeforeADrop(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	s.SQL("CREATE DATABASE \"my shop\"", "CREATE TABLE parts (n int) PARTITION BY LIST (n)", "CREATE TABLE \"Part 1\" PARTITION OF parts FOR VALUES IN (1)", "INSERT INTO parts VALUES (1)")
	s.On("my shop").SQL("CREATE TABLE orders AS SELECT 7 AS n")
	agent := l.Agent(s, "--ship-interval", "1h") // so that only asking makes it ship
	l.AwaitLive("main", agent)
	undo := func(options ...string) {
		t.Helper()
		c := l.Recover(append([]string{"pitr"}, options...)...)
		carryBack(l, c)
		l.Must("forks", "delete", c.Name, "--yes")
	}

	s.Enter(2000)
	want := s.Ledger()
	s.SQL("DROP TABLE ledger", "CREATE TABLE afterwards ()")
	p := l.Must("pitr", "--before-drop", "ledger", "--dir", l.Path("copy"))
	if lines := strings.Split(strings.TrimSpace(p.Stdout()), "\n"); !strings.Contains(lines[len(lines)-1], "pg_dump -t public.ledger ") {
		t.Errorf("it does not end with the way back: %s", p)
	}
	c := l.Recover("pitr", "--before-drop", "public.ledger")
	c.Main().Want("SELECT to_regclass('afterwards')", "")
	carryBack(l, c)
	s.WantLedger(want)

	// The line only creates, so it fails once the table is back.
	lines := carryBackLines(c)
	if runLine(s, lines[0]) == nil {
		t.Error("the line succeeded on a table that exists")
	}
	s.WantLedger(want)

	xid := s.SQL("BEGIN; DELETE FROM ledger WHERE id > 10; SELECT txid_current(); COMMIT")
	l.Must("pitr", "--before-xid", xid, "--name", "detached", "--detach", "--dir", l.Path("copy"))
	if f := forkStatus(l, "detached", "--wait"); f.CarryBack == nil || len(f.CarryBack) > 0 {
		t.Errorf("after a DELETE, the lines are %#v", f.CarryBack)
	}
	l.Must("forks", "delete", "detached", "--yes")

	s.SQL("DROP TABLE parts")
	undo("--before-drop", "PARTS")
	s.Want("SELECT n FROM parts", "1")

	s.SQL(`DROP DATABASE "my shop"`)
	undo("--before-drop", "my shop")
	s.On("my shop").Want("SELECT n FROM orders", "7")

	s.Enter(5)
	want, since := s.Ledger(), s.Now()
	xid = s.SQL("BEGIN; TRUNCATE ledger; SELECT txid_current(); COMMIT")
	if p := l.Fails(1, "--before-xid "+xid, "pitr", "--before-drop", "ledger", "--dir", l.Path("copy")); !strings.Contains(p.Stderr(), "DROP TABLE  public.ledger") {
		t.Errorf("the matches are not listed: %s", p)
	}
	c = l.Recover("pitr", "--before-drop", "ledger", "--since", plan.Stamp(since))
	c.Main().WantLedger(want)
	wantNoCarryBack(l, c)

	// A partition's rows would go through its live parent.
	s.SQL(`DROP TABLE "Part 1"`)
	wantNoCarryBack(l, l.Recover("pitr", "--before-drop", "Part 1", "--since", plan.Stamp(since)))

	l.Fails(1, "did you mean ledger", "pitr", "--before-drop", "legder", "--name", "typo", "--dir", l.Path("copy"))
	l.Fails(1, "there is no fork", "forks", "status", "typo")
	l.Fails(1, "did not commit", "pitr", "--before-xid", "4000000", "--dry-run")
	l.Fails(2, "not a transaction's number", "pitr", "--before-xid", "orders", "--dry-run")

	agent.Stop()
	s.SQL("DROP TABLE afterwards")
	l.Fails(1, "the search may miss what came after", "pitr", "--before-drop", "afterwards", "--dry-run")
}

// The other node's clock is ahead, so stopping it at the drop's time would drag
// the cut back past transfers that were committed before the drop.
func TestBeforeADropKeepsWhatWasCommittedOnSkewedNodes(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	servers := bank(t, l, 0, 2*time.Second)
	l.Protect(servers...)
	load := transfers(t, servers)
	load.Await(100)
	load.Stop()
	const balances = "SELECT string_agg(balance::text, ' ' ORDER BY id) FROM account"
	want := servers[0].SQL(balances)
	servers[0].SQL("DROP TABLE account")
	c := l.Recover("pitr", "--before-drop", "account")
	c.Servers[0].Want(balances, want)
	wantConserved(t, c)
}

func TestCitusDropIsOneLineAndComesBack(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	var servers []*harness.Server
	for i, name := range []string{"coordinator", "worker1", "worker2"} {
		servers = append(servers, citusNode(l, name, harness.Setup{
			Skew:     []time.Duration{0, -time.Second, time.Second}[i],
			Settings: []string{"citus.defer_shard_delete_interval = -1"}, // the test's own clean-up skips what Citus is at work on
		}))
	}
	s := servers[0]
	openBank(s, servers[1:]...)
	s.SQL("CREATE TABLE events (id int)", "SELECT create_distributed_table('events', 'id')", "INSERT INTO events SELECT generate_series(1, 9000)")
	l.Protect(servers...)

	shard := s.SQL(fmt.Sprintf("SELECT min(shardid) FROM citus_shards WHERE table_name = 'events'::regclass AND nodeport = %d", servers[1].Port))
	move := "SELECT citus_move_shard_placement(%s, '127.0.0.1', %d, '127.0.0.1', %d, 'block_writes')"
	s.SQL(fmt.Sprintf(move, shard, servers[1].Port, servers[2].Port), "CALL citus_cleanup_orphaned_resources()",
		fmt.Sprintf(move, shard, servers[2].Port, servers[1].Port), "CALL citus_cleanup_orphaned_resources()", "DELETE FROM events")
	deleted := listDrops(l)
	wantDrops(l, deleted, "postgres DELETE public.events 9000")
	c := l.Recover("pitr", "--before-xid", fmt.Sprint(deleted[0].XID), "--node", string(deleted[0].Node))
	wantNoCarryBack(l, c)
	c.Node("coordinator").Want("SELECT count(*) FROM events", "9000")
	c.Remove()

	load := citusTransfers(t, servers, 4)
	load.Await(100)
	load.Stop()
	const balances = "SELECT md5(string_agg(balance::text, ' ' ORDER BY id)) FROM account"
	want := s.SQL(balances)
	s.SQL("DROP TABLE account")
	servers[1].SQL("CREATE TABLE events_202601 ()", "DROP TABLE events_202601")
	all := listDrops(l)
	slices.SortFunc(all, func(a, b drops.Event) int {
		return strings.Compare(fmt.Sprint(a.Kind, a.Label), fmt.Sprint(b.Kind, b.Label))
	})
	wantDrops(l, all, "postgres DELETE public.events 9000", "postgres DROP TABLE public.account", "postgres DROP TABLE public.events_202601")
	c = l.Recover("pitr", "--before-drop", "account")
	wantWholeBank(c, "postgres")
	c.Node("coordinator").Want(balances, want)
	carryBack(l, c)
	s.Want(balances, want)
	c.Remove()

	if out := l.Must("drill", "--dir", l.Dir, "--check", "SELECT count(*) >= 0 FROM events").Stdout(); !strings.Contains(out, "Citus placements: ok") {
		t.Errorf("the drill says\n%s", out)
	}

	// A cross-check compares the shards, on the nodes that have them.
	s.SQL("TRUNCATE events", "INSERT INTO events SELECT generate_series(1, 9000)")
	for _, server := range servers {
		l.Backup(server)
	}
	l.Must("drill", "--dir", l.Dir, "--cross-check")
	l.Backup(s)
	l.Backup(servers[2])
	backUpWithout(l, servers[1], "events_"+shard)
	l.Fails(1, "of node worker1 give different rows, in public.events_"+shard+" in", "drill", "--dir", l.Dir, "--cross-check")
}

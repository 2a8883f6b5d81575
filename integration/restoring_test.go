package integration

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

func TestTablespacesAreRemapped(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	testTablespaces(l, s)
}

// testTablespaces has one tablespace in the backup, and one whose path is in the
// WAL. It leaves the server running, with an agent.
func testTablespaces(l *harness.Lab, s *harness.Server) {
	spaces := l.Mkdir("spaces")
	create := func(name string) string {
		dir := filepath.Join(spaces, name+` "of" %p`)
		harness.Check(l, harness.User.Mkdir(dir))
		s.SQL(fmt.Sprintf("CREATE TABLESPACE %s LOCATION %s", name, pg.QuoteLiteral(dir)),
			fmt.Sprintf("CREATE TABLE %[1]s TABLESPACE %[1]s AS SELECT generate_series(1, 1000) n", name))
		return dir
	}
	old := create("early")
	agent := l.Protect(s)[0]
	create("late")
	agent.Stop()
	s.Stop()

	before := harness.Snapshot(l, spaces)
	check := func(restored *harness.Server) {
		restored.SQL("INSERT INTO early VALUES (0)", "INSERT INTO late VALUES (0)", "CHECKPOINT")
		restored.Want("SELECT (SELECT sum(n) FROM early), (SELECT sum(n) FROM late)", "500500|500500")
		if !maps.Equal(before, harness.Snapshot(l, spaces)) {
			l.Fatalf("the source's tablespaces were written to")
		}
	}
	moved := l.Path("moved")
	c := l.Recover("fork", "--to", "latest", "--tablespace", old+"="+moved)
	check(c.Main())
	c.Main().Want("SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'early'", moved)
	l.Fails(1, "is not empty", "fork", "--to", "latest", "--tablespace", old+"="+old, "--dir", l.Path("copy"))

	// A copy keeps its tablespaces within itself, and can be backed up in turn.
	own := l.With("TIDEMARK_FORMATION=copy")
	own.Backup(c.Main())
	c.Remove()
	c = own.Recover("fork", "--to", "latest")
	check(c.Main())
	c.Remove()
	s.Start()
	l.Protect(s)
}

func TestLimitsRaisedAfterTheBackup(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "max_connections = 20")
	s.Restart("max_connections = 150", "max_prepared_transactions = 3", "max_locks_per_transaction = 200")
	s.SQL("BEGIN", "CREATE TABLE pending ()", "PREPARE TRANSACTION 'it''s pending'")
	target := s.Enter(1)
	l.AwaitCovered(target)

	c := l.At(target)
	c.Main().WantLedger(s.Ledger())
	c.Main().Want("SHOW max_connections", "150")
	if prepared := c.Nodes[0].Prepared; len(prepared) != 1 || prepared[0] != "it's pending" {
		t.Errorf("it reports %q as prepared", prepared)
	}
	small := l.At(target, "--set", "max_connections=12", "--set", "main:work_mem=3MB", "--set", "search_path=a, 'b'")
	small.Main().Want("SELECT current_setting('max_connections'), current_setting('work_mem')", "12|3MB")
	l.Fails(1, "no_such_setting", "fork", "--to", "latest", "--set", "no_such_setting=1", "--dir", l.Path("copy"))
}

func TestCopyInheritsNothingThatReachesOut(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	archive, outside := l.Mkdir("archive"), l.Mkdir("outside")
	harness.Check(t, harness.User.WriteFile(outside+"/extra.conf", []byte("work_mem = 7MB\nlog_directory = '"+outside+"'\n")))
	publisher := l.Server("publisher", "wal_level = logical", "log_connections = on")
	publisher.SQL("CREATE TABLE feed (n int)", "CREATE TABLE stuck AS SELECT 1 AS n", "CREATE PUBLICATION feed FOR TABLE feed, stuck")
	s := l.Server("main", "archive_mode = on", "archive_command = 'KEY=hunter2 cp %p "+archive+"/%f'",
		"include '"+outside+"/extra.conf'", "recovery_target_time = '2001-01-01'", "recovery_target_action = 'pause'",
		"# primary_conninfo = 'password=hunter2'", "external_pid_file = '"+outside+"/pid'")
	s.CreateLedger()
	s.SQL("CREATE TABLE feed (n int)", "CREATE TABLE stuck (n int CHECK (n > 1))", fmt.Sprintf("CREATE SUBSCRIPTION feed CONNECTION '%s' PUBLICATION feed", publisher.DSN),
		"ALTER SYSTEM SET primary_conninfo = 'host=127.0.0.1 port=1 password=hunter2'", "ALTER SYSTEM SET restore_command = 'false hunter2'",
		"ALTER SYSTEM SET synchronous_standby_names = 'absent'")
	s.Append("standby.signal")
	agent := l.Agent(s, "--source", s.DSN+"?password=hunter2")
	l.AwaitLive("main", agent)
	// Until a table is ready it has a slot of its own, which DROP SUBSCRIPTION goes to drop.
	s.Await("SELECT string_agg(srsubstate::text, '' ORDER BY srsubstate) FROM pg_subscription_rel", "dr")
	target := s.Enter(10)
	want := s.Ledger()
	agent.Stop()
	s.Crash()
	publisher.Await("SELECT count(*) FROM pg_stat_replication", "0")
	slots := publisher.SQL("SELECT count(*) FROM pg_replication_slots")
	connections, archived, files := strings.Count(publisher.Log(), "connection received"), harness.Snapshot(t, archive), harness.Snapshot(t, outside)

	c := l.At(target)
	restored := c.Main()
	restored.WantLedger(want)
	restored.Want("SHOW work_mem", "7MB")
	restored.Want("SELECT count(*) FROM pg_settings WHERE name ~ '^(recovery_target|primary_conn|restore_command|archive_(mode|command)|synchronous_standby)' AND source <> 'default'", "0")
	restored.Want("SHOW listen_addresses", "127.0.0.1")
	restored.SQL("DROP SUBSCRIPTION feed", "SELECT pg_switch_wal()")
	restored.Stop()
	if strings.Count(publisher.Log(), "connection received") != connections || !maps.Equal(archived, harness.Snapshot(t, archive)) || !maps.Equal(files, harness.Snapshot(t, outside)) {
		t.Error("the copy reached the publisher, the archive or the source's files")
	}
	publisher.Want("SELECT count(*) FROM pg_replication_slots", slots)

	leftovers, _ := filepath.Glob(restored.Dir + "/*.signal")
	if _, err := os.Stat(restored.Dir + "/.tidemark"); err == nil || len(leftovers) > 0 {
		t.Errorf("the recovery's own files are still there: %v", leftovers)
	}
	texts := agent.Stderr() + c.Process.Stderr() + c.Process.Stdout() + l.Must("status", "--json").Stdout() + restored.Log()
	for _, name := range []string{"postgresql.conf", "postgresql.auto.conf", "postmaster.opts"} {
		text, err := os.ReadFile(filepath.Join(restored.Dir, name))
		harness.Check(t, err)
		texts += string(text)
	}
	if at := strings.Index(texts, "hunter2"); at >= 0 {
		t.Errorf("a secret got out: %s", texts[max(0, at-200):at+7])
	}
}

func TestAwkwardDirectories(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--waldir", l.Path("wal")}})
	s.CreateLedger()
	s.Enter(10)
	l.Backup(s)

	odd := filepath.Join(l.Path("copy"), `it's "50%f" $(of) a\dir, `+strings.Repeat("long", 30))
	c := l.Recover("fork", "--to", "latest", "--dir", odd)
	c.Main().WantLedger(s.Ledger())
	defer os.RemoveAll(c.Nodes[0].Socket)
	harness.Check(t, filepath.WalkDir(c.Main().Dir, func(path string, d fs.DirEntry, _ error) error {
		info, err := d.Info()
		source, _ := os.Stat(s.Dir)
		if err == nil && (info.Mode().Perm()&0o077 != 0 || info.Sys().(*syscall.Stat_t).Uid != source.Sys().(*syscall.Stat_t).Uid) {
			t.Errorf("%s has mode %s, or the wrong owner", path, info.Mode())
		}
		return nil
	}))

	mount, walDir := l.Path("mount"), l.Mkdir("wal")
	harness.Check(t, errors.Join(os.MkdirAll(mount+"/lost+found", 0o700), os.Symlink(walDir, mount+"/pg_wal")))
	c = l.Recover("restore", "--pgdata", mount, "--no-start")
	if pid, _ := pg.Postmaster(mount); pid != 0 || c.State != "STOPPED" || c.Main().Dir != mount {
		t.Fatalf("%s", c.Process)
	}
	c.Main().Start()
	c.Main().WantLedger(s.Ledger())
	if segments, _ := filepath.Glob(walDir + "/00000002*"); len(segments) == 0 {
		t.Error("the WAL is not where the link leads")
	}

	used := l.Mkdir("used")
	harness.Check(t, os.WriteFile(used+"/notes.txt", []byte("mine"), 0o600))
	before := harness.Snapshot(t, used)
	l.Fails(1, "is not empty", "restore", "--pgdata", used)
	l.Fails(1, "is not a data directory of node main", "restore", "--pgdata", used, "--delta")
	l.Fails(1, "a server is running", "restore", "--pgdata", s.Dir, "--delta")
	l.Fails(1, "inside the data directory", "fork", "--to", "latest", "--dir", s.Dir)
	if !maps.Equal(before, harness.Snapshot(t, used)) {
		t.Error("the directory was touched")
	}
}

func TestStoreFaultsDuringARecovery(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	for range 3 {
		s.Enter(100)
		s.SQL("SELECT pg_switch_wal()")
	}
	l.AwaitCovered(s.Enter(100))
	agent.Stop()
	reader, proxy := l.Proxied()
	reader = reader.With("TIDEMARK_STORE_TIMEOUT=500ms", "TIDEMARK_STORE_PATIENCE=20s")

	var attempts sync.Map
	proxy.Set(func(r *http.Request) harness.Fault {
		faults := []harness.Fault{harness.CutBody, harness.Fail503, harness.Reset}
		if harness.Reads(r, "/manifest") {
			faults = []harness.Fault{harness.Stall}
		}
		count, _ := attempts.LoadOrStore(r.URL.Path, new(atomic.Int32))
		if n := int(count.(*atomic.Int32).Add(1)); n <= len(faults) && (harness.Reads(r, "/wal/") || harness.Reads(r, "/data/")) {
			return faults[n-1]
		}
		return harness.Pass
	})
	c := reader.Recover("fork", "--to", "latest")
	c.Main().WantLedger(s.Ledger())

	// A segment that never comes must not pass for the end of the WAL.
	middle := fmt.Sprintf("/%08X-", uint32(c.Plan.Nodes[0].Stop.Floor(16<<20)-32<<20))
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, middle) {
			return harness.Fail500
		}
		return harness.Pass
	})
	dir := l.Path("copy")
	reader.Fails(1, "fetch segment", "fork", "--to", "latest", "--dir", dir, "--store-patience", "1s", "--store-timeout", "1m")
	if _, err := os.Stat(dir); err == nil {
		t.Errorf("the failed recovery left %s", dir)
	}
}

func TestKilledRecoveryCannotStartAndRunsAgain(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	for range 3 {
		s.Enter(100)
		s.SQL("SELECT pg_switch_wal()")
	}
	l.AwaitCovered(s.Now())
	agent.Stop()
	end := l.Node("main").Stored.Floor(16 << 20)
	reader, proxy := l.Proxied()
	dir := l.Path("copy")
	half := pg.Cluster{Install: s.Install, Dir: dir + "/main"}

	for phase, stage := range map[string]struct{ held, sign string }{
		"download": {"/000000", "/base"},
		"replay":   {fmt.Sprintf("/%08X-", uint32(end-32<<20)), "/postmaster.pid"},
	} {
		proxy.Set(func(r *http.Request) harness.Fault {
			if harness.Reads(r, stage.held) && harness.Reads(r, "/data/") == (phase == "download") {
				return harness.Stall
			}
			return harness.Pass
		})
		harness.Check(t, os.RemoveAll(dir))
		p := reader.Start("fork", "--to", "latest", "--dir", dir)
		harness.Eventually(t, "the "+phase, func() bool {
			_, err := os.Stat(half.Dir + stage.sign)
			return err == nil
		})
		l.Fails(1, "another recovery is writing", "fork", "--to", "latest", "--dir", dir)
		p.Kill()
		harness.Eventually(t, "the closed server to end", func() bool {
			pid, _ := pg.Postmaster(half.Dir)
			return pid == 0
		})
		if half.Start(t.Context()) == nil {
			t.Fatalf("a directory that was left in its %s started", phase)
		}
		c := l.Recover("fork", "--to", "latest", "--dir", dir)
		c.Main().WantLedger(s.Ledger())
		c.Remove()
	}
}

func TestDeltaDownloadsOnlyWhatDiffers(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnS3)
	s.SQL("CREATE TABLE noise AS SELECT n, sha512(n::text::bytea) FROM generate_series(1, 300000) n", "VACUUM FREEZE")
	l.Backup(s)
	reader, proxy := l.Proxied()
	dir := l.Path("copy")
	c := reader.Recover("fork", "--dir", dir)
	whole := proxy.Sent.Swap(0)

	c.Main().SQL("DELETE FROM noise WHERE n % 100000 = 0", "CREATE TABLE own AS SELECT 1", "TRUNCATE ledger")
	c.Main().Append("stray.txt", "stray")
	s.Enter(10)
	l.Fails(1, "a server is running", "fork", "--dir", dir, "--delta")
	c.Main().Stop()
	// Some operators for Kubernetes make this file read-only. Root would not notice.
	settings := dir + "/main/postgresql.auto.conf"
	harness.Check(t, os.Chmod(settings, 0o400))
	c = reader.Recover("fork", "--dir", dir, "--delta")
	if info, err := os.Stat(settings); err != nil || info.Mode()&0o200 == 0 {
		t.Errorf("the read-only file was not replaced: %v", err)
	}
	c.Main().WantLedger(s.Ledger())
	c.Main().Want("SELECT count(*), to_regclass('own') FROM noise", "300000|")
	if _, err := os.Stat(dir + "/main/stray.txt"); err == nil || proxy.Sent.Load() > whole/3 {
		t.Errorf("it kept a stray file, or fetched %d bytes where the whole took %d", proxy.Sent.Load(), whole)
	}

	s.Stop()
	l.Fails(1, "is not a fork", "fork", "--to", "latest", "--pgdata", s.Dir, "--delta")
}

func TestNodesCannotShareATablespaceDirectory(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	l.Protect(l.Server("one"), l.Server("two"))
	l.Fails(1, "would be used twice", "fork", "--to", "latest", "--dir", l.Path("copy"), "--tablespace", "16384="+l.Path("space"))
}

// The role cannot read the real pg_hba.conf, and initdb's is still there.
func TestCopyIsNeverOpenedWiderThanItsSource(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, hba := l.Server("main"), l.Path("hba")
	s.SQL("CREATE ROLE backups LOGIN REPLICATION")
	harness.Check(t, harness.User.WriteFile(hba, []byte("host replication backups 127.0.0.1/32 trust\n")))
	s.Restart("hba_file = '" + hba + "'")
	l.Must("backup", "--source", pg.URL("127.0.0.1", s.Port, "backups", "postgres"))
	c := l.Recover("fork", "--to", "latest")
	c.Main().DSN = pg.URL("127.0.0.1", c.Main().Port, "postgres", "postgres")
	if _, err := c.Main().Try("SELECT"); pg.Code(err) != "28000" || !strings.Contains(c.Process.Stdout(), "only the system user") {
		t.Errorf("the copy answered %v: %s", err, c.Process)
	}
}

func TestScheduledJobsAreOffInACopy(t *testing.T) {
	t.Parallel()
	if found, _ := filepath.Glob(harness.Install(t, 0).Bin + "/../lib*/pg_cron.so"); len(found) == 0 {
		harness.SkipLoudly(t, "pg_cron is not installed")
	}
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "shared_preload_libraries = pg_cron")
	s.SQL("CREATE EXTENSION pg_cron", "SELECT cron.schedule('* * * * *', 'SELECT')")
	l.Backup(s)
	// A job names its server, which would still be the source.
	copied := l.Recover("fork", "--to", "latest").Main()
	copied.Want("SELECT active, nodeport FROM cron.job", fmt.Sprint("f|", copied.Port))
	l.Recover("restore").Main().Want("SELECT active, nodeport <> "+fmt.Sprint(s.Port)+" FROM cron.job", "t|t")
}

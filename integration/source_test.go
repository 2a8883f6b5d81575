package integration

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// These tests are about what Tidemark must not do to the servers that it protects.

func TestAPlainAgentIsNoStandby(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	testWildcardQuorum(l, proofServer(l))
}

func testWildcardQuorum(l *harness.Lab, s *harness.Server) {
	s.SQL("CREATE ROLE bare LOGIN REPLICATION", "REVOKE CONNECT ON DATABASE postgres FROM PUBLIC")
	bare := strings.Replace(s.DSN, "postgres@", "bare@", 1)
	l.AwaitLive("main", l.Agent(s, "--source", bare))
	slotReaches := func() {
		l.Helper()
		s.Await(fmt.Sprintf("SELECT restart_lsn >= '%s' FROM pg_replication_slots", s.SQL("SELECT pg_current_wal_flush_lsn()")), "t")
	}
	setNames := func(names string) {
		s.SQL("ALTER SYSTEM SET synchronous_standby_names = '"+names+"'", "SELECT pg_reload_conf()")
		s.Await("SHOW synchronous_standby_names", names)
		s.SQL("CHECKPOINT") // it is the checkpointer that tells backends to wait
	}

	// Neither the moment of the change nor the moving of the slot releases a commit.
	setNames("ANY 1 (*)")
	ended := make(chan error, 3)
	for _, level := range []string{"remote_write", "on", "remote_apply"} {
		go func() {
			_, err := s.Try("SET synchronous_commit = "+level, "INSERT INTO ledger DEFAULT VALUES")
			ended <- err
		}()
	}
	const waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	s.Await(waiting, "3")
	slotReaches()
	l.Must("backup", "--source", bare)
	slotReaches()
	s.Want(waiting, "3")
	if problems := l.Node("main").Problems; len(problems) > 0 {
		l.Errorf("the problems are %q", problems)
	}

	// An agent that is named counts, and everything says so.
	setNames("ANY 1 (other, tidemark)")
	for range 3 {
		harness.Check(l, <-ended)
	}
	const counts = "counts as a synchronous standby"
	harness.Eventually(l, "status to tell", func() bool { return strings.Contains(l.Must("status").Stdout(), counts) })
	if p := l.Run("doctor", "--source", s.DSN); !strings.Contains(p.Stdout(), counts) {
		l.Errorf("%s", p)
	}

	// A server shuts down without a flush position from the agent.
	setNames("*")
	s.Await("SELECT active FROM pg_replication_slots", "f")
	s.SQL("SET synchronous_commit = local", "INSERT INTO ledger DEFAULT VALUES")
	slotReaches()
	s.Restart()
	setNames("")
	s.Await("SELECT active FROM pg_replication_slots", "t")
	s.Enter(1)
	slotReaches()
	c := l.Recover("fork").Main()
	c.DSN = strings.Replace(c.DSN, "bare@", "postgres@", 1)
	c.WantLedger(s.Ledger())
}

func TestAStandbyKeepsOutOfItsPrimarysTablespaces(t *testing.T) {
	t.Parallel()
	l := standbyLabOnDisk(t)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	create := func(name string) (dir string) {
		dir = l.Mkdir(name)
		s.SQL(fmt.Sprintf("CREATE TABLESPACE %s LOCATION '%s'", name, dir), fmt.Sprintf("CREATE TABLE %[1]s TABLESPACE %[1]s AS SELECT 7", name))
		return dir
	}
	create("archived")
	l.AwaitCovered(s.Now())
	agent.Stop()
	standby := buildStandby(l, s, "--primary", s.DSN)
	wantOwn := func(count int) {
		t.Helper()
		s.Enter(1)
		awaitLedger(standby, s)
		standby.Want(fmt.Sprintf("SELECT count(*) FROM pg_tablespace WHERE starts_with(pg_tablespace_location(oid), '%s')", standby.Dir), fmt.Sprint(count))
	}
	wantOwn(1)
	standby.Crash()
	standby.Start()
	wantOwn(1)

	// This one comes by streaming, and is in no archive.
	create("streamed")
	harness.Eventually(t, "the standby to stop", func() bool { return pg.CheckStopped(standby.Dir) == nil })
	standby.Start()
	wantOwn(2)
	standby.Want("TABLE streamed", "7")

	standby.Promote()
	standby.SQL(fmt.Sprintf("CREATE TABLESPACE own LOCATION '%s'", l.Mkdir("own")))
}

func TestRewindFetchesFromTheArchive(t *testing.T) {
	t.Parallel()
	l := standbyLabOnDisk(t)
	old := proofServer(l, "wal_log_hints = on", "wal_recycle = off")
	promoted := old.Standby()
	old.Append("postgresql.conf", fmt.Sprintf("restore_command = '%s wal-fetch --repo %s %%f %%p'", harness.Binary(t), l.Repo))
	agent := l.Protect(old)[0]
	old.Enter(10)
	awaitLedger(promoted, old)
	promoted.Promote()
	promoted.SQL("CHECKPOINT")
	for range 4 {
		old.SQL("INSERT INTO ledger DEFAULT VALUES", "SELECT pg_switch_wal()")
	}
	l.AwaitCovered(old.Now())
	agent.Stop()
	old.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots", "CHECKPOINT")
	old.Stop()
	promoted.Enter(3)

	// What the server's own calls have left must stay as pg_rewind listed it.
	ahead := filepath.Join(old.Dir, "pg_wal", "tidemark")
	harness.Check(t, harness.User.Mkdir(ahead))
	old.Append("pg_wal/tidemark/000000010000000000000001")
	before := harness.Snapshot(t, ahead)
	rewind := []string{"-D", old.Dir, "--source-server", promoted.DSN, "--restore-target-wal", "--write-recovery-conf", "--no-sync"}
	old.Tool("pg_rewind", append(slices.Clip(rewind), "--dry-run")...)
	if !maps.Equal(before, harness.Snapshot(t, ahead)) {
		t.Errorf("wal-fetch wrote to %v", must(os.ReadDir(ahead)))
	}
	old.Tool("pg_rewind", rewind...)
	old.Place()
	l.Agent(promoted)
	old.Start()
	awaitLedger(old, promoted)
}

func TestRetentionIsStored(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	l = l.With("TIDEMARK_MIRROR=" + l.Path("mirror"))
	s := proofServer(l)
	says := func(want string, args ...string) {
		t.Helper()
		harness.Eventually(t, fmt.Sprintf("%q to say %q", args, want), func() bool { return strings.Contains(l.Run(args...).Stdout(), want) })
	}
	l.Backup(s)
	says("it goes by the default", "expire", "--dry-run")
	agent := l.Agent(s, "--retention", "30d")
	says("Keeps    30 days", "status")
	agent.Stop()
	if out := l.Must("expire", "--dry-run").Stdout(); strings.Count(out, "a retention of 30 days") != 2 {
		t.Errorf("expire says\n%s", out)
	}
	says("3 days is shorter than the 30 days", "expire", "--retention", "3d", "--dry-run")
	l.Fails(2, "months or minutes", "expire", "--retention", "1M")

	agent = l.Agent(s)
	l.AwaitLive("main", agent)
	l.AwaitCovered(s.Enter(1))
	agent.Stop()
	says("Keeps    30 days", "status")
	l.Agent(s, "--retention", "36h").AwaitLog("shorter than the stored one")
	says("changed from 30 days to 36 hours", "audit")
}

func TestABackupWithoutAnAgentLetsWALGoBesideAWildcard(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Restart("synchronous_standby_names = '*'", "synchronous_commit = local")
	backup := l.Start("backup", "--source", s.DSN, "--max-rate", "8kB")
	s.Await("SELECT count(*) FROM pg_replication_slots WHERE temporary", "1")
	s.Enter(20000)
	s.Await(fmt.Sprintf("SELECT restart_lsn > '%s'::pg_lsn - 2e6 FROM pg_replication_slots", s.LSN()), "t")
	backup.Kill()
}

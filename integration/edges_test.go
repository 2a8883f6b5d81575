package integration

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// The agent is held between making its slot and asking for any WAL.
func TestNewSlotReservesWALBeforeItIsUsed(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	writer, proxy := l.Proxied()
	var held atomic.Bool
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.URL.Query().Has("list-type") {
			if slots, _ := s.Try("SELECT count(*) FROM pg_replication_slots"); slots != "0" {
				held.Store(true)
				return harness.Stall
			}
		}
		return harness.Pass
	})
	writer.Agent(s)
	harness.Eventually(t, "the slot", held.Load)
	s.Await("SELECT restart_lsn IS NOT NULL FROM pg_replication_slots", "t")
	s.Want("SELECT count(*) FROM pg_stat_replication WHERE state <> 'startup'", "0")
}

// Replay makes the new database from the template's files as the backup has them.
func TestTemplateThatChangesDuringABackup(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main", "autovacuum = off")
	s.SQL("CREATE DATABASE pattern")
	s.On("pattern").SQL("CREATE TABLE item AS SELECT 1 AS n")
	create := "CREATE DATABASE %s TEMPLATE pattern"
	if s.Version >= 15 {
		create += " STRATEGY file_copy"
	}
	// Files are read in the order of their names. The packs of this one cannot
	// all wait in memory, so the backup stands still before it reads a database.
	harness.Check(t, harness.User.WriteFile(s.Dir+"/ballast", storetest.Noise(96<<20)))
	during := func(act func()) *harness.Process {
		backup, release := expiryHoldUp(l, func(r *http.Request) bool {
			return r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/data/")
		}, "backup", "--source", s.DSN, "--copy", "direct", "--jobs", "1", "--full")
		act()
		release()
		backup.Wait()
		return backup
	}

	backup := during(func() {
		s.SQL(fmt.Sprintf(create, "early"))
		s.On("pattern").SQL("UPDATE item SET n = 2", "CHECKPOINT")
	})
	if backup.Status == 0 {
		l.Recover("fork", "--to", "latest").Main().On("early").Want("TABLE item", "1")
	}
	if backup.Status != 1 || !strings.Contains(backup.Stderr(), "copied and then changed") {
		t.Fatalf("%s", backup)
	}

	backup = during(func() {
		s.On("pattern").SQL("UPDATE item SET n = 3")
		s.SQL(fmt.Sprintf(create, "late"))
		s.On("late").SQL("UPDATE item SET n = n + 1")
	})
	if backup.Status != 0 {
		t.Fatalf("%s", backup)
	}
	l.Recover("fork", "--to", "latest").Main().On("late").Want("TABLE item", "4")
}

func TestWhatABackupSaysOfOddFiles(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{"autovacuum = off"}})
	s.CreateLedger()
	s.Enter(1000)
	file := s.SQL("CHECKPOINT", "SELECT pg_relation_filepath('ledger')")

	// The server's reason comes long after the copy has begun.
	odd := filepath.Join(s.Dir, filepath.Dir(file), "999999")
	harness.Check(t, errors.Join(harness.User.WriteFile(odd, make([]byte, 4096)), os.Chmod(odd, 0)))
	l.Fails(1, `999999": Permission denied`, "backup", "--source", s.DSN, "--copy", "protocol")

	// Half a page is what a file has while it grows, and is not corruption.
	harness.Check(t, os.Chmod(odd, 0o600))
	l.Backup(s, "--copy", "protocol")

	// One header now says that its page is new, and one that it has just changed.
	f, err := os.OpenFile(filepath.Join(s.Dir, file), os.O_WRONLY, 0)
	harness.Check(t, err)
	_, errZeros := f.WriteAt(make([]byte, 512), 3*8192)
	_, errGarbage := f.WriteAt(bytes.Repeat([]byte("rot"), 170), 5*8192)
	harness.Check(t, errors.Join(errZeros, errGarbage, f.Close()))
	if p := l.Fails(1, "block 3", "backup", "--source", s.DSN, "--copy", "direct"); !strings.Contains(p.Stderr(), "block 5") {
		t.Errorf("it passed over the garbage: %s", p)
	}
}

// An asynchronous commit may now take longer to reach the disk.
func TestCoverageFollowsARaisedWriterDelay(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "wal_writer_delay = 10ms")
	s.SQL("ALTER SYSTEM SET wal_writer_delay = '400ms'", "SELECT pg_reload_conf()")
	r, err := repo.Open(t.Context(), store.NewDir(l.Repo))
	harness.Check(t, err)
	stored := r.Formation("default").Node("main").System(l.Node("main").System)
	harness.Eventually(t, "coverage that allows for the delay", func() bool {
		system, err := catalog.LoadSystem(t.Context(), stored)
		harness.Check(t, err)
		mark, _ := system.Branches[0].Head.LastMark()
		return mark.Flushed.Sub(mark.Time) == 1200*time.Millisecond
	})
	if status := l.Status(); len(status.Earlier) > 0 {
		t.Errorf("the window is broken:\n%s", l.Must("status").Stdout())
	}
}

func TestWALDirectoryThatIsAMount(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	s.Enter(10)
	l.Backup(s)
	dir := l.Path("mount")
	harness.Check(t, os.MkdirAll(dir+"/pg_wal/lost+found", 0o700))
	mounted, err := os.Open(dir + "/pg_wal")
	harness.Check(t, err)
	defer mounted.Close()
	l.Recover("restore", "--pgdata", dir).Main().WantLedger(s.Ledger())
	if names, err := mounted.Readdirnames(0); err != nil || !strings.Contains(fmt.Sprint(names), "lost+found") || !strings.Contains(fmt.Sprint(names), ".history") {
		t.Errorf("the directory was replaced or emptied: it has %v (%v)", names, err)
	}
}

// The new cluster has the old one's files and carries on its positions, under
// another identifier.
func TestUpgradeStartsAnotherHistory(t *testing.T) {
	t.Parallel()
	if !harness.Full() {
		t.Skip("in the full run")
	}
	l, old, agent := protected(t, harness.OnDisk)
	then, atThen := old.Enter(10), old.Ledger()
	agent.Stop()
	upgraded := l.Server("main")
	old.Stop()
	upgraded.Stop()
	program := filepath.Join(old.Bin, "pg_upgrade")
	if _, err := os.Stat(program); err != nil {
		harness.SkipLoudly(t, "%s has no pg_upgrade", old.Bin)
	}
	cmd := harness.User.Command(t.Context(), program, "-b", old.Bin, "-d", old.Dir, "-D", upgraded.Dir, "-U", "postgres", "-p", fmt.Sprint(old.Port), "-P", fmt.Sprint(upgraded.Port))
	cmd.Dir = l.Mkdir("upgrade")
	if p := l.Launch(cmd); p.Wait() != 0 {
		t.Fatalf("%s", p)
	}
	upgraded.Start()
	l.Agent(upgraded).AwaitLog("the backup is stored")
	upgraded.Enter(3)
	l.Recover("fork").Main().WantLedger(upgraded.Ledger())
	l.Must("expire")
	l.At(then).Main().WantLedger(atThen)
}

// The old primary's slot kept the unshipped WAL, and the new primary has none.
func TestFailoverThatLeavesAGap(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	old := l.ServerWith("main", harness.Setup{InitDB: []string{"--wal-segsize=1"}, Settings: []string{"wal_keep_size = 256MB"}})
	old.CreateLedger()
	standby := old.Standby("wal_keep_size = 0")
	agent := l.Protect(old)[0]
	before, atBefore := old.Enter(1), old.Ledger()
	l.AwaitCovered(before)
	agent.Stop()
	old.SQL("SELECT pg_switch_wal()")
	unshipped := old.Enter(1)
	failOver(old, standby)
	branch := standby.SQL("SELECT pg_walfile_name(pg_current_wal_lsn())")
	harness.Eventually(t, "the new primary to remove the WAL", func() bool {
		standby.Enter(1)
		return standby.SQL("SELECT pg_switch_wal()", "CHECKPOINT",
			"SELECT count(*) FROM pg_ls_waldir() WHERE name ~ '^[0-9A-F]{24}$' AND substr(name, 9) <= '"+branch[8:]+"'") == "0"
	})

	agent = l.Agent(standby)
	agent.AwaitLog("recovery cannot cross this gap")
	agent.AwaitLog("the backup is stored")
	if status := l.AwaitCovered(standby.Enter(1)); len(status.Earlier) != 1 || !status.Earliest.After(unshipped) {
		t.Fatalf("%s", l.Must("status").Stdout())
	}
	l.Fails(1, "gap", "pitr", "--target-time", plan.Stamp(unshipped), "--dir", l.Path("copy"))
	l.At(before).Main().WantLedger(atBefore)
	l.Recover("fork").Main().WantLedger(standby.Ledger())
}

func TestARolesTimeoutsDoNotApply(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{Version: 18})
	s.SQL("ALTER ROLE postgres SET transaction_timeout = '1h'", "ALTER ROLE postgres SET statement_timeout = '1h'")
	db, err := must(pg.ParseSource(s.DSN)).Hosts()[0].SQL(t.Context(), "")
	harness.Check(t, err)
	defer db.Close()
	if row, err := db.Row(t.Context(), "SELECT current_setting('transaction_timeout') || current_setting('statement_timeout')"); err != nil || row[0] != "00" {
		t.Errorf("got %q, %v", row, err)
	}
}

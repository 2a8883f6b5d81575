package integration

import (
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/status"
)

func TestBackupOfACloneIsRefused(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Enter(100)
	clone := s.Clone()
	l.Protect(s)
	clone.Start()
	clone.SQL("UPDATE ledger SET body = 'the clone'")
	refused := func() {
		t.Helper()
		for _, method := range copyMethods {
			l.Fails(1, "is a clone of node main", "backup", "--source", clone.DSN, "--copy", method)
		}
	}
	refused()
	for range 8 { // the clone is ahead of the archive
		clone.SQL("SELECT pg_switch_wal()", "INSERT INTO ledger DEFAULT VALUES")
	}
	refused()
	for range 16 { // and behind it
		s.SQL("SELECT pg_switch_wal()", "INSERT INTO ledger DEFAULT VALUES")
	}
	l.AwaitCovered(s.Now())
	refused()
	if backups := l.Node("main").Backups; len(backups) != 1 {
		t.Errorf("the backups are %+v", backups)
	}
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

// A stream on a new timeline has no bytes in common with the archive to compare.
func TestAPromotedCloneDoesNotContinueTheArchive(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	clone := s.Clone()
	clone.Start()
	clone.Enter(1)
	clone.Stop()
	clone.Append("standby.signal")
	clone.Start()
	clone.Promote()
	l.AwaitCovered(s.Enter(50))
	agent.Stop()
	l.Fails(1, "a copy that went its own way", "agent", "--source", clone.DSN)
	l.Protect(s)
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

func TestWALPushTakesOnlyWhatContinuesTheArchive(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l, "archive_mode = on", "archive_command = false")
	l.Backup(s)
	clone := s.Clone()
	clone.Start()
	// fill writes whole segments, and returns all that wait to be archived.
	fill := func(s *harness.Server, rows int) (paths []string) {
		for range 3 {
			s.Enter(rows)
			s.SQL("SELECT pg_switch_wal()")
		}
		for name := range strings.FieldsSeq(s.SQL(`SELECT left(name, 24) FROM pg_ls_archive_statusdir() WHERE name ~ '^\w{24}.ready' ORDER BY 1`)) {
			paths = append(paths, filepath.Join(s.Dir, "pg_wal", name))
		}
		return paths
	}
	own, theirs := fill(s, 1), fill(clone, 2)
	last := len(own) - 1
	// From elsewhere, one segment is stored at a time.
	elsewhere := l.Mkdir("elsewhere")
	for _, path := range own[:last-1] {
		harness.Check(t, os.Link(path, filepath.Join(elsewhere, filepath.Base(path))))
		l.Must("wal-push", filepath.Join(elsewhere, filepath.Base(path)))
	}

	before := harness.Snapshot(t, l.Repo)
	l.Fails(1, "went its own way", "wal-push", theirs[last-2]) // which is stored
	l.Fails(1, "does not continue", "wal-push", theirs[last-1])
	if !maps.Equal(before, harness.Snapshot(t, l.Repo)) {
		t.Error("some of the clone's WAL was stored")
	}
	l.Must("wal-push", own[last-1])
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

// The log begins afresh in the very segment that the archive would have had next.
func TestResetWALIsNotCrossed(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l, "archive_mode = on", "archive_command = false")
	l.Backup(s)
	s.Enter(10)
	s.Stop()
	ready, _ := filepath.Glob(filepath.Join(s.Dir, "pg_wal", "archive_status", strings.Repeat("?", 24)+".ready"))
	segment := func(status string) string {
		return filepath.Join(s.Dir, "pg_wal", strings.TrimSuffix(filepath.Base(status), ".ready"))
	}
	l.Must("wal-push", segment(ready[0]))
	all, _ := filepath.Glob(filepath.Join(s.Dir, "pg_wal", strings.Repeat("?", 24)))
	l.Must("wal-push", all[slices.Index(all, segment(ready[len(ready)-1]))+1]) // which has the shutdown checkpoint
	s.Tool("pg_resetwal", s.Dir)
	s.Start()
	s.Enter(1)
	agent := l.Agent(s)
	agent.AwaitLog("recovery cannot cross")
	agent.AwaitLog("the backup is stored")
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

// The first release listed a clone's backup. Here one is put in by copying it from
// the clone's own repository.
func TestAClonesBackupFromBeforeIsGivenUp(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Enter(100)
	clone := s.Clone()
	l.Protect(s)
	clone.Start()
	clone.SQL("UPDATE ledger SET body = 'the clone'", "SELECT pg_switch_wal()", "CREATE TABLE more ()")
	theirs := l.Path("theirs")
	foreign := l.With("TIDEMARK_REPO=" + theirs).Backup(clone)
	for range 4 {
		s.SQL("SELECT pg_switch_wal()", "INSERT INTO ledger DEFAULT VALUES")
	}
	l.AwaitCovered(s.Now())
	system := filepath.Join("formations", "default", "nodes", "main", l.Node("main").System.String())
	for _, part := range []string{"data", "backups"} {
		harness.Check(t, exec.Command("cp", "-a", filepath.Join(theirs, system, part, string(foreign.ID)), filepath.Join(l.Repo, system, part)).Run())
	}

	c := l.Recover("fork")
	c.Main().WantLedger(s.Ledger())
	if given := c.Plan.GivenUp; len(given) != 1 || given[0].Backup != foreign.ID || !strings.Contains(given[0].Reason, "a clone") {
		t.Errorf("%s", c.Process)
	}
}

// A standby's control file moves on with each checkpoint that it replays, and is no
// sign of a clone for that.
func TestAStandbysBackupAfterAReplayedCheckpoint(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	standby := s.Standby()
	l.Protect(s)
	s.SQL("CHECKPOINT")
	s.Enter(1)
	awaitLedger(standby, s)
	backup := l.Start("backup", "--source", standby.DSN, "--max-rate", "4MB", "--json")
	standby.Await("SELECT phase FROM pg_stat_progress_basebackup", "streaming database files")
	s.Enter(1)
	s.SQL("CHECKPOINT")
	s.Enter(1)
	wantSuccess(l, backup)
	l.Recover("fork", "--to", "now", "--backup", string(harness.Decode[status.Backup](backup).ID)).Main().WantLedger(s.Ledger())
}

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// slowDisk restarts a server with testdata/stall.c. The returned function runs a
// statement until one of its writes stands still, and returns how to let it finish.
func slowDisk(l *harness.Lab, s *harness.Server) (stall func(statement string) (finish func())) {
	l.Helper()
	if _, err := exec.LookPath("cc"); err != nil {
		harness.SkipLoudly(l, "stalled writes need a C compiler")
	}
	dir := l.Mkdir("stall")
	library := filepath.Join(harness.Programs(), filepath.Base(l.Dir)+".so")
	if out, err := exec.Command("cc", "-shared", "-fPIC", "-o", library, "testdata/stall.c", "-ldl").CombinedOutput(); err != nil {
		l.Fatalf("%v: %s", err, out)
	}
	armed, gate := filepath.Join(dir, "armed"), filepath.Join(dir, "gate")
	harness.Check(l, syscall.Mkfifo(gate, 0o644))
	s.Env = []string{"LD_PRELOAD=" + library, "STALL_DIR=" + dir}
	s.Restart()

	return func(statement string) func() {
		l.Helper()
		s.SQL("CHECKPOINT") // so that nothing else has a file to make longer
		harness.Check(l, os.WriteFile(armed, nil, 0o644))
		ended := make(chan error, 1)
		go func() {
			_, err := s.Try(statement)
			ended <- err
		}()
		harness.Eventually(l, statement+" to stall", func() bool {
			_, err := os.Stat(armed)
			return err != nil
		})
		return func() {
			l.Helper()
			harness.Check(l, os.WriteFile(gate, nil, 0))
			harness.Check(l, <-ended)
		}
	}
}

// wantSoundCopy recovers the present from one backup, and compares the ledger and its indexes.
func wantSoundCopy(l *harness.Lab, s *harness.Server, b status.Backup) {
	l.Helper()
	c := l.Recover("fork", "--to", "now", "--backup", string(b.ID))
	c.Main().WantLedger(s.Ledger())
	c.Main().SQL("CREATE EXTENSION amcheck", "SELECT bt_index_check(indexrelid, true) FROM pg_index WHERE indrelid = 'ledger'::regclass")
	c.Main().Stop()
	if s.SQL("SHOW data_checksums") == "on" {
		c.Main().Tool("pg_checksums", "--check", "-D", c.Main().Dir)
	}
	c.Remove()
}

func TestPagesThatWereLoggedAndNotWritten(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums", "--wal-segsize=1"}, Settings: []string{"wal_compression = on"}})
	s.CreateLedger()
	testStalledWrites(l, s)
}

func testStalledWrites(l *harness.Lab, s *harness.Server) {
	s.SQL("ALTER SYSTEM SET autovacuum = off", fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")))
	s.Enter(2500)
	stall := slowDisk(l, s)
	l.Protect(s)
	statements := []string{
		"VACUUM FULL ledger",
		"CREATE INDEX CONCURRENTLY ON ledger (body, id)", // which is built without a transaction's number
		"ALTER TABLE ledger SET TABLESPACE space",
		"CREATE INDEX ON ledger (body, id)",
	}
	for i, statement := range statements[:harness.Pick(3, 4)] {
		finish := stall(statement)
		backups := []status.Backup{l.Backup(s, "--copy", copyMethods[i%2])}
		if i == 0 { // the stall outlasts a whole backup
			s.SQL("SELECT pg_switch_wal()")
			backups = append(backups, l.Backup(s, "--copy", "direct"))
		}
		finish()
		for _, b := range backups {
			wantSoundCopy(l, s, b)
		}
	}
}

// The page's image is older than the archive, so the backup can only wait.
func TestAFirstBackupWaitsForAStalledWrite(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Enter(2500)
	finish := slowDisk(l, s)("VACUUM FULL ledger")
	s.SQL("SELECT pg_switch_wal()", "CHECKPOINT")
	backup := l.Start("backup", "--source", s.DSN, "--json")
	backup.AwaitLog("whose write has stalled")
	finish()
	if backup.Wait() != 0 || strings.Contains(backup.Stderr(), "lacks a page") {
		t.Fatalf("%s", backup)
	}
	l.Protect(s)
	wantSoundCopy(l, s, harness.Decode[status.Backup](backup))
}

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func TestBackupWithoutATablespacesDiskIsRefused(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	disk, away := l.Mkdir("disk"), l.Path("away")
	s.SQL(fmt.Sprintf("CREATE TABLESPACE cold LOCATION '%s'", disk), "ALTER TABLE ledger SET TABLESPACE cold", "CREATE ROLE bare LOGIN REPLICATION", "REVOKE CONNECT ON DATABASE postgres FROM PUBLIC")
	s.Enter(100)
	file := s.SQL("CHECKPOINT", "SELECT pg_relation_filepath('ledger')")
	l.Protect(s)
	harness.Check(t, os.Rename(disk, away))
	harness.Check(t, harness.User.Mkdir(disk))
	for _, method := range copyMethods {
		l.Fails(1, `tablespace "cold", at `+disk, "backup", "--source", s.DSN, "--copy", method)
	}
	l.Fails(1, "the tablespace at "+disk, "backup", "--source", strings.Replace(s.DSN, "postgres@", "bare@", 1))

	// Crash recovery makes the directories again on a bare mount point.
	harness.Check(t, harness.User.Mkdir(filepath.Join(disk, strings.Split(file, "/")[2])))
	for _, method := range copyMethods {
		l.Fails(1, `public.ledger in database "postgres"`, "backup", "--source", s.DSN, "--copy", method)
	}
	harness.Check(t, os.RemoveAll(disk))
	harness.Check(t, os.Rename(away, disk))

	// The disk goes while its files are being read.
	p := duringBackup(l, s, func() { harness.Check(t, os.Rename(disk, away)) })
	if p.Status != 1 || !strings.Contains(p.Stderr(), "lacks the files") {
		t.Errorf("%s", p)
	}
	harness.Check(t, os.Rename(away, disk))
	if p := l.Must("backup", "--source", strings.Replace(s.DSN, "postgres@", "bare@", 1)); !strings.Contains(p.Stderr(), "is not shown to have every table") {
		t.Errorf("%s", p)
	}
	l.Backup(s)
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

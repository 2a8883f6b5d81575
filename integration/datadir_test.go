package integration

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file tests data directories that have more in them than initdb put there.

func TestLinksInTheDataDirectory(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s, outside := proofServer(l), l.Mkdir("outside")
	s.Enter(1000)
	s.SQL("CREATE ROLE bare LOGIN REPLICATION")
	database, table := "base/"+s.SQL("SELECT oid FROM pg_database"), s.SQL("SELECT pg_relation_filepath('ledger')")
	s.Stop()
	link := func(name, target string) { harness.Check(t, os.Symlink(target, filepath.Join(s.Dir, name))) }
	harness.Check(t, harness.User.Mkdir(outside+"/conf.d"))
	harness.Check(t, harness.User.WriteFile(outside+"/conf.d/a.conf", []byte("lock_timeout = 7min\n")))
	harness.Check(t, harness.User.WriteFile(outside+"/key", []byte("-----BEGIN PRIVATE KEY-----\n")))
	link("conf.d", outside+"/conf.d")
	link("my.key", outside+"/key")
	link("nowhere", outside+"/nothing")
	link("up", "..")
	s.Restart("include_dir 'conf.d'")

	// The server sends no link, and this role sees only the values in force.
	l.Backup(s, "--source", strings.Replace(s.DSN, "postgres@", "bare@", 1))
	c := l.Recover("fork", "--to", "latest")
	c.Main().Want("SHOW lock_timeout", "7min")
	wantDifference(l, c, restore.FileMissing, "conf.d")

	s.Stop()
	for _, name := range []string{table, database, "pg_xact", "pg_stat"} {
		target := filepath.Join(outside, strings.ReplaceAll(name, "/", "-"))
		harness.Check(t, os.Rename(filepath.Join(s.Dir, name), target))
		link(name, target)
	}
	s.Start()
	l.Backup(s)
	c = l.Recover("fork", "--to", "latest")
	c.Main().WantLedger(s.Ledger())
	c.Main().Want("SELECT sourcefile LIKE '%/conf.d/a.conf' FROM pg_settings WHERE name = 'lock_timeout'", "t")
	if d := wantDifference(l, c, restore.FileMissing, "up"); !slices.Equal(d.Names, []string{"my.key", "nowhere", "up"}) {
		t.Errorf("the backup lacks %v", d.Names)
	}
}

func TestAnUnreadableFileStopsNoBackupThatCanLeaveItOut(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	l = l.With("TIDEMARK_SOURCE=" + s.DSN)
	harness.Check(t, os.WriteFile(s.Dir+"/postgresql.conf.bak", []byte("x"), 0))
	l.Fails(1, "move that out of the data directory", "backup", "--copy", "protocol")
	if f := finding(l, "data directory"); !strings.Contains(f.Message, "postgresql.conf.bak") {
		t.Errorf("doctor says %+v", f)
	}
	l.Must("backup")
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

func TestGroupAccessComesBack(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--allow-group-access"}})
	harness.Check(t, harness.User.WriteFile(s.Dir+"/server.key", []byte("secret")))
	l.Backup(s)
	copied := l.Recover("fork", "--to", "latest").Main()
	for name, want := range map[string]os.FileMode{".": 0o750, "base/1": 0o750, "base/1/1259": 0o640, "postgresql.auto.conf": 0o640, "server.key": 0o600} {
		if info, err := os.Stat(filepath.Join(copied.Dir, name)); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", name, info.Mode(), err)
		}
	}
}

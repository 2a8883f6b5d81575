package integration

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// copyMethods are the two ways in which a backup reads a server.
var copyMethods = []string{"protocol", "direct"}

// duringBackup takes a backup that stands still, begun and with nothing copied,
// for as long as act takes. It returns when the backup has ended.
func duringBackup(l *harness.Lab, s *harness.Server, act func()) *harness.Process {
	l.Helper()
	resume := pauseCheckpointer(l, s)
	backup := l.Start("backup", "--source", s.DSN, "--copy", "direct")
	const session = "FROM pg_stat_activity WHERE query LIKE 'SELECT pg\\_%backup%'"
	s.Await("SELECT wait_event LIKE 'Checkpoint%' "+session, "t")
	backup.Signal(syscall.SIGSTOP)
	resume()
	s.Await("SELECT state "+session, "idle")
	act()
	backup.Signal(syscall.SIGCONT)
	backup.Wait()
	return backup
}

// pauseCheckpointer holds up whatever waits for a checkpoint.
func pauseCheckpointer(l *harness.Lab, s *harness.Server) (resume func()) {
	l.Helper()
	pid := int(s.Int("SELECT pid FROM pg_stat_activity WHERE backend_type = 'checkpointer'"))
	harness.Check(l, syscall.Kill(pid, syscall.SIGSTOP))
	return func() { harness.Check(l, syscall.Kill(pid, syscall.SIGCONT)) }
}

func TestFilesOfEverySize(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	for _, method := range copyMethods {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk).With("TIDEMARK_COPY=" + method)
			s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}})
			files := map[string][]byte{}
			for _, size := range []int{0, 1, 8191, 8192, 8193, 512<<10 - 1, 512 << 10, 512<<10 + 1, 1 << 20, 25 << 20} {
				name := fmt.Sprintf("odd \xff%%'%d", size)
				files[name] = make([]byte, size)
				_, _ = rand.Read(files[name])
				harness.Check(t, harness.User.WriteFile(filepath.Join(s.Dir, name), files[name]))
			}
			// A table over 1 GiB has several files.
			s.SQL(fmt.Sprintf("CREATE TABLE large WITH (fillfactor = 10) AS SELECT n, repeat('x', 700) FROM generate_series(1, %d) n", harness.Pick(1000, 135_000)),
				"CREATE INDEX ON large (n)", "CREATE UNLOGGED TABLE volatile AS SELECT 1",
				"CREATE TABLE shrinks AS SELECT generate_series(1, 200000) n", "CREATE TABLE vanishes AS TABLE shrinks")
			s.CreateLedger()

			s.Write()
			backup := l.Start("backup", "--source", s.DSN, "--max-rate", harness.Pick("24MB", "200MB"))
			harness.Eventually(t, "the backup to start", func() bool { return len(l.Keys("/holds/")) > 0 || backup.Ended() })
			for n := 0; !backup.Ended(); n++ {
				s.SQL(fmt.Sprintf("DELETE FROM shrinks WHERE n > %d", 200000-5000*n), "VACUUM shrinks",
					"DROP TABLE vanishes", "CREATE TABLE vanishes AS SELECT generate_series(1, 20000)")
			}
			if backup.Wait() != 0 {
				t.Fatalf("%s", backup)
			}

			c := l.At(*l.Status().Earliest)
			restored := c.Main()
			restored.WantLedger(s.LedgerAt(c.TargetTime))
			restored.Want("SELECT count(*), sum(n) FROM large", s.SQL("SELECT count(*), sum(n) FROM large"))
			restored.Want("SELECT count(*) FROM volatile", "0")
			for name, want := range files {
				if got, err := os.ReadFile(filepath.Join(restored.Dir, name)); err != nil || !bytes.Equal(got, want) {
					t.Errorf("%q came back with %d bytes (%v)", name, len(got), err)
				}
			}
			restored.Tool("pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check", restored.DSN)
			restored.Stop()
			restored.Tool("pg_checksums", "--check", "-D", restored.Dir)
		})
	}
}

func TestLaterBackupsStoreWhatChanged(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main", "autovacuum = off")
	s.CreateLedger()
	s.SQL("INSERT INTO ledger SELECT n, md5(n::text) || sha512(n::text::bytea) FROM generate_series(1001, 100000) n", "VACUUM FREEZE")
	full := l.Backup(s)

	s.SQL("UPDATE ledger SET body = 'changed' WHERE id % 5000 = 0")
	changed := l.Backup(s, "--compression", "zstd")
	if changed.Stored > full.Stored/20 {
		t.Errorf("after twenty updates it stored %d bytes, and the whole was %d", changed.Stored, full.Stored)
	}
	// The first backup's record goes, and the pages that the second shares stay.
	harness.Eventually(t, "the first backup to expire", func() bool {
		l.Must("expire", "--retention", "1s")
		return len(l.Node("main").Backups) == 1
	})
	l.Must("verify", "--deep")
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())

	if again := l.Backup(s, "--full"); again.Stored < full.Stored*9/10 {
		t.Errorf("--full stored %d bytes, and the first stored %d", again.Stored, full.Stored)
	}
	s.Await("SELECT count(*) FROM pg_replication_slots", "0") // a temporary slot goes when its sender has exited
}

func TestBackupIsNotListedUntilAllOfItIsStored(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main", "autovacuum = off") // which would change every page between the backups
	s.SQL("CREATE TABLE noise AS SELECT sha512(n::text::bytea) || sha512(md5(n::text)::bytea) FROM generate_series(1, 400000) n")
	writer, proxy := l.Proxied()
	refuse := func(part string) {
		proxy.Set(func(r *http.Request) harness.Fault {
			if r.Method == http.MethodPut && strings.Contains(r.URL.Path, part) {
				return harness.Deny
			}
			return harness.Pass
		})
	}
	unlisted := func() {
		t.Helper()
		if n := l.Node("main"); len(n.Backups) > 0 || n.Latest != nil {
			t.Fatalf("it is listed: %+v", n)
		}
	}

	refuse("/manifest")
	writer.Fails(1, "access denied", "backup", "--source", s.DSN)
	unlisted()
	first := len(l.Keys("/data/"))

	// The WAL is held up until everything else is stored.
	var held atomic.Bool
	held.Store(true)
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/wal/") && held.Load() {
			return harness.Fail503
		}
		return harness.Pass
	})
	backup := writer.Start("backup", "--source", s.DSN, "--json")
	harness.Eventually(t, "the manifest", func() bool { return len(l.Keys("/manifest")) > 0 })
	unlisted()
	held.Store(false)
	if backup.Wait() != 0 {
		t.Fatalf("%s", backup)
	}
	if b := harness.Decode[status.Backup](backup); first < 4 || b.Stored > 30<<20 {
		t.Errorf("it stored %d bytes, though the failed backup had left %d objects to build on", b.Stored, first)
	}
	l.Must("expire")
	l.Recover("fork", "--to", "latest").Main().Want("SELECT count(*) FROM noise", "400000")
}

func TestCorruptPageIsReportedAndPassedOver(t *testing.T) {
	t.Parallel()
	for _, method := range copyMethods {
		t.Run(method, func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk).With("TIDEMARK_COPY=" + method)
			s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{"autovacuum = off"}})
			s.CreateLedger()
			s.Enter(1000)
			want, file := s.Ledger(), s.SQL("CHECKPOINT", "SELECT pg_relation_filepath('ledger')")
			l.Protect(s)

			f, err := os.OpenFile(filepath.Join(s.Dir, file), os.O_WRONLY, 0)
			harness.Check(t, err)
			_, err = f.WriteAt([]byte("rot"), 3*8192+5000)
			harness.Check(t, errors.Join(err, f.Close()))
			if p := l.Fails(1, "block 3", "backup", "--source", s.DSN); !strings.Contains(p.Stderr(), file) {
				t.Errorf("it does not name %s: %s", file, p)
			}
			if out := l.Must("status").Stdout(); !strings.Contains(out, "corrupt") {
				t.Errorf("status is silent:\n%s", out)
			}
			l.Recover("fork", "--to", "now").Main().WantLedger(want)
		})
	}
}

// The backup is held at its first pack while a commit goes all the way through.
func TestBackupDoesNotDelayWAL(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	writer, proxy := l.Proxied()
	l.AwaitLive("main", writer.Agent(s, "--backup-schedule", "@every 3s", "--store-timeout", "10m"))
	var stalled atomic.Bool
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/data/") {
			stalled.Store(true)
			return harness.Stall
		}
		return harness.Pass
	})
	harness.Eventually(t, "a scheduled backup", stalled.Load)
	target := s.Enter(10)
	l.AwaitCovered(target)
	l.At(target).Main().WantLedger(s.Ledger())
}

func TestAgentKeepsItsScheduleAndItsWindow(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnDisk)
	kept := l.Backup(s, "--keep", "1h")
	atKept := s.Ledger()
	agent.Stop()

	// A restart takes no backup that is not due.
	agent = l.Agent(s)
	l.AwaitLive("main", agent)
	if agent.Stop(); len(l.Node("main").Backups) != 2 {
		t.Fatalf("backups: %+v", l.Node("main").Backups)
	}

	// This schedule's only moment in the year passed while no agent ran.
	missed := time.Now().UTC().Truncate(time.Second)
	agent = l.Agent(s, "--backup-schedule", missed.Format("5 4 15 2 1 *"))
	agent.AwaitLog("the backup is stored")
	agent.Stop()

	s.Write()
	before := harness.Snapshot(t, l.Objects)
	if out := l.Must("expire", "--retention", "1s", "--dry-run").Stdout(); !strings.Contains(out, "would delete") || !maps.Equal(before, harness.Snapshot(t, l.Objects)) {
		t.Fatalf("the dry run changed something, or does not say that it is one:\n%s", out)
	}
	agent = l.Agent(s, "--backup-schedule", "@every 3s", "--retention", "4s")
	harness.Eventually(t, "old backups to expire", func() bool {
		earliest := l.Status().Earliest
		return earliest != nil && earliest.After(missed.Add(5*time.Second))
	})
	agent.Stop()
	window := l.Status()
	if window.Latest.Sub(*window.Earliest) < 3*time.Second {
		t.Errorf("the window is only %s to %s", window.Earliest, window.Latest)
	}
	l.Must("verify", "--deep")
	l.At(*window.Earliest).Main().WantLedger(s.LedgerAt(*window.Earliest))
	l.At(kept.Finished).Main().WantLedger(atKept)
}

// The server's own backup is the reference for what to leave out.
func TestBothMethodsCopyTheSameFiles(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "autovacuum = off")
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")), "CREATE TABLE placed TABLESPACE space AS SELECT 1",
		"CREATE UNLOGGED TABLE volatile AS SELECT 1", "SELECT pg_create_physical_replication_slot('other', true)")
	session, err := s.Connect(t.Context())
	harness.Check(t, err)
	defer session.Close(t.Context()) //nolint:errcheck // the server is about to go
	_, err = session.Exec(t.Context(), "CREATE TEMP TABLE scratch AS SELECT 1").ReadAll()
	harness.Check(t, errors.Join(err, harness.User.Mkdir(s.Dir+"/base/pgsql_tmp")))

	var listings [][]repo.Path
	for _, method := range copyMethods {
		b := l.Backup(s, "--copy", method)
		r, err := repo.Open(t.Context(), store.NewDir(l.Repo))
		harness.Check(t, err)
		manifest, err := r.Formation("default").Node("main").System(l.Node("main").System).ReadManifest(t.Context(), b.ID)
		harness.Check(t, err)
		var paths []repo.Path
		for f, err := range manifest.Files() {
			if harness.Check(t, err); !strings.HasPrefix(string(f.Path), "pg_wal/") {
				paths = append(paths, f.Path)
			}
		}
		listings = append(listings, paths)
	}
	for i, method := range copyMethods {
		extra := slices.DeleteFunc(slices.Clone(listings[i]), func(p repo.Path) bool { return slices.Contains(listings[1-i], p) })
		if len(extra) > 0 || len(listings[i]) < 500 {
			t.Errorf("of %d entries, only the %s method has %q", len(listings[i]), method, extra)
		}
	}
}

func TestBackupsThatCouldNotBeRestoredAreRefused(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk)
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")), "CREATE DATABASE mover")
	backup := duringBackup(l, s, func() { s.SQL("ALTER DATABASE mover SET TABLESPACE space") })
	if backup.Status != 1 || !strings.Contains(backup.Stderr(), "was moved") {
		t.Errorf("%s", backup)
	}

	s.Stop()
	elsewhere := l.Path("xact")
	harness.Check(t, errors.Join(os.Rename(s.Dir+"/pg_xact", elsewhere), os.Symlink(elsewhere, s.Dir+"/pg_xact")))
	s.Start()
	l.Fails(1, "pg_xact is a link", "backup", "--source", s.DSN, "--copy", "protocol")
	if backups := l.Node("main").Backups; len(backups) != 1 {
		t.Errorf("backups: %+v", backups)
	}
}

package integration

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// openSFTP returns the store at a URL, without retries.
func openSFTP(tb testing.TB, url string) store.Store {
	tb.Helper()
	location, err := store.Locate(url, store.Defaults{})
	harness.Check(tb, err)
	s, err := location.Open(tb.Context(), slog.New(slog.DiscardHandler))
	harness.Check(tb, err)
	return s
}

func TestSFTPContract(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	server := harness.StartSSH(l)
	storetest.Conformance(t, func(t *testing.T) store.Store { return openSFTP(t, server.Repo(l.Path("a")+"/new/place")) })
}

func TestSFTPMainJob(t *testing.T) {
	t.Parallel()
	local := harness.New(t, harness.OnDisk)
	// With PGHOST, the `doctor` that has no --source looks for a server in the lab alone.
	mainJob(harness.StartSSH(local).Lab().With("PGHOST="+local.Dir), true)
	// On the server it is a plain directory.
	local.Must("verify", "--deep")
}

func TestSFTPAsAMirror(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	server := harness.StartSSH(l)
	mirror := server.Repo(l.Path("mirror"))
	s := proofServer(l)
	agent := l.Agent(s, "--mirror", mirror)
	l.AwaitLive("main", agent)
	alone := l.With("TIDEMARK_REPO=" + mirror)
	alone.AwaitCovered(s.Enter(100))

	// Shipping goes on while the mirror is down, and the mirror then catches up.
	server.Kill()
	last := s.Enter(5000)
	l.AwaitCovered(last)
	server.Start()
	alone.AwaitCovered(last)
	agent.Stop()

	harness.Check(t, os.RemoveAll(l.Repo))
	l.Recover("restore", "--mirror", mirror).Main().WantLedger(s.Ledger())
	l.Must("verify", "--repair", "--mirror", mirror)
	l.Must("verify", "--deep")
}

// A repository that was written as a directory serves forks through SFTP.
func TestSFTPForks(t *testing.T) {
	t.Parallel()
	local := harness.New(t, harness.OnDisk)
	s := proofServer(local)
	s.Enter(20000)
	local.Protect(s)

	t.Run("read-only", func(t *testing.T) {
		l := harness.StartSSH(local.In(t), "Subsystem sftp internal-sftp -R").Lab()
		s.Enter(100)
		l.Recover("fork", "--to", "now").Main().WantLedger(s.Ledger())
		l.Must("verify", "--deep")
		l.Fails(1, "read-only", "backup", "--source", s.DSN)
	})
	t.Run("instant", func(t *testing.T) {
		l := harness.StartSSH(local.In(t)).Lab()
		needFUSE(l)
		s.Enter(100)
		l.Recover("fork", "--instant", "--name", "quick").Main().WantLedger(s.Ledger())
		l.Must("forks", "delete", "quick", "--yes")
		wantNoTrace(l)
	})
	t.Run("printed commands", func(t *testing.T) {
		l := harness.StartSSH(local.In(t)).Lab()
		s.SQL("CREATE TABLE doomed AS SELECT 1 AS n")
		s.SQL("DROP TABLE doomed")
		l.AwaitCovered(s.Now())
		if out := l.Must("drops").Stdout(); !strings.Contains(out, "--repo '"+l.Repo+"'") || strings.Contains(out, "--repo sftp") {
			t.Errorf("the commands do not have the URL %s: %s", l.Repo, out)
		}
	})
}

func TestSFTPServerKilledInMidTransfer(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	server := harness.StartSSH(l)
	direct := openSFTP(t, server.Repo(l.Repo))
	data := storetest.Noise(96 << 20)
	done := make(chan error)
	put := func(s store.Store) {
		_, err := s.Put(t.Context(), "big", data, store.Condition{Absent: true})
		done <- err
	}
	go put(direct)
	for !sftpIsReceiving(l.Repo) {
		select {
		case err := <-done:
			t.Fatalf("the upload ended before it was seen: %v", err)
		case <-time.After(time.Millisecond):
		}
	}
	server.Kill()
	if err := <-done; !store.IsTransient(err) || l.Keys("big") != nil {
		t.Fatalf("the upload gave %v, and left %q", err, l.Keys("big"))
	}
	if _, _, err := direct.Get(t.Context(), "big", 1); !store.IsTransient(err) || errors.Is(err, store.ErrNotFound) {
		t.Errorf("with the server down, a read gives %v", err)
	}
	if objects, err := direct.List(t.Context(), ""); !store.IsTransient(err) {
		t.Errorf("with the server down, a listing gives %v, %v", objects, err)
	}

	go put(&store.Retry{Store: direct, Timeout: time.Minute, Patience: time.Minute, Log: slog.New(slog.DiscardHandler)})
	server.Start()
	harness.Check(t, <-done)
	if stored, err := os.ReadFile(l.Repo + "/big"); err != nil || !bytes.Equal(stored, data) || sftpIsReceiving(l.Repo) {
		t.Errorf("the object has %d bytes (%v), or the first upload's file is left", len(stored), err)
	}
}

// sftpIsReceiving reports whether a repository has a temporary file with something in it.
func sftpIsReceiving(dir string) bool {
	files, _ := filepath.Glob(filepath.Join(dir, store.TempDir, "*"))
	for _, file := range files {
		if info, err := os.Stat(file); err == nil && info.Size() > 0 {
			return true
		}
	}
	return false
}

func TestSFTPAgentOutlivesItsConnections(t *testing.T) {
	t.Parallel()
	server := harness.StartSSH(harness.New(t, harness.OnDisk))
	l := server.Lab()
	s := proofServer(l)
	agent := l.Agent(s, "--store-timeout", "1s")
	l.AwaitLive("main", agent)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		s.Enter(5000)
		server.SignalSessions(signal)
		l.AwaitCovered(s.Enter(5000))
	}
	l.Recover("fork").Main().WantLedger(s.Ledger())
	l.Must("verify", "--deep")
}

func TestSFTPFullDisk(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	disk, leave := fullDisk(l)
	s := openSFTP(t, harness.StartSSH(l).Repo(disk+"/repo"))
	put := func(ctx context.Context) error {
		_, err := s.Put(ctx, "a/key", storetest.Noise(4<<20), store.Condition{Absent: true})
		return err
	}
	leave(2 << 20)
	if err := put(t.Context()); err == nil || !strings.Contains(err.Error(), "disk is full") || store.IsTransient(err) || sftpIsReceiving(disk+"/repo") {
		t.Errorf("the write gave %v, or left its file", err)
	}
	leave(8 << 20)
	harness.Check(t, put(t.Context()))
}

package integration

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

const fullDiskWords = "no space left on device"

// fullDisk mounts a small file system in the lab, and returns a function that
// leaves only so many bytes of it free.
func fullDisk(l *harness.Lab) (dir string, leave func(free int64)) {
	l.Helper()
	dir = l.Mkdir("disk")
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=64m,mode=0777"); err != nil {
		harness.SkipLoudly(l, "a full disk needs the right to mount a tmpfs: %v", err)
	}
	l.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
	return dir, ballasted(l, dir)
}

// ballasted returns a function that leaves only so many bytes of a file system free.
func ballasted(l *harness.Lab, dir string) (leave func(free int64)) {
	ballast := filepath.Join(dir, "ballast")
	return func(free int64) {
		l.Helper()
		var stat syscall.Statfs_t
		harness.Check(l, os.RemoveAll(ballast))
		harness.Check(l, syscall.Statfs(dir, &stat))
		// Another writer may take some of the room first.
		if err := os.WriteFile(ballast, make([]byte, max(0, int64(stat.Bavail)*stat.Bsize-free)), 0o600); !errors.Is(err, syscall.ENOSPC) {
			harness.Check(l, err)
		}
	}
}

func TestFullDiskInTheTarget(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	disk, leave := fullDisk(l)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	l.AwaitCovered(s.Enter(40000)) // 14 MB that only replay brings
	agent.Stop()

	dir := filepath.Join(disk, "copy")
	for phase, free := range map[string]int64{"download": 2 << 20, "replay": 18 << 20} {
		leave(free)
		p := l.Run("fork", "--to", "latest", "--dir", dir)
		if said := strings.ToLower(p.Stderr()); p.Status != 1 || !strings.Contains(said, "space") {
			t.Errorf("the disk fills in the %s, but %s", phase, p)
		}
		if _, err := os.Stat(filepath.Join(dir, "main", "base")); err == nil {
			t.Errorf("it left its files on the full disk: %s", p)
		}
	}
	leave(64 << 20)
	c := l.Recover("fork", "--to", "latest", "--dir", dir)
	c.Main().WantLedger(s.Ledger())
	c.Remove()
}

func TestFullDiskInTheDirectoryStore(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	disk, leave := fullDisk(l)
	l = l.With("TIDEMARK_REPO="+filepath.Join(disk, "repo"), "TIDEMARK_STORE_PATIENCE=100ms")
	s := proofServer(l)
	s.Enter(100)
	agent := l.Protect(s)[0]

	leave(256 << 10)
	l.Fails(1, fullDiskWords, "backup", "--source", s.DSN, "--full")
	leave(0)
	written := s.Enter(5000)
	s.SQL("SELECT pg_switch_wal()", "CHECKPOINT")
	agent.AwaitLog(fullDiskWords)
	if windows := proofEnds(l, s); len(windows) != 1 || windows.Contains(written) {
		t.Fatalf("the window is %v, though the WAL of %s found no room", windows, written)
	}

	leave(64 << 20)
	if s := l.AwaitCovered(written); len(s.Earlier) > 0 || len(s.Nodes[0].Backups) != 1 {
		t.Fatalf("%s", l.Run("status"))
	}
	proofRecover(l, s, written)
	l.Must("verify", "--deep")
}

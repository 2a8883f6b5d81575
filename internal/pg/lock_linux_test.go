package pg

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func writeLock(t testing.TB, dir, text string, modified time.Time) {
	t.Helper()
	path := filepath.Join(dir, lockName)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Chtimes(path, modified, modified); err != nil {
		t.Fatal(err)
	}
}

func TestALockIsRespectedUnlessProvedStale(t *testing.T) {
	dir, now := t.TempDir(), time.Now()
	memory, err := unix.SysvShmGet(unix.IPC_PRIVATE, 64, unix.IPC_CREAT|0o600)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = unix.SysvShmCtl(memory, unix.IPC_RMID, nil) })
	lock := func(pid int, started time.Time, sockets string, key int) string {
		return fmt.Sprintf("%d\n%s\n%d\n5432\n%s\n*\n%9d %9d\nready   \n", pid, dir, started.Unix(), sockets, key, memory)
	}
	want := func(stale bool, what, text string, modified time.Time) {
		t.Helper()
		writeLock(t, dir, text, modified)
		if err := CheckStopped(dir); (err == nil) != stale {
			t.Errorf("%s: got %v", what, err)
		}
		if pid, _ := Postmaster(dir); pid != 0 {
			t.Errorf("%s: process %d would be signalled", what, pid)
		}
	}
	const gone, otherKey = 1<<22 + 1, 7
	t.Chdir(dir)

	want(false, "process 1 of another container", lock(1, now, "/run", otherKey), now)
	want(false, "a number that is free here", lock(gone, now, "/run", otherKey), now)
	want(false, "a number of another program, in the same directory", lock(os.Getpid(), now, "/run", otherKey), now)
	want(false, "a server that is starting", "", now)
	want(true, "a start that came to nothing", "17\n", now.Add(-time.Hour))
	want(true, "abandoned memory", lock(gone, now, "/run", 0), now)
	want(false, "the memory of an earlier server", lock(gone, now.Add(time.Hour), "/run", 0), now)
	attached, err := unix.SysvShmAttach(memory, 0, 0)
	if err != nil {
		t.Fatal(err)
	}
	want(false, "memory in use", lock(gone, now, "/run", 0), now)
	_ = unix.SysvShmDetach(attached)

	want(onLocalDisk(dir), "a lock from before the boot", lock(gone, now, "/run", otherKey), bootTime().Add(-time.Hour))
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: ".s.PGSQL.5432"})
	if err != nil {
		t.Fatal(err)
	}
	want(false, "a socket that answers", lock(gone, now, dir, otherKey), now)
	listener.SetUnlinkOnClose(false)
	_ = listener.Close()
	want(onLocalDisk(dir) && len(dir) <= MaxSocketDir, "a dead socket", lock(gone, now, dir, otherKey), now)
}

func FuzzLockFile(f *testing.F) {
	f.Add("12\n/data\n1700000000\n5432\n/run\n*\n  5432001    32768\nready   \n")
	f.Add("-1\n")
	f.Fuzz(func(t *testing.T, text string) {
		dir := t.TempDir()
		writeLock(t, dir, text, time.Now())
		_ = CheckStopped(dir)
		if pid, _ := Postmaster(dir); pid != 0 {
			t.Errorf("process %d would be signalled", pid)
		}
	})
}

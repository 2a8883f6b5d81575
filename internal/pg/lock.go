package pg

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file tells whether a server runs in a data directory. The process ID in the lock file may belong to
// another container or another host. So it proves nothing by itself, whether or not a process here has that
// ID.

const lockName = "postmaster.pid"

// lockFile is a postmaster.pid.
type lockFile struct {
	lines    []string
	modified time.Time
}

// These are the indexes of the lines of a lock file.
const (
	linePID = iota
	lineDir
	lineStart
	linePort
	lineSockets
	lineListen
	lineMemory
	lineStatus
)

// readLock reads a data directory's postmaster.pid.
func readLock(dir string) (lockFile, error) {
	info, err := os.Stat(filepath.Join(dir, lockName))
	if err != nil {
		return lockFile{}, err
	}
	data, err := smallfile.Read(filepath.Join(dir, lockName), smallfile.Note)
	return lockFile{strings.Split(string(data), "\n"), info.ModTime()}, err
}

// line returns the line with an index, or "" if the file is shorter.
func (l lockFile) line(n int) string {
	if n >= len(l.lines) {
		return ""
	}
	return l.lines[n]
}

// pid returns the process ID in the lock file, or zero if it has none.
func (l lockFile) pid() int {
	pid, _ := strconv.Atoi(l.line(linePID))
	// A single-user server writes its ID as a negative number.
	return max(pid, -pid)
}

// Postmaster reads the lock file of a data directory. The pid is zero unless that
// process is the directory's server and can be signalled from here. For whether
// a directory may be changed, see CheckStopped.
func Postmaster(dir string) (pid int, status string) {
	l, err := readLock(dir)
	if err != nil || l.pid() == 0 || !l.runsIn(dir) {
		return 0, ""
	}
	return l.pid(), strings.TrimSpace(l.line(lineStatus))
}

// SocketDir returns where a data directory's server has its socket, if it has a lock file.
func SocketDir(dir string) string {
	l, _ := readLock(dir)
	return l.line(lineSockets)
}

// runsIn reports whether the process with the lock's ID is the server of dir, and not one that only has the
// same ID.
func (l lockFile) runsIn(dir string) bool {
	pid := l.pid()
	if errors.Is(syscall.Kill(pid, 0), syscall.ESRCH) {
		return false
	}
	if _, err := os.Stat("/proc/self"); err != nil {
		// Without /proc, there is only the lock file's own word for the directory.
		return pid > 1 && sameFile(l.line(lineDir), dir)
	}
	if !isServer(pid) {
		return false
	}
	if _, err := os.Stat(workDirOf(pid)); errors.Is(err, fs.ErrPermission) {
		return sameFile(l.line(lineDir), dir)
	}
	return sameFile(workDirOf(pid), dir)
}

// workDirOf returns a path that leads to a process's working directory. For a server, that is its data
// directory.
func workDirOf(pid int) string { return fmt.Sprintf("/proc/%d/cwd", pid) }

// isServer reports whether a process is one of PostgreSQL's, and has not ended.
func isServer(pid int) bool {
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	name, state, _ := strings.Cut(string(stat), ") ")
	return (strings.Contains(name, "postgres") || strings.Contains(name, "postmaster")) && !strings.HasPrefix(state, "Z")
}

// Unreaped reports whether a data directory's server has been killed, and its parent has not noticed yet.
// PostgreSQL takes it for a running one until then.
func Unreaped(dir string) bool {
	l, _ := readLock(dir)
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", l.pid()))
	return strings.Contains(string(stat), "(postgres) Z")
}

// sameFile reports whether two paths exist and lead to the same file.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// Process is a process of a server that runs on this host.
type Process struct {
	PID int
	// Dir leads to its data directory, from whichever container it runs in.
	Dir string
}

// Servers returns a process for each data directory that this user can see a
// server running in.
func Servers() []Process {
	entries, _ := os.ReadDir("/proc")
	var servers []Process
	seen := map[[2]uint64]bool{}
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil || !isServer(pid) {
			continue
		}
		var stat syscall.Stat_t
		if syscall.Stat(filepath.Join(workDirOf(pid), "global"), &stat) != nil {
			continue
		}
		if id := [2]uint64{uint64(stat.Dev), stat.Ino}; !seen[id] { //nolint:unconvert // the types differ between systems
			seen[id] = true
			servers = append(servers, Process{pid, workDirOf(pid)})
		}
	}
	return servers
}

// RunsIn reports whether the process has a directory as its data directory.
func (p Process) RunsIn(dir string) bool { return sameFile(p.Dir, dir) }

// Uses reports whether the process has its pg_wal or a tablespace in a directory.
func (p Process) Uses(dir string) bool {
	links, _ := filepath.Glob(filepath.Join(p.Dir, "pg_tblspc", "*"))
	for _, link := range append(links, filepath.Join(p.Dir, "pg_wal")) {
		// The system follows the link first, and then goes up from where it leads.
		for ; !sameFile(link, link+"/.."); link += "/.." {
			if _, err := os.Stat(link); err != nil {
				break
			}
			if sameFile(link, dir) {
				return true
			}
		}
	}
	return false
}

// CheckStopped returns an error unless it is certain that no server runs in a
// data directory, here or anywhere else.
func CheckStopped(dir string) error {
	if pid, _ := Postmaster(dir); pid != 0 {
		return fmt.Errorf("a server is running in %s (pid %d); stop it first", dir, pid)
	}
	for _, p := range Servers() {
		if p.RunsIn(dir) {
			return fmt.Errorf("a server is running in %s (pid %d here); stop it first", dir, p.PID)
		}
	}
	l, err := readLock(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("cannot tell whether a server is running in %s: %w", dir, err)
	case l.isStale(dir):
		return nil
	}
	return fmt.Errorf("a server may be running in %s, in another container or on another host: its lock file names process %d, and nothing shows that this has ended. Stop it first; if you are sure that none runs, remove %s",
		dir, l.pid(), filepath.Join(dir, lockName))
}

// isStale reports whether something proves that the lock's server has ended, or
// never ran in this directory.
func (l lockFile) isStale(dir string) bool {
	if l.line(lineMemory) == "" {
		// A server adds that line within moments of its start, so an old file without it is stale.
		return time.Since(l.modified) > time.Minute
	}
	if l.isCopied(dir) {
		return true
	}
	if abandoned, found := l.sharedMemory(); found {
		return abandoned
	}
	// These two tests hold for every container, but only on a disk that no other host can have mounted.
	return onLocalDisk(dir) && (untouchedSince(dir, bootTime()) || l.socketIsDead(dir))
}

// untouchedSince reports whether the WAL, the control file and the lock file were all last written before t.
// The lock file alone would not do, because the time of the boot moves whenever the clock is set.
func untouchedSince(dir string, t time.Time) bool {
	segments, _ := filepath.Glob(filepath.Join(dir, "pg_wal", "0*"))
	return !slices.ContainsFunc(append(segments, filepath.Join(dir, lockName), filepath.Join(dir, ControlFile)), func(file string) bool {
		info, err := os.Stat(file)
		return err == nil && !info.ModTime().Before(t)
	})
}

// isCopied reports whether the lock file came with a copy of a running server's directory.
func (l lockFile) isCopied(dir string) bool {
	if l.pid() == 0 || !isServer(l.pid()) || sameFile(workDirOf(l.pid()), dir) {
		return false
	}
	original, err := readLock(workDirOf(l.pid()))
	if errors.Is(err, fs.ErrPermission) && !sameFile(l.line(lineDir), dir) {
		original, err = readLock(l.line(lineDir))
	}
	return err == nil && original.pid() == l.pid() && original.line(lineStart) == l.line(lineStart) && original.line(lineMemory) == l.line(lineMemory)
}

// socketIsDead reports whether the server had its socket in the data directory,
// and nothing listens there.
func (l lockFile) socketIsDead(dir string) bool {
	if l.line(lineSockets) != l.line(lineDir) {
		return false
	}
	conn, err := net.DialTimeout("unix", filepath.Join(dir, ".s.PGSQL."+l.line(linePort)), time.Second) //nolint:noctx // it answers at once
	if err == nil {
		_ = conn.Close()
	}
	// A server that shuts down stops listening first.
	return errors.Is(err, syscall.ECONNREFUSED) && strings.TrimSpace(l.line(lineStatus)) != "stopping"
}

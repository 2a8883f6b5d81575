package instant

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file has the status file, which the daemon writes and keeps locked.

// State is what is happening to an instant fork's files.
type State string

// The states.
const (
	Filling State = "filling"
	// OnDemand means that only the pages which are asked for are fetched.
	OnDemand State = "on-demand"
	// Full means that the repository is no longer needed.
	Full State = "full"
	// Unmounted means that the fork is stopped, or that its host has restarted.
	Unmounted State = "unmounted"
	// Broken means that the daemon has died under its mounts, and that queries fail.
	Broken State = "broken"
)

// Fill is how much of a node's backup is on its disk.
type Fill struct {
	State State `json:"state"`
	// Done and Total are in bytes.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// Error is why the last fetch has failed, if none has succeeded since.
	Error string `json:"error,omitempty"`
	// Damaged means that the error is about damage in the repository.
	Damaged bool `json:"damaged,omitempty"`
	// HeldUntil is how long expiry keeps the backup for certain. The daemon puts it off each day.
	HeldUntil time.Time `json:"held_until,omitzero"`
}

// String describes the fill for people.
func (f Fill) String() string {
	if f.State == Full {
		return "full, and no longer needs the repository"
	}
	doing := map[State]string{Filling: "filling", OnDemand: "fetching only what is asked for", Unmounted: "not mounted", Broken: "its daemon has died"}
	return fmt.Sprintf("%s of %s (%d%%), %s", progress.Bytes(f.Done), progress.Bytes(f.Total), f.Percent(), doing[f.State])
}

// Percent returns the share that is on the disk, rounded down.
func (f Fill) Percent() int {
	if f.Done >= f.Total {
		return 100
	}
	return int(100 * f.Done / f.Total)
}

// statusBytes is the status file's size. It is written in place, which works on a full disk too.
const statusBytes = 4096

// writeStatus replaces the content of the status file.
func writeStatus(file *os.File, f Fill) error {
	// JSON takes up to six bytes for one of the text's.
	const longest = statusBytes / 8
	f.Error = strings.ToValidUTF8(f.Error[:min(len(f.Error), longest)], "")
	data, err := json.Marshal(f)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(append(data, bytes.Repeat([]byte{' '}, statusBytes-len(data))...), 0)
	return err
}

// readStatus returns what a daemon last wrote. It tries again if it has met a write halfway.
func readStatus(pgdata string) (f Fill) {
	for range 3 {
		data, err := smallfile.Read(filepath.Join(pgdata, statusFile), statusBytes)
		if err == nil && json.Unmarshal(data, &f) == nil {
			break
		}
	}
	return f
}

// Inspect says how full a data directory is. For a plain one it gives the state Full, and no sizes.
func Inspect(pgdata string) Fill {
	if !exists(filepath.Join(pgdata, StateDir)) {
		return Fill{State: Full}
	}
	f := readStatus(pgdata)
	_, running := daemonOf(pgdata)
	mounted := len(Mounts(pgdata)) > 0
	switch {
	// This is asked last, since the directory may have become a plain one meanwhile.
	case !Is(pgdata):
		return Fill{State: Full}
	case mounted && !running:
		f.State = Broken
	case !mounted && f.State != Full:
		f.State = Unmounted
	case f.State == OnDemand && !exists(filepath.Join(pgdata, pausedFile)):
		// The daemon is about to notice.
		f.State = Filling
	}
	return f
}

// Served reports whether a directory has a daemon, and needs no other.
func Served(pgdata string) bool {
	_, running := daemonOf(pgdata)
	return running && Inspect(pgdata).State != Unmounted
}

// errRunning means that a directory has a daemon already.
var errRunning = errors.New("another daemon serves this directory")

// lockStatus opens the status file for a daemon. The lock lasts until the process ends or closes any
// descriptor of that file, so the daemon must not open it again.
func lockStatus(pgdata *os.Root) (*os.File, error) {
	f, err := pgdata.OpenFile(statusFile, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	if syscall.FcntlFlock(f.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK, Whence: io.SeekStart}) != nil {
		return nil, errors.Join(errRunning, f.Close())
	}
	return f, nil
}

// DaemonPID returns the process ID of a directory's daemon, or zero if there is none that can be seen from here.
func DaemonPID(pgdata string) int {
	pid, _ := daemonOf(pgdata)
	return max(pid, 0)
}

// daemonOf asks the kernel which process has a directory's status file locked. The ID is not above
// zero for one in another container.
func daemonOf(pgdata string) (pid int, running bool) {
	f, err := os.Open(filepath.Join(pgdata, statusFile))
	if err != nil {
		return 0, false
	}
	defer f.Close()
	lock := syscall.Flock_t{Type: syscall.F_WRLCK, Whence: io.SeekStart}
	if syscall.FcntlFlock(f.Fd(), syscall.F_GETLK, &lock) != nil || lock.Type == syscall.F_UNLCK {
		return 0, false
	}
	return int(lock.Pid), true
}

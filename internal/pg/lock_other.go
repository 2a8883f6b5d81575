//go:build !linux

package pg

import (
	"errors"
	"syscall"
	"time"
)

// sharedMemory answers from the process ID alone, since these systems have no containers with IDs of their
// own.
func (l lockFile) sharedMemory() (abandoned, found bool) {
	return l.pid() > 1 && errors.Is(syscall.Kill(l.pid(), 0), syscall.ESRCH), true
}

func onLocalDisk(string) bool { return false }

func bootTime() time.Time { return time.Time{} }

//go:build !linux

package pg

import (
	"errors"
	"syscall"
	"time"
)

// memoryIsAbandoned goes by the process's number, since these systems have no
// containers with numbers of their own.
func (l lockFile) memoryIsAbandoned() bool {
	return l.pid() > 1 && errors.Is(syscall.Kill(l.pid(), 0), syscall.ESRCH)
}

func onLocalDisk(string) bool { return false }

func bootTime() time.Time { return time.Time{} }

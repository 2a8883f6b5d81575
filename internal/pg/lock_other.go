//go:build !linux

package pg

import (
	"errors"
	"syscall"
	"time"
)

// memory goes by the process's number, since these systems have no
// containers with numbers of their own.
func (l lockFile) memory() (abandoned, found bool) {
	return l.pid() > 1 && errors.Is(syscall.Kill(l.pid(), 0), syscall.ESRCH), true
}

func onLocalDisk(string) bool { return false }

func bootTime() time.Time { return time.Time{} }

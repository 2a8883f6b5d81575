//go:build !linux

package pg

import (
	"os/exec"
	"syscall"
)

// DieWithParent does nothing here. An orphaned server stays closed, and the
// next recovery into its directory stops it.
func DieWithParent(*exec.Cmd, syscall.Signal) {}

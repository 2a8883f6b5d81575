// Package disk has what a file system offers beyond reading and writing files.
package disk

import (
	"errors"
	"strings"
	"syscall"
)

// EarlyWrite is the size from which a write is worth sending to the disk at once.
const EarlyWrite = 256 << 10

// Space returns the bytes that are available on a directory's file system, and its size. Both are zero if
// the system does not tell.
func Space(dir string) (free, size int64) {
	var stat syscall.Statfs_t
	if syscall.Statfs(dir, &stat) != nil {
		return 0, 0
	}
	return spaceOf(&stat)
}

// SpaceOf is Space for an open file.
func SpaceOf(fd uintptr) (free, size int64) {
	var stat syscall.Statfs_t
	if syscall.Fstatfs(int(fd), &stat) != nil {
		return 0, 0
	}
	return spaceOf(&stat)
}

func spaceOf(stat *syscall.Statfs_t) (free, size int64) {
	block := int64(stat.Bsize) //nolint:unconvert // the types differ between systems
	return int64(stat.Bavail) * block, int64(stat.Blocks) * block
}

// Full reports whether an error, of this process or in a server's message, comes from a full disk or quota.
func Full(err error) bool {
	return err != nil && (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || strings.Contains(err.Error(), "No space left on device"))
}

package pg

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// sharedMemory looks for the shared memory that the server of a postmaster.pid made.
// If it is found, abandoned says
// whether no process is attached, which is how a killed server leaves it.
func (l lockFile) sharedMemory() (abandoned, found bool) {
	var key uint64
	var id int
	if _, err := fmt.Sscan(l.line(lineMemory), &key, &id); err != nil {
		return false, false
	}
	started, err := strconv.ParseInt(l.line(lineStart), 10, 64)
	if err != nil {
		return false, false
	}
	var shm unix.SysvShmDesc
	if _, err := unix.SysvShmCtl(id, unix.IPC_STAT, &shm); err != nil {
		return false, false
	}
	// The lock may be from another container, which hands out the same keys and IDs as this one.
	// Memory that is older than the lock's server is therefore not that server's. The times
	// are in whole seconds, so one second is allowed.
	found = uint32(shm.Perm.Key) == uint32(key) && int64(shm.Ctime) >= started-1 //nolint:unconvert // the types differ between systems
	return shm.Nattch == 0, found
}

// onLocalDisk reports whether a directory is on a file system that no other host
// can have mounted too.
func onLocalDisk(dir string) bool {
	const zfs = 0x2FC12FC1
	local := []uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.TMPFS_MAGIC, unix.OVERLAYFS_SUPER_MAGIC, zfs}
	var stat unix.Statfs_t
	return unix.Statfs(dir, &stat) == nil && slices.Contains(local, uint32(stat.Type))
}

// bootTime returns when the system started, or zero if that is not known. It reads /proc/stat, since a
// container can be given an uptime of its own.
func bootTime() time.Time {
	stat, _ := os.ReadFile("/proc/stat")
	for line := range strings.Lines(string(stat)) {
		var seconds int64
		if _, err := fmt.Sscanf(line, "btime %d", &seconds); err == nil {
			return time.Unix(seconds, 0)
		}
	}
	return time.Time{}
}

package disk

import (
	"os"

	"golang.org/x/sys/unix"
)

// SyncTree makes all that is under an open directory durable. It flushes the whole file system, which
// is far cheaper than a flush of each file.
func SyncTree(dir *os.File) error { return os.NewSyscallError("syncfs", unix.Syncfs(int(dir.Fd()))) }

// StartWriting sends a range on its way to the disk, so that a later flush finds little to do.
func StartWriting(f *os.File, offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// DirectFlag opens a file for writes that go past the page cache.
const DirectFlag = unix.O_DIRECT

// AllocateForDirect reserves a file's space, which lets several direct writes to it run at once, and
// switches the file to such writes. It reports false on the file systems that gain nothing by that.
func AllocateForDirect(f *os.File, size int64) bool {
	var info unix.Statfs_t
	fd := int(f.Fd())
	if unix.Fstatfs(fd, &info) != nil || info.Type != unix.EXT4_SUPER_MAGIC && info.Type != unix.XFS_SUPER_MAGIC {
		return false
	}
	if unix.Fallocate(fd, 0, 0, size) != nil {
		return false
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, DirectFlag)
	return err == nil
}

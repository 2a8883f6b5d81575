package restore

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// syncTrees flushes the file systems that hold the directories, which is far
// cheaper than a flush of each file.
func syncTrees(dirs []string) error {
	for _, dir := range dirs {
		f, err := os.Open(dir)
		if err != nil {
			return err
		}
		if err := errors.Join(unix.Syncfs(int(f.Fd())), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// startWriting sends a range on its way to the disk, so that the final flush
// finds little to do.
func startWriting(f *os.File, offset, length int64) {
	_ = unix.SyncFileRange(int(f.Fd()), offset, length, unix.SYNC_FILE_RANGE_WRITE)
}

// directFlag opens a file for writes that go past the page cache.
const directFlag = unix.O_DIRECT

// allocateForDirect reserves a file's space, which lets several direct writes to it run at once, and
// switches the file to such writes. It reports false on the file systems that gain nothing by that.
func allocateForDirect(f *os.File, size int64) bool {
	var info unix.Statfs_t
	fd := int(f.Fd())
	if unix.Fstatfs(fd, &info) != nil || info.Type != unix.EXT4_SUPER_MAGIC && info.Type != unix.XFS_SUPER_MAGIC {
		return false
	}
	if unix.Fallocate(fd, 0, 0, size) != nil {
		return false
	}
	_, err := unix.FcntlInt(f.Fd(), unix.F_SETFL, directFlag)
	return err == nil
}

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

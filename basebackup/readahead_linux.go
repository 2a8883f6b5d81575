package basebackup

import (
	"os"

	"golang.org/x/sys/unix"
)

// startReading has the kernel fetch a part of a file from the disk, and does not wait for it.
func startReading(f *os.File, offset, length int64) {
	_ = unix.Fadvise(int(f.Fd()), offset, length, unix.FADV_WILLNEED)
}

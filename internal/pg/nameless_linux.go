package pg

import (
	"fmt"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// memoryFile returns the path of a file that lasts as long as this process, and needs no place on a disk.
func memoryFile(text string) (string, error) {
	self, err := filepath.EvalSymlinks("/proc/self")
	fd := -1
	if err == nil {
		fd, err = unix.MemfdCreate("passwd", unix.MFD_CLOEXEC)
	}
	if err == nil {
		_, err = unix.Write(fd, []byte(text))
	}
	if err != nil {
		return "", fmt.Errorf("nss_wrapper cannot be given one (%w)", err)
	}
	return filepath.Join(self, "fd", strconv.Itoa(fd)), nil
}

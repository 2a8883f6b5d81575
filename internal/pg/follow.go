package pg

import (
	"io"
	"os"
	"path/filepath"
	"syscall"
)

// FollowLog opens a data directory's LogFile at its end, so that each read gives what has been logged since.
func FollowLog(dir string) (io.ReadCloser, error) {
	// The server's user can replace the file, and must not have root read another or wait on a pipe.
	log, err := os.OpenFile(filepath.Join(dir, LogFile), os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if _, err := log.Seek(0, io.SeekEnd); err != nil {
		_ = log.Close()
		return nil, err
	}
	return log, nil
}

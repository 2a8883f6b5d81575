// Package smallfile reads files that should be small, and may be anything: a dump named by
// mistake, a pipe, or /dev/zero.
package smallfile

import (
	"fmt"
	"io"
	"os"
)

// Limits for the usual kinds of file.
const (
	Note     = 1 << 20   // a few lines
	Document = 256 << 20 // a record that grows with a formation
)

// Read returns the whole of a file, or an error if it has more than limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return ReadOpen(file, limit)
}

// ReadOpen is Read for a file that has just been opened.
func ReadOpen(file *os.File, limit int64) ([]byte, error) {
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > limit {
		return nil, TooLarge(file.Name(), limit)
	}
	data, err := io.ReadAll(io.LimitReader(file, limit+1))
	if int64(len(data)) > limit {
		return nil, TooLarge(file.Name(), limit)
	}
	return data, err
}

// TooLarge is the error for a file of more than limit bytes.
func TooLarge(path string, limit int64) error {
	return fmt.Errorf("%s is larger than %d MiB, the limit for such a file; check that it is the right one", path, limit>>20)
}

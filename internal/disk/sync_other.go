//go:build !linux

package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// SyncTree makes all that is under an open directory durable.
func SyncTree(dir *os.File) error {
	return filepath.WalkDir(dir.Name(), func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.Type()&fs.ModeSymlink != 0 {
			return err
		}
		f, err := os.Open(path)
		if err != nil {
			return err
		}
		return errors.Join(f.Sync(), f.Close())
	})
}

// StartWriting does nothing on this system.
func StartWriting(*os.File, int64, int64) {}

// DirectFlag is zero, since every write goes through the page cache here.
const DirectFlag = 0

// AllocateForDirect reports false, for the same reason.
func AllocateForDirect(*os.File, int64) bool { return false }

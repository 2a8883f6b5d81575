//go:build !linux

package restore

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// syncTrees flushes every file and directory under the given directories.
func syncTrees(dirs []string) error {
	for _, dir := range dirs {
		err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err != nil || d.Type()&fs.ModeSymlink != 0 {
				return err
			}
			// SyncDir works on a file as well.
			return pg.SyncDir(path)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// startWriting does nothing on this system.
func startWriting(*os.File, int64, int64) {}

// Every write goes through the page cache here.
const directFlag = 0

func allocateForDirect(*os.File, int64) bool { return false }

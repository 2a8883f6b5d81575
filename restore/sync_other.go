//go:build !linux

package restore

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

func syncTrees(dirs []string) error {
	for _, dir := range dirs {
		err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err != nil || d.Type()&fs.ModeSymlink != 0 {
				return err
			}
			return pg.SyncDir(path) // which works on a file as well
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func startWriting(*os.File, int64, int64) {}

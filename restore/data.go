package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// HoldsData reports whether a directory is a server's. It is false for one that is missing or empty, and for
// what a recovery has not finished. Anything else is an error, as is a directory that cannot be read.
func HoldsData(dir string) (bool, error) {
	_, err := os.Lstat(filepath.Join(dir, unfinished))
	if err == nil {
		return false, nil
	}
	empty := false
	if errors.Is(err, fs.ErrNotExist) {
		empty, err = isEmpty(dir)
	}
	if err != nil {
		return false, fmt.Errorf("cannot tell whether %s holds data: %w; name a directory that this user can read", dir, err)
	}
	if empty {
		return false, nil
	}
	for _, name := range []string{"PG_VERSION", pg.ControlFile} {
		// The official image runs initdb where PG_VERSION is empty, as it does where that is missing.
		info, err := os.Stat(filepath.Join(dir, name))
		if err == nil && info.Size() == 0 {
			err = fmt.Errorf("%s is empty", name)
		}
		if err != nil {
			return false, fmt.Errorf("%s is neither empty nor a whole data directory (%w), and nothing in it was touched; correct --pgdata, or move its files away", dir, err)
		}
	}
	return true, nil
}

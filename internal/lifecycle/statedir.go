package lifecycle

import (
	"cmp"
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// DefaultDir returns where a user with a home directory keeps records. In a container the user may have no
// home, or a read-only one, and the records then go in a temporary directory that lasts as long as it does.
func DefaultDir(home string) string {
	home = cmp.Or(home, "/")
	usual := filepath.Join(home, ".local", "state", "tidemark")
	refusal := unix.Access(home, unix.W_OK)
	if homeless := errors.Is(refusal, syscall.EROFS) || home == "/" && refusal != nil; !homeless {
		return usual
	}
	if _, err := os.Stat(usual); err == nil {
		return usual
	}
	return cmp.Or(privateDir(os.TempDir(), "/dev/shm"), usual)
}

// privateDir returns this user's own directory in the first of some shared ones that can have it, or "".
func privateDir(parents ...string) string {
	for _, parent := range parents {
		dir := filepath.Join(parent, "tidemark-state-"+strconv.Itoa(os.Geteuid()))
		// What counts is what is there afterwards. A record that another user had planted could name anything
		// for deletion.
		_ = os.Mkdir(dir, 0o700)
		if info, err := os.Lstat(dir); err == nil && info.IsDir() && (pg.User{}).Owns(info) && info.Mode().Perm()&0o002 == 0 {
			return dir
		}
	}
	return ""
}

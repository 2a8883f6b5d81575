package console

import (
	"errors"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// claim makes a fork's directory. Only looking would leave time to put a link
// there before the job writes; mkdir and rmdir never follow one.
func claim(dir string) error {
	// An earlier fork of the same name may have left an empty directory.
	_ = syscall.Rmdir(dir)
	err := os.Mkdir(dir, 0o755)
	if errors.Is(err, fs.ErrExist) {
		return refuse(http.StatusConflict, "%s exists already; choose another name, or delete what has this one", dir)
	} else if err != nil {
		return err
	}
	// The servers' user must be able to pass through it, whatever the umask.
	return os.Chmod(dir, 0o755)
}

// tidy removes the directories that ended forks have left empty. A fork removes
// only what it made itself.
func (c *console) tidy() {
	c.placing.Lock()
	defer c.placing.Unlock()
	all := c.Forks.List(c.ours)
	for _, f := range all {
		c.release(f.Name, all)
	}
}

// release removes a fork's directory if it is empty and no fork that has not ended has the name.
// The caller holds c.placing.
func (c *console) release(name string, all []lifecycle.Fork) {
	inUse := slices.ContainsFunc(all, func(f lifecycle.Fork) bool { return f.Name == name && !f.State.Ended() })
	if c.Dir != "" && !inUse && repo.CheckName("fork", name) == nil {
		_ = syscall.Rmdir(filepath.Join(c.Dir, name))
	}
}

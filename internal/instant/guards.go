package instant

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file keeps a server from running while the trees are not mounted. Its guards are files in base,
// which the mount hides.

const (
	// GuardSetting is for postgresql.conf. It does nothing while base is mounted, or once it is full.
	GuardSetting = "\n# This keeps an instant fork from starting without its files. It is harmless once the fork is full.\ninclude_dir '" + BaseDir + "'\n"

	// configurationGuard has a setting that the server refuses, and quotes.
	configurationGuard = "not-mounted.conf"
	// recoveryGuard is for a server with another configuration. Crash recovery takes it for a database,
	// and fails before it has replayed anything into an empty base.
	recoveryGuard = "0"

	// While a tree is mounted, the directory under the mount has closedMode. A server that loses the
	// mount then cannot make new files there.
	closedMode fs.FileMode = 0o500
	openMode   fs.FileMode = 0o700
)

// Guard adds the guards to the new directory of the fork with some name.
func Guard(pgdata string, user pg.User, name string) error {
	base := filepath.Join(pgdata, BaseDir)
	advice := "this instant fork is not mounted; run: tidemark forks start " + name
	return errors.Join(
		user.WriteScratch(filepath.Join(base, configurationGuard), pgconf.Setting{Name: "post_auth_delay", Value: advice}.Line()),
		user.WriteScratch(filepath.Join(base, recoveryGuard), advice+"\n"))
}

// checkUntouched refuses an unmounted tree that something has written to. If that was a server, the
// hidden files lack what it wrote.
func checkUntouched(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if !slices.Contains([]string{HiddenDir, configurationGuard, recoveryGuard, "lost+found"}, e.Name()) {
			return fmt.Errorf("%s was made while the fork was not mounted; if a server made it, the fork is spoilt and must be made again, and otherwise move it away",
				filepath.Join(dir, e.Name()))
		}
	}
	return err
}

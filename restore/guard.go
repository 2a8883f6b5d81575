package restore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file checks that directories may be overwritten or deleted: no server runs in them, and they hold
// nothing that belongs to something else.

// trees returns the directories whose contents are replaced.
func (s *site) trees() []string {
	trees := []string{s.dir}
	if _, err := os.Readlink(filepath.Join(s.dir, "pg_wal")); err == nil {
		trees = append(trees, filepath.Join(s.dir, "pg_wal"))
	}
	for _, dir := range s.mapped {
		trees = append(trees, dir)
	}
	return trees
}

// isUnfinished reports whether the directory has the mark of a recovery that has not finished.
func (s *site) isUnfinished() bool {
	_, err := os.Lstat(filepath.Join(s.dir, unfinished))
	return err == nil
}

// checkNoServer refuses directories that a running server uses. With own set, it allows the recovery's own
// server, which the caller is about to stop. The server of an unfinished directory ends with the process that
// has the directory locked, but someone may have started a kept one by hand.
func (s *site) checkNoServer(own bool) error {
	pid, _ := pg.Postmaster(s.dir)
	if (!s.isUnfinished() || isKept(s.dir)) && (!own || pid == 0) {
		if err := pg.CheckStopped(s.dir); err != nil {
			return err
		}
	}
	// A copied data directory has links to the original's files.
	for _, p := range pg.Servers() {
		if at := slices.IndexFunc(s.trees(), p.Uses); at >= 0 && !p.RunsIn(s.dir) {
			return fmt.Errorf("another server (pid %d) has its WAL or a tablespace in %s, and nothing there was touched; stop it, or choose another directory", p.PID, resolve(s.trees()[at]))
		}
	}
	return nil
}

// checkInUse refuses directories that hold a path which the command depends on.
func (s *site) checkInUse(paths []string) error {
	for _, path := range paths {
		if _, err := os.Lstat(path); err != nil {
			continue
		}
		for _, tree := range s.trees() {
			if within(path, tree) || within(resolve(path), resolve(tree)) {
				return fmt.Errorf("%s is inside %s, which would be overwritten, and nothing was touched; move it somewhere else first", path, tree)
			}
		}
	}
	return nil
}

// within reports whether path is dir or lies under it. It compares only the text.
func within(path, dir string) bool { return strings.HasPrefix(path+"/", dir+"/") }

// resolve follows the links in a path, and returns the path as it is if that fails.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

// checkContents refuses directories that hold a repository, a key, another cluster
// or another disk. What came out of a backup is only a copy, and does not count.
func (s *site) checkContents() error {
	origin, _ := readOrigin(s.dir)
	recovered := origin.Created
	if s.isUnfinished() {
		recovered = time.Now()
	}
	for _, tree := range s.trees() {
		if instant.IsMounted(s.dir, tree) {
			continue
		}
		if err := (contentSearch{resolve(tree), recovered, instant.Mounts(s.dir)}).run(); err != nil {
			return err
		}
	}
	return nil
}

// contentSearch looks through one directory tree for what must not be overwritten.
type contentSearch struct {
	root string
	// recovered is when the tree was recovered. What has not changed since then came from a backup.
	recovered time.Time
	// mounts are an instant fork's own, which may fail or hang.
	mounts []string
}

// run returns an error for the first such thing that it finds.
func (s contentSearch) run() error {
	err := filepath.WalkDir(s.root, func(path string, d fs.DirEntry, err error) error {
		switch {
		case errors.Is(err, fs.ErrNotExist), path == s.root:
			return nil
		case d.Name() == lostAndFound && d.IsDir(), slices.Contains(s.mounts, path):
			return fs.SkipDir
		case err != nil:
			return err
		}
		if what, place := s.identify(path, d); what != "" {
			return fmt.Errorf("%s, %s, is inside %s, and nothing there was touched; move it somewhere else first", place, what, s.root)
		}
		return nil
	})
	return err
}

// identify says what a directory entry reveals, such as a repository, and where that is. It returns empty
// strings for an entry that may be overwritten.
func (s contentSearch) identify(path string, d fs.DirEntry) (what, place string) {
	name, _ := filepath.Rel(s.root, path)
	switch {
	case d.IsDir() && !isServerPath(name) && device(path) != device(filepath.Dir(path)):
		return "another file system", path
	case !d.Type().IsRegular():
		return "", ""
	case strings.HasSuffix(name, "/"+pg.ControlFile):
		what = "another data directory"
		place = filepath.Dir(filepath.Dir(path))
	case repo.IsMarkerFile(path):
		what = "a repository"
		place = filepath.Dir(path)
	case !isServerPath(name) && repo.IsKeyFile(path):
		what = "a key file"
		place = path
	}
	if what == "" || !s.changed(path) {
		return "", ""
	}
	return what, place
}

// isServerPath reports whether a path is in a directory that PostgreSQL fills.
func isServerPath(name string) bool {
	top, _, inside := strings.Cut(name, "/")
	own := slices.Contains([]string{"base", "global", "log", tablespaceDir}, top)
	return own || strings.HasPrefix(top, "PG_") && top != "PG_VERSION" || strings.HasPrefix(top, "pg_") && (inside || filepath.Ext(top) == "")
}

// device returns the number of the device that a path is on, or zero if it cannot be read.
func device(path string) uint64 {
	var stat unix.Stat_t
	_ = unix.Lstat(path, &stat)
	return uint64(stat.Dev) //nolint:unconvert // the types differ between systems
}

// changed reports whether a file was made or moved into the tree after the recovery.
func (s contentSearch) changed(path string) bool {
	for ; path != s.root; path = filepath.Dir(path) {
		var stat unix.Stat_t
		if unix.Lstat(path, &stat) != nil || time.Unix(stat.Ctim.Unix()).After(s.recovered) {
			return true
		}
	}
	return false
}

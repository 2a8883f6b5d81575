package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Footprint is where on its host a node's recovery writes.
type Footprint struct {
	Dir string `json:"dir"`
	// Tablespaces are the tablespace directories outside Dir.
	Tablespaces []string `json:"tablespaces,omitempty"`
	// Made are the directories that did not exist before.
	Made []string `json:"made,omitempty"`
}

// Footprint says what Replay will make, so that it can be noted beforehand.
func (n *Node) Footprint() Footprint {
	f := Footprint{Dir: n.site.dir, Tablespaces: slices.Sorted(maps.Values(n.site.mapped))}
	for _, dir := range append([]string{n.path("pg_wal")}, f.Tablespaces...) {
		for existing := nearestExisting(dir); dir != existing; dir = filepath.Dir(dir) {
			f.Made = append(f.Made, dir)
		}
	}
	return f
}

// Owner returns the ID of the recovery that a directory holds the work of,
// finished or not.
func Owner(dir string) (id string, ok bool) {
	if mark, err := smallfile.Read(filepath.Join(dir, unfinished), smallfile.Note); err == nil {
		return string(mark), true
	}
	if mark, err := smallfile.Read(filepath.Join(dir, ownerFile), smallfile.Note); err == nil {
		if _, err := os.Stat(filepath.Join(dir, "standby.signal")); err == nil {
			return string(mark), true
		}
	}
	origin, ok := readOrigin(dir)
	return origin.ID, ok && origin.ID != ""
}

// Remove stops the server of a recovery and deletes what that made. Whatever is
// at the place and is not that recovery's is left, with a note. It can be
// interrupted and called again.
func Remove(ctx context.Context, id string, f Footprint) (note string, err error) {
	owner, ok := Owner(f.Dir)
	switch {
	case ok && (owner == id || owner == ""):
		// An empty owner means that the recovery was killed before it could write its ID.
		if err := remove(ctx, id, f); err != nil {
			return "", err
		}
	default:
		if empty, err := isEmpty(f.Dir); err != nil {
			return "", err
		} else if !empty {
			return fmt.Sprintf("%s now holds something else, and was left as it is", f.Dir), nil
		}
	}
	deepestFirst := func(a, b string) int { return len(b) - len(a) }
	made := slices.SortedFunc(slices.Values(append(f.Made, filepath.Join(f.Dir, workDir))), deepestFirst)
	for _, dir := range made {
		// Only an empty directory is removed, since another node or the user may have something in it.
		_ = syscall.Rmdir(dir)
	}
	return "", nil
}

// remove deletes a recovery's data directory and tablespaces. It marks the directory as unfinished first, so
// that an interrupted removal can be repeated.
func remove(ctx context.Context, id string, f Footprint) error {
	s := &site{dir: f.Dir, id: id, mapped: linkedTablespaces(f)}
	if err := cmp.Or(s.checkNoServer(true), s.checkContents()); err != nil {
		return err
	}
	tablespaces := s.mapped
	sockets := pg.SocketDir(f.Dir)
	// The tablespace directories may hold more than this node's files, so clear must not empty them.
	s.mapped = nil
	defer s.unlock()
	mark := func() error { return cmp.Or(os.MkdirAll(filepath.Join(f.Dir, workDir), 0o700), s.mark()) }
	err := mark()
	if disk.Full(err) {
		s.unlock()
		if s.disable(ctx) == nil {
			// This makes room for the mark. The recovery's ID is not stored under base.
			_ = os.RemoveAll(filepath.Join(f.Dir, "base"))
		}
		err = mark()
	}
	if err != nil {
		return err
	}
	if err := s.disable(ctx); err != nil {
		return err
	}
	// A fork that was killed while it was being made may not know all its tablespaces.
	if err := instant.Discard(ctx, f.Dir, f.Tablespaces); err != nil {
		return err
	}
	for _, dir := range tablespaces {
		if err := removeTablespace(f.Dir, dir); err != nil {
			return err
		}
	}
	if err := s.clear(); err != nil {
		return err
	}
	removeSockets(sockets)
	if err := os.RemoveAll(filepath.Join(f.Dir, workDir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return pg.SyncDir(f.Dir)
}

// linkedTablespaces returns those of a footprint's tablespaces that its data directory still links to.
func linkedTablespaces(f Footprint) map[wal.OID]string {
	linked := map[wal.OID]string{}
	links, _ := os.ReadDir(filepath.Join(f.Dir, linksDir))
	for _, link := range links {
		target, _ := os.Readlink(filepath.Join(f.Dir, linksDir, link.Name()))
		if oid, err := strconv.ParseUint(link.Name(), 10, 32); err == nil && slices.Contains(f.Tablespaces, target) {
			linked[wal.OID(oid)] = target
		}
	}
	return linked
}

// removeTablespace deletes a data directory's part of a tablespace. Another major
// version's, as pg_upgrade puts beside it, stays.
func removeTablespace(pgdata, dir string) error {
	// Until the download has brought PG_VERSION, the directory has no other version's files.
	prefix := "PG_"
	if version, _ := smallfile.Read(filepath.Join(pgdata, "PG_VERSION"), smallfile.Note); pg.ParseVersion(string(version)) != 0 {
		prefix = fmt.Sprintf("PG_%d_", pg.ParseVersion(string(version)))
	}
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), prefix) {
			if err := os.RemoveAll(filepath.Join(dir, e.Name())); err != nil {
				return err
			}
		}
	}
	return nil
}

// removeSockets removes a directory that was made for a server's socket, if that
// is all it has.
func removeSockets(dir string) {
	if !strings.HasPrefix(filepath.Base(dir), socketPrefix) {
		return
	}
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), ".s.PGSQL.") {
			_ = os.Remove(filepath.Join(dir, e.Name()))
		}
	}
	_ = syscall.Rmdir(dir)
}

package restore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// workDir is the recovery's own, within the data directory. While it has
	// the unfinished file, which holds the recovery's ID, the directory has
	// nothing worth keeping.
	workDir    = ".tidemark"
	unfinished = workDir + "/unfinished"

	// tablespaceDir is where tablespaces go unless they are mapped.
	tablespaceDir = "tidemark_tablespaces"

	lostAndFound = "lost+found"

	// socketPrefix begins the name of a directory that is made for a socket.
	socketPrefix = "tidemark-socket-"
)

// site is the directories that a recovery writes to.
type site struct {
	// id is the recovery's ID.
	id   string
	dir  string
	user pg.User
	// mapped has the directories that --tablespace gave, by OID.
	mapped map[wal.OID]string
	// delta means that the directory has data to build on.
	delta bool
	// keep means that this data must outlive a failure.
	keep bool
	// replayed means that an earlier run has replayed the directory and left it to be finished.
	replayed bool

	made    []string // directories that did not exist, outermost first
	sockets string   // a directory made for the socket
	locks   []*os.File
	claimed bool
}

// claim makes the directory this recovery's, clearing what a killed one left.
func (s *site) claim(ctx context.Context) error {
	// A server may have been started since the survey.
	if err := s.checkNoServer(false); err != nil {
		return err
	}
	if !s.isUnfinished() && !s.delta {
		if empty, _ := isEmpty(s.dir); !empty {
			return fmt.Errorf("something else has just written to %s; choose another directory", s.dir)
		}
	}
	for _, dir := range append([]string{s.dir}, slices.Collect(maps.Values(s.mapped))...) {
		if instant.IsMounted(s.dir, dir) {
			continue
		}
		if err := s.makeDir(dir); err != nil {
			return err
		}
	}
	if err := s.user.Mkdir(filepath.Join(s.dir, workDir)); err != nil {
		return err
	}
	if err := s.mark(); err != nil {
		return err
	}
	if instant.Is(s.dir) {
		// The mounts of an earlier attempt would hide the tablespaces' locks.
		if err := s.stop(ctx); err != nil {
			return err
		}
	}
	for _, dir := range s.mapped {
		lock, err := os.Open(dir)
		if err != nil {
			return err
		}
		s.locks = append(s.locks, lock)
		if syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
			// Forgetting the tablespaces keeps discard out of the other recovery's directory.
			s.mapped = nil
			s.claimed = true
			return fmt.Errorf("another recovery is writing to %s; give each tablespace of each node a directory of its own", dir)
		}
	}
	s.claimed = true
	if s.replayed {
		return nil
	}
	if err := os.Remove(filepath.Join(s.dir, keptFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	err := s.disable(ctx)
	if err != nil {
		return err
	}
	if s.delta {
		err = errors.Join(clearDir(filepath.Join(s.dir, "pg_wal")), clearDir(filepath.Join(s.dir, workDir), filepath.Base(unfinished)))
	} else {
		err = s.clear()
	}
	if err != nil {
		return err
	}
	return s.makeDir(filepath.Join(s.dir, "pg_wal"))
}

// mark locks the directory, and durably records that it is unfinished and which recovery owns it.
func (s *site) mark() error {
	lock, err := s.user.Create(filepath.Join(s.dir, unfinished), 0)
	if err != nil {
		return err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		_ = lock.Close()
		return fmt.Errorf("another recovery is writing to %s; wait for it, or choose another directory", s.dir)
	}
	s.locks = append(s.locks, lock)
	// On a full disk the ID cannot be written, and the empty file serves as the mark.
	written, _ := lock.WriteString(s.id)
	return errors.Join(lock.Truncate(int64(written)), lock.Sync(), pg.SyncDir(filepath.Join(s.dir, workDir)), pg.SyncDir(s.dir))
}

// stop ends the server of a directory whose data is given up. Of an instant fork it also removes the daemon,
// the mounts and the files under them.
func (s *site) stop(ctx context.Context) error {
	// A server that waits for its daemon cannot end until that has.
	if err := instant.Kill(ctx, s.dir); err != nil {
		return err
	}
	if err := pg.Stop(ctx, s.dir, syscall.SIGQUIT); err != nil || !instant.Is(s.dir) {
		return err
	}
	return instant.Discard(ctx, s.dir, slices.Collect(maps.Values(s.mapped)))
}

// disable stops the directory's server, and keeps it from starting again.
func (s *site) disable(ctx context.Context) error {
	if err := s.stop(ctx); err != nil {
		return err
	}
	openLinks(s.dir)
	if err := os.Remove(filepath.Join(s.dir, pg.ControlFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// makeDir makes a directory, and any parents, and gives it to the user.
func (s *site) makeDir(dir string) error {
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		if err := s.makeParents(dir); err != nil {
			return err
		}
	}
	resolved, err := filepath.EvalSymlinks(dir)
	if err != nil {
		return err
	}
	// The server reads all of its directory, including lost+found.
	_ = s.user.Own(filepath.Join(resolved, lostAndFound))
	return errors.Join(s.user.Own(resolved), os.Chmod(resolved, 0o700))
}

// makeParents makes a directory and its missing parents, and adds them to s.made.
func (s *site) makeParents(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := s.makeParents(filepath.Dir(dir)); err != nil {
		return err
	}
	s.made = append(s.made, dir)
	if err := os.Mkdir(dir, 0o755); err != nil && !errors.Is(err, fs.ErrExist) { //nolint:gosec // the nodes' own directories are closed
		return err
	}
	return s.user.Own(dir)
}

// clear empties the directories, but for the mark that they are unfinished.
func (s *site) clear() error {
	openLinks(s.dir)
	err := errors.Join(
		clearDir(s.dir, workDir, "pg_wal"), clearDir(filepath.Join(s.dir, "pg_wal")),
		clearDir(filepath.Join(s.dir, workDir), filepath.Base(unfinished)))
	for _, dir := range s.mapped {
		err = errors.Join(err, clearDir(dir))
	}
	return err
}

// clearDir removes everything in a directory but lost+found and the names in keep.
func clearDir(dir string, keep ...string) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, e := range entries {
		if e.Name() != lostAndFound && !slices.Contains(keep, e.Name()) {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, e.Name())))
		}
	}
	return err
}

// tablespace links a tablespace to its new directory, and returns that.
func (s *site) tablespace(oid wal.OID) (string, error) {
	dir, ok := s.mapped[oid]
	if !ok {
		dir = filepath.Join(s.dir, tablespaceDir, fmt.Sprint(oid))
	}
	link := filepath.Join(s.dir, "pg_tblspc", fmt.Sprint(oid))
	for _, d := range []string{filepath.Dir(link), filepath.Join(s.dir, tablespaceDir), dir} {
		if err := s.user.Mkdir(d); err != nil {
			return "", err
		}
	}
	if err := errors.Join(os.RemoveAll(link), os.Symlink(dir, link)); err != nil {
		return "", err
	}
	return dir, s.user.Own(link)
}

// sync makes everything durable. Nothing before it waits for the disk.
func (s *site) sync() error {
	for _, tree := range append([]string{s.dir, filepath.Join(s.dir, "pg_wal") + "/"}, slices.Collect(maps.Values(s.mapped))...) {
		dir, err := os.Open(tree)
		if err != nil {
			return err
		}
		if err := errors.Join(disk.SyncTree(dir), dir.Close()); err != nil {
			return err
		}
	}
	return nil
}

// unlock releases the locks on the directories.
func (s *site) unlock() {
	for _, lock := range s.locks {
		_ = lock.Close()
	}
}

// finish removes the work directory with its unfinished mark, and releases the locks.
func (s *site) finish() error {
	defer s.unlock()
	return errors.Join(os.RemoveAll(filepath.Join(s.dir, workDir)), pg.SyncDir(s.dir))
}

// reclaim undoes finish.
func (s *site) reclaim() error {
	if err := s.user.Mkdir(filepath.Join(s.dir, workDir)); err != nil {
		return err
	}
	return s.mark()
}

// discard puts things back as they were. A directory that --delta was working
// on stays, unfinished, for the next attempt to build on.
func (s *site) discard(ctx context.Context) error {
	var err error
	if s.claimed {
		defer s.unlock()
		if err := s.stop(ctx); err != nil || s.keep {
			return err
		}
		if err = s.clear(); err == nil {
			err = os.RemoveAll(filepath.Join(s.dir, workDir))
		}
		s.claimed = false
	}
	for _, dir := range slices.Backward(append(s.made, s.sockets)) {
		// Only an empty directory is removed, since another node may still be using it.
		_ = syscall.Rmdir(dir)
	}
	return err
}

// explainDisk adds advice to an error that comes from a full disk, and returns any other as it is.
func explainDisk(err error) error {
	if disk.Full(err) {
		return fmt.Errorf("the disk is full: %w; free some space or choose another directory, and run this again", err)
	}
	return err
}

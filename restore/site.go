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

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// workDir is the recovery's own, within the data directory. While it has
	// the unfinished file, the directory holds nothing worth keeping.
	workDir    = ".tidemark"
	unfinished = workDir + "/unfinished"

	// tablespaceDir is where tablespaces go unless they are mapped.
	tablespaceDir = "tidemark_tablespaces"

	lostAndFound = "lost+found"
)

// site is the directories that a recovery writes to.
type site struct {
	dir    string
	user   pg.User
	mapped map[wal.OID]string
	delta  bool // the directory has data to build on

	made    []string // directories that did not exist, outermost first
	sockets string   // a directory made for the socket
	locks   []*os.File
	claimed bool
}

// survey checks the directories without touching them.
func (n *Node) survey(ctx context.Context) (*site, error) {
	s := &site{dir: n.cluster.Dir, user: n.cluster.User, mapped: map[wal.OID]string{}}
	if strings.ContainsAny(s.dir, "\n\r") {
		return nil, fmt.Errorf("PostgreSQL cannot use a directory with a line break in its name, as %q has", s.dir)
	}
	if err := s.checkPlace(ctx, s.dir); err != nil {
		return nil, err
	}
	_, err := os.Lstat(filepath.Join(s.dir, unfinished))
	resumed := err == nil
	empty, err := isEmpty(s.dir)
	switch {
	case err != nil:
		return nil, err
	case !resumed && !empty && !n.spec.Delta:
		return nil, fmt.Errorf("%s is not empty, and nothing in it was touched; choose a new or empty directory, or pass --delta to refresh a stopped copy of this node", s.dir)
	case !resumed && !empty:
		if err := n.checkDelta(); err != nil {
			return nil, err
		}
	}
	s.delta = n.spec.Delta && !empty
	if err := n.mapTablespaces(ctx, s, resumed || s.delta); err != nil {
		return nil, err
	}
	if empty && len(s.mapped) == 0 {
		return s, checkSpace(s.dir, n.plan.BackupSize)
	}
	return s, nil
}

// checkPlace makes sure that the server's user could use a directory there.
func (s *site) checkPlace(ctx context.Context, dir string) error {
	existing := nearestExisting(dir)
	resolved, err := filepath.EvalSymlinks(existing)
	if err != nil {
		return err
	}
	if info, err := os.Stat(resolved); err != nil || !info.IsDir() {
		return fmt.Errorf("%s is not a directory; choose another place", existing)
	}
	parent := existing
	if existing == dir { // its own owner and mode are set later
		parent, resolved = filepath.Dir(resolved), filepath.Dir(resolved)
	}
	switch {
	case syscall.Access(existing, 0o2) != nil:
		return fmt.Errorf("cannot write to %s; choose another directory, or run as a user who can", existing)
	case !s.user.Can(ctx, "-x", parent):
		return fmt.Errorf("user %s, who runs the server, cannot enter %s; choose a directory such as one under /var/lib/postgresql or /srv", s.user.Name, parent)
	}
	for ; resolved != "/"; resolved = filepath.Dir(resolved) {
		if _, err := os.Stat(filepath.Join(resolved, pg.ControlFile)); err == nil {
			return fmt.Errorf("%s is inside the data directory %s; choose another place", dir, resolved)
		}
	}
	return nil
}

func nearestExisting(path string) string {
	for {
		if _, err := os.Lstat(path); err == nil || path == "/" {
			return path
		}
		path = filepath.Dir(path)
	}
}

// isEmpty allows for what a fresh mount has, and for an empty pg_wal.
func isEmpty(dir string) (bool, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return true, nil
	}
	for _, e := range entries {
		if e.Name() == "pg_wal" || e.Name() == workDir {
			if empty, err := isEmpty(filepath.Join(dir, e.Name())); !empty {
				return false, err
			}
		} else if e.Name() != lostAndFound {
			return false, nil
		}
	}
	return err == nil, err
}

func checkSpace(dir string, need int64) error {
	var stat syscall.Statfs_t
	// A file system that compresses can hold more than it says, hence the half.
	if syscall.Statfs(nearestExisting(dir), &stat) == nil && stat.Blocks > 0 {
		if free := int64(stat.Bavail) * int64(stat.Bsize); free < need/2 { //nolint:unconvert // the types differ between systems
			return fmt.Errorf("the disk is too full: %s has %s free, and the backup needs %s; free some space or choose another directory",
				nearestExisting(dir), progress.Bytes(free), progress.Bytes(need))
		}
	}
	return nil
}

// checkDelta makes sure that a directory may be overwritten as this node.
func (n *Node) checkDelta() error {
	dir := n.cluster.Dir
	if pid, _ := pg.Postmaster(dir); pid != 0 {
		return fmt.Errorf("a server is running in %s (pid %d); stop it first", dir, pid)
	}
	if id, err := pg.ReadSystemID(dir); err != nil || id != n.plan.System {
		return fmt.Errorf("%s is not a data directory of node %s, and nothing in it was touched; --delta needs one that is", dir, n.spec.Node)
	}
	origin, ok := Origin(dir)
	ours := ok && origin.Repository == n.spec.Plan.Repository && origin.Formation == string(n.spec.Plan.Formation)
	if ours && origin.Node != string(n.spec.Node) {
		return fmt.Errorf("%s is a data directory of node %s, not of node %s", dir, origin.Node, n.spec.Node)
	}
	if n.spec.Fork && (!ours || !origin.Fork) {
		return fmt.Errorf("%s is not a fork of this formation, and may be the source itself; only `tidemark restore --delta` overwrites that", dir)
	}
	// A copied data directory has links to the original's files.
	if target, err := os.Readlink(n.path("pg_wal")); err == nil {
		if empty, _ := isEmpty(n.path("pg_wal")); !empty && (!ok || !n.spec.Fork) {
			return fmt.Errorf("pg_wal links to %s, which may be another server's; empty that directory, or remove the link, and run this again", target)
		}
	}
	return nil
}

func (n *Node) mapTablespaces(ctx context.Context, s *site, mayHaveData bool) error {
	for _, key := range slices.Sorted(maps.Keys(n.spec.Tablespaces)) {
		number, _ := strconv.ParseUint(key, 10, 32)
		oid, known := wal.OID(number), false
		for _, t := range n.facts.Tablespaces {
			if t.OID == oid || t.Location == filepath.Clean(key) {
				oid, known = t.OID, true
			}
		}
		if !known && !slices.ContainsFunc(n.plan.Tablespaces, func(e wal.Event) bool { return e.OID == oid }) {
			var have []string
			for _, t := range n.facts.Tablespaces {
				have = append(have, fmt.Sprintf("%d at %s", t.OID, t.Location))
			}
			for _, e := range n.plan.Tablespaces {
				have = append(have, fmt.Sprint(e.OID))
			}
			return fmt.Errorf("--tablespace: there is no tablespace %s; the node has %s", key, cmp.Or(strings.Join(have, ", "), "none"))
		}
		dir, err := filepath.Abs(n.spec.Tablespaces[key])
		if err == nil {
			err = s.checkPlace(ctx, dir)
		}
		if err != nil {
			return err
		}
		linked, _ := os.Readlink(n.path("pg_tblspc", fmt.Sprint(oid)))
		if empty, err := isEmpty(dir); err != nil || !empty && (!mayHaveData || linked != dir) {
			return fmt.Errorf("--tablespace: %s is not empty, and nothing in it was touched; choose a new or empty directory", dir)
		}
		entries, _ := os.ReadDir(dir)
		for _, e := range entries {
			if e.Name() != lostAndFound && !strings.HasPrefix(e.Name(), fmt.Sprintf("PG_%d_", n.plan.Version)) {
				return fmt.Errorf("--tablespace: %s also holds %s, which is not this node's; move that away, or choose another directory", dir, e.Name())
			}
		}
		s.mapped[oid] = dir
	}
	return nil
}

// claim makes the directory this recovery's, clearing what a killed one left.
func (s *site) claim(ctx context.Context) error {
	if _, err := os.Lstat(filepath.Join(s.dir, unfinished)); err != nil && !s.delta {
		if empty, _ := isEmpty(s.dir); !empty {
			return fmt.Errorf("something else has just written to %s; choose another directory", s.dir)
		}
	}
	for _, dir := range append([]string{s.dir}, slices.Collect(maps.Values(s.mapped))...) {
		if err := s.makeDir(dir); err != nil {
			return err
		}
	}
	if err := s.user.Mkdir(filepath.Join(s.dir, workDir)); err != nil {
		return err
	}
	lock, err := s.user.Create(filepath.Join(s.dir, unfinished), 0)
	if err != nil {
		return err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		_ = lock.Close()
		return fmt.Errorf("another recovery is writing to %s; wait for it, or choose another directory", s.dir)
	}
	s.locks = append(s.locks, lock)
	for _, dir := range s.mapped {
		lock, err := os.Open(dir)
		if err != nil {
			return err
		}
		if s.locks = append(s.locks, lock); syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil {
			s.mapped, s.claimed = nil, true // which keeps the clean-up out of it
			return fmt.Errorf("another recovery is writing to %s; give each tablespace of each node a directory of its own", dir)
		}
	}
	s.claimed = true
	if err := errors.Join(pg.SyncDir(filepath.Join(s.dir, workDir)), pg.SyncDir(s.dir)); err != nil {
		return err
	}
	if err := pg.Stop(ctx, s.dir, syscall.SIGQUIT); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(s.dir, pg.ControlFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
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
	_ = s.user.Own(filepath.Join(resolved, lostAndFound)) // the server reads all of its directory
	return errors.Join(s.user.Own(resolved), os.Chmod(resolved, 0o700))
}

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
	err := errors.Join(
		clearDir(s.dir, workDir, "pg_wal"), clearDir(filepath.Join(s.dir, "pg_wal")),
		clearDir(filepath.Join(s.dir, workDir), filepath.Base(unfinished)))
	for _, dir := range s.mapped {
		err = errors.Join(err, clearDir(dir))
	}
	return err
}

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
	return syncTrees(append([]string{s.dir, filepath.Join(s.dir, "pg_wal") + "/"}, slices.Collect(maps.Values(s.mapped))...))
}

func (s *site) unlock() {
	for _, lock := range s.locks {
		_ = lock.Close()
	}
}

// finish turns the directory into one that holds data.
func (s *site) finish() error {
	defer s.unlock()
	return errors.Join(os.RemoveAll(filepath.Join(s.dir, workDir)), pg.SyncDir(s.dir))
}

// discard puts things back as they were. A directory that --delta was working
// on stays, unfinished, for the next attempt to build on.
func (s *site) discard(ctx context.Context) error {
	var err error
	if s.claimed {
		defer s.unlock()
		if err := pg.Stop(ctx, s.dir, syscall.SIGQUIT); err != nil || s.delta {
			return err
		}
		if err = s.clear(); err == nil {
			err = os.RemoveAll(filepath.Join(s.dir, workDir))
		}
		s.claimed = false
	}
	for _, dir := range slices.Backward(append(s.made, s.sockets)) {
		_ = syscall.Rmdir(dir) // another node may still be using it
	}
	return err
}

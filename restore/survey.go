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
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// survey checks the directories without touching them.
func (n *Node) survey(ctx context.Context) (*site, error) {
	s := &site{id: n.spec.ID, dir: n.cluster.Dir, user: n.cluster.User, mapped: map[wal.OID]string{}}
	if strings.ContainsAny(s.dir, "\n\r") {
		return nil, fmt.Errorf("PostgreSQL cannot use a directory with a line break in its name, as %q has", s.dir)
	}
	if err := s.checkPlace(ctx, s.dir); err != nil {
		return nil, err
	}
	owner, owned := Owner(s.dir)
	// own means that the directory holds an earlier attempt of this same recovery.
	own := owned && owner != "" && owner == n.spec.ID
	resumed := s.isUnfinished() || own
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
	// An instant fork neither builds on files nor leaves any to build on.
	usable := !empty && n.spec.Instant == nil && !instant.Is(s.dir)
	s.delta = (n.spec.Delta || own) && usable
	s.keep = n.spec.Delta && usable
	if err := n.mapTablespaces(ctx, s, resumed || s.delta); err != nil {
		return nil, err
	}
	if !empty {
		if err := cmp.Or(s.checkNoServer(own), s.checkInUse(n.spec.InUse), s.checkContents()); err != nil {
			return nil, err
		}
	}
	if empty && len(s.mapped) == 0 && n.downloadsAll() {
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
	info, err := os.Stat(resolved)
	if err != nil || !info.IsDir() {
		return fmt.Errorf("%s is not a directory; choose another place", existing)
	}
	parent := existing
	if existing == dir {
		// The directory's own owner and mode are set later, so only its parent matters.
		parent = filepath.Dir(resolved)
		resolved = filepath.Dir(resolved)
	}
	switch {
	case syscall.Access(existing, 0o2) != nil:
		return fmt.Errorf("cannot write to %s; choose another directory, or run as a user who can", existing)
	case existing == dir && os.Geteuid() != 0 && !s.user.Owns(info):
		// The top of a container's volume is often root's, and open to a group.
		return fmt.Errorf("%s belongs to another user, and PostgreSQL must own its directories; name a new directory inside it", dir)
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

// nearestExisting returns the path itself if it exists, or else its nearest ancestor that does.
func nearestExisting(path string) string {
	for {
		if _, err := os.Lstat(path); err == nil || path == "/" {
			return path
		}
		path = filepath.Dir(path)
	}
}

// isEmpty reports whether a directory is empty or missing. It ignores lost+found, which a fresh mount has,
// and an empty pg_wal or work directory.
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

// checkSpace refuses a disk that is clearly too small for the backup.
func checkSpace(dir string, need int64) error {
	// A file system that compresses can hold more than it says, hence the half.
	if free, size := disk.Space(nearestExisting(dir)); size > 0 && free < need/2 {
		return fmt.Errorf("the disk is too full: %s has %s free, and the backup needs %s; free some space or choose another directory",
			nearestExisting(dir), progress.Bytes(free), progress.Bytes(need))
	}
	return nil
}

// checkDelta makes sure that a directory may be overwritten as this node.
func (n *Node) checkDelta() error {
	dir := n.cluster.Dir
	if err := pg.CheckStopped(dir); err != nil {
		return err
	}
	if instant.Is(dir) {
		return fmt.Errorf("%s is an instant fork that still has its daemon or lacks pages, and nothing in it was touched; once it is full, run `tidemark forks stop`, or else delete it", dir)
	}
	if id, err := pg.ReadSystemID(dir); err != nil || id != n.plan.System {
		return fmt.Errorf("%s is not a data directory of node %s, and nothing in it was touched; --delta needs one that is", dir, n.spec.Node)
	}
	origin, ok := readOrigin(dir)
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

// mapTablespaces checks each --tablespace option and enters it in s.mapped. With mayHaveData, a directory
// need not be empty if the data directory already links to it.
func (n *Node) mapTablespaces(ctx context.Context, s *site, mayHaveData bool) error {
	for _, key := range slices.Sorted(maps.Keys(n.spec.Tablespaces)) {
		number, _ := strconv.ParseUint(key, 10, 32)
		oid := wal.OID(number)
		known := false
		for _, t := range n.sourceInfo.Tablespaces {
			if t.OID == oid || t.Location == filepath.Clean(key) {
				oid = t.OID
				known = true
			}
		}
		if !known && !slices.ContainsFunc(n.plan.Tablespaces, func(e wal.Event) bool { return e.OID == oid }) {
			var have []string
			for _, t := range n.sourceInfo.Tablespaces {
				have = append(have, fmt.Sprintf("%d at %s", t.OID, t.Location))
			}
			for _, e := range n.plan.Tablespaces {
				have = append(have, fmt.Sprint(e.OID))
			}
			return fmt.Errorf("--tablespace: there is no tablespace %s; the node has %s", key, cmp.Or(strings.Join(have, ", "), "none"))
		}
		dir, err := filepath.Abs(n.spec.Tablespaces[key])
		if err == nil && mayHaveData && instant.IsMounted(s.dir, dir) {
			s.mapped[oid] = dir
			continue
		}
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
			if e.Name() != lostAndFound && e.Name() != instant.HiddenDir && !strings.HasPrefix(e.Name(), fmt.Sprintf("PG_%d_", n.plan.Version)) {
				return fmt.Errorf("--tablespace: %s also holds %s, which is not this node's; move that away, or choose another directory", dir, e.Name())
			}
		}
		s.mapped[oid] = dir
	}
	return nil
}

package restore

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// heldControl is where pg_control waits until everything else is in place.
	heldControl = workDir + "/pg_control"

	// maxPieces bounds the part of a manifest that is in memory at once.
	maxPieces = 500_000
)

// fileRestorer lays down a backup's files. Every write goes through an os.Root, so
// neither a manifest nor a planted link can lead outside the directories.
type fileRestorer struct {
	*Node
	manifest *repo.Manifest
	// roots are the open directories, by their path in the manifest. The data directory's path is empty.
	roots map[string]*os.Root
	// total is how many bytes are to be downloaded, as far as that is known.
	total int64
	done  atomic.Int64

	// layout is set for an instant fork, and catalogs counts the bytes of them that are downloaded at once.
	layout   *instant.Builder
	catalogs int64

	// pieces are the extents that are still to be fetched, by pack number, and count is how many there are.
	pieces map[int][]piece
	count  int
	// empty are the files that only have to be created. They count as pieces.
	empty []*target
}

// target is a file to write.
type target struct {
	root *os.Root
	name string
	size int64
	// old is the file's size before the restore, if --delta found it there.
	old int64
	// sparse means that the file gets its size, and none of its pages.
	sparse bool
	// direct means that the file is written past the page cache.
	direct bool
}

// piece is a run of pages that is to be written to a target.
type piece = repo.Piece[*target]

// skipped reports whether a file is a leftover of the source's own running or
// recovery.
func skipped(p repo.Path) bool {
	switch p {
	case "postmaster.pid", "postmaster.opts", "recovery.signal", "standby.signal", "recovery.conf", "tablespace_map",
		"backup_label.old", "tablespace_map.old", "backup_manifest", "current_logfiles", pg.LogFile, lostAndFound, workDir, "pg_wal":
		return true
	}
	top, _, _ := strings.Cut(string(p), "/")
	return strings.HasPrefix(top, ".s.PGSQL.") || top == "pg_wal" || top == lostAndFound || top == tablespaceDir || top == instant.StateDir || top == workDir && p != pgconf.CapturedPath
}

// restoreFiles downloads the backup's files into the data directory and the tablespaces.
func (n *Node) restoreFiles(ctx context.Context) (err error) {
	r := &fileRestorer{Node: n, roots: map[string]*os.Root{}, pieces: map[int][]piece{}}
	if n.spec.Instant == nil {
		r.total = n.plan.BackupSize
	}
	n.report(progress.Download, 0, r.total)
	defer func() {
		if r.layout != nil {
			err = cmp.Or(err, r.layout.Close())
		}
		for _, root := range r.roots {
			_ = root.Close()
		}
	}()
	if r.manifest, err = n.system.ReadManifest(ctx, n.plan.Backup); err != nil {
		return err
	}
	if r.roots[""], err = os.OpenRoot(n.cluster.Dir); err != nil {
		return err
	}
	if n.spec.Instant != nil {
		err = r.beginLayout()
	} else if n.site.delta {
		err = r.prune()
	}
	if err != nil {
		return err
	}
	for f, err := range r.manifest.Files() {
		if err == nil && !skipped(f.Path) && n.plan.Fetches(f.Path) {
			err = r.add(f)
		}
		if err == nil && r.count >= maxPieces {
			err = r.fetch(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := r.fetch(ctx); err != nil {
		return err
	}
	// The tablespaces that the WAL creates are linked now, because replay is not shown the paths in its
	// records.
	for _, t := range n.plan.Tablespaces {
		if _, err := n.site.tablespace(t.OID); err != nil {
			return err
		}
	}
	n.report(progress.Download, r.total, r.total)
	return n.cluster.User.Mkdir(n.path("pg_wal", "archive_status"))
}

// tablespaceOf splits a path under pg_tblspc/OID into the OID, the part up to it and the rest. ok is false
// for any other path.
func tablespaceOf(p repo.Path) (oid wal.OID, top, rest string, ok bool) {
	under, ok := strings.CutPrefix(string(p), "pg_tblspc/")
	name, rest, _ := strings.Cut(under, "/")
	number, err := strconv.ParseUint(name, 10, 32)
	return wal.OID(number), "pg_tblspc/" + name, rest, ok && err == nil
}

// locate returns the root that a path is in, and its name there.
func (r *fileRestorer) locate(p repo.Path) (*os.Root, string, error) {
	oid, top, rest, ok := tablespaceOf(p)
	if under, inBase := strings.CutPrefix(string(p), instant.BaseDir+"/"); inBase && r.layout != nil {
		return r.roots[instant.BaseDir], under, nil
	}
	if !ok {
		if p == pg.ControlFile {
			p = heldControl
		}
		return r.roots[""], string(p), nil
	}
	if r.roots[top] == nil {
		dir, err := r.site.tablespace(oid)
		if err != nil {
			return nil, "", err
		}
		open := os.OpenRoot
		if r.layout != nil {
			open = r.layout.Tree
		}
		root, err := open(dir)
		if err != nil {
			return nil, "", err
		}
		r.roots[top] = root
	}
	return r.roots[top], path.Clean("./" + rest), nil
}

// add makes a directory, or queues a file's extents for fetch. It truncates a file that is too long.
func (r *fileRestorer) add(f repo.File) error {
	root, name, err := r.locate(f.Path)
	if err != nil {
		return err
	}
	if f.Dir {
		if err := root.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return r.cluster.User.OwnIn(root, name)
	}
	t := &target{root: root, name: name, size: f.Size}
	if r.staysInBackup(t, f) {
		t.sparse = true
		r.empty = append(r.empty, t)
		r.count++
		return r.layout.Add(root, name, f)
	}
	if r.layout != nil {
		r.total += f.Size
	}
	if r.site.delta {
		if info, err := root.Lstat(name); err == nil {
			t.old = info.Size()
		}
	}
	switch {
	case t.old > f.Size:
		err = r.truncate(t)
	case f.Size == 0:
		r.empty = append(r.empty, t)
		r.count++
	case t.old == 0 && r.skipsCache() && suitsDirectWrites(f):
		err = r.prepareDirect(t)
	}
	if err != nil {
		return err
	}
	page := int32(0)
	for _, e := range f.Extents {
		r.pieces[e.Pack()] = append(r.pieces[e.Pack()], piece{File: t, Page: page, First: int32(e.First()), Count: int32(e.Count())})
		page += int32(e.Count())
		r.count++
	}
	return nil
}

// truncate gives a file its size, and creates it if it is missing.
func (r *fileRestorer) truncate(t *target) error {
	file, err := r.open(t)
	if err != nil {
		return err
	}
	if t.old > t.size || t.sparse {
		err = file.Truncate(t.size)
	}
	return errors.Join(err, file.Close())
}

// open opens or creates a file for writing, and gives it to the server's user.
func (r *fileRestorer) open(t *target) (*os.File, error) {
	flags := os.O_RDWR | os.O_CREATE
	if t.direct {
		flags |= disk.DirectFlag
	}
	f, err := t.root.OpenFile(t.name, flags, 0o600)
	if err != nil {
		return nil, err
	}
	if err := r.cluster.User.OwnFile(f); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

// advance reports that more bytes are in place. It stops short of the total, which restoreFiles reports at
// the end.
func (r *fileRestorer) advance(bytes int64) {
	r.report(progress.Download, min(r.done.Add(bytes), r.total-1), r.total)
}

// prune removes from the directories whatever the backup does not have.
func (r *fileRestorer) prune() error {
	// wanted has the absolute paths to keep, and says of each whether it is a directory.
	wanted := map[string]bool{}
	trees := []string{r.cluster.Dir}
	for f, err := range r.manifest.Files() {
		if err != nil {
			return err
		}
		name := r.path(string(f.Path))
		if oid, _, rest, ok := tablespaceOf(f.Path); ok {
			dir, mapped := r.site.mapped[oid]
			if !mapped {
				dir = r.path(tablespaceDir, strconv.Itoa(int(oid)))
				wanted[r.path(tablespaceDir)] = true
			}
			name = filepath.Join(dir, rest)
		}
		if !skipped(f.Path) && r.plan.Fetches(f.Path) {
			wanted[name] = f.Dir
		}
	}
	for _, dir := range r.site.mapped {
		trees = append(trees, dir)
	}
	for _, tree := range trees {
		err := filepath.WalkDir(tree+"/", func(name string, d fs.DirEntry, err error) error {
			dir, keep := wanted[name]
			switch {
			case err != nil || name == tree+"/":
				return err
			case name == r.path(workDir), name == r.path("pg_wal"), name == filepath.Join(tree, lostAndFound):
			case keep && dir && d.IsDir(), keep && !dir && isReusable(d):
				return nil
			default:
				err = os.RemoveAll(name)
			}
			if err == nil && d.IsDir() {
				return fs.SkipDir
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// isReusable reports whether an entry is a file that may be written in place. It must not be read-only or
// another user's, and must have no other name: pg_upgrade and `cp -l` leave files that another cluster shares.
func isReusable(d fs.DirEntry) bool {
	info, err := d.Info()
	if err != nil || !info.Mode().IsRegular() || info.Mode()&0o600 != 0o600 {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Nlink == 1 && (os.Geteuid() == 0 || int(stat.Uid) == os.Geteuid())
}

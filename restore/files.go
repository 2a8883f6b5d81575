package restore

import (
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
	roots    map[string]*os.Root // by their path in the manifest; the data directory's is empty
	done     atomic.Int64

	pieces map[int][]piece // by pack
	count  int
}

// target is a file to write.
type target struct {
	root *os.Root
	name string
	size int64
	old  int64 // how much of it was there before
}

// piece is an extent with its place in a file.
type piece struct {
	file               *target
	page, first, count int32
}

// skipped reports whether a file is a leftover of the source's own running or
// recovery.
func skipped(p repo.Path) bool {
	switch p {
	case "postmaster.pid", "postmaster.opts", "recovery.signal", "standby.signal", "recovery.conf", "tablespace_map",
		"backup_label.old", "tablespace_map.old", "backup_manifest", "current_logfiles", pg.LogFile, lostAndFound, workDir, "pg_wal":
		return true
	}
	top, _, _ := strings.Cut(string(p), "/")
	return strings.HasPrefix(top, ".s.PGSQL.") || top == "pg_wal" || top == lostAndFound || top == tablespaceDir || top == workDir && p != pgconf.CapturedPath
}

func (n *Node) layFiles(ctx context.Context) (err error) {
	n.report(progress.Download, 0, n.plan.BackupSize)
	l := &fileRestorer{Node: n, roots: map[string]*os.Root{}, pieces: map[int][]piece{}}
	defer func() {
		for _, root := range l.roots {
			_ = root.Close()
		}
	}()
	if l.manifest, err = n.system.ReadManifest(ctx, n.plan.Backup); err != nil {
		return err
	}
	if l.roots[""], err = os.OpenRoot(n.cluster.Dir); err != nil {
		return err
	}
	if n.site.delta {
		if err := l.prune(); err != nil {
			return err
		}
	}
	for f, err := range l.manifest.Files() {
		if err == nil && !skipped(f.Path) {
			err = l.add(f)
		}
		if err == nil && l.count >= maxPieces {
			err = l.fetch(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := l.fetch(ctx); err != nil {
		return err
	}
	// Replay finds these ready, and is kept from the paths in its records.
	for _, t := range n.plan.Tablespaces {
		if _, err := n.site.tablespace(t.OID); err != nil {
			return err
		}
	}
	n.report(progress.Download, n.plan.BackupSize, n.plan.BackupSize)
	return n.cluster.User.Mkdir(n.path("pg_wal", "archive_status"))
}

// tablespaceOf splits a path under pg_tblspc/OID.
func tablespaceOf(p repo.Path) (oid wal.OID, top, rest string, ok bool) {
	under, ok := strings.CutPrefix(string(p), "pg_tblspc/")
	name, rest, _ := strings.Cut(under, "/")
	number, err := strconv.ParseUint(name, 10, 32)
	return wal.OID(number), "pg_tblspc/" + name, rest, ok && err == nil
}

// locate returns the root that a path is in, and its name there.
func (l *fileRestorer) locate(p repo.Path) (*os.Root, string, error) {
	oid, top, rest, ok := tablespaceOf(p)
	if !ok {
		if p == pg.ControlFile {
			p = heldControl
		}
		return l.roots[""], string(p), nil
	}
	if l.roots[top] == nil {
		dir, err := l.site.tablespace(oid)
		if err != nil {
			return nil, "", err
		}
		root, err := os.OpenRoot(dir)
		if err != nil {
			return nil, "", err
		}
		l.roots[top] = root
	}
	return l.roots[top], path.Clean("./" + rest), nil
}

func (l *fileRestorer) add(f repo.File) error {
	root, name, err := l.locate(f.Path)
	if err != nil {
		return err
	}
	if f.Dir {
		if err := root.Mkdir(name, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
			return err
		}
		return l.cluster.User.OwnIn(root, name)
	}
	t := &target{root: root, name: name, size: f.Size}
	if l.site.delta {
		if info, err := root.Lstat(name); err == nil {
			t.old = info.Size()
		}
	}
	if f.Size == 0 || t.old > f.Size {
		file, err := l.open(t)
		if err != nil {
			return err
		}
		if t.old > f.Size {
			err = file.Truncate(f.Size)
		}
		if err := errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	page := int32(0)
	for _, e := range f.Extents {
		l.pieces[e.Pack()] = append(l.pieces[e.Pack()], piece{t, page, int32(e.First()), int32(e.Count())})
		page += int32(e.Count())
		l.count++
	}
	return nil
}

func (l *fileRestorer) open(t *target) (*os.File, error) {
	f, err := t.root.OpenFile(t.name, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := l.cluster.User.OwnFile(f); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

func (l *fileRestorer) advance(bytes int64) {
	l.report(progress.Download, min(l.done.Add(bytes), l.plan.BackupSize-1), l.plan.BackupSize)
}

// prune removes from the directories whatever the backup does not have.
func (l *fileRestorer) prune() error {
	wanted := map[string]bool{} // by absolute path: whether it is a directory
	trees := []string{l.cluster.Dir}
	for f, err := range l.manifest.Files() {
		if err != nil {
			return err
		}
		name := l.path(string(f.Path))
		if oid, _, rest, ok := tablespaceOf(f.Path); ok {
			dir, mapped := l.site.mapped[oid]
			if !mapped {
				dir = l.path(tablespaceDir, strconv.Itoa(int(oid)))
				wanted[l.path(tablespaceDir)] = true
			}
			name = filepath.Join(dir, rest)
		}
		if !skipped(f.Path) {
			wanted[name] = f.Dir
		}
	}
	for _, dir := range l.site.mapped {
		trees = append(trees, dir)
	}
	for _, tree := range trees {
		err := filepath.WalkDir(tree+"/", func(name string, d fs.DirEntry, err error) error {
			dir, keep := wanted[name]
			switch {
			case err != nil || name == tree+"/":
				return err
			case name == l.path(workDir), name == l.path("pg_wal"), name == filepath.Join(tree, lostAndFound):
			case keep && dir && d.IsDir(), keep && !dir && soleFile(d):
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

// soleFile reports whether an entry is a file with no other name. pg_upgrade
// and `cp -l` leave files that another cluster shares.
func soleFile(d fs.DirEntry) bool {
	info, err := d.Info()
	if err != nil || !info.Mode().IsRegular() {
		return false
	}
	stat, ok := info.Sys().(*syscall.Stat_t)
	return ok && stat.Nlink == 1
}

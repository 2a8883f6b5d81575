package basebackup

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// A backup leaves out what PostgreSQL's own base backup leaves out.
var (
	// These directories are kept, without their contents.
	emptiedDirs = []string{"pg_stat_tmp", "pg_replslot", "pg_dynshmem", "pg_notify", "pg_serial", "pg_snapshots", "pg_subtrans"}

	omittedFiles = []string{
		"postgresql.auto.conf.tmp", "current_logfiles.tmp", "backup_label", "tablespace_map", "backup_manifest",
		"postmaster.pid", "postmaster.opts", ".DS_Store",
	}
	omittedPrefixes = []string{"pgsql_tmp", "pg_internal.init"}

	relationFile  = regexp.MustCompile(`^([1-9]\d*)(_fsm|_vm|_init)?(?:\.[1-9]\d*)?$`)
	temporaryFile = regexp.MustCompile(`^t\d+_\d+(?:_fsm|_vm|_init)?(?:\.\d+)?$`)
	relationDir   = regexp.MustCompile(`^(?:global|base/\d+|pg_tblspc/\d+/PG_[^/]+/\d+)$`)
)

// entry is a file or directory to copy.
type entry struct {
	name     repo.Path
	size     int64
	modified time.Time
	dir      bool
	relation bool
}

// lister finds the files of a running server's data directory.
type lister struct {
	version     wal.Version
	root        string
	entries     []entry
	size        int64
	tablespaces []repo.Tablespace
	warnings    []string

	unreadable  onUnreadable
	noteLacking func(name, reason string)
	linked      []string // the directories that links have led to
}

// skips reports whether a file is to be left out because it may not be read. PostgreSQL's own data never is.
func (u onUnreadable) skips(name string, err error) bool {
	return u == skipUnreadable && errors.Is(err, fs.ErrPermission) && !holdsData(name) && !strings.HasPrefix(name, "PG_") && name != ""
}

// walk lists a directory and all below it. dir is relative to root, and empty for the data directory itself.
func (l *lister) walk(root, dir string) error {
	if dir == "" {
		l.root = root
		if err := l.findTablespaces(); err != nil {
			return err
		}
	}
	children, err := os.ReadDir(filepath.Join(root, dir))
	if l.unreadable.skips(dir, err) {
		l.noteLacking(dir, "cannot be read")
		return nil
	}
	if err != nil && (dir == "" || !errors.Is(err, fs.ErrNotExist)) {
		return err
	}
	relations := relationDir.MatchString(dir)
	unlogged := map[string]bool{}
	for _, child := range children {
		if number, ok := strings.CutSuffix(child.Name(), "_init"); ok && relations {
			unlogged[number] = true
		}
	}
	for _, child := range children {
		base := child.Name()
		name := path.Join(dir, child.Name())
		var m []string
		if relations {
			m = relationFile.FindStringSubmatch(base)
		}
		switch {
		case slices.Contains(omittedFiles, base), name == pg.ControlFile, name == "lost+found":
		case slices.ContainsFunc(omittedPrefixes, func(prefix string) bool { return strings.HasPrefix(base, prefix) }):
		case m != nil && unlogged[m[1]] && m[2] != "_init", relations && base[0] == 't' && temporaryFile.MatchString(base):
			// Of an unlogged relation only the init fork is copied, and of a temporary one nothing.
		case path.Dir(dir) == "pg_tblspc" && !strings.HasPrefix(base, fmt.Sprintf("PG_%d_", l.version)):
			// This part of the tablespace belongs to another major version.
		default:
			if err := l.visit(child, name, m != nil); err != nil {
				return err
			}
		}
	}
	return nil
}

// visit adds one directory entry to the list, and walks it if it is a directory whose contents are copied.
func (l *lister) visit(child fs.DirEntry, name string, relation bool) error {
	link := child.Type()&fs.ModeSymlink != 0
	switch {
	case name == "pg_wal", slices.Contains(emptiedDirs, child.Name()), child.IsDir() && l.isTablespace(name):
		l.entries = append(l.entries, entry{name: repo.Path(name), dir: true})
	case child.IsDir() && repo.IsInDir(filepath.Join(l.root, name)):
		l.warnings = append(l.warnings, fmt.Sprintf("%s, a repository, is inside the data directory and is not backed up; it is lost with the server's disk, so move it somewhere else", name))
	case child.IsDir(), link && path.Dir(name) == "pg_tblspc":
		l.entries = append(l.entries, entry{name: repo.Path(name), dir: true})
		return l.walk(l.root, name)
	case child.Type().IsRegular():
		info, err := child.Info()
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		l.entries = append(l.entries, entry{name: repo.Path(name), size: info.Size(), modified: info.ModTime(), relation: relation})
		l.size += info.Size()
	case link:
		return l.follow(name, relation)
	}
	return nil
}

// follow lists what a link leads to as if it were in the link's place, provided that it is the server's data,
// its settings, or a small file that is not a private key. Any other link is noted as lacking.
func (l *lister) follow(name string, relation bool) error {
	link := filepath.Join(l.root, name)
	target, _ := os.Readlink(link)
	info, err := os.Stat(link)
	switch {
	case err != nil && holdsData(name):
		return fmt.Errorf("%s is a link to %s, and a backup would lack the data behind it: %w", name, target, err)
	case err != nil:
	case info.IsDir() && (holdsData(name) || name == "pg_stat" || holdsSettings(link)) && l.enter(link):
		return l.visit(fs.FileInfoToDirEntry(info), name, relation)
	case info.Mode().IsRegular() && (holdsData(name) || info.Size() <= pgconf.MaxFile && isPublic(link)):
		return l.visit(fs.FileInfoToDirEntry(info), name, relation)
	case holdsData(name):
		return fmt.Errorf("%s is a link to %s, which leads back into the data directory or is no file; put the data itself there", name, target)
	}
	l.noteLacking(name, "is a link to "+target)
	return nil
}

// enter reports whether a linked directory can be walked without coming round to the link again.
func (l *lister) enter(link string) bool {
	target, errTarget := filepath.EvalSymlinks(link)
	parent, errParent := filepath.EvalSymlinks(filepath.Dir(link))
	root, errRoot := filepath.EvalSymlinks(l.root)
	holds := func(dir string) bool { return strings.HasPrefix(dir+"/", strings.TrimSuffix(target, "/")+"/") }
	if errors.Join(errTarget, errParent, errRoot) != nil || holds(parent) || holds(root) || slices.Contains(l.linked, target) {
		return false
	}
	l.linked = append(l.linked, target)
	return true
}

// holdsSettings reports whether a directory is one for include_dir: it has settings files, and no directory.
func holdsSettings(dir string) bool {
	entries, _ := os.ReadDir(dir)
	return slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return path.Ext(e.Name()) == ".conf" }) && !slices.ContainsFunc(entries, fs.DirEntry.IsDir)
}

// isPublic reports whether a file can be read, and is neither a private key nor a key table.
func isPublic(file string) bool {
	data, err := pgconf.LocalFiles{Open: os.Open}.ReadFile(file)
	return err == nil && !bytes.Contains(data, []byte("PRIVATE KEY-----")) && path.Ext(file) != ".keytab"
}

// linkError is the error for data behind a link, which BASE_BACKUP does not send.
func linkError(name string) error {
	return fmt.Errorf("%s is a link, and the server does not send the data behind it; run the agent on the server's host as its system user, so that it reads the files itself, or mount that directory there", name)
}

// holdsData reports whether a path is in one of the directories that a server cannot do without.
func holdsData(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	return slices.Contains([]string{"base", "global", "pg_tblspc", "pg_xact", "pg_multixact", "pg_twophase", "pg_commit_ts", "pg_logical"}, top)
}

// findTablespaces lists the links in pg_tblspc.
func (l *lister) findTablespaces() error {
	links, err := os.ReadDir(filepath.Join(l.root, "pg_tblspc"))
	for _, link := range links {
		if oid, err := strconv.ParseUint(link.Name(), 10, 32); err == nil {
			location, _ := os.Readlink(filepath.Join(l.root, "pg_tblspc", link.Name()))
			l.tablespaces = append(l.tablespaces, repo.Tablespace{OID: wal.OID(oid), Location: location})
		}
	}
	return err
}

// isTablespace reports whether a directory within the data directory is also
// reached through pg_tblspc.
func (l *lister) isTablespace(name string) bool {
	return slices.ContainsFunc(l.tablespaces, func(t repo.Tablespace) bool { return t.Location == filepath.Join(l.root, name) })
}

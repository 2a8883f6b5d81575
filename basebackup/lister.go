package basebackup

import (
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

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// What a backup leaves out is what PostgreSQL's own leaves out.
var (
	// These directories are kept, without their contents.
	emptied = []string{"pg_stat_tmp", "pg_replslot", "pg_dynshmem", "pg_notify", "pg_serial", "pg_snapshots", "pg_subtrans"}

	omitted = []string{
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
}

func (l *lister) walk(root, dir string) error {
	if dir == "" {
		l.root = root
		if err := l.findTablespaces(); err != nil {
			return err
		}
	}
	children, err := os.ReadDir(filepath.Join(root, dir))
	if err != nil && (dir == "" || !errors.Is(err, fs.ErrNotExist)) {
		return err
	}
	relations, unlogged := relationDir.MatchString(dir), map[string]bool{}
	for _, child := range children {
		if number, ok := strings.CutSuffix(child.Name(), "_init"); ok && relations {
			unlogged[number] = true
		}
	}
	for _, child := range children {
		base, name := child.Name(), path.Join(dir, child.Name())
		var m []string
		if relations {
			m = relationFile.FindStringSubmatch(base)
		}
		switch {
		case slices.Contains(omitted, base), name == pg.ControlFile, name == "lost+found":
		case slices.ContainsFunc(omittedPrefixes, func(prefix string) bool { return strings.HasPrefix(base, prefix) }):
		case m != nil && unlogged[m[1]] && m[2] != "_init", relations && base[0] == 't' && temporaryFile.MatchString(base):
		case path.Dir(dir) == "pg_tblspc" && !strings.HasPrefix(base, fmt.Sprintf("PG_%d_", l.version)): // another version's
		default:
			if err := l.visit(child, name, m != nil); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lister) visit(child fs.DirEntry, name string, relation bool) error {
	link := child.Type()&fs.ModeSymlink != 0
	switch {
	case name == "pg_wal", slices.Contains(emptied, child.Name()), child.IsDir() && l.isTablespace(name):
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
		l.entries, l.size = append(l.entries, entry{name: repo.Path(name), size: info.Size(), relation: relation}), l.size+info.Size()
	case link && holdsData(name):
		return linkError(name)
	case link:
		l.warnings = append(l.warnings, fmt.Sprintf("%s is a link, and is not backed up", name))
	}
	return nil
}

func linkError(name string) error {
	return fmt.Errorf("%s is a link, and a backup would lack the data behind it; mount that directory there, or make it a tablespace", name)
}

// holdsData reports whether a server cannot do without a path.
func holdsData(name string) bool {
	top, _, _ := strings.Cut(name, "/")
	return slices.Contains([]string{"base", "global", "pg_tblspc", "pg_xact", "pg_multixact", "pg_twophase", "pg_commit_ts", "pg_logical"}, top)
}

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

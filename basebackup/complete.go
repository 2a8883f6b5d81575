package basebackup

import (
	"context"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file makes sure that a backup has the files which the catalogs list. A server keeps running without a
// tablespace's disk, and copies the bare mount point without any warning.

// versionDir is the directory that each major version has in a tablespace.
var versionDir = regexp.MustCompile(`^(pg_tblspc/\d+/PG_\d+)_\d+`)

// withoutCatalogVersion drops the catalog version from a tablespace's path, because that number differs from
// build to build.
func withoutCatalogVersion(p repo.Path) repo.Path {
	if !strings.HasPrefix(string(p), "pg_tblspc/") {
		return p
	}
	return repo.Path(versionDir.ReplaceAllString(string(p), "$1"))
}

// inventory has the paths that a backup must contain, each with a description of what it belongs to.
type inventory map[repo.Path]string

// takeInventory lists every tablespace, every database, and every relation that is
// in a tablespace. It is nil if the role may not read the catalogs.
func (j *job) takeInventory(ctx context.Context) (inventory, error) {
	db, err := j.conn.Host.SQL(ctx, "")
	if err != nil {
		return nil, nil //nolint:nilerr // a role may be allowed to replicate and nothing else
	}
	defer db.Close()
	tablespaces, err := db.Query(ctx, `SELECT oid, spcname, pg_tablespace_location(oid) FROM pg_tablespace WHERE oid >= 16384`)
	if err != nil {
		// The query fails for a tablespace whose link is gone, so it is tried again without the locations.
		tablespaces, err = db.Query(ctx, `SELECT oid, spcname, 'its place' FROM pg_tablespace WHERE oid >= 16384`)
	}
	if err != nil {
		return nil, ignoreDenied(err)
	}
	databases, err := db.Query(ctx, `SELECT oid, datname, dattablespace, datallowconn FROM pg_database WHERE datconnlimit <> -2`)
	if err != nil {
		return nil, ignoreDenied(err)
	}

	all := inventory{}
	// dirs has each tablespace's directory by its OID. 1663 is the default tablespace.
	dirs := map[string]string{"1663": "base"}
	for _, t := range tablespaces {
		dirs[t[0]] = fmt.Sprintf("pg_tblspc/%s/PG_%d", t[0], j.conn.Version)
		all[repo.Path(dirs[t[0]])] = fmt.Sprintf("tablespace %q, at %s", t[1], t[2])
	}
	for _, d := range databases {
		all[repo.Path(path.Join(dirs[d[2]], d[0], "PG_VERSION"))] = fmt.Sprintf("database %q", d[1])
		if len(tablespaces) > 0 && d[3] == "t" {
			if !all.addRelations(ctx, j.conn.Host, d[1]) && !slices.Contains(j.unchecked, d[1]) {
				j.unchecked = append(j.unchecked, d[1])
			}
		}
	}
	return all, nil
}

// ignoreDenied returns nil if the role lacked the privilege for a catalog query, and explains any other
// error.
func ignoreDenied(err error) error {
	if pg.Code(err) == "42501" {
		return nil
	}
	return fmt.Errorf("list the tablespaces and databases: %w", err)
}

// addRelations adds a database's permanent relations that are in a tablespace. It reports whether the
// database could be read.
func (all inventory) addRelations(ctx context.Context, host pg.Host, database string) bool {
	db, err := host.SQL(ctx, database)
	if err != nil {
		return false
	}
	defer db.Close()
	rows, err := db.Query(ctx, `SELECT file, name FROM (SELECT pg_relation_filepath(oid) AS file, oid::regclass AS name FROM pg_class
		WHERE relpersistence = 'p' AND relfilenode <> 0) r WHERE file LIKE 'pg\_tblspc/%'`)
	for _, row := range rows {
		all[withoutCatalogVersion(repo.Path(row[0]))] = fmt.Sprintf("%s in database %q", row[1], database)
	}
	return err == nil
}

// warnOfUnchecked warns when only the tablespaces' directories could be checked, and not their relations.
// That proves little, because crash recovery makes those directories again on a bare mount point.
func (j *job) warnOfUnchecked() {
	where := "any database"
	switch {
	case len(j.sourceInfo.Tablespaces) == 0, j.inventory != nil && len(j.unchecked) == 0:
		return
	case j.inventory != nil:
		where = fmt.Sprintf("the databases %q", j.unchecked[:min(len(j.unchecked), 10)])
	}
	j.warnf("role %s cannot connect to %s, so this backup is not shown to have every table that is in a tablespace, as it would not if that disk were unmounted; grant the role CONNECT",
		j.conn.User, where)
}

// linkedTablespaces returns an inventory of the tablespaces that pg_tblspc links to, for a role that cannot
// read the catalogs.
func (j *job) linkedTablespaces() inventory {
	all := inventory{}
	for _, t := range j.sourceInfo.Tablespaces {
		all[repo.Path(fmt.Sprintf("pg_tblspc/%d/PG_%d", t.OID, j.conn.Version))] = fmt.Sprintf("the tablespace at %s", t.Location)
	}
	return all
}

// checkComplete refuses a backup that lacks what the server had both before the
// copy and after it. Replay makes good whatever came or went in between.
func (j *job) checkComplete(ctx context.Context, eachPath func(visit func(repo.Path)) error) error {
	lacking := maps.Clone(j.inventory)
	if j.inventory == nil {
		lacking = j.linkedTablespaces()
	}
	if err := eachPath(func(p repo.Path) { delete(lacking, withoutCatalogVersion(p)) }); err != nil {
		return err
	}
	if len(lacking) > 0 && j.inventory != nil {
		now, err := j.takeInventory(ctx)
		if err != nil {
			return err
		}
		maps.DeleteFunc(lacking, func(p repo.Path, _ string) bool { return now != nil && now[p] == "" })
	}
	if len(lacking) == 0 {
		return nil
	}
	// The shortest path is the directory that the others are in.
	first := slices.MinFunc(slices.Sorted(maps.Keys(lacking)), func(a, b repo.Path) int { return len(a) - len(b) })
	return fmt.Errorf("the server lacks the files of %s (%s), so the backup is refused; mount the disk that has them, or drop what was on it, and take another",
		lacking[first], first)
}

// noteInvalid records the databases that a DROP DATABASE has begun on. Their
// files may be gone in part, and the mark may lie before the backup's WAL.
func (j *job) noteInvalid(ctx context.Context) {
	db, err := j.conn.Host.SQL(ctx, "")
	if err != nil {
		return
	}
	defer db.Close()
	rows, _ := db.Query(ctx, `SELECT oid, datname FROM pg_database WHERE datconnlimit = -2`)
	for _, row := range rows {
		oid, _ := strconv.ParseUint(row[0], 10, 32)
		j.sourceInfo.Invalid = append(j.sourceInfo.Invalid, wal.OID(oid))
		j.warnf("database %q is invalid, because a DROP DATABASE began and did not finish; this backup cannot bring it back, and only an earlier one can", row[1])
	}
}

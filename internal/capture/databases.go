package capture

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// maxDatabases is how many databases are connected to. A recovery looks into the
// others all the same, though only after its download.
const maxDatabases = 100

// LibrariesQuery lists the libraries of a database's functions, with their extensions.
const LibrariesQuery = `SELECT DISTINCT probin AS file, coalesce(extname, '') AS extension FROM pg_proc p ` +
	`LEFT JOIN pg_depend d ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e') LEFT JOIN pg_extension e ON e.oid = refobjid ` +
	`WHERE p.oid >= 16384 AND probin <> '' ORDER BY 1, 2`

// Databases returns what each database needs of its host, as far as the role can see.
func Databases(ctx context.Context, host pg.Host) []pgconf.Database {
	db, err := host.SQL(ctx, "")
	if err != nil {
		return nil
	}
	// A connection to a template would make a CREATE DATABASE wait.
	rows, _ := db.Query(ctx, `SELECT datname, datcollate, datctype, datallowconn AND NOT datistemplate AND has_database_privilege(oid, 'CONNECT')
		FROM pg_database WHERE datconnlimit <> -2 ORDER BY 1`)
	db.Close()
	var databases []pgconf.Database
	for i, row := range rows {
		d := pgconf.Database{Name: row[0], Locales: slices.Compact(row[1:3])}
		if row[3] == "t" && i < maxDatabases {
			d.Libraries = libraries(ctx, host, d.Name)
		}
		databases = append(databases, d)
	}
	return databases
}

func libraries(ctx context.Context, host pg.Host, database string) []pgconf.Library {
	db, err := host.SQL(ctx, database)
	if err != nil {
		return nil
	}
	defer db.Close()
	rows, _ := db.Query(ctx, LibrariesQuery)
	var found []pgconf.Library
	for _, row := range rows {
		found = append(found, pgconf.Library{File: row[0], Extension: row[1]})
	}
	return found
}

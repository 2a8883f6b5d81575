package capture

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// maxDatabases is how many databases are connected to. A recovery checks the others too, but
// only after its download.
const maxDatabases = 100

// LibrariesQuery lists the libraries of a database's functions, with their extensions.
const LibrariesQuery = `SELECT DISTINCT probin AS file, coalesce(extname, '') AS extension FROM pg_proc p ` +
	`LEFT JOIN pg_depend d ON (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e') LEFT JOIN pg_extension e ON e.oid = refobjid ` +
	`WHERE p.oid >= 16384 AND probin <> '' ORDER BY 1, 2`

// ColumnLocalesQuery lists the C library's locales that a database's columns sort by.
const ColumnLocalesQuery = `SELECT DISTINCT collcollate AS locale FROM pg_collation WHERE collprovider = 'c' AND oid >= 12000 AND oid IN (SELECT attcollation FROM pg_attribute)`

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
			readDatabaseNeeds(ctx, host, &d)
		}
		databases = append(databases, d)
	}
	return databases
}

// readDatabaseNeeds adds the libraries and the column locales that a database uses, as far as
// they can be read.
func readDatabaseNeeds(ctx context.Context, host pg.Host, d *pgconf.Database) {
	db, err := host.SQL(ctx, d.Name)
	if err != nil {
		return
	}
	defer db.Close()
	rows, _ := db.Query(ctx, LibrariesQuery)
	for _, row := range rows {
		d.Libraries = append(d.Libraries, pgconf.Library{File: row[0], Extension: row[1]})
	}
	rows, _ = db.Query(ctx, ColumnLocalesQuery)
	for _, row := range rows {
		d.ColumnLocales = append(d.ColumnLocales, row[0])
	}
}

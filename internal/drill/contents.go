package drill

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/restore"
)

// contents is what a recovered node has in each database and table.
type contents map[subject]reading

// subject is a table, or a whole database if table is empty.
type subject struct{ database, table string }

// reading is what a subject was found to hold. The zero value means that it does
// not exist.
type reading struct {
	// rows gives the number of rows and their hash.
	rows string
	// failure is why the subject could not be read.
	failure string
	// revived means that the database was invalid at the source, and replay made it whole.
	revived bool
}

func (r reading) absent() bool { return r == reading{} }

func (r reading) String() string {
	switch {
	case r.failure != "":
		return "an error: " + r.failure
	case r.absent():
		return "nothing of that name"
	}
	return r.rows
}

// listTables leaves out what the recovery or the server changes by itself: the
// statistics, Citus's addresses and jobs, and pg_cron's jobs.
const listTables = `SELECT format('%I.%I', n.nspname, c.relname) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
	WHERE c.relkind IN ('r', 'm') AND c.relpersistence = 'p' AND c.relispopulated
		AND NOT (n.nspname = 'pg_catalog' AND c.relname IN ('pg_class', 'pg_database', 'pg_statistic', 'pg_statistic_ext_data',
			'pg_dist_node', 'pg_dist_background_job', 'pg_dist_cleanup'))
		AND NOT (n.nspname = 'cron' AND c.relname = 'job')
		AND (NOT c.relisshared OR $1)`

// hashRows adds up a hash of each row, so their order does not count.
const hashRows = `SELECT count(*), to_hex((coalesce(sum(hashtextextended(ROW(t.*)::text COLLATE "C", 0)), 0) %% 9223372036854775783)::int8) FROM ONLY %s t`

// readContents hashes every table of a copy. It changes the copy first, by allowing connections to
// its databases and committing its prepared transactions.
func readContents(ctx context.Context, n restore.Result, revived []wal.OID) (contents, error) {
	first, err := connect(ctx, n, "")
	if err != nil {
		return nil, err
	}
	defer first.Close()
	if _, err := first.Script(ctx, `SET default_transaction_read_only = off`); err != nil {
		return nil, err
	}
	if _, err := first.Script(ctx, `UPDATE pg_database SET datallowconn = true WHERE NOT datallowconn AND datname <> 'template0'`); err != nil {
		return nil, err
	}
	databases, err := first.Query(ctx, `SELECT datname, oid, datname = current_database() FROM pg_database WHERE datallowconn AND datconnlimit <> -2`)
	if err != nil {
		return nil, err
	}
	if err := commitPrepared(ctx, n, first); err != nil {
		return nil, err
	}

	all := contents{}
	for _, d := range databases {
		whole := reading{rows: "a database", revived: slices.ContainsFunc(revived, func(oid wal.OID) bool { return fmt.Sprint(oid) == d[1] })}
		if err := all.readDatabase(ctx, n, d[0], d[2] == "t"); err != nil {
			whole.failure = human.Printable(err.Error())
		}
		all[subject{database: human.Printable(d[0])}] = whole
	}
	return all, context.Cause(ctx)
}

// commitPrepared ends the transactions that are still prepared. They would hold
// their locks, and their rows should be compared too.
func commitPrepared(ctx context.Context, n restore.Result, first *pg.SQL) error {
	prepared, err := first.Query(ctx, `SELECT database, gid FROM pg_prepared_xacts`)
	if err != nil {
		return err
	}
	for _, p := range prepared {
		db, err := connect(ctx, n, p[0])
		if err != nil {
			return err
		}
		_, err = db.Script(ctx, "COMMIT PREPARED "+pg.QuoteLiteral(p[1]))
		db.Close()
		if err != nil {
			return err
		}
	}
	return nil
}

// readDatabase adds the tables of one database. With withShared, it includes the catalogs that all
// databases share.
func (all contents) readDatabase(ctx context.Context, n restore.Result, database string, withShared bool) error {
	db, err := connect(ctx, n, database)
	if err != nil {
		return err
	}
	defer db.Close()
	tables, err := tablesOf(ctx, db, withShared)
	if err != nil {
		return err
	}
	for _, table := range tables {
		var r reading
		if row, err := db.Row(ctx, fmt.Sprintf(hashRows, table)); err != nil {
			r.failure = human.Printable(err.Error())
		} else {
			r.rows = fmt.Sprintf("%s rows with hash %s", row[0], row[1])
		}
		all[subject{human.Printable(database), human.Printable(table)}] = r
	}
	return nil
}

// tablesOf lists the tables of a database that are compared. A distributed table is left out,
// since its shards are listed on the nodes that have them.
func tablesOf(ctx context.Context, db *pg.SQL, withShared bool) ([]string, error) {
	// A role's or a database's own settings must hide no row and no digit.
	if _, err := db.Script(ctx, showShards+`; SET row_security = off; SET extra_float_digits = 3`); err != nil {
		return nil, err
	}
	query := listTables
	citus, err := db.Query(ctx, `SELECT FROM pg_extension WHERE extname = 'citus'`)
	if err != nil {
		return nil, err
	}
	if len(citus) > 0 {
		query += ` AND c.oid NOT IN (SELECT logicalrelid FROM pg_dist_partition)`
	}
	rows, err := db.Query(ctx, query, fmt.Sprint(withShared))
	var tables []string
	for _, row := range rows {
		tables = append(tables, row[0])
	}
	return tables, err
}

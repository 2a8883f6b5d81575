package drill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

var errNoAmcheck = errors.New("the amcheck extension is not installed on this host")

// showShards keeps Citus from hiding its shards in pg_class.
const showShards = `SET citus.override_table_visibility = off; SET citus.show_shards_for_app_name_prefixes = '*'`

// check runs every check, whatever the ones before it found.
func (o Options) check(ctx context.Context, result *recovery.Result) []repo.Check {
	var checks []repo.Check
	add := func(name string, node repo.NodeName, detail string, err error) {
		c := repo.Check{Name: name, Node: node, OK: err == nil, Skipped: errors.Is(err, errNoAmcheck), Detail: detail}
		if err != nil {
			c.Detail = err.Error()
		}
		checks = append(checks, c)
	}
	for i, n := range result.Nodes {
		relations, err := eachDatabase(ctx, n, amcheck)
		add("amcheck", n.Name, fmt.Sprintf("%d tables and indexes", relations), err)
		nodeGroups := result.Plan.Nodes[i].NodeGroups
		if slices.ContainsFunc(nodeGroups, func(g catalog.NodeGroup) bool { return g.Group == 0 }) && len(result.Plan.Vacant) == 0 {
			shards, err := eachDatabase(ctx, n, placements)
			add("Citus placements", n.Name, fmt.Sprintf("%d placements", shards), err)
		}
		if isWorker(nodeGroups, cmp.Or(o.Database, defaultDatabase(n))) {
			// A worker's data is checked through its coordinator.
			continue
		}
		for _, sql := range o.Checks {
			add(sql, n.Name, "", userCheck(ctx, n, o.Database, sql))
		}
	}
	return checks
}

// isWorker reports whether a node is a Citus worker in a database. If that database has no Citus,
// a node that is in Citus elsewhere counts as a worker unless it coordinates some database.
func isWorker(nodeGroups []catalog.NodeGroup, database string) bool {
	if at := slices.IndexFunc(nodeGroups, func(g catalog.NodeGroup) bool { return g.Database == database }); at >= 0 {
		return nodeGroups[at].Group != 0
	}
	return len(nodeGroups) > 0 && !slices.ContainsFunc(nodeGroups, func(g catalog.NodeGroup) bool { return g.Group == 0 })
}

// defaultDatabase returns the database in a node's connection string.
func defaultDatabase(n restore.Result) string {
	source, err := pg.ParseSource(n.DSN)
	if err != nil {
		return ""
	}
	return source.Hosts()[0].Database()
}

func connect(ctx context.Context, n restore.Result, database string) (*pg.SQL, error) {
	source, err := pg.ParseSource(n.DSN)
	if err != nil {
		return nil, err
	}
	return source.Hosts()[0].SQL(ctx, database)
}

// eachDatabase adds up what a check counts in each of a node's databases.
func eachDatabase(ctx context.Context, n restore.Result, check func(context.Context, *pg.SQL) (int, error)) (total int, err error) {
	first, err := connect(ctx, n, "")
	if err != nil {
		return 0, err
	}
	names, err := first.Query(ctx, `SELECT datname FROM pg_database WHERE datallowconn AND datconnlimit <> -2 ORDER BY 1`)
	first.Close()
	if err != nil {
		return 0, err
	}
	for _, name := range names {
		db, err := connect(ctx, n, name[0])
		if err != nil {
			return total, err
		}
		count, err := check(ctx, db)
		db.Close()
		if err != nil {
			return total, fmt.Errorf("database %s: %w", name[0], err)
		}
		total += count
	}
	return total, nil
}

// amcheck checks every table, and every B-tree against its table. It knows only
// heaps, so any other table is read through, and its B-trees are checked alone.
func amcheck(ctx context.Context, db *pg.SQL) (int, error) {
	if rows, err := db.Query(ctx, `SELECT FROM pg_available_extensions WHERE name = 'amcheck'`); err != nil {
		return 0, err
	} else if len(rows) == 0 {
		return 0, errNoAmcheck
	}
	// Citus would pass the extension on to other nodes.
	_, err := db.Script(ctx, showShards+`; SET default_transaction_read_only = off; SET session_replication_role = replica; SET citus.enable_ddl_propagation = off`)
	if err == nil {
		_, err = db.Script(ctx, `CREATE EXTENSION IF NOT EXISTS amcheck SCHEMA pg_catalog; ALTER EXTENSION amcheck UPDATE`)
	}
	if err != nil {
		return 0, err
	}
	rows, err := db.Query(ctx, `SELECT c.oid::regclass, CASE
			WHEN c.relkind = 'i' THEN format('SELECT '''' WHERE %s.bt_index_check(%s::regclass, %L) IS NULL', e.extnamespace::regnamespace, c.oid, tam.amname = 'heap')
			WHEN a.amname = 'heap' THEN format('SELECT format(''block %%s: %%s'', blkno, msg) FROM %s.verify_heapam(%s::regclass, true, true)', e.extnamespace::regnamespace, c.oid)
			ELSE format('SELECT '''' FROM ONLY %s t HAVING count(ROW(t.*)) < 0', c.oid::regclass) END
		FROM pg_class c JOIN pg_am a ON a.oid = c.relam LEFT JOIN pg_index i ON i.indexrelid = c.oid
			LEFT JOIN pg_class t ON t.oid = i.indrelid LEFT JOIN pg_am tam ON tam.oid = t.relam, pg_extension e
		WHERE e.extname = 'amcheck' AND c.relpersistence <> 't'
			AND (c.relkind IN ('r', 'm', 't') AND (a.amname = 'heap' OR c.relispopulated) OR a.amname = 'btree' AND c.relkind = 'i' AND i.indisvalid AND i.indisready)
		ORDER BY c.relkind DESC, c.oid`)
	if err != nil {
		return 0, err
	}
	checked := 0
	for _, row := range rows {
		found, err := db.Query(ctx, row[1])
		switch {
		case pg.Code(err) == "55P03":
		// The relation is skipped, since a transaction that is still prepared has it locked.
		case err != nil:
			return 0, fmt.Errorf("%s: %w", row[0], err)
		case len(found) > 0:
			return 0, fmt.Errorf("%s: %s", row[0], found[0][0])
		default:
			checked++
		}
	}
	return checked, nil
}

// placements has the coordinator reach every shard where Citus says that it is.
func placements(ctx context.Context, db *pg.SQL) (int, error) {
	if rows, err := db.Query(ctx, `SELECT FROM pg_extension WHERE extname = 'citus'`); err != nil || len(rows) == 0 {
		return 0, err
	}
	if rows, err := db.Query(ctx, `SELECT FROM pg_dist_local_group WHERE groupid = 0`); err != nil || len(rows) == 0 {
		return 0, err
	}
	lost, err := db.Query(ctx, `SELECT shardid FROM pg_dist_shard s WHERE NOT EXISTS (SELECT FROM pg_dist_placement p WHERE p.shardid = s.shardid)`)
	if err != nil {
		return 0, err
	} else if len(lost) > 0 {
		return 0, fmt.Errorf("shard %s has no placement", lost[0][0])
	}
	rows, err := db.Query(ctx, `SELECT r.success, r.shardid, r.result FROM pg_dist_partition t, run_command_on_placements(t.logicalrelid, 'SELECT count(*) FROM (SELECT FROM %s LIMIT 1) s') r`)
	for _, row := range rows {
		if row[0] != "t" {
			return 0, fmt.Errorf("shard %s: %s", row[1], row[2])
		}
	}
	return len(rows), err
}

// userCheck runs a user's SQL. It fails on an error, on a query with no rows, and on a first
// column that is a boolean and not true.
func userCheck(ctx context.Context, n restore.Result, database, sql string) error {
	db, err := connect(ctx, n, database)
	if err != nil {
		return err
	}
	defer db.Close()
	if _, err := db.Script(ctx, `SET search_path = "$user", public`); err != nil {
		return err
	}
	result, err := db.Script(ctx, sql)
	switch {
	case err != nil:
		return err
	case result.Query && len(result.Rows) == 0:
		return errors.New("it returned no rows")
	case result.Boolean && slices.ContainsFunc(result.Rows, func(row []string) bool { return row[0] != "t" }):
		return errors.New("it did not return true")
	}
	return nil
}

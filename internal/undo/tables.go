package undo

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads the definitions of tables, in a copy or on the live server. Every name is
// as SQL would write it, with its schema.

// table is a table of any kind, a materialized view or a sequence.
type table struct {
	OID      wal.OID
	Name     string
	Kind     string
	Unlogged bool
	// Filled is false for a materialized view that was never refreshed.
	Filled bool
	File   wal.OID
	// Ancestors are the tables that it is a partition of, the nearest first.
	Ancestors []string

	columns []column
	uniques []unique
	// distribution is set for a table of Citus's, and shard for one of its shards.
	distribution *distribution
	shard        *shard
}

// The values of Kind that matter here.
const (
	plainTable       = "r"
	partitionedTable = "p"
	materializedView = "m"
	sequenceKind     = "S"
)

// from names a table's own rows in a statement. A partitioned table's are its partitions'.
func (t *table) from() string {
	if t.Kind == partitionedTable {
		return t.Name
	}
	return "ONLY " + t.Name
}

type column struct {
	Table      wal.OID
	Number     int16
	Name, Type string
	NotNull    bool
	// Generated and Identity are attgenerated and attidentity, which are empty for a plain column.
	Generated, Identity string
	// Default is its default or, if it is generated, its expression.
	Default string
	// Constant is set if that always gives the same value.
	Constant  bool
	Inherited bool
	// Collation is a COLLATE clause, and Options are clauses for ALTER COLUMN.
	Collation string
	Options   []string
	// Version is the transaction that last changed its definition.
	Version string
}

// unique is a unique B-tree index.
type unique struct {
	Table wal.OID
	Name  string
	// Operators compare the Expressions, in the rows for which the Predicate holds.
	Expressions, Operators []string
	Predicate              string
	// Columns are all that those read.
	Columns []string
	// IsKey is set if it tells every row from every other by plain columns.
	IsKey bool
}

// shard says whose rows a table holds.
type shard struct {
	OID wal.OID
	ID  int64
	// Table is the name of the distributed table, which has Count shards in all.
	Table     string
	Ancestors []string
	Count     int
}

// ancestorsOf is the SQL for Ancestors.
func ancestorsOf(oid string) string {
	return "ARRAY(SELECT relid::text FROM pg_partition_ancestors(" + oid + ") WHERE relid <> " + oid + ")"
}

// operatorName is the SQL that names the operator of an OID, whatever the search path.
func operatorName(oid string) string {
	return "(SELECT format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) FROM pg_operator WHERE oid = " + oid + ")"
}

var (
	tablesQuery = `SELECT oid, oid::regclass::text, relkind::text, relpersistence = 'u', relispopulated, coalesce(pg_relation_filenode(oid), 0), ` + ancestorsOf("c.oid") + `
		FROM pg_class c WHERE oid = ANY ($1) AND oid >= 16384 AND relkind IN ('r', 'p', 'f', 'm', 'S') AND relpersistence <> 't'
		AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'columnar_internal')`

	columnsQuery = `SELECT attrelid, attnum, quote_ident(attname), format_type(atttypid, atttypmod), attnotnull, attgenerated::text, attidentity::text,
			coalesce(pg_get_expr(adbin, adrelid), ''), coalesce(adbin::text !~ ':funcformat [03]|SQLVALUEFUNCTION|NEXTVALUE', attidentity = ''), attinhcount > 0,
			CASE WHEN attcollation <> typcollation THEN ' COLLATE ' || attcollation::regcollation ELSE '' END,
			array_remove(ARRAY[
				CASE WHEN attstorage <> typstorage THEN 'SET STORAGE ' || CASE attstorage WHEN 'p' THEN 'PLAIN' WHEN 'e' THEN 'EXTERNAL' WHEN 'm' THEN 'MAIN' ELSE 'EXTENDED' END END,
				'SET COMPRESSION ' || CASE attcompression WHEN 'p' THEN 'pglz' WHEN 'l' THEN 'lz4' END,
				'SET STATISTICS ' || nullif(attstattarget, -1),
				'SET (' || (SELECT string_agg(o, ', ') FROM unnest(attoptions) o WHERE o ~ '^n_distinct') || ')',
				'OPTIONS (' || (SELECT string_agg(format('%I %L', option_name, option_value), ', ') FROM pg_options_to_table(attfdwoptions)) || ')'], NULL), a.xmin::text
		FROM pg_attribute a JOIN pg_type t ON t.oid = atttypid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
		WHERE attrelid = ANY ($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum`

	uniquesQuery = `SELECT indrelid, quote_ident(c.relname),
			ARRAY(SELECT pg_get_indexdef(indexrelid, k, false) FROM generate_series(1, indnkeyatts) k ORDER BY k),
			ARRAY(SELECT ` + operatorName("amopopr") + ` FROM generate_series(1, indnkeyatts) k JOIN pg_opclass o ON o.oid = indclass[k - 1]
				JOIN pg_amop ON (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3) ORDER BY k),
			coalesce(pg_get_expr(indpred, indrelid), 'true'),
			ARRAY(SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = indrelid AND attnum > 0 AND (attnum = ANY (indkey[:indnkeyatts - 1])
				OR attnum IN (SELECT refobjsubid FROM pg_depend WHERE (classid, objid, refobjid) = ('pg_class'::regclass::oid, indexrelid, indrelid))) ORDER BY attnum),
			indisvalid AND indpred IS NULL AND indexprs IS NULL
				AND NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = indrelid AND attnum = ANY (indkey[:indnkeyatts - 1]) AND NOT attnotnull)
		FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am a ON a.oid = c.relam
		WHERE indrelid = ANY ($1) AND indisunique AND indisready AND amname = 'btree' ORDER BY indisprimary DESC, indisreplident DESC, c.relname`

	// A shard is in its table's schema, and its name ends in its number.
	shardsQuery = `SELECT c.oid, s.shardid, t.oid::regclass::text, ` + ancestorsOf("t.oid") + `, (SELECT count(*) FROM pg_dist_shard WHERE logicalrelid = t.oid)
		FROM pg_class c JOIN pg_dist_shard s ON s.shardid = substring(c.relname FROM '_([0-9]{1,18})$')::int8
		JOIN pg_class t ON t.oid = s.logicalrelid AND t.relnamespace = c.relnamespace AND left(t.relname, 8) = left(c.relname, least(8, length(t.relname)))
		WHERE c.oid = ANY ($1) AND c.oid <> t.oid`
)

// readTables returns those of some relations that are a user's tables or sequences.
func readTables(ctx context.Context, s *session, oids []wal.OID) (map[wal.OID]*table, error) {
	found, err := query[table](ctx, s, tablesQuery, oids)
	if err != nil {
		return nil, err
	}
	tables := map[wal.OID]*table{}
	oids = nil
	for i, t := range found {
		tables[t.OID] = &found[i]
		oids = append(oids, t.OID)
	}
	columns, errColumns := query[column](ctx, s, columnsQuery, oids)
	uniques, errUniques := query[unique](ctx, s, uniquesQuery, oids)
	hasCitus, errCitus := queryValue[bool](ctx, s, "SELECT to_regclass('pg_dist_partition') IS NOT NULL")
	if err := errors.Join(errColumns, errUniques, errCitus); err != nil {
		return nil, err
	}
	for _, c := range columns {
		tables[c.Table].columns = append(tables[c.Table].columns, c)
	}
	for _, u := range uniques {
		tables[u.Table].uniques = append(tables[u.Table].uniques, u)
	}
	if !hasCitus {
		return tables, nil
	}
	shards, errShards := query[shard](ctx, s, shardsQuery, oids)
	distributions, errDistributions := query[distribution](ctx, s, distributionsQuery, oids)
	for i, found := range shards {
		tables[found.OID].shard = &shards[i]
	}
	for i, found := range distributions {
		tables[found.OID].distribution = &distributions[i]
	}
	return tables, errors.Join(errShards, errDistributions)
}

// parentsFirst orders tables so that each comes after those that it is a partition of.
func parentsFirst(a, b *table) int {
	return cmp.Or(cmp.Compare(len(a.Ancestors), len(b.Ancestors)), cmp.Compare(a.OID, b.OID))
}

// column returns the column of a name.
func (t *table) column(name string) (column, bool) {
	return first(t.columns, func(c column) bool { return c.Name == name })
}

// numbered returns the column of a number.
func (t *table) numbered(number int16) (column, bool) {
	return first(t.columns, func(c column) bool { return c.Number == number })
}

// first returns the first item that passes a test.
func first[T any](items []T, test func(T) bool) (item T, ok bool) {
	if at := slices.IndexFunc(items, test); at >= 0 {
		return items[at], true
	}
	return item, false
}

// stored returns the columns that a statement can give values to.
func stored(columns []column) []column {
	return slices.DeleteFunc(slices.Clone(columns), func(c column) bool { return c.Generated != "" })
}

// join writes something for each item, with a separator between.
func join[T any](items []T, separator string, write func(i int, item T) string) string {
	parts := make([]string, len(items))
	for i, item := range items {
		parts[i] = write(i, item)
	}
	return strings.Join(parts, separator)
}

func namesOf(columns []column) string {
	return join(columns, ", ", func(_ int, c column) string { return c.Name })
}

// withColumns names a table with some of its columns, for COPY or INSERT.
func withColumns(name string, columns []column) string {
	if len(columns) == 0 {
		return name
	}
	return name + " (" + namesOf(columns) + ")"
}

package restore

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the indexes that were built in a different sort order from this host's. A lookup in such an
// index can miss a row that is there.

// defaultCollation is the OID that stands for a database's default collation.
const defaultCollation wal.OID = 100

// collationUser is an index, or a table partitioned by range, that depends on a collation.
type collationUser struct {
	Schema, Name          pg.Bytes
	Table                 bool
	Collation             wal.OID
	CollationSchema, Rule pg.Bytes // Rule is the collation's name
}

func (o collationUser) String() string { return string(o.Schema) + "." + string(o.Name) }

// qualified returns a schema-qualified name, quoted for SQL.
func qualified(schema, name pg.Bytes) string {
	return pg.QuoteIdentOnOneLine(string(schema)) + "." + pg.QuoteIdentOnOneLine(string(name))
}

// staleCollationsQuery returns the query for the indexes and partitioned tables that depend on a collation
// whose version has changed. stoodIn says that the database has been given another locale.
func (n *Node) staleCollationsQuery(stoodIn bool) string {
	staleDefault := "(SELECT datcollversion IS DISTINCT FROM pg_database_collation_actual_version(oid) FROM pg_database WHERE datname = current_database())"
	switch {
	case stoodIn:
		staleDefault = "true"
	case n.plan.Version < 15:
		// Before version 15, the C library's version is recorded only for the collations that initdb
		// imported.
		staleDefault = "(SELECT datcollate !~* '^(C|POSIX)([.]|$)' FROM pg_database WHERE datname = current_database()) AND " +
			"(SELECT collversion <> pg_collation_actual_version(oid) FROM pg_collation WHERE collprovider = 'c' AND collversion <> '' ORDER BY oid LIMIT 1)"
	}
	// A key of jsonb, of a composite type or of a range has no collation, and its parts do.
	return fmt.Sprintf(`WITH keys AS MATERIALIZED (SELECT indexrelid, e.oid AS element, e.typrelid FROM pg_index JOIN pg_attribute ON attrelid = indexrelid `+
		`JOIN pg_type t ON t.oid = atttypid JOIN pg_type e ON e.oid = coalesce(nullif(t.typbasetype, 0), nullif(t.typelem, 0), t.oid)), `+
		`uses AS MATERIALIZED (`+
		`SELECT indexrelid AS relation, unnest(indcollation::oid[]) AS rule FROM pg_index `+
		`UNION SELECT indexrelid, (regexp_matches(concat(indexprs, indpred), ':inputcollid ([0-9]+)', 'g'))[1]::oid FROM pg_index `+
		`UNION SELECT indexrelid, 100 FROM keys WHERE element = 'jsonb'::regtype OR typrelid <> 0 `+
		`UNION SELECT indexrelid, attcollation FROM keys JOIN pg_attribute ON attrelid = typrelid `+
		`UNION SELECT indexrelid, rngcollation FROM keys JOIN pg_range ON element IN (rngtypid, rngmultitypid) `+
		`UNION SELECT partrelid, unnest(partcollation::oid[]) FROM pg_partitioned_table WHERE partstrat = 'r'), `+
		`stale AS MATERIALIZED (SELECT oid, collnamespace, collname FROM pg_collation WHERE CASE `+
		`WHEN oid NOT IN (SELECT rule FROM uses) THEN false WHEN oid = %d THEN %s ELSE collversion IS DISTINCT FROM pg_collation_actual_version(oid) END) `+
		`SELECT %s AS schema, %s AS name, relkind = 'p' AS table, stale.oid::int8 AS collation, %s AS collationschema, %s AS rule `+
		`FROM uses JOIN stale ON stale.oid = uses.rule JOIN pg_class c ON c.oid = relation `+
		`JOIN pg_namespace s ON s.oid = relnamespace JOIN pg_namespace cs ON cs.oid = collnamespace `+
		`WHERE relkind IN ('i', 'p') AND relpersistence = 'p' ORDER BY 1, 2`,
		defaultCollation, staleDefault, pg.Hex("s.nspname"), pg.Hex("relname"), pg.Hex("cs.nspname"), pg.Hex("collname"))
}

// checkLocales notes the locales that a database's columns sort by and this host lacks.
func (n *Node) checkLocales(ctx context.Context, database pg.Bytes, locales []string) {
	locales = slices.DeleteFunc(slices.Clone(locales), func(locale string) bool { return n.cluster.HasLocale(ctx, locale) })
	if len(locales) > 0 {
		n.noteDifferenceIn(database, LocaleMissing, locales, "comparing a column that has one of these locales fails until this host has it: %s", listed(locales))
	}
}

// checkCollations reports the indexes and partitioned tables whose collation has changed. It rebuilds the
// indexes if --reindex was given or the database's locale was replaced.
func (n *Node) checkCollations(ctx context.Context, d *database, stale []collationUser) error {
	var indexes []collationUser
	var tables []string
	for _, o := range stale {
		switch {
		case o.Table:
			tables = append(tables, o.String())
		case len(indexes) == 0 || indexes[len(indexes)-1].String() != o.String():
			indexes = append(indexes, o)
		}
	}
	s, stoodIn := n.standInOf(d)
	if stoodIn {
		n.noteDifferenceIn(d.Name, LocaleMissing, []string{s.Was}, "text sorts by the locale %s, since this host lacks %s", s.Is, human.Printable(s.Was))
	}
	tables = slices.Compact(tables)
	if len(tables) > 0 {
		n.noteDifferenceIn(d.Name, CollationDiffers, tables, "text sorts otherwise on this host, so a query may look in the wrong partition of %s", listed(tables))
	}
	if !n.spec.Reindex && !stoodIn {
		if len(indexes) > 0 {
			n.noteDifferenceIn(d.Name, CollationDiffers, namesOf(indexes),
				"this host has another version of a collation, so lookups in these indexes may miss rows: %s; run REINDEX on them, or recover with --reindex", listed(namesOf(indexes)))
		}
		return nil
	}
	return n.reindex(ctx, d, indexes, stale)
}

func namesOf(indexes []collationUser) []string {
	var names []string
	for _, index := range indexes {
		names = append(names, index.String())
	}
	return names
}

// reindex rebuilds indexes. One that cannot be rebuilt, as when the new order shows
// duplicates, is named and holds up no other.
func (n *Node) reindex(ctx context.Context, d *database, indexes, stale []collationUser) error {
	// An index's functions may rely on the usual search path.
	settings := pg.Settings{"maintenance_work_mem": megabytes(min(n.memory()/8, 1<<30)), "search_path": `"$user", public`}
	var rebuilt, failed []collationUser
	var rebuild func(some []collationUser)
	rebuild = func(some []collationUser) {
		var statements []string
		for _, index := range some {
			statements = append(statements, "REINDEX INDEX "+qualified(index.Schema, index.Name))
		}
		_, err := n.runWith(ctx, d.Name, settings, statements...)
		switch {
		case err == nil:
			rebuilt = append(rebuilt, some...)
		case ctx.Err() != nil:
		case len(some) > 1:
			rebuild(some[:len(some)/2])
			rebuild(some[len(some)/2:])
		default:
			failed = append(failed, some...)
			n.noteDifferenceIn(d.Name, CollationDiffers, namesOf(some), "index %s could not be rebuilt, and lookups in it may miss rows: %s", listed(namesOf(some)), human.Printable(err.Error()))
		}
	}
	if len(indexes) > 0 {
		rebuild(indexes)
	}
	if len(rebuilt) > 0 {
		n.noteDifferenceIn(d.Name, CollationDiffers, namesOf(rebuilt), "these indexes were rebuilt in this host's order: %s", listed(namesOf(rebuilt)))
	}
	if len(failed) > 0 || ctx.Err() != nil {
		// The recorded versions are left as they are, so that the server goes on warning of them.
		return context.Cause(ctx)
	}
	return n.refreshVersions(ctx, d, stale)
}

// refreshVersions records this host's collation versions in the catalogs, once the indexes have been rebuilt.
func (n *Node) refreshVersions(ctx context.Context, d *database, stale []collationUser) error {
	var statements []string
	if n.plan.Version >= 15 {
		statements = append(statements, "UPDATE pg_database SET datcollversion = pg_database_collation_actual_version(oid) "+
			"WHERE datname = current_database() AND datcollversion IS DISTINCT FROM pg_database_collation_actual_version(oid)")
	}
	for _, o := range stale {
		statement := "ALTER COLLATION " + qualified(o.CollationSchema, o.Rule) + " REFRESH VERSION"
		if o.Collation != defaultCollation && !slices.Contains(statements, statement) {
			statements = append(statements, statement)
		}
	}
	_, err := n.run(ctx, d.Name, statements...)
	return err
}

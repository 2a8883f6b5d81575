package restore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file drops from a partial copy whatever was not fetched, so that it is plainly absent.

// outcomeOf returns how a prepared transaction is ended. A partial copy may lack some of
// its tables, and could not drop those that it has locked, so it leaves none undecided.
func (n *Node) outcomeOf(p preparedRow, planned cut.Outcome) cut.Outcome {
	if n.plan.Partial == nil || planned == cut.MustCommit || planned == cut.MustRollBack {
		return planned
	}
	n.noteDifferenceIn(p.Database, LeftOut, []string{string(p.GID)}, "the prepared transaction %s is rolled back, since a partial copy cannot finish it", listed([]string{string(p.GID)}))
	return cut.MustRollBack
}

// dropLeftOutDatabases drops the databases that do not stay, and forgets them.
func (n *Node) dropLeftOutDatabases(ctx context.Context) error {
	if n.plan.Partial == nil {
		return nil
	}
	isLeftOut := func(d database) bool { return !n.plan.Partial.Database(d.OID).Stays }
	var names, statements []string
	for _, d := range n.databases {
		if !isLeftOut(d) {
			continue
		}
		if len(d.settlements) > 0 {
			if _, err := n.run(ctx, d.Name, d.settlements...); err != nil {
				return err
			}
		}
		names = append(names, string(d.Name))
		// The name is changed first, since it may be in an encoding that no statement can have.
		statements = append(statements,
			fmt.Sprintf("DELETE FROM pg_shdepend WHERE classid = 'pg_subscription'::regclass AND objid IN (SELECT oid FROM pg_subscription WHERE subdbid = %d)", d.OID),
			fmt.Sprintf("DELETE FROM pg_subscription WHERE subdbid = %d", d.OID),
			fmt.Sprintf("UPDATE pg_database SET datistemplate = false, datname = 'tidemark_left_out_%[1]d' WHERE oid = %[1]d", d.OID),
			fmt.Sprintf("DROP DATABASE tidemark_left_out_%d", d.OID))
	}
	if len(names) == 0 {
		return nil
	}
	n.databases = slices.DeleteFunc(n.databases, isLeftOut)
	n.noteDifference(LeftOut, names, "these databases are left out: %s", listed(names))
	_, err := n.runShared(ctx, statements...)
	return err
}

// oneLine joins the lines of a statement, as single-user mode needs it.
func oneLine(statement string) string { return strings.Join(strings.Fields(statement), " ") }

// The statements below read the table "kept", which has the OIDs of the relations that stay,
// and "fetched", which has the numbers of the files.
var (
	// unfetchedQuery lists what must be whole and is not: a catalog, or a relation that stays
	// with its indexes, its TOAST and its children.
	unfetchedQuery = oneLine(`SELECT ` + pg.Hex("c.oid::regclass") + ` AS name FROM pg_class c
		WHERE NOT relisshared AND relpersistence <> 't'
		AND (c.oid < 16384 OR c.oid IN (TABLE kept
			UNION SELECT indexrelid FROM pg_index WHERE indrelid IN (TABLE kept)
			UNION SELECT reltoastrelid FROM pg_class WHERE oid IN (TABLE kept)
			UNION SELECT inhrelid FROM pg_inherits WHERE inhparent IN (TABLE kept)))
		AND (c.oid >= 16384 AND NOT EXISTS (SELECT FROM kept WHERE kept.oid = c.oid)
			OR pg_relation_filenode(c.oid) >= 16384 AND NOT EXISTS (SELECT FROM fetched WHERE fetched.oid = pg_relation_filenode(c.oid)))`)

	leftOutView = oneLine(`CREATE TEMP VIEW left_out AS SELECT oid, relkind FROM pg_class c
		WHERE oid >= 16384 AND relkind IN ('r', 'p', 'f', 'm', 'S') AND relpersistence <> 't' AND NOT EXISTS (SELECT FROM kept WHERE kept.oid = c.oid)`)

	// shapeQuery counts what a DROP with CASCADE must not take from the relations that stay.
	shapeQuery = oneLine(`SELECT concat_ws(' ',
		(SELECT count(*) FROM pg_attribute WHERE attrelid IN (TABLE kept) AND NOT attisdropped),
		(SELECT count(*) FROM pg_attrdef WHERE adrelid IN (TABLE kept)),
		(SELECT count(*) FROM pg_policy WHERE polrelid IN (TABLE kept))) AS name`)

	// tiesQuery lists the ties between a table that stays and one that does not.
	tiesQuery = oneLine(`SELECT ` + pg.Hex("tie") + ` AS name FROM (
		SELECT format('foreign key %I of %s', conname, conrelid::regclass) FROM pg_constraint
			WHERE contype = 'f' AND conrelid IN (TABLE kept) AND confrelid IN (SELECT oid FROM left_out)
		UNION SELECT format('%s as a child of %s', inhrelid::regclass, inhparent::regclass) FROM pg_inherits
			WHERE inhrelid IN (TABLE kept) AND inhparent IN (SELECT oid FROM left_out) ORDER BY 1) t (tie)`)

	// dropLeftOut cuts those ties and drops the rest, each relation in a transaction of its
	// own, so that the locks do not add up. Foreign keys go first, since detaching a partition
	// would check them against tables that have no files. A table of another access method
	// is first called a heap, whose OID is 2, since that method may read the file that it drops.
	dropLeftOut = oneLine(`DO $$ DECLARE r record; BEGIN
		FOR r IN SELECT conrelid::regclass AS t, conname FROM pg_constraint WHERE contype = 'f' AND conparentid = 0
			AND (conrelid IN (SELECT oid FROM left_out) OR confrelid IN (SELECT oid FROM left_out)) LOOP
			EXECUTE format('ALTER TABLE %s DROP CONSTRAINT %I', r.t, r.conname); COMMIT;
		END LOOP;
		FOR r IN SELECT inhrelid::regclass AS child, inhparent::regclass AS parent, relkind FROM pg_inherits JOIN left_out ON oid = inhparent
			WHERE inhrelid IN (TABLE kept) LOOP
			EXECUTE format(CASE r.relkind WHEN 'p' THEN 'ALTER TABLE %2$s DETACH PARTITION %1$s' ELSE 'ALTER TABLE %s NO INHERIT %s' END, r.child, r.parent); COMMIT;
		END LOOP;
		DELETE FROM pg_depend WHERE classid = 'pg_class'::regclass AND refclassid = classid AND deptype IN ('a', 'i')
			AND objid IN (TABLE kept) AND refobjid IN (SELECT oid FROM left_out);
		UPDATE pg_class SET relam = 2 WHERE oid IN (SELECT oid FROM left_out) AND relam NOT IN (0, 2);
		FOR r IN SELECT * FROM left_out ORDER BY strpos('mrfpS', relkind::text), oid DESC LOOP
			CONTINUE WHEN NOT EXISTS (SELECT FROM pg_class WHERE oid = r.oid);
			EXECUTE format('DROP %s %s CASCADE', CASE r.relkind WHEN 'm' THEN 'MATERIALIZED VIEW' WHEN 'f' THEN 'FOREIGN TABLE' WHEN 'S' THEN 'SEQUENCE' ELSE 'TABLE' END, r.oid::regclass); COMMIT;
		END LOOP;
		IF to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL THEN
			DELETE FROM pg_dist_partition WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = logicalrelid);
			DELETE FROM pg_dist_shard WHERE NOT EXISTS (SELECT FROM pg_class WHERE oid = logicalrelid);
			DELETE FROM pg_dist_placement p WHERE NOT EXISTS (SELECT FROM pg_dist_shard WHERE shardid = p.shardid);
			DELETE FROM pg_dist_object WHERE (pg_identify_object(classid, objid, objsubid)).identity IS NULL;
		END IF;
		END $$`)
)

// oidTable returns the statement that makes a temporary table of OIDs.
func oidTable(name string, oids []wal.OID) string {
	numbers := strings.ReplaceAll(strings.Trim(fmt.Sprint(oids), "[]"), " ", ",")
	return fmt.Sprintf("CREATE TEMP TABLE %s AS SELECT unnest('{%s}'::oid[]) AS oid; ANALYZE %[1]s", name, numbers)
}

// dropLeftOutRelations checks that a database has the files of all that stays in it, and
// drops the other relations.
func (n *Node) dropLeftOutRelations(ctx context.Context, d *database) error {
	if n.plan.Partial == nil || n.plan.Partial.Database(d.OID).AllRelations {
		return nil
	}
	part := n.plan.Partial.Database(d.OID)
	tables := []string{oidTable("kept", part.Relations), oidTable("fetched", part.Files), leftOutView}
	if err := n.checkFetched(ctx, d, part, tables); err != nil {
		return err
	}
	shape := pg.Ask("SELECT " + pg.Hex("name") + " AS name FROM (" + shapeQuery + ") s")
	leftOut := pg.Ask("SELECT " + pg.Hex("oid::regclass") + " AS name FROM left_out WHERE relkind <> 'S' ORDER BY 1")
	// One DROP can cascade to very many views.
	locks := pg.Settings{"max_locks_per_transaction": "1024", "client_min_messages": "error", "log_min_messages": "error"}
	out, err := n.runWith(ctx, d.Name, locks, append(tables, leftOut, pg.Ask(tiesQuery), shape, dropLeftOut, shape)...)
	if err != nil {
		return err
	}
	names, errNames := answerNames(out, 0)
	ties, errTies := answerNames(out, 1)
	before, errBefore := answerNames(out, 2)
	after, errAfter := answerNames(out, 3)
	if err := errors.Join(errNames, errTies, errBefore, errAfter); err != nil {
		return err
	}
	if !slices.Equal(before, after) {
		return fmt.Errorf("in database %s, a column, default or policy of a table in --only needs a table that is left out; recover the whole database instead; %w", d.Name, errUnforeseen)
	}
	if len(names) > 0 {
		n.noteDifferenceIn(d.Name, LeftOut, names, "these tables are left out, with the views on them: %s", listed(names))
	}
	if len(ties) > 0 {
		n.noteDifferenceIn(d.Name, LeftOut, ties, "these are gone with the tables that are left out: %s", listed(ties))
	}
	return nil
}

// checkFetched ends a database's prepared transactions, and has its own catalogs confirm
// the choice of files.
func (n *Node) checkFetched(ctx context.Context, d *database, part plan.PartialDatabase, tables []string) error {
	query := unfetchedQuery
	if part.AllFiles {
		query += " AND false"
	}
	out, err := n.run(ctx, d.Name, slices.Concat(d.settlements, tables, []string{pg.Ask(query)})...)
	if err != nil {
		return err
	}
	d.settlements = nil
	missing, err := answerNames(out, 0)
	if err == nil && len(missing) > 0 {
		return fmt.Errorf("in database %s, --only did not foresee that it needs %s; recover the whole database instead; %w", d.Name, listed(missing), errUnforeseen)
	}
	return err
}

package undo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgdump"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file lists a database's objects, and has pg_dump define them.

// address is an object's row in its catalog.
type address struct{ Catalog, OID wal.OID }

// object is something that a user has made.
type object struct {
	address
	// Type and Identity are as pg_identify_object gives them. They are the same wherever the object is made again.
	Type, Identity string
	// Extension is the one that it is a member of, if any.
	Extension string
	// Table is the one whose index, constraint, default or the like it is, or zero.
	Table wal.OID
}

func (o object) String() string { return o.Type + " " + o.Identity }

// name is what no two objects can share.
type name struct {
	catalog  wal.OID
	identity string
}

func (o object) name() name { return name{o.Catalog, o.Identity} }

// objectsQuery lists every object that has a name of its own and is not made by another's
// definition. It leaves out invalid indexes, and the tables in $1 with their parts. With $2, it may leave out
// what is older than the open transaction.
const objectsQuery = `WITH dependencies AS MATERIALIZED (
		SELECT * FROM pg_depend WHERE objid >= 16384 AND (NOT $2 OR age(xmin) <= 0)
	), objects AS (
		SELECT classid, objid, bool_or(deptype = 'i' AND objsubid = 0) AS internal, bool_or(deptype = 'P') AS derived,
			max(refobjid) FILTER (WHERE deptype = 'e') AS extension,
			max(refobjid) FILTER (WHERE deptype IN ('a', 'i') AND refclassid = 'pg_class'::regclass AND objsubid = 0) AS whole
		FROM (SELECT classid, objid, objsubid, refclassid, refobjid, deptype FROM dependencies
			UNION ALL SELECT tableoid, oid, 0, 0, 0, 'n' FROM (SELECT tableoid, oid FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
				UNION ALL SELECT tableoid, oid FROM pg_publication UNION ALL SELECT tableoid, oid FROM pg_foreign_data_wrapper
				UNION ALL SELECT tableoid, oid FROM pg_cast WHERE oid >= 16384) free) d
		GROUP BY 1, 2
	)
	SELECT classid, objid, type, identity, coalesce((SELECT quote_ident(extname) FROM pg_extension WHERE oid = extension), ''), coalesce(i.indrelid, whole, 0)
	FROM objects LEFT JOIN pg_index i ON classid = 'pg_class'::regclass AND i.indexrelid = objid, pg_identify_object(classid, objid, 0) o
	WHERE identity IS NOT NULL AND i.indisvalid IS NOT FALSE AND NOT derived AND (NOT internal OR type IN ('index', 'sequence'))
		AND identity !~ '(^| )"?pg_(toast|temp)(_temp)?(_[0-9]+)?"?\.' AND objid <> ALL ($1) AND coalesce(i.indrelid, whole, 0) <> ALL ($1)
		AND NOT (classid = 'pg_trigger'::regclass AND EXISTS (SELECT FROM pg_trigger WHERE oid = objid AND tgisinternal))
		AND NOT (classid = 'pg_constraint'::regclass AND EXISTS (SELECT FROM pg_constraint WHERE oid = objid AND NOT conislocal))
	ORDER BY objid, classid`

func readObjects(ctx context.Context, s *session, without []wal.OID, onlyNew bool) ([]object, error) {
	return query[object](ctx, s, objectsQuery, append([]wal.OID{}, without...), onlyNew)
}

// liveNames returns the names that are in use on the live server.
func liveNames(ctx context.Context, l *live, onlyNew bool) (map[name]bool, error) {
	objects, err := readObjects(ctx, l.session, nil, onlyNew)
	names := map[name]bool{}
	for _, o := range objects {
		names[o.name()] = true
	}
	return names, err
}

// inventory is what a copy defines.
type inventory struct {
	objects []object
	at      map[address]object
	entries []pgdump.Entry
}

// takeInventory lists and dumps a copy's objects, without Citus's shards. It changes the copy:
// the tables of extensions become ordinary ones, since pg_dump would leave them out.
func takeInventory(ctx context.Context, s *scratch) (inventory, error) {
	v := inventory{at: map[address]object{}}
	if s == nil {
		return v, nil
	}
	shards, err := localShards(ctx, s.session)
	if err != nil {
		return v, err
	}
	var oids []wal.OID
	var numbers []string
	for _, found := range shards {
		oids = append(oids, found.OID)
		numbers = append(numbers, fmt.Sprint(found.ID))
	}
	if v.objects, err = readObjects(ctx, s.session, oids, false); err != nil {
		return v, err
	}
	for _, o := range v.objects {
		v.at[o.address] = o
	}
	err = s.exec(ctx, `DELETE FROM pg_depend USING pg_class c WHERE deptype = 'e' AND (classid, objid) = (c.tableoid, c.oid)
		AND relkind IN ('r', 'p', 'S') AND relnamespace::regnamespace::text NOT IN ('pg_catalog', 'columnar_internal')`)
	if err != nil {
		return v, err
	}
	args := []string{"--format=custom", "--schema-only", "-B", "--no-subscriptions", "--no-sync", "--encoding=" + s.clientEncoding(), "--dbname=" + s.DSN}
	for some := range slices.Chunk(numbers, 2000) {
		args = append(args, "--exclude-table=*.*_("+strings.Join(some, "|")+")")
	}
	v.entries, err = s.dump(ctx, args)
	return v, err
}

// dump runs pg_dump of the copy's own installation.
func (s *scratch) dump(ctx context.Context, args []string) ([]pgdump.Entry, error) {
	cmd := s.Command(ctx, "pg_dump", args...)
	cmd.Env = append(cmd.Env, "PGOPTIONS=-c session_preload_libraries= -c local_preload_libraries= -c role=none -c TimeZone=UTC -c lc_monetary=C -c standard_conforming_strings=on -c quote_all_identifiers=off")
	pg.DieWithParent(cmd, syscall.SIGKILL)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	archive, err := cmd.Output()
	if err != nil {
		return nil, errors.Join(context.Cause(ctx), fmt.Errorf("%s/pg_dump, which writes the definitions, failed (%w): %s", s.Bin, err, strings.TrimSpace(stderr.String())))
	}
	return pgdump.Read(bytes.NewReader(archive))
}

// reference is an object or a column that a lost object depends on, with its identity.
type reference struct {
	address
	Column   int32
	Identity string
}

// readReferences returns what some objects of a copy depend on, but for PostgreSQL's own.
// That includes the roles that they, or some more tables, name.
func readReferences(ctx context.Context, s *session, objects []object, tables []wal.OID) ([]reference, error) {
	var catalogs, oids []wal.OID
	for _, o := range objects {
		catalogs = append(catalogs, o.Catalog)
		oids = append(oids, o.OID)
	}
	// A view depends on others through its rule.
	return query[reference](ctx, s, `WITH lost AS (SELECT * FROM unnest($1::oid[], $2::oid[]) l (classid, objid)),
		whole AS (TABLE lost UNION SELECT d.classid, d.objid FROM pg_depend d JOIN lost l ON (d.refclassid, d.refobjid) = (l.classid, l.objid) AND deptype = 'i')
		SELECT refclassid, refobjid, refobjsubid, (pg_identify_object(refclassid, refobjid, refobjsubid)).identity
		FROM (SELECT DISTINCT refclassid, refobjid, refobjsubid FROM pg_depend JOIN whole USING (classid, objid)
			WHERE (refobjid >= 16384 OR refclassid = 'pg_namespace'::regclass) AND (refclassid, refobjid) NOT IN (TABLE whole)
			UNION SELECT refclassid, refobjid, 0 FROM pg_shdepend WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
				AND ((classid, objid) IN (TABLE whole) OR classid = 'pg_class'::regclass AND objid = ANY ($3) AND objsubid > 0)) r`, catalogs, oids, tables)
}

// checkNotRenamed refuses if a reference has another name on the live server. The definitions
// go by names, and another object may have taken the old one.
func checkNotRenamed(ctx context.Context, l *live, references []reference) error {
	var catalogs, oids []wal.OID
	var columns []int32
	for _, r := range references {
		catalogs = append(catalogs, r.Catalog)
		oids = append(oids, r.OID)
		columns = append(columns, r.Column)
	}
	now, err := queryValues[string](ctx, l.session, `SELECT coalesce((pg_identify_object(c, o, s)).identity, '')
		FROM unnest($1::oid[], $2::oid[], $3::int4[]) WITH ORDINALITY r (c, o, s, place) ORDER BY place`, catalogs, oids, columns)
	var renamed []string
	for i, identity := range now {
		if identity != "" && identity != references[i].Identity && !strings.Contains(identity, "........pg.dropped.") {
			renamed = append(renamed, references[i].Identity+" to "+identity)
		}
	}
	if len(renamed) > 0 {
		return refusef("what was dropped refers to objects that have been renamed since (%s); give them their old names for the undo", human.FirstFew(renamed))
	}
	return err
}

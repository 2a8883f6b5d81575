package undo

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file looks for changes since the mistake that give an old value another meaning, or
// that make a table come back otherwise than it was.

// checkEnums refuses if a label of an enum that a damaged table uses now belongs to another of its values.
func (u *undo) checkEnums(ctx context.Context) error {
	home := u.home()
	if home == nil {
		return nil
	}
	labels, err := query[struct {
		OID   wal.OID
		Label string
	}](ctx, home.before.session, `WITH RECURSIVE used AS (SELECT atttypid AS oid FROM pg_attribute WHERE attrelid = ANY ($1)
			UNION SELECT inner_type FROM used JOIN pg_type t USING (oid),
				LATERAL (VALUES (typelem), (typbasetype) UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid) i (inner_type))
		SELECT oid, enumlabel::text FROM pg_enum WHERE enumtypid IN (TABLE used)`, home.touched)
	if len(labels) == 0 || err != nil {
		return err
	}
	var oids []wal.OID
	var texts []string
	for _, l := range labels {
		oids = append(oids, l.OID)
		texts = append(texts, l.Label)
	}
	moved, err := queryValues[string](ctx, u.live.session, `SELECT format('%L of %s', label, own.enumtypid::regtype) FROM unnest($1::oid[], $2::text[]) l (oid, label)
		JOIN pg_enum own USING (oid) JOIN pg_enum other ON other.enumtypid = own.enumtypid AND other.enumlabel::text = label AND other.oid <> own.oid`, oids, texts)
	if len(moved) > 0 {
		return refusef("these labels have been given to other values since: %s", human.FirstFew(moved))
	}
	return err
}

// mayBeConverted reports whether ALTER COLUMN ... TYPE may have computed new values for a slot:
// both its definition and the table's file are newer than the mistake.
func (t *target) mayBeConverted(s slot) bool {
	return t.live.OID == t.oid && t.live.File != t.became().File && s.Version != s.then.Version
}

// noteSequencesBehind names the sequences that would give out a value of a row which comes back.
func (u *undo) noteSequencesBehind(ctx context.Context, t *target) error {
	// Each Citus node has a range of its own.
	if t.inserts == 0 || t.live.distribution != nil || u.definitions != nil && len(u.definitions.restarted()) > 0 {
		return nil
	}
	for _, s := range t.slots {
		if !slices.Contains([]string{"smallint", "integer", "bigint"}, s.Type) || s.Identity == "" && s.Constant {
			continue
		}
		behind, err := queryValues[string](ctx, u.live.session, fmt.Sprintf(`SELECT seqrelid::regclass::text FROM pg_sequence
			WHERE seqrelid = pg_get_serial_sequence($1, $2)::regclass AND seqincrement > 0
			AND coalesce(pg_sequence_last_value(seqrelid), seqstart - 1) < (SELECT max(%s) FROM %s WHERE target = %d AND %s)`,
			s.value("was"), changesTable, t.id, toInsert), t.live.Name, unquoted(s.Name))
		if err != nil {
			return err
		}
		for _, name := range behind {
			u.result.notef("the sequence %s is behind the rows that come back, and stays so; move it on with setval before it repeats one", name)
		}
	}
	return nil
}

// catchUpQuery returns the statements that give the table $1 the columns and checks which $2 has gained.
const catchUpQuery = `SELECT format('ALTER TABLE %s ADD COLUMN %I %s', $1::text, attname, format_type(atttypid, atttypmod))
		|| CASE WHEN attcollation <> 0 THEN ' COLLATE ' || attcollation::regcollation ELSE '' END
		|| coalesce(CASE attgenerated WHEN '' THEN ' DEFAULT ' || pg_get_expr(adbin, adrelid)
			ELSE ' GENERATED ALWAYS AS (' || pg_get_expr(adbin, adrelid) || CASE attgenerated WHEN 's' THEN ') STORED' ELSE ') VIRTUAL' END END, '')
		|| CASE WHEN attnotnull THEN ' NOT NULL' ELSE '' END
	FROM (SELECT * FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum) WHERE attrelid = $2::text::regclass AND attnum > 0 AND NOT attisdropped
		AND attname NOT IN (SELECT attname FROM pg_attribute WHERE attrelid = $1::text::regclass) ORDER BY attnum) a
	UNION ALL SELECT format('ALTER TABLE %s ADD CONSTRAINT %I %s', $1::text, conname, pg_get_constraintdef(oid)) FROM pg_constraint
	WHERE conrelid = $2::text::regclass AND contype = 'c' AND conname NOT IN (SELECT conname FROM pg_constraint WHERE conrelid = $1::text::regclass)`

// attachToLive makes a table that has come back a partition of a live one, once it has what that has gained since.
func (r *rebuilder) attachToLive(ctx context.Context, t *table, attach []string) error {
	statements, err := queryValues[string](ctx, r.on.session, catchUpQuery, t.Name, t.Ancestors[0])
	if err != nil {
		return err
	}
	if err := r.on.execEach(ctx, append(statements, attach...)...); err != nil {
		return err
	}
	if len(statements) > 0 {
		r.result.notef("%s also has the columns and checks that %s has gained since, with their defaults", t.Name, t.Ancestors[0])
	}
	return nil
}

// noteColumnOrder names the tables that have come back with their columns in another order. A
// child's inherited columns come first, even those that its parent gained after it was made.
func (r *rebuilder) noteColumnOrder(ctx context.Context) error {
	var names, orders []string
	for _, d := range r.damage {
		if d.isDropped() && len(d.ancestors) == 0 && d.was().Kind == plainTable {
			names = append(names, d.name)
			orders = append(orders, namesOf(d.was().columns))
		}
	}
	moved, err := queryValues[string](ctx, r.on.session, `SELECT name FROM unnest($1::text[], $2::text[]) t (name, was)
		WHERE was <> (SELECT string_agg(quote_ident(attname), ', ' ORDER BY attnum) FROM pg_attribute WHERE attrelid = to_regclass(name) AND attnum > 0 AND NOT attisdropped)`, names, orders)
	if len(moved) > 0 {
		r.result.notef("these have their inherited columns first, so not all in the old order: %s", human.FirstFew(moved))
	}
	return err
}

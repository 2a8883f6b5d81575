package undo

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file defines again what a surviving table has lost: columns, defaults and checks.
// pg_dump writes those within CREATE TABLE.

func describeColumn(table string, c column) string { return "column " + table + "." + c.Name }

// addColumns adds the steps that give a table its columns back, empty. They become its last.
func (r *rebuilder) addColumns(t *table) {
	for _, c := range r.lostColumnsOf(t) {
		definition := c.Name + " " + c.Type + c.Collation
		switch c.Generated {
		case "":
		case "v":
			definition += " GENERATED ALWAYS AS (" + c.Default + ") VIRTUAL"
		default:
			definition += " GENERATED ALWAYS AS (" + c.Default + ") STORED"
		}
		// A child gets the column from its parent.
		if !c.Inherited {
			r.create = append(r.create, step{what: describeColumn(t.Name, c), statements: []string{"ALTER TABLE " + t.Name + " ADD COLUMN " + definition}, essential: true})
		}
	}
}

// addColumnValues adds the steps that fill the columns, and then restrict them.
func (r *rebuilder) addColumnValues() {
	for _, s := range r.sequences {
		if s.isIdentityOf(r.altered) {
			r.load = append(r.load, step{what: "sequence " + s.Name, statements: s.createStandIn(), essential: true})
		}
	}
	for _, f := range r.fills {
		r.load = append(r.load, step{what: "the values of " + f.name, essential: true, work: func(ctx context.Context) error {
			return r.on.withoutTriggers(ctx, []wal.OID{f.live.OID}, func() error { return f.apply(ctx, r.on) })
		}})
	}
	var settings []step
	for _, t := range r.alteredTables() {
		for _, c := range r.lostColumnsOf(t) {
			alter := "ALTER TABLE " + t.Name + " ALTER COLUMN " + c.Name + " "
			s := step{what: describeColumn(t.Name, c)}
			// These reach the table's children too, so a child's own come after them.
			switch {
			case c.Generated != "":
			case c.Default != "":
				s.statements = append(s.statements, alter+"SET DEFAULT "+c.Default)
			case c.Inherited && c.Identity == "":
				s.statements = append(s.statements, alter+"DROP DEFAULT")
			}
			for _, option := range c.Options {
				s.statements = append(s.statements, alter+option)
			}
			settings = append(settings, s)
			if value := r.laterValue(t.Name, t.Ancestors, c); value != "" && !c.Inherited {
				r.load = append(r.load, step{what: s.what, essential: true, work: func(ctx context.Context) error { return r.fillNewChildren(ctx, t, c, value) }})
			}
			// From version 18 on, NOT NULL is a constraint with a name.
			if c.NotNull && r.on.version() < 18 {
				settings = append(settings, step{what: s.what, statements: []string{alter + "SET NOT NULL"}})
			}
		}
	}
	r.constrain = append(settings, r.constrain...)
}

// laterValue is the SQL for what a lost column gets in the rows that were added since, or
// nothing for null. A partition's rows usually come through its parents.
func (d *definitions) laterValue(table string, ancestors []string, lost column) string {
	if lost.Generated != "" {
		return ""
	}
	for _, name := range append([]string{table}, ancestors...) {
		t := d.alteredByName[name]
		if t == nil {
			continue
		}
		c, _ := t.column(lost.Name)
		if c.Default != "" {
			return c.Default
		}
		if s, ok := first(d.sequences, func(s sequence) bool { return s.Identity && s.Table == t.OID && s.Column == c.Number }); ok {
			return "nextval('" + s.standIn() + "')"
		}
	}
	return ""
}

// fillNewChildren gives a column its default in the partitions and children that were made since.
func (r *rebuilder) fillNewChildren(ctx context.Context, t *table, c column, value string) error {
	children, err := query[struct {
		OID  wal.OID
		Name string
	}](ctx, r.on.session, `WITH RECURSIVE family AS (SELECT $1::text::regclass::oid AS oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = oid)
		SELECT oid, oid::regclass::text FROM family JOIN pg_class USING (oid) WHERE relkind = 'r'`, t.Name)
	for _, child := range children {
		if err != nil || r.alteredByName[child.Name] != nil || r.hadTable(child.Name) {
			continue
		}
		err = r.on.withoutTriggers(ctx, []wal.OID{child.OID}, func() error {
			return r.on.exec(ctx, fmt.Sprintf("UPDATE ONLY %s SET %s = %s WHERE num_nulls(%[2]s) = 1", child.Name, c.Name, value))
		})
	}
	return err
}

// hadTable reports whether the earlier copy has a table of a name.
func (d *definitions) hadTable(name string) bool {
	return slices.ContainsFunc(d.was.objects, func(o object) bool { return o.Type == "table" && o.Identity == name })
}

// inlinePart is a default or a constraint, with the statement that adds it to its table.
type inlinePart struct {
	address
	Statement string
	// Column is set for a NOT NULL.
	Column string
}

const inlinePartsQuery = `SELECT d.tableoid, d.oid, format('ALTER TABLE ONLY %s ALTER COLUMN %I SET DEFAULT %s', adrelid::regclass, attname, pg_get_expr(adbin, adrelid)), ''
	FROM pg_attrdef d JOIN pg_attribute ON (attrelid, attnum) = (adrelid, adnum) WHERE d.oid = ANY ($1) AND attgenerated = ''
	UNION ALL SELECT tableoid, oid, format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname, pg_get_constraintdef(oid)),
		coalesce((SELECT format('column %s.%I', conrelid::regclass, attname) FROM pg_attribute WHERE contype = 'n' AND (attrelid, attnum) = (conrelid, conkey[1])), '')
	FROM pg_constraint WHERE oid = ANY ($1) AND contype IN ('c', 'n') AND conrelid <> 0 ORDER BY 2`

// addInlineParts adds the steps for the defaults and checks that surviving tables have lost,
// unless the dump has entries for them.
func (r *rebuilder) addInlineParts(ctx context.Context) error {
	dumped := map[address]bool{}
	for _, e := range r.was.entries {
		dumped[addressOf(e)] = true
	}
	wanted := map[address]bool{}
	var oids []wal.OID
	for _, o := range r.lost {
		if r.survives(address{wal.ClassCatalog, o.Table}) && !dumped[o.address] && !r.skipped[o.address] {
			wanted[o.address] = true
			oids = append(oids, o.OID)
		}
	}
	parts, err := query[inlinePart](ctx, r.before.session, inlinePartsQuery, oids)
	for _, p := range parts {
		if wanted[p.address] {
			r.constrain = append(r.constrain, step{what: cmp.Or(p.Column, r.was.at[p.address].String()), statements: []string{p.Statement}})
		}
	}
	return err
}

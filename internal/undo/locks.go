package undo

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file takes table locks. All that an undo needs are taken in one attempt, so that it never
// keeps some while it waits long for others, whose holders may be waiting for those.

// lock is a table, as LOCK names it, with a mode.
type lock struct{ Table, Mode string }

// The modes.
const (
	againstDrops   = "ACCESS SHARE"
	againstWriters = "SHARE"
	toWrite        = "SHARE ROW EXCLUSIVE"
	againstAll     = "ACCESS EXCLUSIVE"
)

// lock takes some locks. Those that it has had to wait for in vain come first, which soon
// gives it the order in which the application takes them.
func (l *live) lock(ctx context.Context, locks []lock) error {
	locks = slices.Clone(locks)
	slices.SortStableFunc(locks, func(a, b lock) int { return l.contested[b] - l.contested[a] })
	for _, k := range locks {
		if err := l.exec(ctx, "LOCK "+k.Table+" IN "+k.Mode+" MODE"); err != nil {
			l.failedLocks++
			l.contested[k] = l.failedLocks
			return err
		}
	}
	return nil
}

// locks returns those that bringing the definitions back takes on the tables that survive.
func (d *definitions) locks(ctx context.Context, l *live) ([]lock, error) {
	var tables, modes []string
	add := func(oid wal.OID, mode string) {
		if o, ok := d.became.at[address{wal.ClassCatalog, oid}]; ok && o.Type == "table" {
			tables = append(tables, o.Identity)
			modes = append(modes, mode)
		}
	}
	for _, t := range d.alteredTables() {
		add(t.OID, againstAll)
	}
	for _, o := range d.lost {
		switch o.Type {
		case "policy", "rule", "default value":
			add(o.Table, againstAll)
		case "index", "trigger", "table constraint":
			add(o.Table, toWrite)
		}
	}
	for _, oid := range d.referred {
		add(oid, toWrite)
	}
	// A table that has been dropped since fails the step that needs it.
	return query[lock](ctx, l.session, `SELECT t, m FROM unnest($1::text[], $2::text[]) WITH ORDINALITY l (t, m, place)
		WHERE to_regclass(t) IS NOT NULL GROUP BY t, m ORDER BY min(place)`, tables, modes)
}

// readReferred returns the tables that the lost foreign keys refer to.
func (d *definitions) readReferred(ctx context.Context) ([]wal.OID, error) {
	var constraints []wal.OID
	for _, o := range d.lost {
		if o.Type == "table constraint" {
			constraints = append(constraints, o.OID)
		}
	}
	return queryValues[wal.OID](ctx, d.before.session, "SELECT DISTINCT confrelid FROM pg_constraint WHERE oid = ANY ($1) AND contype = 'f' ORDER BY 1", constraints)
}

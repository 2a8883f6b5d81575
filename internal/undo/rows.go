package undo

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file makes the staged changes to the rows of a live table.

// takenTable holds live rows between their deletion and their return.
const takenTable = "pg_temp.tidemark_taken"

// apply makes the target's changes. Deletions come first, since they free keys.
func (t *target) apply(ctx context.Context, l *live) error {
	if t.key == nil && t.updates+t.deletes > 0 {
		if err := t.replace(ctx, l); err != nil {
			return err
		}
	}
	if t.key != nil && t.deletes > 0 {
		if err := t.modifyExactly(ctx, l, t.deletes, t.changes(toDelete), fmt.Sprintf("DELETE FROM %s l USING c WHERE %s", t.live.from(), t.sameKey())); err != nil {
			return err
		}
	}
	if t.key != nil && t.updates > 0 {
		err := l.attempt(ctx, t.live.Name, func() error { return t.update(ctx, l) })
		// UPDATE checks each row as it goes, so it cannot have two swap their unique values. Nor can it set an identity.
		const uniqueViolation, exclusionViolation, generatedAlways = "23505", "23P01", "428C9"
		if slices.Contains([]string{uniqueViolation, exclusionViolation, generatedAlways}, pg.Code(err)) {
			err = t.replace(ctx, l)
		}
		if err != nil {
			return err
		}
	}
	if t.inserts == 0 {
		return nil
	}
	slots := t.storedSlots()
	return l.expect(ctx, t.inserts, fmt.Sprintf("INSERT INTO %s OVERRIDING SYSTEM VALUE SELECT %s FROM %s WHERE target = %d AND %s ORDER BY n",
		withColumns(t.live.Name, columnsOf(slots)), join(slots, ", ", func(_ int, s slot) string { return s.value("was") }), changesTable, t.id, toInsert))
}

// expect runs a statement that must change a certain number of rows.
func (l *live) expect(ctx context.Context, want int64, statement string) error {
	got, err := l.change(ctx, statement)
	return cmp.Or(err, checkCount(got, want))
}

func checkCount(got, want int64) error {
	if got != want {
		return fmt.Errorf("%d rows were changed where %d should have been", got, want)
	}
	return nil
}

// with begins a statement that reads some changes as the table c. Citus sends them to its
// workers only if they are a query of their own.
func (t *target) with(changes string) string {
	if t.live.distribution != nil {
		return "WITH c AS MATERIALIZED (SELECT * FROM " + changes + ")"
	}
	return "WITH c AS NOT MATERIALIZED (SELECT * FROM " + changes + ")"
}

// modify runs an UPDATE or a DELETE that reads some changes as the table c, and returns how many rows it hit.
func (t *target) modify(ctx context.Context, l *live, changes, statement string) (int64, error) {
	// A reference table can be joined with a local one in this form only.
	if d := t.live.distribution; d != nil && d.Method == "n" {
		return queryValue[int64](ctx, l.session, t.with(changes)+", changed AS ("+statement+" RETURNING 1) SELECT count(*) FROM changed")
	}
	return l.change(ctx, t.with(changes)+" "+statement)
}

func (t *target) modifyExactly(ctx context.Context, l *live, want int64, changes, statement string) error {
	got, err := t.modify(ctx, l, changes, statement)
	return cmp.Or(err, checkCount(got, want))
}

func (t *target) storedSlots() []slot {
	return slices.DeleteFunc(slices.Clone(t.slots), func(s slot) bool { return s.Generated != "" })
}

func columnsOf(slots []slot) (columns []column) {
	for _, s := range slots {
		columns = append(columns, s.column)
	}
	return columns
}

// update puts back the values that each change is to, and leaves the row's others.
func (t *target) update(ctx context.Context, l *live) error {
	slots := slices.DeleteFunc(t.storedSlots(), func(s slot) bool { return !s.updated })
	if len(slots) == 0 {
		return nil
	}
	more, values := restored(slots)
	set := join(slots, ", ", func(i int, s slot) string { return s.Name + " = " + values[i] })
	// A hash join that spills to disk passes over the whole table once for each batch. The key's
	// order is usually near the table's own.
	if err := l.exec(ctx, "SET LOCAL enable_hashjoin = off"); err != nil {
		return err
	}
	if err := t.modifyExactly(ctx, l, t.updates, t.changes(toUpdate, more...), fmt.Sprintf("UPDATE %s l SET %s FROM c WHERE %s", t.live.from(), set, t.sameKey())); err != nil {
		return err
	}
	return l.exec(ctx, "RESET enable_hashjoin")
}

// replace deletes the rows that the changes match, and inserts what they are to become. Without
// a key, that takes all rows of an equal value, and those that no change is left for return as they are.
func (t *target) replace(ctx context.Context, l *live) error {
	slots := t.storedSlots()
	more, values := restored(slots)
	columns := columnsOf(slots)
	for _, c := range stored(t.added) {
		columns = append(columns, c)
		values = append(values, "l."+c.Name)
	}
	if t.key != nil {
		take := t.with(t.changes(toUpdate)) + ", " + t.take("USING c WHERE "+t.sameKey())
		return t.takeAndReturn(ctx, l, take, 0, columns, fmt.Sprintf("%s FROM %s l JOIN %s ON %s", strings.Join(values, ", "), takenTable, t.changes(toUpdate, more...), t.sameKey()))
	}
	return t.takeAndReturn(ctx, l, t.takeByValue(), t.deletes, columns, strings.Join(values, ", ")+" FROM "+t.numberedTaken(more)+" WHERE c.n IS NULL OR c.was IS NOT NULL")
}

// takeByValue is the SQL that takes at least the rows which the changes of a table without a key
// look for. Citus cannot compare whole values in a DELETE, so there it takes all that share
// their distribution value, or the table's one shard.
func (t *target) takeByValue() string {
	d := t.live.distribution
	if d == nil {
		return t.with(t.distinctImages()) + ", " + t.take("USING c WHERE "+t.liveImage()+" = c.became")
	}
	s, ok := first(t.slots, func(s slot) bool { return unquoted(s.Name) == d.Column })
	if !ok {
		return "WITH " + t.take("")
	}
	values := fmt.Sprintf("(SELECT DISTINCT value FROM %s) c", t.changes(toMatch, s.value("became")+" AS value"))
	return t.with(values) + ", " + t.take("USING c WHERE l."+s.Name+" = c.value")
}

// take is the SQL for the query "taken", which deletes the live rows l that some clauses pick.
func (t *target) take(clauses string) string {
	return fmt.Sprintf("taken AS (DELETE FROM %s l %s RETURNING l.*)", t.live.from(), clauses)
}

// numberedTaken is the SQL that joins each taken row l of a table without a key with one change c, if one is left.
func (t *target) numberedTaken(more []string) string {
	// Of equal rows, those without later work in an added column are matched first.
	order := "true"
	for _, c := range stored(t.added) {
		order += " AND " + untouched(c)
	}
	return fmt.Sprintf(`(SELECT l.*, %[1]s AS "tidemark image", row_number() OVER (PARTITION BY %[1]s ORDER BY (%[2]s)::int DESC) AS "tidemark nth" FROM %[3]s l) l
		LEFT JOIN %[4]s ON c.became = "tidemark image" AND c.nth = "tidemark nth"`, t.liveImage(), order, takenTable, t.numberedChanges(more...))
}

// takeAndReturn moves the rows of a WITH that ends in take to takenTable, and inserts the rows of
// a select list with its FROM. Those must be fewer by exactly the deleted ones.
func (t *target) takeAndReturn(ctx context.Context, l *live, take string, deleted int64, columns []column, rows string) error {
	taken, err := l.change(ctx, "CREATE TEMP TABLE "+takenTable+" AS "+take+" SELECT * FROM taken")
	if err != nil {
		return err
	}
	if err := l.exec(ctx, "ANALYZE "+takenTable); err != nil {
		return err
	}
	if err := l.expect(ctx, taken-deleted, fmt.Sprintf("INSERT INTO %s OVERRIDING SYSTEM VALUE SELECT %s", withColumns(t.live.Name, columns), rows)); err != nil {
		return err
	}
	return l.exec(ctx, "DROP TABLE "+takenTable)
}

// actions lists what apply does.
func (t *target) actions() (actions []Action) {
	for _, a := range []Action{{Kind: Insert, Rows: t.inserts}, {Kind: Update, Rows: t.updates}, {Kind: Delete, Rows: t.deletes}} {
		if a.Rows > 0 {
			actions = append(actions, Action{a.Kind, "table", t.live.Name, a.Rows})
		}
	}
	return actions
}

package undo

import (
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
		if err := l.expect(ctx, t.deletes, fmt.Sprintf("DELETE FROM %s l USING %s WHERE %s", t.live.from(), t.changes(toDelete), t.sameKey())); err != nil {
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
	if err == nil && got != want {
		return fmt.Errorf("%d rows were changed where %d should have been", got, want)
	}
	return err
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
	return l.expect(ctx, t.updates, fmt.Sprintf("UPDATE %s l SET %s FROM %s WHERE %s",
		t.live.from(), join(slots, ", ", func(i int, s slot) string { return s.Name + " = " + values[i] }), t.changes(toUpdate, more...), t.sameKey()))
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
	var using, rows string
	var deleted int64
	if t.key != nil {
		using = fmt.Sprintf("USING %s WHERE %s", t.changes(toUpdate), t.sameKey())
		rows = fmt.Sprintf("%s l JOIN %s ON %s", takenTable, t.changes(toUpdate, more...), t.sameKey())
	} else {
		using = fmt.Sprintf("USING %s WHERE %s = c.became", t.distinctImages(), t.liveImage())
		rows = t.numberedTaken(more) + " WHERE c.n IS NULL OR c.was IS NOT NULL"
		deleted = t.deletes
	}
	return t.takeAndReturn(ctx, l, using, deleted, columns, strings.Join(values, ", ")+" FROM "+rows)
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

// takeAndReturn moves the rows that a clause of DELETE picks to takenTable, and inserts the rows of
// a select list with its FROM. Those must be fewer by exactly the deleted ones.
func (t *target) takeAndReturn(ctx context.Context, l *live, using string, deleted int64, columns []column, rows string) error {
	taken, err := l.change(ctx, fmt.Sprintf("CREATE TEMP TABLE %s AS WITH taken AS (DELETE FROM %s l %s RETURNING l.*) SELECT * FROM taken", takenTable, t.live.from(), using))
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

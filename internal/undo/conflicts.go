package undo

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file compares the live rows with those that the transaction left. What conflicts is
// taken out of the staged changes.
//
// Citus cannot join its tables with a local one in every way. So a live table is only ever in
// an inner join, within a subquery that Citus plans by itself.

const conflictsTable = "pg_temp.tidemark_conflicts"

// compare finds the changes whose live row is gone or has been changed again.
func (u *undo) compare(ctx context.Context, t *target) error {
	if t.updates+t.deletes == 0 {
		return nil
	}
	sql := t.unmatchedQuery()
	if t.key != nil {
		sql = t.changedQuery()
	}
	_, err := u.takeConflicts(ctx, sql)
	return err
}

// untouched is the SQL for whether a column that was added since has its default in the live
// row l. If not, deleting the row would lose later work.
func untouched(c column) string {
	usual := "NULL"
	if c.Default != "" && c.Constant {
		usual = textOf(fmt.Sprintf("(%s)::%s", c.Default, c.Type))
	}
	return textOf("l."+c.Name) + " IS NOT DISTINCT FROM " + usual
}

// changedQuery finds the conflicts of a table with a key. In an update, only the values that
// have changed again conflict, and the row's others can still be put back.
func (t *target) changedQuery() string {
	var places, names []string
	for _, s := range t.slots {
		if s.Generated == "" && (s.updated || t.deletes > 0) {
			changed := fmt.Sprintf("(c.was IS NULL OR c.was[%[1]d] IS DISTINCT FROM c.became[%[1]d]) AND %[2]s IS DISTINCT FROM c.became[%[1]d]", s.place, textOf("l."+s.Name))
			places = append(places, fmt.Sprintf("CASE WHEN %s THEN %d END", changed, s.place))
		}
		names = append(names, pg.QuoteLiteral(s.Name))
	}
	for _, c := range stored(t.added) {
		names = append(names, pg.QuoteLiteral(c.Name))
		places = append(places, fmt.Sprintf("CASE WHEN c.was IS NULL AND NOT %s THEN %d END", untouched(c), len(names)))
	}
	return fmt.Sprintf(`WITH found AS MATERIALIZED (SELECT c.n, array_remove(ARRAY[%s]::int4[], NULL) AS slots FROM %s l JOIN %s ON %s)
		SELECT n, CASE WHEN slots IS NULL THEN 'the row has been deleted since, or given another key'
			ELSE array_to_string(ARRAY(SELECT (ARRAY[%s])[place] FROM unnest(slots) place), ', ') || ' changed again since' END,
			CASE WHEN was IS NOT NULL THEN slots END
		FROM %s LEFT JOIN found USING (n) WHERE target = %d AND %s AND slots IS DISTINCT FROM '{}'`,
		strings.Join(places, ", "), t.live.from(), t.changes(toMatch, "was", "became"), t.sameKey(), strings.Join(names, ", "), changesTable, t.id, toMatch)
}

// unmatchedQuery finds the conflicts of a table without a key: the changes for which no live
// row is left that has their whole value.
func (t *target) unmatchedQuery() string {
	condition := "true"
	if t.deletes > 0 {
		for _, c := range stored(t.added) {
			condition += " AND " + untouched(c)
		}
	}
	return fmt.Sprintf(`WITH found AS MATERIALIZED (SELECT c.became, count(*) AS copies FROM %s l JOIN %s ON %s = c.became WHERE %s GROUP BY 1)
		SELECT n, 'no row has these values any more, and the table has no key to find it by', NULL::int4[] FROM %s LEFT JOIN found USING (became) WHERE nth > coalesce(copies, 0)`,
		t.live.from(), t.distinctImages(), t.liveImage(), condition, t.numberedChanges())
}

// distinctImages is the SQL for the values that the changes of a table without a key look for, as the table c.
func (t *target) distinctImages() string {
	return fmt.Sprintf("(SELECT DISTINCT became FROM %s WHERE target = %d AND %s) c", changesTable, t.id, toMatch)
}

// numberedChanges is the SQL for those changes, with nth counting among those that look for the same value.
func (t *target) numberedChanges(more ...string) string {
	return t.changes(toMatch, append(more, "was", "became", `row_number() OVER (PARTITION BY became COLLATE "C" ORDER BY n) AS nth`)...)
}

// takeConflicts lists the conflicts that a query finds, and takes them out of the changes. The
// query gives the number of each change, the reason, and the slots if only some conflict.
func (u *undo) takeConflicts(ctx context.Context, sql string) (int64, error) {
	var found int64
	err := u.live.attempt(ctx, "the tables to compare", func() (err error) {
		found, err = u.live.change(ctx, "INSERT INTO "+conflictsTable+" "+sql)
		return err
	})
	if found == 0 || err != nil {
		return 0, err
	}
	rows, err := query[struct {
		Target int
		Reason string
		Image  []*string
	}](ctx, u.live.session, fmt.Sprintf(`SELECT target, reason, ARRAY(SELECT left(value, 60) FROM unnest(coalesce(became, was)) value)
		FROM (SELECT * FROM %s ORDER BY n LIMIT %d) x JOIN %s USING (n) ORDER BY n`, conflictsTable, MaxConflicts-len(u.result.Conflicts), changesTable))
	if err != nil {
		return 0, err
	}
	for _, row := range rows {
		t := u.targets[row.Target]
		u.result.addConflict(Conflict{Name: t.live.Name, Row: t.describe(row.Image), Reason: row.Reason})
	}
	u.result.ConflictCount += found - int64(len(rows))

	touched, err := queryValues[int](ctx, u.live.session, fmt.Sprintf("SELECT DISTINCT target FROM %s JOIN %s USING (n)", changesTable, conflictsTable))
	if err != nil {
		return 0, err
	}
	err = u.live.exec(ctx,
		fmt.Sprintf(`UPDATE %s c SET was = ARRAY(SELECT CASE WHEN place = ANY (slots) THEN became[place] ELSE was[place] END FROM generate_subscripts(was, 1) place ORDER BY place)
			FROM %s x WHERE x.n = c.n AND slots IS NOT NULL`, changesTable, conflictsTable),
		fmt.Sprintf("DELETE FROM %s c USING %s x WHERE x.n = c.n AND (slots IS NULL OR was = became)", changesTable, conflictsTable),
		"DELETE FROM "+conflictsTable)
	for _, id := range touched {
		if err == nil {
			err = u.targets[id].count(ctx, u.live.session)
		}
	}
	return found, err
}

// describe writes the key of a row, or the first of its values, as PostgreSQL's messages do.
func (t *target) describe(image []*string) string {
	slots := t.keySlots()
	slots = slices.Clip(slots[:min(len(slots), 8)])
	return "(" + join(slots, ", ", func(_ int, s slot) string { return s.Name }) + ")=(" + join(slots, ", ", func(_ int, s slot) string {
		if value := image[s.place-1]; value != nil {
			return *value
		}
		return "null"
	}) + ")"
}

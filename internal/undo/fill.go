package undo

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
)

// This file gives dropped columns their values back. Each old row is staged as a change:
// "became" has what finds the live row, and "was" has that and then the lost values.

// fill is a live table with the columns to fill in it.
type fill struct {
	*target
	lost []slot
	// later has for each the SQL of its value in the rows that were added since, or nothing.
	later []string

	// Of the staged rows, matched are still there. newer are the live table's others.
	staged, matched, newer int64
}

// stageFill stages the old values of a target's lost columns.
func (u *undo) stageFill(ctx context.Context, t *target) (*fill, error) {
	if t.key != nil {
		t.slots = t.keySlots()
	}
	f := &fill{target: t}
	for i := range t.slots {
		t.slots[i].place = i + 1
	}
	for _, c := range stored(t.lostColumns()) {
		f.lost = append(f.lost, slot{column: c, then: c, place: len(t.slots) + len(f.lost) + 1})
		f.later = append(f.later, u.definitions.laterValue(t.name, t.ancestors, c))
	}
	text := func(s slot) string { return textOf("t." + s.then.Name) }
	for _, p := range t.pieces {
		rows, err := u.stage(ctx, t, p.before, fmt.Sprintf("SELECT %s AS was, %s AS became FROM %s t", imageOf(slices.Concat(t.slots, f.lost), text), imageOf(t.slots, text), p.was.from()))
		if err != nil {
			return nil, err
		}
		f.staged += rows
	}
	return f, nil
}

// review counts the rows that can be matched, and says what that means for the others.
func (f *fill) review(ctx context.Context, l *live, result *Result) error {
	var matched string
	if f.key != nil {
		matched = fmt.Sprintf("SELECT count(*) FROM %s l JOIN %s ON %s", f.live.from(), f.changes(toMatch), f.sameKey())
	} else {
		matched = fmt.Sprintf(`SELECT coalesce(sum(least(copies, wanted)), 0)::int8 FROM (SELECT c.became, count(*) AS copies FROM %s l JOIN %s ON %s = c.became GROUP BY 1) found
			JOIN (SELECT became, count(*) AS wanted FROM %s WHERE target = %d GROUP BY 1) staged USING (became)`, f.live.from(), f.distinctImages(), f.liveImage(), changesTable, f.id)
	}
	var err error
	if f.matched, err = queryValue[int64](ctx, l.session, matched); err != nil {
		return err
	}
	all, err := queryValue[int64](ctx, l.session, "SELECT count(*) FROM "+f.live.from())
	if err != nil {
		return err
	}
	f.newer = all - f.matched
	gone := f.staged - f.matched
	published, err := queryValue[bool](ctx, l.session, "SELECT $2 AND EXISTS (SELECT FROM pg_publication_tables WHERE format('%I.%I', schemaname, tablename) = ANY ($1))",
		append([]string{f.live.Name}, f.live.Ancestors...), f.key == nil)
	if err != nil {
		return err
	}
	if published {
		return refusef("%s is published and has no key, so its subscribers could not tell which rows get their values back; take it out of its publications for the undo", f.name)
	}
	if f.key == nil && gone > 0 && f.newer > 0 {
		result.addConflict(Conflict{Name: f.name, Reason: fmt.Sprintf("it has no key, and of its old rows %d are no longer as they were, so their values cannot be placed", gone)})
	} else if gone > 0 {
		result.notef("%s of %s had values, and have been deleted or given another key since", human.Count(int(gone), "row"), f.name)
	}
	for i, s := range f.lost {
		switch {
		case f.newer == 0:
		case f.later[i] != "":
			result.notef("%s gets its default in the %s added since", describeColumn(f.name, s.column), human.Count(int(f.newer), "row"))
		case s.NotNull:
			result.addConflict(Conflict{Name: describeColumn(f.name, s.column), Reason: fmt.Sprintf("it cannot be NOT NULL, with no default for the %s added since", human.Count(int(f.newer), "row"))})
		default:
			result.notef("%s is null in the %s added since", describeColumn(f.name, s.column), human.Count(int(f.newer), "row"))
		}
	}
	return nil
}

// apply fills the columns, which have been added.
func (f *fill) apply(ctx context.Context, l *live) error {
	var more []string
	for _, s := range f.lost {
		more = append(more, fmt.Sprintf("%s AS v%d", s.value("was"), s.place))
	}
	if f.key == nil {
		return f.replace(ctx, l, more)
	}
	set := join(f.lost, ", ", func(_ int, s slot) string { return fmt.Sprintf("%s = c.v%d", s.Name, s.place) })
	matched, err := f.modify(ctx, l, f.changes(toMatch, more...), fmt.Sprintf("UPDATE %s l SET %s FROM c WHERE %s", f.live.from(), set, f.sameKey()))
	if err != nil {
		return err
	}
	all, err := queryValue[int64](ctx, l.session, "SELECT count(*) FROM "+f.live.from())
	for i, s := range f.lost {
		if err == nil && all > matched && f.later[i] != "" {
			err = f.modifyExactly(ctx, l, all-matched, f.changes(toMatch),
				fmt.Sprintf("UPDATE %s l SET %s = %s WHERE NOT EXISTS (SELECT FROM c WHERE %s)", f.live.from(), s.Name, f.later[i], f.sameKey()))
		}
	}
	return err
}

// replace fills a table without a key, by taking out all its rows and returning them with their values.
func (f *fill) replace(ctx context.Context, l *live, more []string) error {
	columns := stored(f.live.columns)
	values := []string{}
	for _, c := range columns {
		values = append(values, "l."+c.Name)
	}
	for i, s := range f.lost {
		columns = append(columns, s.column)
		value := fmt.Sprintf("c.v%d", s.place)
		if f.later[i] != "" {
			value = fmt.Sprintf("CASE WHEN c.n IS NULL THEN (%s)::%s ELSE %s END", f.later[i], s.Type, value)
		}
		values = append(values, value)
	}
	return f.takeAndReturn(ctx, l, "WITH "+f.take(""), 0, columns, strings.Join(values, ", ")+" FROM "+f.numberedTaken(more))
}

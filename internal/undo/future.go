package undo

import (
	"fmt"
	"slices"
	"strings"
)

// This file writes the queries that tell what a table will hold once the changes are made,
// without making them.

// changeNumber is the column that has a change's number beside a user's columns.
const changeNumber = `"tidemark change"`

// projection is some values of a table's rows, such as the key of an index.
type projection struct {
	// from names the table, and targets are it or its partitions, as far as they have changes.
	from    string
	targets []*target
	// The values are expressions over some columns, in the rows for which a predicate holds.
	expressions, columns []string
	predicate            string
}

// direction says which rows of a change are meant.
type direction bool

const (
	// coming are the rows as the undo would write them.
	coming direction = true
	// going are the live rows that it would change or delete.
	going direction = false
)

// rows is the SQL for the coming or going rows of the changes that affect some columns, or
// nothing if there are none.
func (t *target) rows(which direction, names []string) (queries []string) {
	var slots []slot
	affected := "false"
	for _, name := range names {
		if s, ok := t.slot(name); ok {
			slots = append(slots, s)
			if s.updated {
				affected += " OR " + s.differs()
			}
		}
	}
	updates := fmt.Sprintf("%s AND (%s)", toUpdate, affected)
	hasUpdates := affected != "false"
	fromImage := func(image, condition string) string {
		return fmt.Sprintf("SELECT n AS %s, %s FROM %s WHERE target = %d AND (%s) OFFSET 0", changeNumber, join(names, ", ", func(_ int, name string) string {
			return t.valueIn(image, name) + " AS " + name
		}), changesTable, t.id, condition)
	}
	fromLive := func(condition string, changed []slot) string {
		more, values := restored(changed)
		return fmt.Sprintf("SELECT c.n AS %s, %s FROM %s l JOIN %s ON %s OFFSET 0", changeNumber, join(names, ", ", func(_ int, name string) string {
			if at := slices.IndexFunc(changed, func(s slot) bool { return s.Name == name }); at >= 0 {
				return values[at] + " AS " + name
			}
			return "l." + name
		}), t.live.from(), t.changes(condition, more...), t.sameKey())
	}

	if which == coming && t.inserts > 0 {
		queries = append(queries, fromImage("was", toInsert))
	}
	switch {
	case which == coming && !hasUpdates, which == going && !hasUpdates && t.deletes == 0:
	case which == coming && t.key == nil:
		queries = append(queries, fromImage("was", updates))
	case which == coming:
		queries = append(queries, fromLive(updates, slots))
	case t.key == nil:
		queries = append(queries, fromImage("became", toDelete+" OR "+updates))
	default:
		queries = append(queries, fromLive(toDelete+" OR "+updates, nil))
	}
	return queries
}

// valueIn is the SQL for a live column's value in an image. One that was added since has its
// default, if that is known.
func (t *target) valueIn(image, name string) string {
	if s, ok := t.slot(name); ok {
		return s.value(image)
	}
	c, _ := t.live.column(name)
	if c.Default != "" && c.Constant && c.Generated == "" {
		return fmt.Sprintf("(%s)::%s", c.Default, c.Type)
	}
	return fmt.Sprintf("CASE WHEN false THEN NULL::%s END", c.Type)
}

// isUnforeseeable reports whether a row that comes back gets a value in one of some columns
// that is not known beforehand.
func (t *target) isUnforeseeable(names []string) bool {
	return t.inserts > 0 && slices.ContainsFunc(t.added, func(c column) bool {
		return slices.Contains(names, c.Name) && (!c.Constant || c.Generated != "")
	})
}

// each writes something for each of the projection's values, which are called v0 and so on.
func (p projection) each(separator, format string) string {
	return join(p.expressions, separator, func(i int, _ string) string { return fmt.Sprintf(format, i) })
}

func (p projection) selectList() string {
	return join(p.expressions, ", ", func(i int, expression string) string { return fmt.Sprintf("%s AS v%d", expression, i) })
}

// values is the SQL for the coming or going values that have no null, with the number n of
// each one's change. It is empty if there can be none.
func (p projection) values(which direction) string {
	var queries []string
	for _, t := range p.targets {
		for _, rows := range t.rows(which, p.columns) {
			queries = append(queries, fmt.Sprintf("SELECT %s AS n, %s FROM (%s) s WHERE %s", changeNumber, p.selectList(), rows, p.predicate))
		}
	}
	if len(queries) == 0 {
		return ""
	}
	return fmt.Sprintf("SELECT * FROM (%s) s WHERE num_nulls(%s) = 0", strings.Join(queries, " UNION ALL "), p.each(", ", "v%d"))
}

// comparison is the SQL for whether the values of two tables are equal.
type comparison func(left, right string) string

func comparing(operators []string) comparison {
	return func(left, right string) string {
		return join(operators, " AND ", func(i int, operator string) string {
			return fmt.Sprintf("%[1]s.v%[4]d %[2]s %[3]s.v%[4]d", left, operator, right, i)
		})
	}
}

func (c comparison) reversed() comparison {
	return func(left, right string) string { return c(right, left) }
}

// moreThan is the SQL for values that the table will have more than some number of times. It
// is right for those in the table "wanted", which has at least the same columns.
func (p projection) moreThan(times int, equal comparison) string {
	names := p.each(", ", "v%d")
	counts := fmt.Sprintf("(SELECT %s, 1 AS change FROM (SELECT %s FROM %s WHERE %s) l JOIN (SELECT DISTINCT %s FROM wanted) w ON %s OFFSET 0)",
		p.each(", ", "l.v%d"), p.selectList(), p.from, p.predicate, names, equal("l", "w"))
	if values := p.values(coming); values != "" {
		counts += fmt.Sprintf(" UNION ALL SELECT %s, 1 FROM (%s) s", names, values)
	}
	if values := p.values(going); values != "" {
		counts += fmt.Sprintf(" UNION ALL SELECT %s, -1 FROM (%s) s", names, values)
	}
	return fmt.Sprintf("SELECT %s FROM (%s) s GROUP BY %[1]s HAVING sum(change) > %[3]d", names, counts, times)
}

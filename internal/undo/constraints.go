package undo

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the changes that would break a constraint. The server does not check foreign
// keys while its triggers are off, and for the others it would only name the first row.

// maxRounds bounds the search for conflicts that follow from leaving others out.
const maxRounds = 100

// foreignKey is one from the Columns of a Table to the ParentColumns of a Parent.
type foreignKey struct {
	Name                   string
	Table, Parent          string
	From, ParentFrom       string
	Columns, ParentColumns []string
	// Operators have the parent's value on the left.
	Operators []string
	MatchFull bool
	Temporal  bool
}

// check is a check constraint.
type check struct {
	Table            wal.OID
	Name, Expression string
	Columns          []string
}

// columnNames is the SQL for the names of a table's columns, in the order of an array of their numbers.
func columnNames(table, numbers string) string {
	return fmt.Sprintf("ARRAY(SELECT quote_ident(attname) FROM unnest(%s) WITH ORDINALITY k (number, place) JOIN pg_attribute ON (attrelid, attnum) = (%s, number) ORDER BY place)", numbers, table)
}

// ownRows is the SQL for what table.from returns.
func ownRows(oid string) string {
	return "(SELECT CASE relkind WHEN 'p' THEN '' ELSE 'ONLY ' END || oid::regclass FROM pg_class WHERE oid = " + oid + ")"
}

// Not every version has the columns that these two read through JSON.
var (
	foreignKeysQuery = `WITH tables AS (SELECT unnest($1::oid[]) UNION SELECT relid FROM unnest($1::oid[]) t, pg_partition_ancestors(t))
		SELECT quote_ident(conname), conrelid::regclass::text, confrelid::regclass::text, ` + ownRows("conrelid") + `, ` + ownRows("confrelid") + `,
			` + columnNames("conrelid", "conkey") + `, ` + columnNames("confrelid", "confkey") + `,
			ARRAY(SELECT ` + operatorName("k.operator") + ` FROM unnest(conpfeqop) WITH ORDINALITY k (operator, place) ORDER BY place),
			confmatchtype = 'f', coalesce(to_jsonb(c) -> 'conperiod' = 'true', false)
		FROM pg_constraint c WHERE contype = 'f' AND conparentid = 0 AND (conrelid IN (TABLE tables) OR confrelid IN (TABLE tables))
		AND to_jsonb(c) -> 'conenforced' IS DISTINCT FROM 'false' ORDER BY 2, 1`

	checksQuery = `SELECT conrelid, 'the constraint ' || quote_ident(conname), pg_get_expr(conbin, conrelid), ` + columnNames("conrelid", "conkey") + `
		FROM pg_constraint c WHERE contype = 'c' AND conrelid = ANY ($1) AND 0 < ALL (conkey) AND to_jsonb(c) -> 'conenforced' IS DISTINCT FROM 'false' ORDER BY 2`
)

// constraints are those of the live tables whose rows change.
type constraints struct {
	targets     []*target
	foreignKeys []foreignKey
	checks      map[wal.OID][]check
}

func readConstraints(ctx context.Context, s *session, targets []*target) (*constraints, error) {
	c := &constraints{targets: targets, checks: map[wal.OID][]check{}}
	var err error
	if c.foreignKeys, err = query[foreignKey](ctx, s, foreignKeysQuery, liveOIDs(targets)); err != nil {
		return nil, err
	}
	checks, err := query[check](ctx, s, checksQuery, liveOIDs(targets))
	for _, found := range checks {
		c.checks[found.Table] = append(c.checks[found.Table], found)
	}
	return c, err
}

func liveOIDs(targets []*target) (oids []wal.OID) {
	for _, t := range targets {
		oids = append(oids, t.live.OID)
	}
	return oids
}

// sides returns the referring and the referred values of a foreign key.
func (c *constraints) sides(k foreignKey) (child, parent projection) {
	within := func(name string) []*target {
		return slices.DeleteFunc(slices.Clone(c.targets), func(t *target) bool { return t.live.Name != name && !slices.Contains(t.live.Ancestors, name) })
	}
	return projection{k.From, within(k.Table), k.Columns, unrepeated(k.Columns), "true"},
		projection{k.ParentFrom, within(k.Parent), k.ParentColumns, k.ParentColumns, "true"}
}

func unrepeated(names []string) []string { return slices.Compact(slices.Sorted(slices.Values(names))) }

// parents returns the tables whose rows the coming ones refer to.
func (c *constraints) parents() (tables []string) {
	for _, k := range c.foreignKeys {
		if child, _ := c.sides(k); child.values(coming) != "" {
			tables = append(tables, k.ParentFrom)
		}
	}
	return unrepeated(tables)
}

// blame is the SQL for takeConflicts, for those of some values that a condition holds for.
func blame(values, more, condition, reason string) string {
	return fmt.Sprintf("WITH wanted AS MATERIALIZED (%s)%s SELECT n, %s, NULL::int4[] FROM wanted WHERE %s", values, more, pg.QuoteLiteral(reason), condition)
}

// queries returns a function for each constraint, which writes its query for the changes that
// are left when it is called, or nothing.
func (c *constraints) queries() (all []func() string, err error) {
	for _, t := range c.targets {
		for _, rule := range append(t.newNotNulls(), c.checks[t.live.OID]...) {
			all = append(all, func() string { return checkQuery([]*target{t}, rule) })
		}
		for _, index := range t.live.uniques {
			all = append(all, func() string { return t.uniqueQuery(index) })
		}
	}
	for _, k := range c.foreignKeys {
		child, parent := c.sides(k)
		if k.Temporal && child.values(coming)+parent.values(going) != "" {
			return nil, refusef("the temporal foreign key %s of %s cannot be checked", k.Name, k.Table)
		}
		if slices.ContainsFunc(child.targets, func(t *target) bool { return t.isUnforeseeable(k.Columns) }) {
			return nil, refusef("the foreign key %s of %s is on a column that was added since, and whose default cannot be foreseen", k.Name, k.Table)
		}
		all = append(all, func() string { return k.orphansQuery(child, parent) }, func() string { return k.referredQuery(child, parent) })
		if k.MatchFull {
			rule := check{Name: "the foreign key " + k.Name, Columns: child.columns}
			rule.Expression = fmt.Sprintf("num_nulls(%s) IN (0, %d)", strings.Join(k.Columns, ", "), len(k.Columns))
			all = append(all, func() string { return checkQuery(child.targets, rule) })
		}
	}
	return all, nil
}

// newNotNulls returns a check for each column that may not be null now, and might have been then.
func (t *target) newNotNulls() (checks []check) {
	for _, c := range t.live.columns {
		if s, known := t.slot(c.Name); c.NotNull && (!known || !s.then.NotNull) {
			checks = append(checks, check{Name: "NOT NULL on " + c.Name, Expression: "num_nulls(" + c.Name + ") = 0", Columns: []string{c.Name}})
		}
	}
	return checks
}

func checkQuery(targets []*target, rule check) string {
	if len(rule.Columns) == 0 || slices.ContainsFunc(targets, func(t *target) bool { return t.isUnforeseeable(rule.Columns) }) {
		return ""
	}
	failing := projection{targets: targets, expressions: []string{"true"}, columns: rule.Columns, predicate: "NOT (" + rule.Expression + ")"}.values(coming)
	if failing == "" {
		return ""
	}
	return blame(failing, "", "true", "the row would break "+rule.Name)
}

func (t *target) uniqueQuery(index unique) string {
	p := projection{t.live.from(), []*target{t}, index.Expressions, index.Columns, index.Predicate}
	if len(index.Columns) == 0 || t.isUnforeseeable(index.Columns) || p.values(coming) == "" {
		return ""
	}
	equal := comparing(index.Operators)
	return blame(p.values(coming), ", taken AS MATERIALIZED ("+p.moreThan(1, equal)+")",
		"EXISTS (SELECT FROM taken WHERE "+equal("taken", "wanted")+")", "another row has its value in the unique index "+index.Name+" now")
}

// orphansQuery finds the rows that would come back without the row that they refer to.
func (k foreignKey) orphansQuery(child, parent projection) string {
	if child.values(coming) == "" {
		return ""
	}
	equal := comparing(k.Operators)
	return blame(child.values(coming), ", parents AS MATERIALIZED ("+parent.moreThan(0, equal)+")",
		"NOT EXISTS (SELECT FROM parents WHERE "+equal("parents", "wanted")+")", fmt.Sprintf("the row of %s that it refers to by %s is gone", k.Parent, k.Name))
}

// referredQuery finds the rows that would go, or lose their key, while others refer to them.
func (k foreignKey) referredQuery(child, parent projection) string {
	if parent.values(going) == "" {
		return ""
	}
	equal := comparing(k.Operators)
	// A key that a coming row has stays. Only the rows that go can have had the others.
	more := ", children AS MATERIALIZED (" + child.moreThan(0, equal.reversed()) + ")"
	condition := "EXISTS (SELECT FROM children WHERE " + equal("wanted", "children") + ")"
	if values := parent.values(coming); values != "" {
		more += ", staying AS MATERIALIZED (" + values + ")"
		condition += " AND NOT EXISTS (SELECT FROM staying WHERE " + equal("staying", "wanted") + ")"
	}
	return blame(parent.values(going), more, condition, fmt.Sprintf("rows of %s refer to it by %s now", k.Table, k.Name))
}

// enforce takes out the changes that would break a constraint. That can make others break one,
// so it goes on until none does.
func (u *undo) enforce(ctx context.Context, c *constraints) error {
	queries, err := c.queries()
	if err != nil {
		return err
	}
	for range maxRounds {
		var found int64
		for _, write := range queries {
			if sql := write(); sql != "" {
				n, err := u.takeConflicts(ctx, sql)
				if err != nil {
					return err
				}
				found += n
			}
		}
		if found == 0 || !u.SkipConflicts {
			return nil
		}
	}
	return refusef("each conflict that is left out leads to another, more than %d times over", maxRounds)
}

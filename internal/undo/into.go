package undo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// This file puts the old rows into plain tables of another schema. They have no constraints, and
// belong to the superuser who makes them, so nobody can read them who could not before.

// maxName is the most bytes that a name can have.
const maxName = 63

// aside is one such table.
type aside struct {
	bare string
	// of is the table whose rows it takes. damage is that, or its partitions.
	of      string
	damage  []*damage
	columns []column
	name    string
}

// putAside carries --into out.
func (u *undo) putAside(ctx context.Context) error {
	if err := cmp.Or(u.assess(), u.ignoreIndexes(ctx)); err != nil {
		return err
	}
	tables := u.groupAside()
	if len(tables) == 0 {
		return errors.New("the transaction lost no rows that --into could take; leave it out, or use `tidemark pitr --only`")
	}
	comment := fmt.Sprintf("Rows as they were before transaction %d of %s.", u.result.XID, plan.Stamp(u.result.Time))
	made := 0
	for _, t := range tables {
		existing, err := u.reviewAside(ctx, t)
		switch {
		case err != nil:
			return err
		case existing == comment:
			made++
		case existing != "":
			return fmt.Errorf("%s exists already, so nothing was changed; give --into another schema", t.name)
		}
	}
	if made == len(tables) {
		u.result.startOver()
		u.result.State = AlreadyDone
		u.result.Notes = []string{"the old rows are in " + human.Printable(u.Into) + " already"}
		return nil
	}
	u.reviewUnlogged()
	if proceed, err := u.confirm(); !proceed {
		return err
	}
	return u.audited(ctx, func() error {
		return u.live.transact(ctx, true, func() error { return u.createAside(ctx, tables, comment) })
	})
}

// groupAside returns a table for each that lost rows or values. Partitions go together, under the
// name by which the mistake is listed.
func (u *undo) groupAside() (tables []*aside) {
	byName := map[string]*aside{}
	for _, d := range u.damage {
		if !d.isWhollyAffected() && !d.hasChangedRows() {
			continue
		}
		family := append([]string{d.name}, d.ancestors...)
		of := family[len(family)-1]
		for _, name := range family {
			if slices.ContainsFunc(u.result.Mistake, func(e drops.Event) bool { return e.Table.Table == unquoted(name) }) {
				of = name
			}
		}
		if byName[of] == nil {
			byName[of] = &aside{bare: unquoted(of), of: of, columns: slices.Clone(d.was().columns)}
			tables = append(tables, byName[of])
		}
		byName[of].damage = append(byName[of].damage, d)
	}
	// Tables of one name in several schemas are told apart by those.
	uses := map[string]int{}
	for _, t := range tables {
		uses[t.bare]++
	}
	for i, t := range tables {
		if uses[t.bare] > 1 {
			t.bare = strings.ReplaceAll(t.of, `"`, "")
		}
		if len(t.bare) > maxName {
			t.bare = strings.ToValidUTF8(t.bare[:maxName-8], "") + fmt.Sprint("_", i+1)
		}
	}
	return tables
}

// unquoted returns the last part of a name as SQL writes it, without quotes.
func unquoted(name string) string {
	quoted := false
	start := 0
	for i, c := range []byte(name) {
		if c == '"' {
			quoted = !quoted
		} else if c == '.' && !quoted {
			start = i + 1
		}
	}
	if inner, ok := strings.CutPrefix(name[start:], `"`); ok {
		return strings.ReplaceAll(strings.TrimSuffix(inner, `"`), `""`, `"`)
	}
	return name[start:]
}

// asideRows is the SQL that follows FROM for the rows of a piece that are put aside.
func asideRows(ctx context.Context, d *damage, p piece) (string, error) {
	if d.isWhollyAffected() {
		return p.was.from() + " t", nil
	}
	return p.earlierRows(ctx)
}

// reviewAside names a table, counts its rows and finds its types. If the name is in use, it
// returns that table's comment, or a dash.
func (u *undo) reviewAside(ctx context.Context, t *aside) (existing string, err error) {
	var types []string
	for _, c := range t.columns {
		types = append(types, c.Type)
	}
	state, err := queryRow[struct {
		Name, Existing string
		Known          []bool
	}](ctx, u.live.session, `SELECT name, CASE WHEN to_regclass(name) IS NULL THEN '' ELSE coalesce(obj_description(to_regclass(name), 'pg_class'), '-') END,
		ARRAY(SELECT to_regtype(t) IS NOT NULL FROM unnest($3::text[]) t) FROM format('%I.%I', $1::text, $2::text) name`, u.Into, t.bare, types)
	if err != nil {
		return "", err
	}
	t.name = state.Name
	for i, known := range state.Known {
		if !known {
			u.result.notef("%s is text, since its type %s is gone", describeColumn(t.name, t.columns[i]), t.columns[i].Type)
			t.columns[i].Type = "text"
		}
	}
	action := Action{Kind: Create, Type: "table", Name: t.name}
	for _, d := range t.damage {
		for _, p := range d.pieces {
			rows, err := asideRows(ctx, d, p)
			if err != nil {
				return "", err
			}
			count, err := p.before.countRows(ctx, p.was, rows)
			if err != nil {
				return "", err
			}
			action.Rows += count
		}
	}
	u.result.Actions = append(u.result.Actions, action)
	return state.Existing, nil
}

// countRows counts what follows FROM. A materialized view that was never filled has no rows.
func (s *scratch) countRows(ctx context.Context, t *table, rows string) (int64, error) {
	if !t.Filled {
		return 0, nil
	}
	return queryValue[int64](ctx, s.session, "SELECT count(*) FROM "+rows)
}

func (u *undo) createAside(ctx context.Context, tables []*aside, comment string) error {
	schema, err := queryRow[struct {
		Name   string
		Exists bool
	}](ctx, u.live.session, "SELECT quote_ident($1), EXISTS (SELECT FROM pg_namespace WHERE nspname::text = $1)", u.Into)
	if err != nil {
		return err
	}
	var made []object
	if !schema.Exists {
		made = append(made, object{Identity: schema.Name})
		if err := u.live.exec(ctx, "CREATE SCHEMA "+schema.Name); err != nil {
			return err
		}
	}
	for _, t := range tables {
		made = append(made, object{Identity: t.name})
		columns := join(t.columns, ", ", func(_ int, c column) string { return c.Name + " " + c.Type })
		// It is unlogged while it is filled, so that a publication of all tables does not send its rows.
		if err := u.live.try(ctx, t.name, "CREATE UNLOGGED TABLE "+t.name+" ("+columns+")", "COMMENT ON TABLE "+t.name+" IS "+pg.QuoteLiteral(comment)); err != nil {
			return err
		}
		if err := u.fillAside(ctx, t); err != nil {
			return err
		}
		if err := u.live.exec(ctx, "ALTER TABLE "+t.name+" SET LOGGED"); err != nil {
			return err
		}
	}
	return resetPrivileges(ctx, u.live, made)
}

func (u *undo) fillAside(ctx context.Context, t *aside) error {
	for _, d := range t.damage {
		for _, p := range d.pieces {
			rows, err := asideRows(ctx, d, p)
			if err == nil && p.was.Filled {
				_, err = pipe(ctx, p.before.session, "SELECT "+namesOf(t.columns)+" FROM "+rows, u.live.session, t.name)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	return nil
}

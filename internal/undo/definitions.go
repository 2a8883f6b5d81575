package undo

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pgdump"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file compares the definitions in the two copies of the live server's node.

// definitions is what the transaction did to them.
type definitions struct {
	*copies
	was, became inventory

	// lost are the objects that it dropped.
	lost []object
	// restore has the entries that only the earlier copy has.
	restore map[pgdump.ID]bool
	// altered are the tables that it took columns from.
	altered       map[wal.OID]*table
	alteredByName map[string]*table
	references    []reference
	sequences     []sequence
	// referred are the tables that the lost foreign keys refer to.
	referred []wal.OID

	// skipped has the objects that are not made, because their names are in use.
	skipped map[address]bool
}

func addressOf(e pgdump.Entry) address { return address{e.Catalog, e.OID} }

// entryKey tells an entry from the others, in either copy.
type entryKey struct {
	address
	kind, schema, tag string
}

func keyOf(e pgdump.Entry) entryKey {
	if e.Catalog != 0 {
		// With the name left out, an object that was renamed is seen to have changed.
		return entryKey{address: addressOf(e), kind: e.Kind}
	}
	return entryKey{addressOf(e), e.Kind, e.Schema, e.Tag}
}

// isAttachment reports whether an entry only says more about an object.
func isAttachment(e pgdump.Entry) bool {
	return e.Kind == "ACL" || e.Kind == "COMMENT" || e.Kind == "SECURITY LABEL"
}

// isAboutDatabase reports whether an entry is about the database as a whole.
func isAboutDatabase(e pgdump.Entry) bool {
	return strings.HasPrefix(e.Kind, "DATABASE") || isAttachment(e) && strings.HasPrefix(e.Tag, "DATABASE ")
}

// isSetting reports whether an entry is for pg_restore's own session.
func isSetting(e pgdump.Entry) bool {
	return e.Kind == "ENCODING" || e.Kind == "STDSTRINGS" || e.Kind == "SEARCHPATH"
}

// compareDefinitions finds what the transaction dropped. It refuses one that altered something too.
func compareDefinitions(ctx context.Context, c *copies, result *Result) (*definitions, error) {
	d := &definitions{copies: c, restore: map[pgdump.ID]bool{}, altered: map[wal.OID]*table{}, alteredByName: map[string]*table{}}
	g, dumping := errgroup.WithContext(ctx)
	g.Go(func() (err error) {
		d.was, err = takeInventory(dumping, c.before)
		return err
	})
	g.Go(func() (err error) {
		d.became, err = takeInventory(dumping, c.after)
		return err
	})
	if err := g.Wait(); err != nil {
		return nil, err
	}
	d.lost = slices.DeleteFunc(slices.Clone(d.was.objects), func(o object) bool { return d.survives(o.address) })
	for oid, t := range c.before.tables {
		if c.after != nil && t.shard == nil && len(lostColumns(t, c.after.tables[oid])) > 0 {
			d.altered[oid] = t
			d.alteredByName[t.Name] = t
		}
	}
	if err := d.compareEntries(ctx); err != nil {
		return nil, err
	}
	d.noteMade(result)

	err := d.noteSubscribed(ctx, result)
	if err != nil {
		return nil, err
	}
	if d.sequences, err = d.readSequences(ctx); err != nil {
		return nil, err
	}
	if d.references, err = readReferences(ctx, c.before.session, d.lost, slices.Collect(maps.Keys(d.altered))); err != nil {
		return nil, err
	}
	if d.referred, err = d.readReferred(ctx); err != nil {
		return nil, err
	}
	for oid, t := range d.altered {
		d.references = append(d.references, reference{address: address{wal.ClassCatalog, oid}, Identity: t.Name})
	}
	return d, nil
}

func (d *definitions) survives(a address) bool {
	_, ok := d.became.at[a]
	return ok
}

// compareEntries fills in restore.
func (d *definitions) compareEntries(ctx context.Context) error {
	later := map[entryKey]pgdump.Entry{}
	for _, e := range d.became.entries {
		later[keyOf(e)] = e
	}
	var changed []string
	// A table's entry has its columns, defaults and checks in it, so it may differ by those that are lost.
	var tables []wal.OID
	for _, e := range d.was.entries {
		other, both := later[keyOf(e)]
		ofLostObject := isAttachment(e) && len(e.Needs) > 0 && d.restore[e.Needs[0]]
		switch {
		case isSetting(e), isAboutDatabase(e):
		case !both && !ofLostObject && d.isRevocation(e):
			changed = append(changed, d.describe(e))
		case ofLostObject, !both && !d.survives(addressOf(e)):
			d.restore[e.ID] = true
		case !both, e.Create == other.Create && e.Owner == other.Owner && e.Tablespace == other.Tablespace:
		case strings.HasSuffix(e.Kind, "TABLE") && e.Tag == other.Tag && e.Schema == other.Schema && e.Owner == other.Owner:
			tables = append(tables, e.OID)
		case e.Catalog == 0 && len(d.lost) > 0 && !isAttachment(e):
			// It is about an object that was dropped and made again under the same name.
			d.restore[e.ID] = true
		default:
			changed = append(changed, d.describe(e))
		}
	}
	unexplained, err := d.unexplained(ctx, tables)
	if changed = append(changed, unexplained...); len(changed) > 0 {
		return refusef("the transaction altered %s, and undo brings back only what was dropped, and rows", human.FirstFew(changed))
	}
	return err
}

// isRevocation reports whether privileges that only the earlier copy has were on something that survives.
func (d *definitions) isRevocation(e pgdump.Entry) bool {
	return e.Kind == "ACL" && d.after != nil && !isPublicSchema(e) && (!strings.HasPrefix(e.Tag, "COLUMN ") || len(d.altered) == 0)
}

// unexplained returns those of some tables whose entries differ by more than what is lost.
func (d *definitions) unexplained(ctx context.Context, oids []wal.OID) (names []string, err error) {
	if len(oids) == 0 {
		return nil, nil
	}
	was, errBefore := readTables(ctx, d.before.session, oids)
	became, errAfter := readTables(ctx, d.after.session, oids)
	if err := errors.Join(errBefore, errAfter); err != nil {
		return nil, err
	}
	losesPart := map[wal.OID]bool{}
	for _, o := range d.lost {
		losesPart[o.Table] = true
	}
	for _, oid := range oids {
		explained := losesPart[oid] || d.altered[oid] != nil
		differs := false
		for _, c := range became[oid].columns {
			old, existed := was[oid].numbered(c.Number)
			differs = differs || !existed || old.Name != c.Name || old.Type != c.Type || old.Collation != c.Collation || old.NotNull != c.NotNull
			differs = differs || c.Default != "" && c.Default != old.Default
			// A column that was dropped from a parent alone has become the child's own.
			explained = explained || old.Inherited && !c.Inherited && len(d.altered) > 0
		}
		if differs || !explained {
			names = append(names, d.was.at[address{wal.ClassCatalog, oid}].String())
		}
	}
	return names, nil
}

// describe names what an entry defines.
func (d *definitions) describe(e pgdump.Entry) string {
	if o, ok := d.was.at[addressOf(e)]; ok {
		return o.String()
	}
	name := e.Tag
	if e.Schema != "" {
		name += " in schema " + e.Schema
	}
	if e.Kind == "ACL" {
		return "privileges on " + name
	}
	return strings.ToLower(e.Kind) + " " + name
}

// noteMade names the objects that the transaction made, which stay.
func (d *definitions) noteMade(result *Result) {
	var made []string
	for _, o := range d.became.objects {
		_, existed := d.was.at[o.address]
		_, onOldTable := d.was.at[address{wal.ClassCatalog, o.Table}]
		if !existed && o.Extension == "" && (o.Table == 0 || onOldTable) {
			made = append(made, o.String())
		}
	}
	earlier := map[entryKey]bool{}
	for _, e := range d.was.entries {
		earlier[keyOf(e)] = true
	}
	isOld := map[pgdump.ID]bool{}
	for _, e := range d.became.entries {
		isOld[e.ID] = earlier[keyOf(e)]
		// Such an entry says something new of an old object, as privileges or row security do.
		if !isOld[e.ID] && e.Catalog == 0 && len(e.Needs) == 1 && isOld[e.Needs[0]] {
			made = append(made, d.describe(e))
		}
	}
	if len(made) > 0 {
		result.notef("the transaction also made these, which stay: %s", human.FirstFew(made))
	}
}

// noteSubscribed names the dropped tables that a subscription filled, since it has forgotten them.
func (d *definitions) noteSubscribed(ctx context.Context, result *Result) error {
	oids, err := queryValues[wal.OID](ctx, d.before.session, "SELECT DISTINCT srrelid FROM pg_subscription_rel ORDER BY 1")
	var names []string
	for _, oid := range oids {
		if table := (address{wal.ClassCatalog, oid}); !d.survives(table) {
			names = append(names, d.was.at[table].Identity)
		}
	}
	if len(names) > 0 {
		result.notef("these are no longer in their subscriptions, and lack what was published since; empty them before REFRESH PUBLICATION copies them again: %s", human.FirstFew(names))
	}
	return err
}

// check looks on the live server for what is in the way.
func (d *definitions) check(ctx context.Context, l *live, result *Result) error {
	if len(d.lost)+len(d.altered) == 0 {
		return nil
	}
	if err := checkNotRenamed(ctx, l, d.references); err != nil {
		return err
	}
	inUse, err := liveNames(ctx, l, false)
	if err != nil {
		return err
	}
	d.skipped = map[address]bool{}
	var taken []string
	blocked := false
	for _, o := range d.lost {
		if !inUse[o.name()] {
			continue
		}
		d.skipped[o.address] = true
		switch {
		case o.Type == "schema":
			result.notef("the schema %s has been made again, and keeps the owner and the privileges that it has now", o.Identity)
		case o.Extension != "" && inUse[name{extensionCatalog, o.Extension}] && d.losesExtension(o.Extension):
		default:
			blocked = blocked || o.Type == "table" || o.Type == "sequence"
			if o.Catalog == wal.ClassCatalog {
				taken = append(taken, o.String())
			}
			result.addConflict(Conflict{Name: o.String(), Reason: "its name is in use again"})
		}
	}
	columns, err := d.columnsInUse(ctx, l)
	if err == nil && (blocked || len(columns) > 0) {
		return refusef("these names are in use again, and must be renamed first: %s", human.FirstFew(append(columns, taken...)))
	}
	return err
}

const extensionCatalog wal.OID = 3079

func (d *definitions) losesExtension(identity string) bool {
	return slices.ContainsFunc(d.lost, func(o object) bool { return o.Catalog == extensionCatalog && o.Identity == identity })
}

// columnsInUse returns the lost columns whose names the live tables have again.
func (d *definitions) columnsInUse(ctx context.Context, l *live) ([]string, error) {
	var tables, columns []string
	for _, t := range d.alteredTables() {
		for _, c := range d.lostColumnsOf(t) {
			tables = append(tables, t.Name)
			columns = append(columns, c.Name)
		}
	}
	return queryValues[string](ctx, l.session, `SELECT format('column %s.%s', t, c) FROM unnest($1::text[], $2::text[]) l (t, c)
		JOIN pg_attribute ON attrelid = to_regclass(t) AND quote_ident(attname) = c ORDER BY 1`, tables, columns)
}

func (d *definitions) alteredTables() []*table {
	return slices.SortedFunc(maps.Values(d.altered), parentsFirst)
}

func (d *definitions) lostColumnsOf(t *table) []column { return lostColumns(t, d.after.tables[t.OID]) }

package undo

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgdump"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file puts the steps in order. That is pg_dump's order, except that whatever locks a
// live table comes as late as it can, and privileges come after all that they are on.

// phases are the steps of a rebuilding, each list in its order.
type phases struct {
	// create makes the empty objects, and load fills them.
	create, load []step
	// constrain has what only the filled columns of a surviving table can take.
	constrain []step
	// index makes keys and indexes. attach then makes tables partitions of live ones, whose
	// indexes adopt those.
	index, attach []step
	// finish makes the rest, such as triggers and foreign keys.
	finish, refresh, annotate []step
}

// rebuilder turns definitions into steps.
type rebuilder struct {
	*undo
	*definitions
	phases
	on   *live
	byID map[pgdump.ID]pgdump.Entry
}

// rebuild brings back the lost objects, with their rows, in the open transaction.
func (u *undo) rebuild(ctx context.Context, l *live) error {
	r := &rebuilder{undo: u, definitions: u.definitions, on: l, byID: map[pgdump.ID]pgdump.Entry{}}
	leftOut := map[pgdump.ID]bool{}
	for _, e := range r.was.entries {
		r.byID[e.ID] = e
	}
	if err := r.addPublicSchema(ctx); err != nil {
		return err
	}
	for _, e := range r.was.entries {
		switch {
		case r.altered[e.OID] != nil && strings.HasSuffix(e.Kind, "TABLE") && e.Catalog == wal.ClassCatalog:
			r.addColumns(r.altered[e.OID])
		case !r.restore[e.ID], isPublicSchema(e), r.isOfSkippedSchema(e):
		case r.skipped[addressOf(e)]:
			leftOut[e.ID] = true
		default:
			if err := r.addEntry(ctx, e); err != nil {
				return err
			}
		}
	}
	if err := r.addInlineParts(ctx); err != nil {
		return err
	}
	r.addDistribution()
	r.addRows()
	r.addColumnValues()
	reset := step{what: "the privileges", essential: true, work: func(ctx context.Context) error { return resetPrivileges(ctx, l, r.made()) }}
	lock := step{what: "the tables that survive", essential: true, work: func(ctx context.Context) error {
		locks, err := r.locks(ctx, l)
		return cmp.Or(err, l.lock(ctx, locks))
	}}
	steps := slices.Concat(r.create, r.load, r.constrain, r.index, []step{lock}, r.attach, r.finish, []step{reset}, r.annotate, r.refresh)
	if err := u.runSteps(ctx, l, steps, leftOut); err != nil {
		return err
	}
	if err := r.noteColumnOrder(ctx); err != nil {
		return err
	}
	return r.verify(ctx)
}

// made returns the objects that the steps make, but for the members of extensions.
func (d *definitions) made() []object {
	return slices.DeleteFunc(slices.Clone(d.lost), func(o object) bool { return d.skipped[o.address] || o.Extension != "" })
}

// isOfSkippedSchema reports whether an entry makes or describes a schema that exists again. What is in it still comes back.
func (r *rebuilder) isOfSkippedSchema(e pgdump.Entry) bool {
	if isAttachment(e) && len(e.Needs) > 0 {
		e = r.byID[e.Needs[0]]
	}
	return e.Kind == "SCHEMA" && r.skipped[addressOf(e)]
}

// addEntry adds the steps of an entry to their phase.
func (r *rebuilder) addEntry(ctx context.Context, e pgdump.Entry) error {
	o := r.was.at[addressOf(e)]
	s := step{what: r.describe(e), statements: placed(e), entry: e.ID, needs: e.Needs, mayBeDone: r.isOfExtension(e)}
	phase := &r.create
	switch e.Kind {
	case "SCHEMA", "TABLE", "SEQUENCE", "ROW SECURITY":
		s.essential = true
	case "POLICY":
		// Without a restrictive policy, the others would show more rows than they did.
		s.essential = strings.Contains(e.Create, " AS RESTRICTIVE ")
	case "ACL":
		// Each statement stands alone, so that a role which is gone does not undo a REVOKE.
		for _, statement := range s.statements {
			r.annotate = append(r.annotate, step{what: s.what, statements: []string{statement}, needs: e.Needs})
		}
		return nil
	case "EXTENSION":
		version, err := queryValue[string](ctx, r.before.session, "SELECT extversion FROM pg_extension WHERE oid = $1", e.OID)
		if err != nil {
			return err
		}
		s.essential = true
		s.instead = e.Statements()
		s.statements = []string{s.instead[0] + " VERSION " + pg.QuoteLiteral(version)}
		s.outcome = "is in the version that is installed now"
	case "FK CONSTRAINT":
		s.instead = []string{e.Statements()[0] + " NOT VALID"}
		s.outcome = "is NOT VALID: it holds for new rows, and VALIDATE CONSTRAINT checks the others once they are mended"
	case "INDEX ATTACH":
		// If the parent survives, attaching the table does this.
		s.mayBeDone = true
	}
	switch {
	case isAttachment(e), e.Kind == "DEFAULT ACL":
		phase = &r.annotate
	case e.Kind == "TABLE ATTACH" && slices.ContainsFunc(e.Needs, func(id pgdump.ID) bool { return r.byID[id].Kind == "TABLE" && !r.restore[id] }):
		phase = &r.attach
		if t := r.partitionOf(e); t != nil {
			s.work = func(ctx context.Context) error { return r.attachToLive(ctx, t, s.statements) }
		}
	case e.Kind == "SEQUENCE" && r.sequenceOf(e.OID).isIdentityOf(r.altered):
		phase = &r.index
	case e.Section == pgdump.PostData && len(r.finish) == 0 && slices.Contains([]string{"CONSTRAINT", "INDEX", "INDEX ATTACH", "CHECK CONSTRAINT"}, e.Kind):
		phase = &r.index
	case e.Section == pgdump.PostData:
		phase = &r.finish
	}
	*phase = append(*phase, s)
	*phase = append(*phase, r.followers(e, o)...)
	return nil
}

// partitionOf returns the dropped table that an entry attaches, or nil.
func (r *rebuilder) partitionOf(e pgdump.Entry) *table {
	for _, id := range e.Needs {
		if t := r.before.tables[r.byID[id].OID]; t != nil && r.restore[id] && len(t.Ancestors) > 0 {
			return t
		}
	}
	return nil
}

// followers returns the steps that pg_dump leaves to pg_restore, or to the data, once an object is made.
func (r *rebuilder) followers(e pgdump.Entry, o object) (steps []step) {
	add := func(s step) {
		s.what = o.String()
		s.entry = e.ID
		steps = append(steps, s)
	}
	if word := ownable[o.Type]; word != "" && e.Owner != "" && e.Drop != "" {
		// An object that stayed the superuser's would give its users more rights.
		add(step{statements: []string{fmt.Sprintf("ALTER %s %s OWNER TO %s", word, o.Identity, pg.QuoteIdent(e.Owner))}, essential: true})
	}
	if o.Extension != "" {
		add(step{statements: []string{fmt.Sprintf("ALTER EXTENSION %s ADD %s %s", o.Extension, ownable[o.Type], o.Identity)}, mayBeDone: true})
	}
	if e.Kind == "SEQUENCE" {
		add(step{statements: []string{r.sequenceOf(e.OID).setValue(r.altered)}, essential: true})
	}
	if e.Kind == "MATERIALIZED VIEW" {
		r.refresh = append(r.refresh, step{what: o.String(), needs: []pgdump.ID{e.ID}, work: func(ctx context.Context) error { return r.refreshView(ctx, o) }})
	}
	return steps
}

// ownable has the word in ALTER for each type of object that has an owner.
var ownable = map[string]string{
	"table": "TABLE", "view": "VIEW", "materialized view": "MATERIALIZED VIEW", "foreign table": "FOREIGN TABLE", "sequence": "SEQUENCE",
	"schema": "SCHEMA", "type": "TYPE", "function": "FUNCTION", "procedure": "PROCEDURE", "aggregate": "AGGREGATE",
	"operator": "OPERATOR", "operator class": "OPERATOR CLASS", "operator family": "OPERATOR FAMILY",
	"collation": "COLLATION", "conversion": "CONVERSION", "statistics object": "STATISTICS", "language": "LANGUAGE",
	"text search dictionary": "TEXT SEARCH DICTIONARY", "text search configuration": "TEXT SEARCH CONFIGURATION",
	"publication": "PUBLICATION", "event trigger": "EVENT TRIGGER", "server": "SERVER", "foreign-data wrapper": "FOREIGN DATA WRAPPER",
}

// placed returns an entry's statements, with the tablespace and the access method that they leave to the session.
func placed(e pgdump.Entry) []string {
	statements := e.Statements()
	for _, setting := range []struct{ name, value, usual string }{
		{"default_tablespace", e.Tablespace, ""}, {"default_table_access_method", e.AccessMethod, "heap"},
	} {
		if setting.value != "" && setting.value != setting.usual {
			set := "SET LOCAL " + setting.name + " = "
			statements = slices.Concat([]string{set + pg.QuoteLiteral(setting.value)}, statements, []string{set + pg.QuoteLiteral(setting.usual)})
		}
	}
	return statements
}

// isOfExtension reports whether an entry is, or is a part of, a table of an extension that was dropped.
func (r *rebuilder) isOfExtension(e pgdump.Entry) bool {
	isMember := func(e pgdump.Entry) bool {
		o := r.was.at[addressOf(e)]
		return o.Catalog == wal.ClassCatalog && o.Extension != "" && r.restore[e.ID]
	}
	return isMember(e) || slices.ContainsFunc(e.Needs, func(id pgdump.ID) bool { return isMember(r.byID[id]) })
}

// refreshView fills a materialized view that had been filled. Nothing can put rows into one.
func (r *rebuilder) refreshView(ctx context.Context, o object) error {
	if t := r.before.tables[o.OID]; t != nil && !t.Filled {
		return nil
	}
	return r.on.execEach(ctx, "SET LOCAL row_security = on", "REFRESH MATERIALIZED VIEW "+o.Identity, "SET LOCAL row_security = off")
}

// addRows adds the steps that stream the rows of the dropped tables.
func (r *rebuilder) addRows() {
	// Subscribers were not told of the drop, and still have the rows. A publication of every
	// table, or of a schema, would send them again, unless the table is unlogged meanwhile.
	published := "SELECT EXISTS (SELECT FROM pg_publication WHERE puballtables)"
	if r.on.version() >= 15 {
		published += " OR EXISTS (SELECT FROM pg_publication_namespace)"
	}
	for _, d := range r.damage {
		o := r.was.at[address{wal.ClassCatalog, d.oid}]
		if !d.isDropped() || d.was().Kind != plainTable || r.skipped[o.address] {
			continue
		}
		r.load = append(r.load, step{what: "the rows of " + d.name, essential: true, work: func(ctx context.Context) error {
			hide, err := queryValue[bool](ctx, r.on.session, published)
			if err != nil {
				return err
			}
			if o.Extension != "" {
				return r.replaceScriptsRows(ctx, d)
			}
			if !hide || d.was().Unlogged {
				return r.copyRows(ctx, d)
			}
			if err := r.on.exec(ctx, "ALTER TABLE "+d.name+" SET UNLOGGED"); err != nil {
				return err
			}
			if err := r.copyRows(ctx, d); err != nil {
				return err
			}
			return r.on.exec(ctx, "ALTER TABLE "+d.name+" SET LOGGED")
		}})
	}
}

// replaceScriptsRows gives an extension's table its old rows, in place of those that making the extension put there.
func (r *rebuilder) replaceScriptsRows(ctx context.Context, d *damage) error {
	oid, err := queryValue[wal.OID](ctx, r.on.session, "SELECT $1::text::regclass::oid", d.name)
	if err != nil {
		return err
	}
	return r.on.withoutTriggers(ctx, []wal.OID{oid}, func() error {
		if err := r.on.exec(ctx, "DELETE FROM ONLY "+d.name); err != nil {
			return err
		}
		return r.copyRows(ctx, d)
	})
}

func (r *rebuilder) copyRows(ctx context.Context, d *damage) error {
	columns := stored(d.was().columns)
	for _, p := range d.pieces {
		if _, err := pipe(ctx, p.before.session, "SELECT "+namesOf(columns)+" FROM "+p.was.from(), r.on.session, withColumns(d.name, columns)); err != nil {
			return err
		}
	}
	return nil
}

// verify looks for every lost object on the live server, so that nothing which the steps did
// not foresee is missing in silence.
func (r *rebuilder) verify(ctx context.Context) error {
	made, err := liveNames(ctx, r.on, true)
	if err != nil {
		return err
	}
	for _, o := range r.lost {
		if !made[o.name()] && !r.skipped[o.address] {
			r.result.addConflict(Conflict{Name: o.String(), Reason: "it did not come back"})
		}
	}
	if r.result.ConflictCount > 0 && !r.SkipConflicts {
		return r.result.conflictError()
	}
	return nil
}

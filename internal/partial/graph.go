package partial

import (
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file follows pg_depend from some relations to the others that must come with them.

const (
	typeCatalog       wal.OID = 1247
	constraintCatalog wal.OID = 2606
)

// graph has a database's dependencies by each of their ends.
type graph struct {
	database *schema.Database
	from, to map[schema.Object][]schema.Dependency
}

func newGraph(d *schema.Database) graph {
	g := graph{d, map[schema.Object][]schema.Dependency{}, map[schema.Object][]schema.Dependency{}}
	for _, dependency := range d.Dependencies {
		g.from[dependency.Object] = append(g.from[dependency.Object], dependency)
		g.to[dependency.On] = append(g.to[dependency.On], dependency)
	}
	return g
}

// kind returns an object's relkind, or zero if it is not a relation.
func (g graph) kind(o schema.Object) byte {
	if r := g.database.Relations[o.OID]; r != nil && o.Catalog == wal.ClassCatalog {
		return r.Kind
	}
	return 0
}

func (g graph) isTable(o schema.Object) bool {
	kind := g.kind(o)
	return kind == 'r' || kind == 'p' || kind == 'f'
}

// storage returns what it takes to read an object's own rows: TOAST and indexes, some of
// which belong to constraints.
func (g graph) storage(o schema.Object) (next []schema.Object) {
	for _, d := range g.to[o] {
		kind := g.kind(d.Object)
		if (d.Kind == 'a' || d.Kind == 'i') && (kind == 't' || kind == 'i' || d.Object.Catalog == constraintCatalog) {
			next = append(next, d.Object)
		}
	}
	return next
}

// partsAndNeeds returns what belongs to an object, and what it cannot exist without. A table
// can do without its parent, and without the tables that its foreign keys refer to.
func (g graph) partsAndNeeds(o schema.Object) (next []schema.Object) {
	for _, d := range g.to[o] {
		inherits := g.isTable(o) && g.isTable(d.Object)
		if d.Kind == 'a' || d.Kind == 'i' || inherits {
			next = append(next, d.Object)
		}
	}
	for _, d := range g.from[o] {
		canDoWithout := d.On.Catalog == wal.ClassCatalog && (o.Catalog == wal.ClassCatalog || o.Catalog == constraintCatalog)
		// A table's row type is internal to the table, and an array's to its element's.
		isTypeOf := d.Kind == 'i' && o.Catalog == typeCatalog
		if d.Kind == 'n' && !canDoWithout || isTypeOf {
			next = append(next, d.On)
		}
	}
	return next
}

// reach returns the relations among the roots and all that some steps lead to from them.
func (g graph) reach(roots []wal.OID, step func(schema.Object) []schema.Object) map[wal.OID]bool {
	var queue []schema.Object
	for _, oid := range roots {
		queue = append(queue, schema.Object{Catalog: wal.ClassCatalog, OID: oid})
	}
	seen := map[schema.Object]bool{}
	relations := map[wal.OID]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		o := queue[0]
		if seen[o] {
			continue
		}
		seen[o] = true
		if g.kind(o) != 0 {
			relations[o.OID] = true
		}
		queue = append(queue, step(o)...)
	}
	return relations
}

// Package partial chooses the files that a recovery of some relations alone must fetch.
// It does no I/O. A file that it wrongly leaves out fails the recovery, which checks the
// choice against the recovered catalogs.
package partial

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Node is one node's databases at its stop.
type Node struct {
	Databases []*schema.Database
	// Prepared means that transactions may be prepared there. To end one, its database must open.
	Prepared bool
}

// choice is what is wanted of one database of one node.
type choice struct {
	*schema.Database
	named bool // whether a name means it or something in it
	whole bool
	roots []wal.OID
	kept  map[wal.OID]bool
}

// usual are the databases that every server is expected to have.
var usual = []string{"postgres", "template0", "template1"}

// ByNames returns for each node the part that some names mean, and the full names of what
// they mean. A name that fits several things means all of them.
func ByNames(names []string, nodes []Node) (parts []*plan.Partial, meant []string, err error) {
	var all []*choice
	byNode := make([][]*choice, len(nodes))
	for i, node := range nodes {
		for _, d := range node.Databases {
			byNode[i] = append(byNode[i], &choice{Database: d, whole: d.Name == "template0"})
		}
		all = append(all, byNode[i]...)
	}
	for _, text := range names {
		found := resolve(parseName(text), true, all)
		if len(found) == 0 {
			found = resolve(parseName(text), false, all)
		}
		if len(found) == 0 {
			return nil, nil, notFound(text, all)
		}
		meant = append(meant, found...)
	}
	keepWithShards(all)

	stays := slices.Clone(usual)
	for _, c := range all {
		if c.named {
			stays = append(stays, c.Name)
		}
	}
	for i, choices := range byNode {
		entries := map[wal.OID]*plan.PartialDatabase{}
		for _, c := range choices {
			switch {
			case slices.Contains(stays, c.Name):
				c.enter(entries).Stays = true
			case nodes[i].Prepared:
				c.kept = nil
				c.enter(entries)
			}
		}
		parts = append(parts, assemble(entries))
	}
	return parts, slices.Compact(slices.Sorted(slices.Values(meant))), nil
}

// resolve adds what a name means to the choices, and returns its full names.
func resolve(n name, exact bool, choices []*choice) (found []string) {
	for _, c := range choices {
		before := len(found)
		if n.means(exact, c.Name) {
			c.whole = true
			found = append(found, "database "+human.Printable(c.Name))
		}
		schemas := map[wal.OID]bool{}
		for oid, name := range c.Schemas {
			if n.means(exact, c.Name, name) && (len(n.parts) > 1 || c.Name != "template0" && c.Name != "template1") {
				schemas[oid] = true
				found = append(found, "schema "+human.Printable(c.Name+"."+name))
			}
		}
		for _, r := range c.Relations {
			// The schema may be left out between a database and a table.
			isNamed := isVisible(r) && (n.means(exact, c.Name, c.Schemas[r.Schema], r.Name) || n.means(exact, c.Name, r.Name))
			if isNamed {
				found = append(found, human.Printable(c.Name+"."+c.Schemas[r.Schema]+"."+r.Name))
			}
			if isNamed || isVisible(r) && schemas[r.Schema] {
				c.roots = append(c.roots, r.OID)
			}
		}
		c.named = c.named || len(found) > before
	}
	return found
}

// isVisible reports whether a relation is a table, a view or a sequence of a user's.
func isVisible(r *schema.Relation) bool {
	return r.OID >= wal.FirstUserOID && strings.IndexByte("rpfmvS", r.Kind) >= 0
}

// notFound says that a name means nothing, and suggests the nearest that does.
func notFound(text string, choices []*choice) error {
	var known []string
	for _, c := range choices {
		known = append(known, c.Name)
		known = slices.AppendSeq(known, maps.Values(c.Schemas))
		for _, r := range c.Relations {
			if isVisible(r) {
				known = append(known, r.Name, c.Schemas[r.Schema]+"."+r.Name)
			}
		}
	}
	slices.Sort(known)
	return fmt.Errorf("--only: there was no database, schema or table %q at the target; did you mean %s? For one that was dropped, recover to before that",
		text, human.Printable(human.Nearest(text, known)))
}

// keepWithShards works out what each choice keeps. A distributed table that any node keeps
// is kept on all, with its shards.
func keepWithShards(choices []*choice) {
	type shard struct {
		database string
		id       schema.ShardID
	}
	graphs := map[*choice]graph{}
	for _, c := range choices {
		graphs[c] = newGraph(c.Database)
		// An extension's tables are its catalogs, and cannot be dropped.
		for _, d := range c.Dependencies {
			if d.Kind == 'e' && d.Object.Catalog == wal.ClassCatalog {
				c.roots = append(c.roots, d.Object.OID)
			}
		}
		c.roots = append(c.roots, wal.LargeObjectCatalog, wal.LargeObjectIndex)
	}
	shards := map[shard]bool{}
	for known := -1; known < len(shards); {
		known = len(shards)
		for _, c := range choices {
			roots := slices.Clone(c.roots)
			for _, r := range c.Relations {
				if isVisible(r) && shards[shard{c.Name, r.Shard()}] {
					roots = append(roots, r.OID)
				}
			}
			for id, table := range c.Shards {
				if shards[shard{c.Name, id}] {
					roots = append(roots, table)
				}
			}
			c.kept = graphs[c].reach(roots, graphs[c].partsAndNeeds)
			for id, table := range c.Shards {
				if c.kept[table] {
					shards[shard{c.Name, id}] = true
				}
			}
		}
	}
}

// ToRead returns the part of a node from which some relations of one database can be read,
// and all of its catalogs. With whole, that is all of the database.
func ToRead(d *schema.Database, relations []wal.OID, whole bool) *plan.Partial {
	roots := slices.Clone(relations)
	if slices.Contains(roots, wal.LargeObjectCatalog) {
		roots = append(roots, wal.LargeObjectIndex)
	}
	for _, r := range d.Relations {
		// Citus keeps its own tables in these schemas.
		if name := d.Schemas[r.Schema]; r.OID >= wal.FirstUserOID && (name == "pg_catalog" || name == "columnar_internal") {
			roots = append(roots, r.OID)
		}
	}
	g := newGraph(d)
	c := &choice{Database: d, whole: whole, kept: g.reach(roots, g.storage)}
	entries := map[wal.OID]*plan.PartialDatabase{}
	c.enter(entries).Stays = true
	return assemble(entries)
}

// enter adds the choice's files to the entries of its database and of those that it was
// copied from, and returns the first.
func (c *choice) enter(entries map[wal.OID]*plan.PartialDatabase) *plan.PartialDatabase {
	files := slices.Clone(c.Mapped)
	for oid, r := range c.Relations {
		isCatalog := oid < wal.FirstUserOID && oid != wal.LargeObjectCatalog && oid != wal.LargeObjectIndex
		if isCatalog || c.kept[oid] {
			files = append(files, r.Files...)
		}
	}
	files = slices.DeleteFunc(files, func(file wal.OID) bool {
		return c.whole || file < wal.FirstUserOID && file != wal.LargeObjectCatalog && file != wal.LargeObjectIndex
	})
	for _, oid := range append([]wal.OID{c.OID}, c.Templates...) {
		if entries[oid] == nil {
			entries[oid] = &plan.PartialDatabase{OID: oid}
		}
		entries[oid].AllFiles = entries[oid].AllFiles || c.whole
		entries[oid].Files = append(entries[oid].Files, files...)
	}
	own := entries[c.OID]
	own.Name = c.Name
	own.AllRelations = c.whole
	if !c.whole {
		own.Relations = slices.Sorted(maps.Keys(c.kept))
	}
	return own
}

// assemble sorts the entries and their files.
func assemble(entries map[wal.OID]*plan.PartialDatabase) *plan.Partial {
	p := &plan.Partial{}
	for _, e := range entries {
		slices.Sort(e.Files)
		e.Files = slices.Compact(e.Files)
		p.Databases = append(p.Databases, *e)
	}
	slices.SortFunc(p.Databases, func(a, b plan.PartialDatabase) int { return cmp.Compare(a.OID, b.OID) })
	return p
}

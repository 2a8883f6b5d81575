package schema

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file hands out what the Tracker knows at its position, as plain values.

// Database is one database's relations.
type Database struct {
	OID  wal.OID
	Name string
	// Templates are the databases whose files were copied to make this one since the backup.
	Templates []wal.OID
	// Mapped are the files of the catalogs that pg_class does not have the files of.
	Mapped    []wal.OID
	Schemas   map[wal.OID]string
	Relations map[wal.OID]*Relation
	// Shards has the distributed table of every shard, wherever that is placed.
	Shards map[ShardID]wal.OID
	// Dependencies is empty unless the Tracker was loaded with them. It may have some that
	// have been removed.
	Dependencies []Dependency
}

// Relation is a row of pg_class.
type Relation struct {
	OID, Schema wal.OID
	Name        string
	// Kind is its relkind.
	Kind byte
	// Files has its file, and those that transactions which have not ended have given it.
	Files []wal.OID
}

// Shard returns the number that the relation has if it is a shard, or zero.
func (r *Relation) Shard() ShardID {
	_, id, _ := splitShardName(r.Name)
	return id
}

// Object is a row of a catalog.
type Object struct{ Catalog, OID wal.OID }

// Dependency is a row of pg_depend: the Object, or a column of it, depends on the one that it is On.
type Dependency struct {
	Object, On Object
	// Kind is its deptype.
	Kind byte
}

// parseDependency reads a row of pg_depend.
func parseDependency(row []byte) (Dependency, bool) {
	const kindAt = 24
	if len(row) <= kindAt {
		return Dependency{}, false
	}
	return Dependency{Object{oidAt(row, 0), oidAt(row, 4)}, Object{oidAt(row, 12), oidAt(row, 16)}, row[kindAt]}, true
}

// Databases returns the databases that exist, in the order of their OIDs.
func (tr *Tracker) Databases() []*Database {
	byOID := map[wal.OID]*Database{}
	for oid, name := range tr.database(shared).names {
		byOID[oid] = tr.snapshot(tr.peek(oid), name)
	}
	for xid, changes := range tr.touched {
		for _, c := range changes {
			t, _ := c.heap.at(c.tid)
			version, ok := parseClass(tr.version, t.Data)
			if d := byOID[c.heap.db.oid]; ok && d != nil && c.heap.catalog == wal.ClassCatalog && t.Xmin == xid {
				tr.addRelation(d, c.heap.db, version)
			}
		}
	}
	return slices.SortedFunc(maps.Values(byOID), func(a, b *Database) int { return cmp.Compare(a.OID, b.OID) })
}

// snapshot describes what has been committed in a database.
func (tr *Tracker) snapshot(db *database, name string) *Database {
	d := &Database{
		OID: db.oid, Name: name, Templates: db.templates, Mapped: slices.Sorted(maps.Values(db.mapped)),
		Schemas: map[wal.OID]string{}, Relations: map[wal.OID]*Relation{}, Shards: db.shards,
	}
	for oid, name := range db.names {
		d.Schemas[oid] = tr.text(db, name)
	}
	for _, c := range db.classes {
		tr.addRelation(d, db, c)
	}
	for _, h := range db.heaps {
		if h.catalog != wal.DependCatalog {
			continue
		}
		for _, page := range h.pages {
			for _, t := range page {
				made := tr.hasCommitted(t.Xmin) || tr.touched[t.Xmin] != nil
				if dependency, ok := parseDependency(t.Data); ok && made && !tr.hasCommitted(t.Xmax) {
					d.Dependencies = append(d.Dependencies, dependency)
				}
			}
		}
	}
	return d
}

// addRelation adds a version of a row of pg_class. The first one gives the name.
func (tr *Tracker) addRelation(d *Database, db *database, c class) {
	if c.temporary {
		return
	}
	r := d.Relations[c.oid]
	if r == nil {
		r = &Relation{OID: c.oid, Schema: c.schema, Name: tr.text(db, c.name), Kind: c.kind}
		d.Relations[c.oid] = r
	}
	if c.file != 0 && !slices.Contains(r.Files, c.file) {
		r.Files = append(r.Files, c.file)
	}
}

// Endangered returns, by database, the relations that would lose values if some open
// transactions committed: those that they drop, give another file or take a column from.
func (tr *Tracker) Endangered(xids []wal.XID) map[wal.OID][]wal.OID {
	var changes []change
	ours := map[wal.XID]bool{}
	for _, xid := range xids {
		ours[xid] = true
		changes = append(changes, tr.touched[xid]...)
	}
	found := map[wal.OID][]wal.OID{}
	for _, d := range tr.deltas(changes, ours) {
		relations := slices.Collect(maps.Keys(d.gone(wal.ClassCatalog)))
		for _, r := range d.added {
			switch r.heap.catalog {
			case wal.ClassCatalog:
				c, _ := parseClass(tr.version, r.data)
				if old, existed := d.db.classes[c.oid]; existed && old.file != c.file {
					relations = append(relations, c.oid)
				}
			case wal.AttributeCatalog:
				if c, name, _ := parseColumn(tr.version, r.data); strings.HasPrefix(name, droppedColumn) {
					relations = append(relations, c.table)
				}
			default:
			}
		}
		found[d.db.oid] = relations
	}
	return found
}

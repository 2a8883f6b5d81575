package schema

import (
	"cmp"
	"maps"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// heap is one file of a catalog, with every version of its rows.
type heap struct {
	db      *database
	catalog wal.OID
	file    wal.OID
	order   int
	pages   map[uint32]map[uint16]wal.Tuple
}

// sparse lists the catalogs that are large, and of which only the pages that change are read.
var sparse = []wal.OID{wal.AttributeCatalog, wal.FunctionCatalog, wal.IndexCatalog}

func (h *heap) isSparse() bool { return slices.Contains(sparse, h.catalog) }

func (h *heap) at(slot wal.TID) (wal.Tuple, bool) {
	t, ok := h.pages[slot.Block][slot.Item]
	return t, ok
}

func (h *heap) put(slot wal.TID, t wal.Tuple) {
	if h.pages[slot.Block] == nil {
		h.pages[slot.Block] = map[uint16]wal.Tuple{}
	}
	h.pages[slot.Block][slot.Item] = t
}

// database is one database's catalogs, and what exists according to them.
type database struct {
	oid   wal.OID
	heaps map[wal.OID]*heap // by file
	// origin is the database in the backup whose files this one started with.
	origin wal.OID

	classes   map[wal.OID]class
	files     map[wal.OID]wal.OID // the class of each file
	names     map[wal.OID]string  // of schemas; or, if this is shared, of databases
	parents   map[wal.OID]wal.OID
	encodings map[wal.OID]encodingID // of the databases, if this is shared
	inherited map[wal.OID]int64      // the rows that a rewrite put in a file
	shards    map[ShardID]wal.OID    // every one that a distributed table has had

	distributed map[wal.OID]bool // the tables that have had shards
	lastShard   ShardID

	// These are worked out on demand, until the catalogs next change.
	children map[wal.OID][]class
	tables   map[wal.OID]Table
	family   map[wal.OID][]wal.OID
}

func newDatabase(oid wal.OID) *database {
	db := &database{oid: oid, origin: oid, inherited: map[wal.OID]int64{}, heaps: map[wal.OID]*heap{}, shards: map[ShardID]wal.OID{}, distributed: map[wal.OID]bool{}}
	db.forget()
	db.track(db.root(), db.root())
	if oid != shared {
		db.track(wal.NamespaceCatalog, wal.NamespaceCatalog)
		db.track(wal.InheritsCatalog, wal.InheritsCatalog)
		for _, catalog := range sparse {
			db.track(catalog, catalog)
		}
	}
	return db
}

// root is the catalog whose file only pg_filenode.map tells.
func (db *database) root() wal.OID {
	if db.oid == shared {
		return wal.DatabaseCatalog
	}
	return wal.ClassCatalog
}

func (db *database) changed() { db.children, db.tables, db.family = nil, nil, nil }

func (db *database) forget() {
	db.changed()
	db.encodings = map[wal.OID]encodingID{}
	db.classes = map[wal.OID]class{}
	db.files = map[wal.OID]wal.OID{}
	db.names = map[wal.OID]string{}
	db.parents = map[wal.OID]wal.OID{}
}

func (db *database) track(file, catalog wal.OID) {
	if file != 0 && db.heaps[file] == nil {
		db.heaps[file] = &heap{db: db, catalog: catalog, file: file, order: len(db.heaps), pages: map[uint32]map[uint16]wal.Tuple{}}
	}
}

func (db *database) inOrder() []*heap {
	return slices.SortedFunc(maps.Values(db.heaps), func(a, b *heap) int { return cmp.Compare(a.order, b.order) })
}

func (db *database) clone(oid wal.OID) *database {
	clone := newDatabase(oid)
	clone.origin = db.origin
	for id, table := range db.shards {
		clone.addShard(id, table)
	}
	for _, h := range db.inOrder() {
		clone.track(h.file, h.catalog)
		for block, page := range h.pages {
			clone.heaps[h.file].pages[block] = maps.Clone(page)
		}
	}
	return clone
}

// parent returns the table that a partition is part of.
func (db *database) parent(c class) (class, bool) {
	parent, ok := db.classes[db.parents[c.oid]]
	return parent, ok && c.partition
}

// partitions returns the partitions of each partitioned table.
func (db *database) partitions() map[wal.OID][]class {
	if db.children != nil {
		return db.children
	}
	children := map[wal.OID][]class{}
	db.children = children
	for child := range db.parents {
		if parent, ok := db.parent(db.classes[child]); ok {
			children[parent.oid] = append(children[parent.oid], db.classes[child])
		}
	}
	return children
}

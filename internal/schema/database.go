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
	// order is the file's place among those of its database, by when each became known.
	order int
	// pages has the tuples by block and item.
	pages map[uint32]map[uint16]wal.Tuple
}

// sparse lists the catalogs that are large, and of which only the pages that change are read.
var sparse = []wal.OID{wal.AttributeCatalog, wal.FunctionCatalog, wal.IndexCatalog}

func (h *heap) isSparse() bool { return slices.Contains(sparse, h.catalog) }

func (h *heap) at(tid wal.TID) (wal.Tuple, bool) {
	t, ok := h.pages[tid.Block][tid.Item]
	return t, ok
}

func (h *heap) put(tid wal.TID, t wal.Tuple) {
	if h.pages[tid.Block] == nil {
		h.pages[tid.Block] = map[uint16]wal.Tuple{}
	}
	h.pages[tid.Block][tid.Item] = t
}

// database is one database's catalogs, and what exists according to them.
type database struct {
	oid wal.OID
	// heaps has the catalogs' files by their numbers.
	heaps map[wal.OID]*heap
	// origin is the database in the backup whose files this one started with.
	origin wal.OID
	// templates are the databases through which those files were copied, from origin on.
	templates []wal.OID
	// mapped has the files of the catalogs that pg_filenode.map lists.
	mapped map[wal.OID]wal.OID

	// classes has the rows of pg_class by OID.
	classes map[wal.OID]class
	// files has the OID of each file's class.
	files map[wal.OID]wal.OID
	// names has the schemas' names by OID. In the shared catalogs, it has the databases'
	// instead.
	names map[wal.OID]string
	// parents has the parent of each class that is in pg_inherits.
	parents map[wal.OID]wal.OID
	// encodings has each database's encoding. It has meaning only in the shared catalogs.
	encodings map[wal.OID]encodingID
	// inherited has, by file, the estimated number of rows that a rewrite put there.
	inherited map[wal.OID]int64
	// shards has the distributed table of every shard that has been seen, dropped or not.
	shards map[ShardID]wal.OID

	// distributed has the tables that have had shards.
	distributed map[wal.OID]bool
	// lastShard is the greatest number in shards.
	lastShard ShardID

	// These cache the results of partitions, describe and Family until the catalogs next
	// change.
	children map[wal.OID][]class
	tables   map[wal.OID]Table
	family   map[wal.OID][]wal.OID
}

// newDatabase returns empty catalogs, each in the file that initdb gives it.
func newDatabase(oid wal.OID) *database {
	db := &database{
		oid: oid, origin: oid, heaps: map[wal.OID]*heap{}, inherited: map[wal.OID]int64{},
		shards: map[ShardID]wal.OID{}, distributed: map[wal.OID]bool{},
	}
	db.clearDerived()
	db.track(db.rootCatalog(), db.rootCatalog())
	if oid != shared {
		db.track(wal.NamespaceCatalog, wal.NamespaceCatalog)
		db.track(wal.InheritsCatalog, wal.InheritsCatalog)
		for _, catalog := range sparse {
			db.track(catalog, catalog)
		}
	}
	return db
}

// rootCatalog is the catalog that is read first. Only pg_filenode.map tells which file it is
// in.
func (db *database) rootCatalog() wal.OID {
	if db.oid == shared {
		return wal.DatabaseCatalog
	}
	return wal.ClassCatalog
}

// clearCaches must be called whenever the catalogs change.
func (db *database) clearCaches() {
	db.children = nil
	db.tables = nil
	db.family = nil
}

// clearDerived forgets what exists, but keeps the pages from which that can be worked out
// again.
func (db *database) clearDerived() {
	db.clearCaches()
	db.encodings = map[wal.OID]encodingID{}
	db.classes = map[wal.OID]class{}
	db.files = map[wal.OID]wal.OID{}
	db.names = map[wal.OID]string{}
	db.parents = map[wal.OID]wal.OID{}
}

// track starts following a file of a catalog, unless it is followed already.
func (db *database) track(file, catalog wal.OID) {
	if file != 0 && db.heaps[file] == nil {
		db.heaps[file] = &heap{db: db, catalog: catalog, file: file, order: len(db.heaps), pages: map[uint32]map[uint16]wal.Tuple{}}
	}
}

// inOrder returns the catalogs' files in the order in which they became known.
func (db *database) inOrder() []*heap {
	return slices.SortedFunc(maps.Values(db.heaps), func(a, b *heap) int { return cmp.Compare(a.order, b.order) })
}

// clone copies the catalogs' pages for a database that is created with this one as its
// template.
func (db *database) clone(oid wal.OID) *database {
	clone := newDatabase(oid)
	clone.origin = db.origin
	clone.templates = append(slices.Clone(db.templates), db.oid)
	clone.mapped = db.mapped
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

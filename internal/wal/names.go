package wal

// This file recognises the records that change the catalogs which hold names.

// The catalogs' OIDs. Each is also its catalog's file until VACUUM FULL moves it.
const (
	ClassCatalog     OID = 1259
	DatabaseCatalog  OID = 1262
	InheritsCatalog  OID = 2611
	NamespaceCatalog OID = 2615

	AttributeCatalog OID = 1249
	FunctionCatalog  OID = 1255
	IndexCatalog     OID = 2610

	DependCatalog      OID = 2608
	LargeObjectCatalog OID = 2613
	LargeObjectIndex   OID = 2683

	partitionedCatalog OID = 3350

	// FirstUserOID is where the numbers that initdb hands out end.
	FirstUserOID OID = 16384
)

// The tablespaces that every cluster has.
const (
	DefaultTablespace OID = 1663
	SharedTablespace  OID = 1664
)

// Names reports whether the file is the one that initdb gives to a catalog which holds
// names, or says what belongs to what.
func (r Relation) Names() bool {
	switch r.File {
	case ClassCatalog, NamespaceCatalog, InheritsCatalog, DatabaseCatalog, AttributeCatalog, FunctionCatalog, IndexCatalog, DependCatalog:
		return true
	default:
		return false
	}
}

// mayRemove reports whether a change to a file may be part of the drop of a view, an index,
// a schema, a function or a column. A dropped column's row stays, under another name.
func (r *Record) mayRemove(table Relation) bool {
	if r.Rmgr != RmgrHeap {
		return false
	}
	switch r.Info & heapKindMask {
	case heapDelete:
		return table.File == ClassCatalog || table.File == NamespaceCatalog || table.File == FunctionCatalog
	case heapUpdate:
		return table.File == AttributeCatalog
	default:
		return false
	}
}

// ParseRelmap reads a pg_filenode.map, which gives the files of the catalogs
// that pg_class cannot.
func ParseRelmap(data []byte) map[OID]OID {
	c := cursor{rest: data}
	files := map[OID]OID{}
	c.take(4)
	for n := c.u32(); n > 0 && len(c.rest) >= 8; n-- {
		catalog := OID(c.u32())
		files[catalog] = OID(c.u32())
	}
	return files
}

// Relmap decodes a new pg_filenode.map. The shared one's database is zero.
func (r *Record) Relmap() (database OID, files map[OID]OID, ok bool) {
	if r.Rmgr != RmgrRelmap {
		return 0, nil, false
	}
	c := r.main()
	database = OID(c.u32())
	c.take(8)
	return database, ParseRelmap(c.rest), !c.short
}

// ClonesDatabase decodes a CREATE DATABASE that copies its template's files.
func (r *Record) ClonesDatabase() (template, database OID, ok bool) {
	if template, ok = r.copiesDatabase(); !ok {
		return 0, 0, false
	}
	database, err := r.firstOID()
	return template, database, err == nil && database != template
}

// Empties returns the file that a record truncates in place to no pages.
func (r *Record) Empties() (Relation, bool) {
	const mainFork = 1 << 0
	if r.Rmgr != RmgrStorage || r.Info != storageTruncate {
		return Relation{}, false
	}
	c := r.main()
	blocks := c.u32()
	file := Relation{OID(c.u32()), OID(c.u32()), OID(c.u32())}
	forks := c.u32()
	return file, blocks == 0 && forks&mainFork != 0
}

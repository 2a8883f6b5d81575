package schema

import (
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file names tables as their users know them.

// name describes a table without its partitions.
func (tr *Tracker) name(db *database, c class) Table {
	return Table{
		Database: tr.database(shared).names[db.oid], Name: tr.nameOf(db, c), Distributed: db.distributed[c.oid],
		Recoded: tr.encoding(db) != nil,
	}
}

func (tr *Tracker) nameOf(db *database, c class) Name {
	return Name{tr.text(db, db.names[c.schema]), tr.text(db, c.name)}
}

// describe describes a table with its partitions, at every depth.
func (tr *Tracker) describe(db *database, c class) Table {
	if t, known := db.tables[c.oid]; known {
		return t
	}
	t := tr.name(db, c)
	if c.kind != kindPartitioned {
		return t
	}
	partitions := db.partitions()
	queue := slices.Clone(partitions[c.oid])
	for len(queue) > 0 {
		t.Partitions = append(t.Partitions, tr.nameOf(db, queue[0]))
		queue = append(queue[1:], partitions[queue[0].oid]...)
	}
	slices.SortFunc(t.Partitions, compareNames)
	if db.tables == nil {
		db.tables = map[wal.OID]Table{}
	}
	db.tables[c.oid] = t
	return t
}

// topTable returns the table of which a class is a shard or a partition, or else the class.
func (db *database) topTable(c class) (table class, shard ShardID) {
	if shell, id, ok := db.distributedTableOf(c); ok && shell.oid != 0 {
		c = shell
		shard = id
	}
	for parent, ok := db.parent(c); ok; parent, ok = db.parent(c) {
		c = parent
	}
	return c, shard
}

// peek returns a database without making it known, since it may be one that is yet to be created.
func (tr *Tracker) peek(oid wal.OID) *database {
	if db := tr.databases[oid]; db != nil {
		return db
	}
	return &database{oid: oid}
}

// Owner is the table that a file holds rows of.
type Owner struct {
	Table
	// Shard is zero unless the file is a shard's.
	Shard ShardID
	// Part is set if the file is a shard's or a partition's.
	Part bool

	// Internal is set for a file that holds no user's rows, such as TOAST's.
	Internal bool
}

// Owner names the table of a file, or returns false if it cannot be known.
func (tr *Tracker) Owner(database, file wal.OID) (Owner, bool) {
	db := tr.peek(database)
	c, ok := db.classes[db.files[file]]
	if !ok {
		return Owner{Table: Table{Database: tr.database(shared).names[db.oid]}}, false
	}
	table, shard := db.topTable(c)
	return Owner{Table: tr.describe(db, table), Shard: shard, Part: table.oid != c.oid, Internal: !c.isTable() || db.isColumnarMetadata(c)}, true
}

// Family returns all of the node's files that hold rows of the same table as one does.
func (tr *Tracker) Family(database, file wal.OID) []wal.OID {
	db := tr.peek(database)
	table, _ := db.topTable(db.classes[db.files[file]])
	if table.file == file && !db.distributed[table.oid] {
		return []wal.OID{file}
	}
	if db.family == nil {
		db.family = map[wal.OID][]wal.OID{}
		for _, c := range db.classes {
			if c.isTable() && c.file != 0 {
				whole, _ := db.topTable(c)
				db.family[whole.oid] = append(db.family[whole.oid], c.file)
			}
		}
	}
	return db.family[table.oid]
}

// Inherited is how many rows a rewrite since the backup is thought to have put in a file.
func (tr *Tracker) Inherited(database, file wal.OID) int64 { return tr.peek(database).inherited[file] }

package schema

import (
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file names tables as their users know them.

// name describes a table without its partitions.
func (m *Tracker) name(db *database, c class) Table {
	return Table{
		Database: m.database(shared).names[db.oid], Name: m.nameOf(db, c), Distributed: db.distributed[c.oid],
		Recoded: m.encoding(db) != nil,
	}
}

func (m *Tracker) nameOf(db *database, c class) Name {
	return Name{m.text(db, db.names[c.schema]), m.text(db, c.name)}
}

func (m *Tracker) describe(db *database, c class) Table {
	if t, known := db.tables[c.oid]; known {
		return t
	}
	t := m.name(db, c)
	if c.kind != kindPartitioned {
		return t
	}
	partitions := db.partitions()
	for queue := slices.Clone(partitions[c.oid]); len(queue) > 0; queue = append(queue[1:], partitions[queue[0].oid]...) {
		t.Partitions = append(t.Partitions, m.nameOf(db, queue[0]))
	}
	slices.SortFunc(t.Partitions, compareNames)
	if db.tables == nil {
		db.tables = map[wal.OID]Table{}
	}
	db.tables[c.oid] = t
	return t
}

// whole returns the table of which a class is a shard or a partition, or else the class.
func (db *database) whole(c class) (table class, shard ShardID) {
	if shell, id, ok := db.shell(c); ok && shell.oid != 0 {
		c = shell
		shard = id
	}
	for parent, ok := db.parent(c); ok; parent, ok = db.parent(c) {
		c = parent
	}
	return c, shard
}

// peek returns a database without making it known, since it may be one that is yet to be created.
func (m *Tracker) peek(oid wal.OID) *database {
	if db := m.databases[oid]; db != nil {
		return db
	}
	return &database{oid: oid}
}

// Owner is the table that a file holds rows of.
type Owner struct {
	Table
	Shard ShardID // zero unless the file is a shard's
	// Part is set if the file is a shard's or a partition's.
	Part bool

	// Internal is set for a file that holds no user's rows, such as TOAST's.
	Internal bool
}

// Owner names the table of a file, or returns false if it cannot be known.
func (m *Tracker) Owner(database, file wal.OID) (Owner, bool) {
	db := m.peek(database)
	c, ok := db.classes[db.files[file]]
	if !ok {
		return Owner{Table: Table{Database: m.database(shared).names[db.oid]}}, false
	}
	table, shard := db.whole(c)
	return Owner{Table: m.describe(db, table), Shard: shard, Part: table.oid != c.oid, Internal: !c.isTable() || db.isColumnarMetadata(c)}, true
}

// Family returns all of the node's files that hold rows of the same table as one does.
func (m *Tracker) Family(database, file wal.OID) []wal.OID {
	db := m.peek(database)
	table, _ := db.whole(db.classes[db.files[file]])
	if table.file == file && !db.distributed[table.oid] {
		return []wal.OID{file}
	}
	if db.family == nil {
		db.family = map[wal.OID][]wal.OID{}
		for _, c := range db.classes {
			if whole, _ := db.whole(c); c.isTable() && c.file != 0 {
				db.family[whole.oid] = append(db.family[whole.oid], c.file)
			}
		}
	}
	return db.family[table.oid]
}

// Inherited is how many rows a rewrite since the backup is thought to have put in a file.
func (m *Tracker) Inherited(database, file wal.OID) int64 { return m.peek(database).inherited[file] }

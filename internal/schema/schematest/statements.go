package schematest

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// This file makes the changes that SQL statements make to the catalogs.

// Class is a row of pg_class.
type Class struct {
	OID, Schema, File, Tablespace wal.OID
	Name                          string
	// Kind is relkind.
	Kind      byte
	Temporary bool
	// Parent is set for a partition.
	Parent wal.OID
	// Rows is reltuples.
	Rows float32
}

// namedRow returns a row of some size that begins with an OID and a name.
func namedRow(oid wal.OID, name string, size int) []byte {
	row := make([]byte, size)
	le.PutUint32(row, uint32(oid))
	copy(row[4:67], name)
	return row
}

// DatabaseRow returns a row of pg_database, with PostgreSQL's number for its encoding.
func DatabaseRow(oid wal.OID, name string, encoding uint32) []byte {
	row := namedRow(oid, name, 96)
	le.PutUint32(row[72:], encoding)
	return row
}

func (c Class) row(version wal.Version) []byte {
	hasIndex := 112
	// PostgreSQL 18 added relallfrozen before relhasindex.
	if version >= 18 {
		hasIndex = 116
	}
	row := namedRow(c.OID, c.Name, hasIndex+28)
	le.PutUint32(row[68:], uint32(c.Schema))
	copy(row[88:], waltest.Words(c.File, c.Tablespace))
	le.PutUint32(row[100:], math.Float32bits(c.Rows))
	row[hasIndex+2] = 'p'
	if c.Temporary {
		row[hasIndex+2] = 't'
	}
	row[hasIndex+3] = c.Kind
	if c.Parent != 0 {
		row[hasIndex+15] = 1
	}
	return row
}

// Create adds a relation, and returns it with its numbers. Unless c says otherwise, it
// is a table in the schema "public".
func (tx *Tx) Create(c Class) Class {
	c.OID = tx.server.NewOID()
	c.Schema = cmp.Or(c.Schema, Public)
	c.Kind = cmp.Or(c.Kind, 'r')
	if !slices.Contains([]byte("pvfI"), c.Kind) {
		c.File = c.OID
	}
	tx.Insert(wal.ClassCatalog, c.row(tx.server.Version))
	if c.Parent != 0 {
		tx.Insert(wal.InheritsCatalog, waltest.Words(c.OID, c.Parent, 1))
	}
	return c
}

// Table creates a table in the schema "public".
func (tx *Tx) Table(name string) Class { return tx.Create(Class{Name: name}) }

// Index creates an index on a table.
func (tx *Tx) Index(table Class, name string) Class {
	index := tx.Create(Class{Name: name, Schema: table.Schema, Kind: 'i'})
	tx.Insert(wal.IndexCatalog, waltest.Words(index.OID, table.OID, 1))
	return index
}

// Alter writes a new version of a relation's row.
func (tx *Tx) Alter(c Class) {
	tx.Update(wal.ClassCatalog, waltest.Words(c.OID), c.row(tx.server.Version))
}

// Drop removes relations.
func (tx *Tx) Drop(classes ...Class) {
	for _, c := range classes {
		tx.Delete(wal.ClassCatalog, waltest.Words(c.OID))
		if c.Parent != 0 {
			tx.Delete(wal.InheritsCatalog, waltest.Words(c.OID))
		}
		if c.Kind == 'i' {
			tx.Delete(wal.IndexCatalog, waltest.Words(c.OID))
		}
		tx.Ending.Unlinks = tx.Ending.Unlinks || c.File != 0 && !c.Temporary
	}
}

// Truncate gives a table a new, empty file.
func (tx *Tx) Truncate(c Class) Class {
	c.File = tx.server.NewOID()
	tx.Alter(c)
	tx.Ending.Unlinks = true
	return c
}

// Rewrite is VACUUM FULL: it makes a transient table, swaps files with it and drops it.
func (tx *Tx) Rewrite(c Class) Class {
	transient := tx.Create(Class{Name: fmt.Sprint("pg_temp_", c.OID), Schema: c.Schema})
	c.File, transient.File = transient.File, c.File
	tx.Alter(c)
	tx.Alter(transient)
	tx.Drop(transient)
	return c
}

// Schema creates a schema.
func (tx *Tx) Schema(name string) wal.OID {
	oid := tx.server.NewOID()
	tx.Insert(wal.NamespaceCatalog, namedRow(oid, name, 80))
	return oid
}

// RenameSchema renames a schema.
func (tx *Tx) RenameSchema(oid wal.OID, name string) {
	tx.Update(wal.NamespaceCatalog, waltest.Words(oid), namedRow(oid, name, 80))
}

// DropSchema removes a schema, but nothing that is in it.
func (tx *Tx) DropSchema(oid wal.OID) { tx.Delete(wal.NamespaceCatalog, waltest.Words(oid)) }

func (tx *Tx) columnRow(table Class, number uint16, name string) []byte {
	attnum := 74
	// Older versions have attstattarget before attnum.
	if tx.server.Version < 16 {
		attnum = 78
	}
	row := namedRow(table.OID, name, 112)
	le.PutUint16(row[attnum:], number)
	return row
}

// Column adds a column to a table.
func (tx *Tx) Column(table Class, number uint16, name string) {
	tx.Insert(wal.AttributeCatalog, tx.columnRow(table, number, name))
}

// RenameColumn renames a column.
func (tx *Tx) RenameColumn(table Class, number uint16, from, to string) {
	tx.Update(wal.AttributeCatalog, tx.columnRow(table, number, from), tx.columnRow(table, number, to))
}

// DropColumn drops a column, whose row PostgreSQL keeps under another name.
func (tx *Tx) DropColumn(table Class, number uint16, name string) {
	tx.RenameColumn(table, number, name, fmt.Sprintf("........pg.dropped.%d........", number))
}

// Function creates a function (kind 'f') or a procedure ('p') in the schema "public".
func (tx *Tx) Function(name string, kind byte) wal.OID {
	oid := tx.server.NewOID()
	row := namedRow(oid, name, 112)
	le.PutUint32(row[68:], uint32(Public))
	row[96] = kind
	tx.Insert(wal.FunctionCatalog, row)
	return oid
}

// DropFunction removes a function or a procedure.
func (tx *Tx) DropFunction(oid wal.OID) { tx.Delete(wal.FunctionCatalog, waltest.Words(oid)) }

// DropDatabase removes a database's row and its directory.
func (tx *Tx) DropDatabase(oid wal.OID) {
	tx.Delete(wal.DatabaseCatalog, waltest.Words(oid))
	info := uint8(0x20)
	if tx.server.Version < 15 {
		info = 0x10
	}
	tx.server.Add(wal.RmgrDatabase, info, tx.XID, waltest.Main(waltest.Words(oid, 1, wal.DefaultTablespace)))
}

// Shard lists a shard of a table in pg_dist_shard, and creates the shard's own table.
func (tx *Tx) Shard(distShard, table Class, id int) Class {
	tx.Insert(distShard.File, waltest.Words(table.OID, 0, wal.OID(id), 0))
	return tx.Create(Class{Name: fmt.Sprint(table.Name, "_", id), Schema: table.Schema})
}

// InsertRows adds rows with the keys from first up to, but not including, end.
func (tx *Tx) InsertRows(table Class, first, end int) {
	for key := first; key < end; key++ {
		tx.Insert(table.File, waltest.Words(key))
	}
}

// DeleteRows deletes the rows with those keys.
func (tx *Tx) DeleteRows(table Class, first, end int) {
	for key := first; key < end; key++ {
		tx.Delete(table.File, waltest.Words(key))
	}
}

// UpdateRows updates the rows with those keys.
func (tx *Tx) UpdateRows(table Class, first, end int) {
	for key := first; key < end; key++ {
		tx.Update(table.File, waltest.Words(key), waltest.Words(key, int(tx.XID)))
	}
}

// CreateCatalog lists a catalog in pg_class, in the file that initdb gives it.
func (tx *Tx) CreateCatalog(oid wal.OID, name string) Class {
	const pgCatalog = 11
	c := Class{OID: oid, File: oid, Schema: pgCatalog, Name: name, Kind: 'r'}
	tx.Insert(wal.ClassCatalog, c.row(tx.server.Version))
	return c
}

// dependKey is a row of pg_depend between two relations, up to its deptype.
func dependKey(c, on Class) []byte {
	return waltest.Words(wal.ClassCatalog, c.OID, 0, wal.ClassCatalog, on.OID, 0)
}

// Depend records in pg_depend that one relation depends on another, with a deptype.
func (tx *Tx) Depend(c Class, kind byte, on Class) {
	tx.Insert(wal.DependCatalog, append(dependKey(c, on), kind))
}

// DropDependency removes what Depend has recorded.
func (tx *Tx) DropDependency(c, on Class) { tx.Delete(wal.DependCatalog, dependKey(c, on)) }

// CopyDatabase is CREATE DATABASE with the strategy that copies the template's files.
func (tx *Tx) CopyDatabase(name string, template wal.OID) wal.OID {
	oid := tx.server.NewOID()
	tx.Insert(wal.DatabaseCatalog, DatabaseRow(oid, name, 6))
	tx.server.Add(wal.RmgrDatabase, 0x00, tx.XID, waltest.Main(waltest.Words(oid, wal.DefaultTablespace, template, wal.DefaultTablespace)))
	return oid
}

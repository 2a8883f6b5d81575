package schema

import (
	"bytes"
	"encoding/binary"
	"math"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads the columns at the front of the catalogs' rows, which have a
// fixed width and are never null.

const (
	kindTable       = 'r'
	kindPartitioned = 'p'

	systemSchema wal.OID = 11
	toastSchema  wal.OID = 99

	// shardCatalog stands for pg_dist_shard, whose real OID differs between nodes.
	shardCatalog wal.OID = 1

	// nameEnd is where the name ends in the many catalogs whose rows begin with an OID and a
	// name.
	nameEnd = 68
)

var le = binary.LittleEndian

// ShardID is Citus's number for a shard.
type ShardID uint64

// class is a row of pg_class.
type class struct {
	oid, schema, file, tablespace wal.OID
	name                          string
	kind                          byte
	temporary, partition          bool
	// rows is reltuples, the last estimate of the number of rows.
	rows int64
}

func oidAt(row []byte, at int) wal.OID { return wal.OID(le.Uint32(row[at:])) }

// firstOID returns the OID with which a row begins, or zero if the row is too short.
func firstOID(row []byte) wal.OID {
	if len(row) < 4 {
		return 0
	}
	return oidAt(row, 0)
}

// parseName reads the OID and the name with which a row begins.
func parseName(row []byte) (wal.OID, string, bool) {
	if len(row) < nameEnd {
		return 0, "", false
	}
	name, _, _ := bytes.Cut(row[4:nameEnd], []byte{0})
	return oidAt(row, 0), string(name), true
}

// parseClass reads a row of pg_class.
func parseClass(v wal.Version, row []byte) (class, bool) {
	// flags is the offset of relhasindex, the first of the one-byte columns.
	flags := 112
	if v >= 18 {
		flags += 4
	}
	if len(row) < flags+16 {
		return class{}, false
	}
	c := class{
		schema: oidAt(row, nameEnd), file: oidAt(row, 88), tablespace: oidAt(row, 92),
		temporary: row[flags+2] == 't', kind: row[flags+3], partition: row[flags+15] != 0,
	}
	c.oid, c.name, _ = parseName(row)
	c.rows = int64(max(0, math.Float32frombits(le.Uint32(row[100:]))))
	return c, true
}

// isFollowed reports whether the class is a catalog that is followed, and whose file pg_class tells.
func (c class) isFollowed() bool {
	return c.oid == wal.NamespaceCatalog || c.oid == wal.InheritsCatalog || c.oid == wal.IndexCatalog
}

// column is a row of pg_attribute.
type column struct {
	table  wal.OID
	number int16
}

func parseColumn(v wal.Version, row []byte) (c column, name string, ok bool) {
	// The column's number comes after its type and that type's length.
	at := nameEnd + 6
	if v < 16 {
		at += 4
	}
	if len(row) < at+2 {
		return column{}, "", false
	}
	c.table, name, _ = parseName(row)
	c.number = int16(le.Uint16(row[at:]))
	return c, name, true
}

// function is a row of pg_proc.
type function struct {
	schema    wal.OID
	name      string
	procedure bool
}

func parseFunction(row []byte) (function, bool) {
	const kindAt = 96
	if len(row) <= kindAt {
		return function{}, false
	}
	_, name, _ := parseName(row)
	return function{schema: oidAt(row, nameEnd), name: name, procedure: row[kindAt] == 'p'}, true
}

// parseEncoding reads a row of pg_database.
func parseEncoding(row []byte) encodingID {
	if len(row) < nameEnd+8 {
		return 0
	}
	return encodingID(oidAt(row, nameEnd+4))
}

// isTable reports whether the class is a table of a user's that outlives a session.
func (c class) isTable() bool {
	return (c.kind == kindTable || c.kind == kindPartitioned) && !c.temporary && c.schema != systemSchema
}

// rewrites returns the table for whose rewrite this transient one was made, as during VACUUM
// FULL, CLUSTER and some forms of ALTER TABLE. It returns zero for any other class.
func (c class) rewrites() wal.OID {
	digits, ok := strings.CutPrefix(c.name, "pg_temp_")
	if oid, err := strconv.ParseUint(digits, 10, 32); ok && err == nil && c.kind == kindTable {
		return wal.OID(oid)
	}
	return 0
}

// parseInherits reads a row of pg_inherits.
func parseInherits(row []byte) (child, parent wal.OID, ok bool) {
	if len(row) < 8 {
		return 0, 0, false
	}
	return oidAt(row, 0), oidAt(row, 4), true
}

// parseShard reads a row of pg_dist_shard.
func parseShard(row []byte) (table wal.OID, id ShardID, ok bool) {
	if len(row) < 16 {
		return 0, 0, false
	}
	return oidAt(row, 0), ShardID(le.Uint64(row[8:])), true
}

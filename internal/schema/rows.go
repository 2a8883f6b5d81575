package schema

import (
	"bytes"
	"encoding/binary"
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

	// shardCatalog stands for pg_dist_shard, whose real OID differs between nodes.
	shardCatalog wal.OID = 1

	nameEnd = 68 // an OID and a name begin most of the rows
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
}

func oidAt(row []byte, at int) wal.OID { return wal.OID(le.Uint32(row[at:])) }

func firstOID(row []byte) wal.OID {
	if len(row) < 4 {
		return 0
	}
	return oidAt(row, 0)
}

func parseName(row []byte) (wal.OID, string, bool) {
	if len(row) < nameEnd {
		return 0, "", false
	}
	name, _, _ := bytes.Cut(row[4:nameEnd], []byte{0})
	return oidAt(row, 0), string(name), true
}

func parseClass(v wal.Version, row []byte) (class, bool) {
	flags := 112 // where relhasindex is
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
	return c, true
}

// isTable reports whether the class is a table of a user's that outlives a session.
func (c class) isTable() bool {
	return (c.kind == kindTable || c.kind == kindPartitioned) && !c.temporary && c.schema != systemSchema
}

// rewrites returns the table that this one is a passing stand-in for, as during
// VACUUM FULL, CLUSTER and some forms of ALTER TABLE.
func (c class) rewrites() wal.OID {
	digits, ok := strings.CutPrefix(c.name, "pg_temp_")
	if oid, err := strconv.ParseUint(digits, 10, 32); ok && err == nil && c.kind == kindTable {
		return wal.OID(oid)
	}
	return 0
}

func parseInherits(row []byte) (child, parent wal.OID, ok bool) {
	if len(row) < 8 {
		return 0, 0, false
	}
	return oidAt(row, 0), oidAt(row, 4), true
}

func parseShard(row []byte) (table wal.OID, id ShardID, ok bool) {
	if len(row) < 16 {
		return 0, 0, false
	}
	return oidAt(row, 0), ShardID(le.Uint64(row[8:])), true
}

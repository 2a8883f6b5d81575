package schema

import (
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file tells Citus's own tables from its users'.

const (
	// FirstShard is where Citus starts numbering shards.
	FirstShard ShardID = 102008
	// ShardsAhead is how far beyond the last known shard a split's new ones can be.
	ShardsAhead ShardID = 4096

	// keptName is how much of a long name Citus keeps at least, before the hash that it ends it with.
	keptName = 32
)

// splitShardName splits a name such as orders_102008 at its last underscore.
func splitShardName(name string) (stem string, id ShardID, ok bool) {
	cut := strings.LastIndexByte(name, '_')
	number, err := strconv.ParseUint(name[cut+1:], 10, 64)
	if cut < 0 || err != nil {
		return "", 0, false
	}
	return name[:cut], ShardID(number), true
}

// sameStem compares a table's name with the stem of a shard's, as far as Citus never shortens
// it.
func sameStem(table, stem string) bool {
	return table[:min(len(table), keptName)] == stem[:min(len(stem), keptName)]
}

// distributedTableOf returns the distributed table of which a class is a shard. That table
// is zero if this node no longer has it.
func (db *database) distributedTableOf(c class) (class, ShardID, bool) {
	stem, id, ok := splitShardName(c.name)
	if !ok || db.distributed[c.oid] {
		return class{}, 0, false
	}
	if oid, listed := db.shards[id]; listed {
		table, known := db.classes[oid]
		return table, id, !known || sameStem(table.name, stem)
	}
	// The shards of a split that failed were never listed, and the old one of a split
	// that succeeded may have gone from the catalog's pages.
	if id < FirstShard || id > db.lastShard+ShardsAhead {
		return class{}, 0, false
	}
	for oid := range db.distributed {
		if table := db.classes[oid]; table.schema == c.schema && table.name != "" && sameStem(table.name, stem) {
			return table, id, true
		}
	}
	return class{}, 0, false
}

// addShard notes a row of pg_dist_shard.
func (db *database) addShard(id ShardID, table wal.OID) {
	db.clearCaches()
	db.shards[id] = table
	db.distributed[table] = true
	db.lastShard = max(db.lastShard, id)
}

// isColumnarMetadata reports whether a table is one in which Citus's columnar
// storage keeps track of its stripes.
func (db *database) isColumnarMetadata(c class) bool {
	return db.names[c.schema] == "columnar_internal"
}

// converted reports whether Citus has replaced a table by a copy of it, as it does to
// change the shard count, to undistribute it or to change its access method. It fills
// the copy under the table's name and that name's hash, and then renames it.
func (d *delta) converted(c class) bool {
	suffix := fmt.Sprint("_", hashName(c.name))
	return slices.ContainsFunc(d.versions, func(copied class) bool {
		return strings.HasSuffix(copied.name, suffix) && copied.oid != c.oid && slices.ContainsFunc(d.added, func(r row) bool {
			return r.heap.catalog == wal.ClassCatalog && firstOID(r.data) == copied.oid
		})
	})
}

// hashName is PostgreSQL's hash_bytes on a little-endian machine. That is Bob Jenkins's
// lookup3, but with another seed, and with the last word shifted up by one byte.
func hashName(name string) uint32 {
	seed := 0x9e3779b9 + uint32(len(name)) + 3923095
	state := [3]uint32{seed, seed, seed}
	rest := []byte(name)
	for ; len(rest) >= 12; rest = rest[12:] {
		for i := range state {
			state[i] += le.Uint32(rest[4*i:])
		}
		for step, turn := range []int{4, 6, 8, 16, 19, 4} {
			x := &state[step%3]
			y := &state[(step+1)%3]
			z := &state[(step+2)%3]
			*x = (*x - *z) ^ bits.RotateLeft32(*z, turn)
			*z += *y
		}
	}
	var tail [12]byte
	copy(tail[:], rest)
	state[0] += le.Uint32(tail[0:])
	state[1] += le.Uint32(tail[4:])
	state[2] += le.Uint32(tail[8:]) << 8
	for step, turn := range []int{14, 11, 25, 16, 4, 14, 24} {
		x := &state[(step+2)%3]
		y := state[(step+1)%3]
		*x = (*x ^ y) - bits.RotateLeft32(y, turn)
	}
	return state[2]
}

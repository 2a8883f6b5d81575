package schema

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Kind is what a transaction did to data.
type Kind string

// The kinds.
const (
	DropTable    Kind = "DROP TABLE"
	Truncate     Kind = "TRUNCATE"
	DropDatabase Kind = "DROP DATABASE"
	Delete       Kind = "DELETE"
	Update       Kind = "UPDATE"

	DropSchema           Kind = "DROP SCHEMA"
	DropColumn           Kind = "DROP COLUMN"
	DropView             Kind = "DROP VIEW"
	DropMaterializedView Kind = "DROP MATERIALIZED VIEW"
	DropForeignTable     Kind = "DROP FOREIGN TABLE"
	DropSequence         Kind = "DROP SEQUENCE"
	DropIndex            Kind = "DROP INDEX"
	DropFunction         Kind = "DROP FUNCTION"
	DropProcedure        Kind = "DROP PROCEDURE"

	// Commit is any other transaction, which only its number finds.
	Commit Kind = "COMMIT"
	// Unknown is a transaction that deleted files whose table cannot be told.
	Unknown Kind = "UNKNOWN"
)

// Name is a table's name. A part that is not known is empty.
type Name struct {
	Schema string `json:"schema"`
	Table  string `json:"table"`
}

// Table is a table as its users know it: not a shard, and not a partition where
// the whole is meant.
type Table struct {
	Database string `json:"database"`
	Name
	Partitions  []Name `json:"partitions,omitempty"`
	Distributed bool   `json:"distributed,omitempty"`
	// Recoded means that the database has its names in another encoding than UTF-8.
	Recoded bool `json:"-"`
}

// Loss is an object that a transaction dropped, or a table whose rows it removed or changed.
type Loss struct {
	Kind Kind `json:"kind"`
	Table
	// Object is the name of a column, an index or a function. The first two have a Table too.
	Object string `json:"object,omitempty"`
	// WithSchema is set if the same transaction dropped the schema.
	WithSchema bool `json:"schema_dropped,omitempty"`
	// Partition is set for a partition whose parent did not share its fate.
	Partition bool `json:"partition,omitempty"`
	// Shard means that it was shards of the table that were lost, and not the table itself.
	Shard bool `json:"-"`
}

// delta is what one transaction did to one database's catalogs.
type delta struct {
	db *database
	// removed and added leave out the rows that the transaction both made and removed.
	removed, added []row
	// versions has every row that the transaction wrote to pg_class, even if it removed it
	// again.
	versions []class
	// emptiedFiles are the files that the transaction truncated in place to no pages.
	emptiedFiles []wal.OID
}

// row is a tuple's data, with the catalog file that it is in.
type row struct {
	heap *heap
	data []byte
}

// deltas sorts a transaction's changes by database. ours has its number and its
// subtransactions'.
func (tr *Tracker) deltas(changes []change, ours map[wal.XID]bool) []*delta {
	var deltas []*delta
	seen := map[change]bool{}
	for _, c := range changes {
		// A tuple counts once, however often it was touched.
		c.sequence = 0
		t, ok := c.heap.at(c.tid)
		if !ok || seen[c] {
			continue
		}
		seen[c] = true
		at := slices.IndexFunc(deltas, func(d *delta) bool { return d.db == c.heap.db })
		if at < 0 {
			at = len(deltas)
			deltas = append(deltas, &delta{db: c.heap.db})
		}
		d := deltas[at]
		made := ours[t.Xmin]
		unmade := ours[t.Xmax]
		if unmade && !made {
			d.removed = append(d.removed, row{c.heap, t.Data})
		} else if made && !unmade {
			d.added = append(d.added, row{c.heap, t.Data})
		}
		if class, ok := parseClass(tr.version, t.Data); ok && made && c.heap.catalog == wal.ClassCatalog {
			d.versions = append(d.versions, class)
		}
	}
	return deltas
}

// gone returns the rows of a catalog that were removed and not replaced.
func (d *delta) gone(catalog wal.OID) map[wal.OID][]byte {
	rows := map[wal.OID][]byte{}
	for _, r := range d.removed {
		if r.heap.catalog == catalog {
			rows[firstOID(r.data)] = r.data
		}
	}
	for _, r := range d.added {
		if r.heap.catalog == catalog {
			delete(rows, firstOID(r.data))
		}
	}
	return rows
}

// applyDelta brings a database's names up to date with a commit.
func (tr *Tracker) applyDelta(d *delta) {
	for oid := range d.gone(wal.DatabaseCatalog) {
		delete(tr.databases, oid)
	}
	d.noteRewrites(tr.version)
	for _, r := range d.removed {
		tr.removeRow(r.heap, r.data)
	}
	d.db.clearCaches()
	// A database may have been renamed, and its cached tables have the old name.
	if d.db.oid == shared {
		for _, db := range tr.databases {
			db.clearCaches()
		}
	}
	for _, r := range d.added {
		tr.addRow(r.heap, r.data)
		// A new database's rows come with its pages, and with no transaction.
		if oid := firstOID(r.data); r.heap.catalog == wal.DatabaseCatalog && len(tr.database(oid).classes) == 0 {
			tr.rebuild(tr.database(oid))
		}
	}
}

// noteRewrites keeps how many rows a table's new file starts with.
func (d *delta) noteRewrites(v wal.Version) {
	for _, r := range d.added {
		c, ok := parseClass(v, r.data)
		if old, existed := d.db.classes[c.oid]; ok && r.heap.catalog == wal.ClassCatalog && existed && old.file != c.file {
			d.db.inherited[c.file] = c.rows
		}
	}
}

// losses returns the databases and tables that a commit dropped or truncated. It must be
// called before applyDelta, so that the names are the old ones.
func (tr *Tracker) losses(d *delta) []Loss {
	var losses []Loss
	for _, data := range d.gone(wal.DatabaseCatalog) {
		_, name, _ := parseName(data)
		losses = append(losses, Loss{Kind: DropDatabase, Table: Table{Database: name}})
	}
	dropped := map[wal.OID]class{}
	truncated := map[wal.OID]class{}
	type shardLoss struct {
		kind  Kind
		table wal.OID
	}
	shards := map[shardLoss]class{}
	gone := d.gone(wal.ClassCatalog)
	schemasGone := d.gone(wal.NamespaceCatalog)
	emptied := d.emptied(tr.version)
	for _, r := range d.removed {
		c, ok := parseClass(tr.version, r.data)
		if !ok || r.heap.catalog != wal.ClassCatalog || !c.isTable() || c.rewrites() != 0 {
			continue
		}
		if gone[c.oid] == nil && !emptied[c.oid] {
			continue
		}
		switch table, _, isShard := d.db.distributedTableOf(c); {
		case isShard && gone[c.oid] != nil:
			shards[shardLoss{DropTable, table.oid}] = table
		case isShard:
			shards[shardLoss{Truncate, table.oid}] = table
		case gone[c.oid] == nil:
			truncated[c.oid] = c
		case !d.converted(c):
			dropped[c.oid] = c
		}
	}
	for loss, table := range shards {
		losses = append(losses, Loss{Kind: loss.kind, Table: tr.name(d.db, table), Shard: true})
	}
	if len(dropped)+len(truncated) == 0 {
		return losses
	}
	partitions := d.db.partitions()
	addEmptiedParents(d.db, truncated, partitions)
	for kind, classes := range map[Kind]map[wal.OID]class{DropTable: dropped, Truncate: truncated} {
		for _, c := range classes {
			// A partition is not listed if its parent is.
			if parent, ok := d.db.parent(c); !ok || classes[parent.oid].oid == 0 {
				losses = append(losses, Loss{Kind: kind, Table: tr.describe(d.db, c), WithSchema: schemasGone[c.schema] != nil, Partition: c.partition})
			}
		}
	}
	slices.SortFunc(losses, func(a, b Loss) int { return compareNames(a.Name, b.Name) })
	return losses
}

func compareNames(a, b Name) int {
	return cmp.Or(strings.Compare(a.Schema, b.Schema), strings.Compare(a.Table, b.Table))
}

// emptied returns the tables that were truncated: those that were given a new file with
// nothing copied into it. Three other things give a table a new file, and keep its rows. A
// rewrite fills a transient table's file first, SET TABLESPACE copies, and pg_repack swaps the
// files of two tables. A file that is new in the transaction is truncated in place.
func (d *delta) emptied(v wal.Version) map[wal.OID]bool {
	last := map[wal.OID]class{}
	filled := map[wal.OID]bool{}
	emptied := map[wal.OID]bool{}
	for _, r := range d.removed {
		if c, ok := parseClass(v, r.data); ok && r.heap.catalog == wal.ClassCatalog {
			last[c.oid] = c
		}
	}
	for _, c := range d.versions {
		// A transient table's first file has the same number as the table.
		if c.rewrites() != 0 {
			filled[c.oid] = true
		}
	}
	// What a backup holds of an open transaction comes in the order of the pages, and not of
	// writing. Files are numbered in the order of their making, so that sorts the versions.
	versions := slices.Clone(d.versions)
	age := func(c class) int64 {
		if c.file == last[c.oid].file {
			return math.MinInt64
		}
		return int64(int32(c.file - d.versions[0].file))
	}
	slices.SortStableFunc(versions, func(a, b class) int { return cmp.Compare(age(a), age(b)) })
	for _, c := range versions {
		before, existed := last[c.oid]
		switch {
		case existed && slices.Contains(d.emptiedFiles, c.file):
			emptied[c.oid] = true
		case existed && c.file != before.file && c.tablespace == before.tablespace && !filled[c.file] && d.db.files[c.file] == 0:
			emptied[c.oid] = true
		}
		last[c.oid] = c
	}
	return emptied
}

// addEmptiedParents counts a partitioned table as truncated when all of its
// partitions are. Its own row does not change.
func addEmptiedParents(db *database, truncated map[wal.OID]class, partitions map[wal.OID][]class) {
	var empty func(class) bool
	empty = func(c class) bool {
		return truncated[c.oid].oid != 0 || c.kind != kindTable && !slices.ContainsFunc(partitions[c.oid], func(p class) bool { return !empty(p) })
	}
	judged := map[wal.OID]bool{}
	for _, c := range slices.Collect(maps.Values(truncated)) {
		for parent, ok := db.parent(c); ok && !judged[parent.oid]; parent, ok = db.parent(parent) {
			judged[parent.oid] = true
			if empty(parent) {
				truncated[parent.oid] = parent
			}
		}
	}
}

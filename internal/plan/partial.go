package plan

import (
	"regexp"
	"slices"
	"strconv"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Partial is the part of a node that a recovery fetches and replays.
type Partial struct {
	// Databases are sorted by OID. Nothing is fetched of one that is not listed.
	Databases []PartialDatabase `json:"databases"`
}

// PartialDatabase is what is recovered of one database.
type PartialDatabase struct {
	OID  wal.OID `json:"oid"`
	Name string  `json:"name,omitempty"`

	// AllFiles or Files, which is sorted, are fetched. So are the files that initdb gave
	// to the catalogs.
	AllFiles bool      `json:"all_files,omitempty"`
	Files    []wal.OID `json:"files,omitempty"`

	// Stays is false for a database that only the replay needs.
	Stays bool `json:"stays,omitempty"`
	// AllRelations or Relations, which is sorted, stay in it.
	AllRelations bool      `json:"all_relations,omitempty"`
	Relations    []wal.OID `json:"relations,omitempty"`
}

// Database returns the entry of a database, or a zero one.
func (p *Partial) Database(oid wal.OID) PartialDatabase {
	at, found := slices.BinarySearchFunc(p.Databases, oid, func(d PartialDatabase, oid wal.OID) int { return int(int64(d.OID) - int64(oid)) })
	if !found {
		return PartialDatabase{}
	}
	return p.Databases[at]
}

// Fetches reports whether a relation's file is fetched and replayed. The tablespace does not count.
func (p *Partial) Fetches(r wal.Relation) bool {
	if r.Database == 0 {
		return true
	}
	d := p.Database(r.Database)
	// Large objects are in a catalog, which can be as large as any table.
	isCatalog := r.File < wal.FirstUserOID && r.File != wal.LargeObjectCatalog && r.File != wal.LargeObjectIndex
	_, listed := slices.BinarySearch(d.Files, r.File)
	return d.OID != 0 && (d.AllFiles || isCatalog || listed)
}

// Keeps reports whether a relation is whole in the recovered database.
func (d PartialDatabase) Keeps(relation wal.OID) bool {
	_, listed := slices.BinarySearch(d.Relations, relation)
	return d.AllRelations || listed
}

// relationFile matches the path of a part of a fork of a relation, in a database's directory.
var relationFile = regexp.MustCompile(`^(?:base|pg_tblspc/\d+/PG_[^/]+)/(\d+)/(\d+)(?:_[a-z]+)?(?:\.\d+)?$`)

// RelationOf returns the relation that a file of a backup is part of, without its tablespace. It reports
// false for any other file, and for a shared catalog's.
func RelationOf(path repo.Path) (wal.Relation, bool) {
	m := relationFile.FindStringSubmatch(string(path))
	if m == nil {
		return wal.Relation{}, false
	}
	database, _ := strconv.ParseUint(m[1], 10, 32)
	file, _ := strconv.ParseUint(m[2], 10, 32)
	return wal.Relation{Database: wal.OID(database), File: wal.OID(file)}, true
}

// Fetches reports whether the node's recovery fetches a file of its backup.
func (n Node) Fetches(path repo.Path) bool {
	if n.Partial == nil {
		return true
	}
	relation, ok := RelationOf(path)
	return !ok || n.Partial.Fetches(relation)
}

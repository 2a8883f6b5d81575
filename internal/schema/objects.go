package schema

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds the drops of all but tables and databases. It leaves out what only goes
// with a table, and what the same transaction makes again under the same name.

var (
	relationKinds = map[byte]Kind{'v': DropView, 'm': DropMaterializedView, 'f': DropForeignTable, 'S': DropSequence, 'i': DropIndex, 'I': DropIndex}

	// transientIndex matches an index that REINDEX CONCURRENTLY or pg_repack has finished
	// with.
	transientIndex = regexp.MustCompile(`_cc(?:old|new)\d*$|^index_\d+$`)
	// transientSchema matches the schemas of sessions' temporary objects, and pg_repack's.
	transientSchema = regexp.MustCompile(`^pg_(?:toast_)?temp_\d+$|^repack$`)
)

// droppedColumn begins the name that PostgreSQL gives to the row of a dropped column.
const droppedColumn = "........pg.dropped."

// IsObject reports whether the kind is the drop of something other than a table or a database.
func (k Kind) IsObject() bool {
	return !slices.Contains([]Kind{DropTable, Truncate, DropDatabase, Delete, Update, Commit, Unknown}, k)
}

// objectLosses returns the other objects that a commit dropped. Like losses, it must be called
// before applyDelta.
func (tr *Tracker) objectLosses(d *delta) []Loss {
	if len(d.removed) == 0 {
		return nil
	}
	o := objects{Tracker: tr, delta: d, classesGone: d.gone(wal.ClassCatalog), schemasGone: d.gone(wal.NamespaceCatalog)}
	o.findSchemas()
	// Columns come before relations, since a dropped column explains a dropped sequence or index.
	o.findColumns()
	o.findRelations()
	o.findFunctions()
	slices.SortFunc(o.found, func(a, b Loss) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), compareNames(a.Name, b.Name), cmp.Compare(a.Object, b.Object))
	})
	return o.found
}

// objects gathers the objects that one commit dropped in one database.
type objects struct {
	*Tracker
	*delta
	classesGone, schemasGone map[wal.OID][]byte
	found                    []Loss
}

// add lists a loss, unless it is of something temporary, of PostgreSQL's own or of a shard. c
// gives the schema. If c has a name, it is the dropped relation or the object's table.
func (o *objects) add(kind Kind, c class, object string) {
	if c.temporary || c.schema == systemSchema || c.schema == toastSchema || transientSchema.MatchString(o.db.names[c.schema]) {
		return
	}
	if _, _, isShard := o.db.distributedTableOf(c); !isShard {
		o.found = append(o.found, Loss{Kind: kind, Table: o.name(o.db, c), Object: o.text(o.db, object), WithSchema: o.schemasGone[c.schema] != nil})
	}
}

func (o *objects) findSchemas() {
	for oid := range o.schemasGone {
		if o.db.names[oid] != "" {
			o.add(DropSchema, class{schema: oid}, "")
		}
	}
}

// findColumns finds the rows of pg_attribute that were renamed to mark them as dropped.
func (o *objects) findColumns() {
	dropped := map[column]bool{}
	for _, r := range o.added {
		if c, name, ok := parseColumn(o.version, r.data); ok && r.heap.catalog == wal.AttributeCatalog && strings.HasPrefix(name, droppedColumn) {
			dropped[c] = true
		}
	}
	for _, r := range o.removed {
		c, name, ok := parseColumn(o.version, r.data)
		if !ok || r.heap.catalog != wal.AttributeCatalog || !dropped[c] || strings.HasPrefix(name, droppedColumn) {
			continue
		}
		// A partition loses a column only with its table.
		if table := o.db.classes[c.table]; !table.partition {
			o.add(DropColumn, table, name)
		}
	}
}

// findRelations finds views, foreign tables, sequences and indexes. pg_depend is not followed,
// so a sequence is taken to have gone with its owner if any table or column was dropped too.
func (o *objects) findRelations() {
	type fullName struct {
		schema wal.OID
		name   string
	}
	madeAgain := map[fullName]bool{}
	for _, r := range o.added {
		if c, ok := parseClass(o.version, r.data); ok && r.heap.catalog == wal.ClassCatalog {
			madeAgain[fullName{c.schema, c.name}] = true
		}
	}
	var gone []class
	ownerGone := slices.ContainsFunc(o.found, func(l Loss) bool { return l.Kind == DropColumn })
	for _, data := range o.classesGone {
		if c, ok := parseClass(o.version, data); ok {
			gone = append(gone, c)
			ownerGone = ownerGone || c.kind == kindTable || c.kind == kindPartitioned
		}
	}
	indexes := o.gone(wal.IndexCatalog)
	for _, c := range gone {
		switch kind := relationKinds[c.kind]; {
		case kind == "", madeAgain[fullName{c.schema, c.name}], kind == DropSequence && ownerGone:
		case kind != DropIndex:
			o.add(kind, c, "")
		default:
			o.addIndex(c, indexes[c.oid], ownerGone)
		}
	}
}

// addIndex lists an index, unless it went with its table or its parent index, or is transient.
// row is its row of pg_index, or nil if that is not known.
func (o *objects) addIndex(index class, row []byte, ownerGone bool) {
	// A row of pg_index begins with two OIDs, as one of pg_inherits does.
	_, tableOID, known := parseInherits(row)
	withParent := index.partition && o.classesGone[o.db.parents[index.oid]] != nil
	withTable := known && o.classesGone[tableOID] != nil || !known && ownerGone
	if withTable || withParent || index.temporary || transientIndex.MatchString(index.name) {
		return
	}
	table := o.db.classes[tableOID]
	table.schema = index.schema
	o.add(DropIndex, table, index.name)
}

// findFunctions finds the functions and procedures that were dropped, and not created again
// under the same name.
func (o *objects) findFunctions() {
	made := map[function]bool{}
	replaced := map[wal.OID]bool{}
	for _, r := range o.removed {
		if r.heap.catalog == wal.FunctionCatalog {
			replaced[firstOID(r.data)] = true
		}
	}
	for _, r := range o.added {
		if f, ok := parseFunction(r.data); ok && r.heap.catalog == wal.FunctionCatalog && !replaced[firstOID(r.data)] {
			made[f] = true
		}
	}
	for _, data := range o.gone(wal.FunctionCatalog) {
		switch f, ok := parseFunction(data); {
		case !ok, made[f]:
		case f.procedure:
			o.add(DropProcedure, class{schema: f.schema}, f.name)
		default:
			o.add(DropFunction, class{schema: f.schema}, f.name)
		}
	}
}

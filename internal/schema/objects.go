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

	// passingIndex is the name of one that REINDEX CONCURRENTLY or pg_repack has finished with.
	passingIndex = regexp.MustCompile(`_cc(?:old|new)\d*$|^index_\d+$`)
	// passingSchema is the name of one for a session's temporary objects, or for pg_repack's.
	passingSchema = regexp.MustCompile(`^pg_(?:toast_)?temp_\d+$|^repack$`)
)

const droppedColumn = "........pg.dropped."

// IsObject reports whether the kind is one that this file finds.
func (k Kind) IsObject() bool {
	return !slices.Contains([]Kind{DropTable, Truncate, DropDatabase, Delete, Update, Commit, Unknown}, k)
}

// objectLosses must be asked before the delta is adopted, like losses.
func (m *Tracker) objectLosses(d *delta) []Loss {
	if len(d.removed) == 0 {
		return nil
	}
	o := objects{Tracker: m, delta: d, classesGone: d.gone(wal.ClassCatalog), schemasGone: d.gone(wal.NamespaceCatalog)}
	o.findSchemas()
	o.findColumns()
	o.findRelations()
	o.findFunctions()
	slices.SortFunc(o.found, func(a, b Loss) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), compareNames(a.Name, b.Name), cmp.Compare(a.Object, b.Object))
	})
	return o.found
}

type objects struct {
	*Tracker
	*delta
	classesGone, schemasGone map[wal.OID][]byte
	found                    []Loss
}

// add takes an object in the schema of a class, which is its table if it has a name.
func (o *objects) add(kind Kind, c class, object string) {
	if c.temporary || c.schema == systemSchema || c.schema == toastSchema || passingSchema.MatchString(o.db.names[c.schema]) {
		return
	}
	if _, _, isShard := o.db.shell(c); !isShard {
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

func (o *objects) addIndex(index class, row []byte, ownerGone bool) {
	_, tableOID, known := parseInherits(row) // pg_index begins as pg_inherits does
	withParent := index.partition && o.classesGone[o.db.parents[index.oid]] != nil
	if known && o.classesGone[tableOID] != nil || !known && ownerGone || withParent || index.temporary || passingIndex.MatchString(index.name) {
		return
	}
	table := o.db.classes[tableOID]
	table.schema = index.schema
	o.add(DropIndex, table, index.name)
}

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

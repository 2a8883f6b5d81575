// Package schema follows the names of a node's databases, schemas and tables
// through its WAL, starting from the catalogs' pages in a backup. It tells what
// each commit dropped or truncated.
package schema

import (
	"cmp"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// shared is the database of the catalogs that belong to the whole server.
const shared wal.OID = 0

// Tracker keeps a copy of the catalogs that hold names, and applies a node's WAL to it.
type Tracker struct {
	version   wal.Version
	backup    Backup
	databases map[wal.OID]*database

	// committed has the outcome of each transaction that changed a catalog and has ended since
	// the backup.
	committed map[wal.XID]bool
	// touched has the changes of the transactions that have not been seen to end.
	touched map[wal.XID][]change
	// open has the transactions that have changed a catalog in the WAL, and have not ended.
	// Unlike touched, it lacks those that only the backup's pages tell of.
	open map[wal.XID]bool
	// removedUnknown has the transactions that removed a row of pg_class that the Tracker
	// lacks.
	removedUnknown map[wal.XID]bool
	// emptiedFiles has the files that each transaction has truncated in place to no pages.
	emptiedFiles map[wal.XID][]wal.OID
	// sequence numbers the changes, so that those of subtransactions can be put in order.
	sequence int
	// moved is set once some catalog is in another file than the one that initdb gave it.
	moved bool
	// dependencies says whether pg_depend is followed.
	dependencies bool
}

// change is the place of a tuple that a transaction has inserted or removed.
type change struct {
	heap     *heap
	tid      wal.TID
	sequence int
}

// Moved reports whether a catalog has been rewritten. Spans do not tell of
// changes to it then, so the Tracker must be given every record.
func (tr *Tracker) Moved() bool { return tr.moved }

// Busy reports whether a transaction is changing the catalogs. Until it ends,
// the Tracker should be given every record.
func (tr *Tracker) Busy() bool { return len(tr.open) > 0 }

// database returns a database's catalogs, and starts empty ones if it is new.
func (tr *Tracker) database(oid wal.OID) *database {
	if tr.databases[oid] == nil {
		tr.databases[oid] = newDatabase(oid)
	}
	return tr.databases[oid]
}

// Apply takes the next record. For a commit it returns what was lost by it.
func (tr *Tracker) Apply(r *wal.Record) ([]Loss, error) {
	if relation, ok := r.Touches(); ok {
		if tr.databases[relation.Database] == nil && !relation.Names() {
			return nil, nil
		}
		if h := tr.database(relation.Database).heaps[relation.File]; h != nil {
			return nil, tr.write(h, r)
		}
		return nil, nil
	}
	if database, files, ok := r.Relmap(); ok {
		if tr.databases[database] == nil {
			tr.expectCopy(database)
		}
		tr.remap(tr.database(database), files)
	} else if template, database, ok := r.ClonesDatabase(); ok {
		tr.databases[database] = tr.database(template).clone(database)
	} else if file, ok := r.Empties(); ok && tr.touched[r.XID] != nil {
		tr.emptiedFiles[r.XID] = append(tr.emptiedFiles[r.XID], file.File)
	} else if r.Restarts() {
		clear(tr.open)
	}
	x, ok, err := r.Xact()
	if !ok || x.Kind == wal.Prepare || len(tr.touched) == 0 {
		return nil, err
	}
	ending, err := r.Ending()
	if err != nil {
		return nil, err
	}
	return tr.end(x, ending), nil
}

// expectCopy begins a database that is written page by page. Its files keep the
// template's numbers, and may come before the pg_class that says what they are.
// No record names the template, so any database's catalogs are looked out for.
func (tr *Tracker) expectCopy(oid wal.OID) {
	db := newDatabase(oid)
	for _, other := range tr.databases {
		for _, h := range other.heaps {
			if h.catalog != other.rootCatalog() {
				db.track(h.file, h.catalog)
			}
		}
	}
	tr.databases[oid] = db
}

// remap follows the catalogs to the files that a pg_filenode.map gives them.
func (tr *Tracker) remap(db *database, files map[wal.OID]wal.OID) {
	db.mapped = files
	for _, catalog := range []wal.OID{db.rootCatalog(), wal.AttributeCatalog, wal.FunctionCatalog} {
		if file := files[catalog]; file != 0 {
			db.track(file, catalog)
			tr.moved = tr.moved || file != catalog
		}
	}
}

// write does to a catalog what replay would.
func (tr *Tracker) write(h *heap, r *wal.Record) error {
	row, isRow, err := r.RowChange()
	if err != nil {
		return err
	}
	rows, err := r.Inserts()
	if err != nil {
		return err
	}
	if isRow {
		rows = append(rows, row)
	}
	for _, row := range rows {
		tr.loadSparsePage(h, r, row.Old)
		if !row.FreshPage {
			tr.loadSparsePage(h, r, row.New)
		}
		tr.writeRow(h, r.XID, row)
	}
	return r.Images(func(block uint32, page []byte) {
		h.pages[block] = wal.Tuples(page)
		for item, t := range h.pages[block] {
			tr.discover(h, t)
			// A rewrite carries the changes of its own transaction to new places.
			for _, xid := range []wal.XID{t.Xmin, t.Xmax} {
				if tr.open[xid] && !isRow && r.Rmgr == wal.RmgrXLog {
					tr.touch(xid, h, wal.TID{Block: block, Item: item})
				}
			}
		}
	})
}

// writeRow marks a row's old version as removed, and stores its new one. If the new one comes
// in a page image, the caller stores it.
func (tr *Tracker) writeRow(h *heap, xid wal.XID, row wal.RowChange) {
	tr.open[xid] = true
	old, known := h.at(row.Old)
	if row.Old.Item != 0 {
		tr.touch(xid, h, row.Old)
		if known {
			old.Xmax = xid
			h.put(row.Old, old)
		} else if h.catalog == wal.ClassCatalog {
			tr.removedUnknown[xid] = true
		}
	}
	if row.New.Item == 0 {
		return
	}
	tr.touch(xid, h, row.New)
	if row.FreshPage {
		delete(h.pages, row.New.Block)
	}
	if !row.Imaged {
		t := wal.Tuple{Xmin: xid, Data: row.Row(old.Data)}
		h.put(row.New, t)
		tr.discover(h, t)
	}
}

// touch notes a tuple to be looked at when its transaction ends.
func (tr *Tracker) touch(xid wal.XID, h *heap, tid wal.TID) {
	tr.sequence++
	tr.touched[xid] = append(tr.touched[xid], change{h, tid, tr.sequence})
}

// discover looks at a tuple for shards, and for further catalog files to follow. It does not
// wait for the commit, since a rewrite fills a catalog's new file before that.
func (tr *Tracker) discover(h *heap, t wal.Tuple) {
	switch h.catalog {
	case shardCatalog:
		if table, id, ok := parseShard(t.Data); ok {
			h.db.addShard(id, table)
		}
	case wal.ClassCatalog:
		c, ok := parseClass(tr.version, t.Data)
		switch rewritten := c.rewrites(); {
		case !ok:
		case c.isFollowed(), tr.dependencies && c.oid == wal.DependCatalog:
			h.db.track(c.file, c.oid)
		case tr.dependencies && rewritten == wal.DependCatalog:
			h.db.track(c.file, rewritten)
		case c.name == "pg_dist_shard" && c.kind == kindTable:
			h.db.track(c.file, shardCatalog)
		case rewritten == wal.DatabaseCatalog:
			tr.database(shared).track(cmp.Or(c.file, c.oid), rewritten)
		case rewritten == wal.ClassCatalog, rewritten == wal.NamespaceCatalog, rewritten == wal.InheritsCatalog, slices.Contains(sparse, rewritten):
			h.db.track(cmp.Or(c.file, c.oid), rewritten)
		}
	default:
	}
}

// end forgets a transaction and, if it commits, makes its changes count.
func (tr *Tracker) end(x wal.Xact, ending wal.Ending) []Loss {
	var changes []change
	var emptiedFiles []wal.OID
	ours := map[wal.XID]bool{}
	removedUnknown := false
	for _, xid := range append(ending.Subs, x.XID) {
		if own := tr.touched[xid]; own != nil {
			ours[xid] = true
			changes = append(changes, own...)
			removedUnknown = removedUnknown || tr.removedUnknown[xid]
			tr.committed[xid] = x.Commits()
		}
		emptiedFiles = append(emptiedFiles, tr.emptiedFiles[xid]...)
		delete(tr.emptiedFiles, xid)
		delete(tr.touched, xid)
		delete(tr.open, xid)
		delete(tr.removedUnknown, xid)
	}
	if !x.Commits() {
		return nil
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Compare(a.sequence, b.sequence) })
	var losses []Loss
	for _, d := range tr.deltas(changes, ours) {
		d.emptiedFiles = emptiedFiles
		losses = append(losses, tr.losses(d)...)
		losses = append(losses, tr.objectLosses(d)...)
		// A loss is reported as unknown only if the commit removed no known row that has
		// names.
		removedUnknown = removedUnknown && !slices.ContainsFunc(d.removed, func(r row) bool { return !r.heap.isSparse() })
		tr.applyDelta(d)
	}
	if removedUnknown && ending.Unlinks && len(losses) == 0 {
		losses = append(losses, Loss{Kind: Unknown})
	}
	return losses
}

// Settle works out what exists from the pages. It is called once the backup's
// own WAL has been applied, since only then do they agree with each other.
func (tr *Tracker) Settle() {
	for _, db := range tr.databases {
		tr.rebuild(db)
	}
}

// rebuild works out a database's names afresh from the committed rows on its pages.
func (tr *Tracker) rebuild(db *database) {
	db.clearDerived()
	// The files are read oldest first, so that a rewritten catalog's new file overrides its
	// old one.
	for _, h := range db.inOrder() {
		if h.isSparse() {
			continue
		}
		for _, page := range h.pages {
			for _, t := range page {
				if tr.hasCommitted(t.Xmin) && !tr.hasCommitted(t.Xmax) {
					tr.addRow(h, t.Data)
				}
			}
		}
	}
}

// hasCommitted asks the WAL that has been applied, and failing that the backup's pg_xact.
func (tr *Tracker) hasCommitted(xid wal.XID) bool {
	if committed, seen := tr.committed[xid]; seen {
		return committed
	}
	return xid != 0 && (xid <= wal.Frozen || tr.backup.Committed(xid))
}

// addRow enters a committed row in the database's maps of what exists.
func (tr *Tracker) addRow(h *heap, row []byte) {
	switch h.catalog {
	case wal.ClassCatalog:
		if c, ok := parseClass(tr.version, row); ok {
			h.db.classes[c.oid] = c
			h.db.files[c.file] = c.oid
			tr.moved = tr.moved || c.isFollowed() && c.file != c.oid
		}
	case wal.NamespaceCatalog, wal.DatabaseCatalog:
		if oid, name, ok := parseName(row); ok {
			h.db.names[oid] = name
			h.db.encodings[oid] = parseEncoding(row)
		}
	case wal.InheritsCatalog:
		if child, parent, ok := parseInherits(row); ok {
			h.db.parents[child] = parent
		}
	default:
	}
}

// removeRow takes a row that a commit has removed out of those maps.
func (tr *Tracker) removeRow(h *heap, row []byte) {
	switch oid := firstOID(row); h.catalog {
	case wal.ClassCatalog:
		if file := h.db.classes[oid].file; h.db.files[file] == oid {
			delete(h.db.files, file)
		}
		delete(h.db.classes, oid)
	case wal.NamespaceCatalog, wal.DatabaseCatalog:
		delete(h.db.names, oid)
	case wal.InheritsCatalog:
		delete(h.db.parents, oid)
	default:
	}
}

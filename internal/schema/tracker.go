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

// Tracker is a copy of the catalogs that hold names.
type Tracker struct {
	version   wal.Version
	backup    Backup
	databases map[wal.OID]*database

	committed map[wal.XID]bool      // since the backup, of those that changed a catalog
	touched   map[wal.XID][]change  // by transactions that have not been seen to end
	open      map[wal.XID]bool      // those of them that the WAL has shown at work
	blind     map[wal.XID]bool      // and those that removed a row of pg_class that is not known
	cut       map[wal.XID][]wal.OID // the files that they have cut to nothing
	sequence  int
	moved     bool // some catalog has left the file that it starts in
}

// change is a slot that a transaction has written.
type change struct {
	heap     *heap
	slot     wal.TID
	sequence int
}

// Moved reports whether a catalog has been rewritten. Spans do not tell of
// changes to it then, so the Mirror must be given every record.
func (m *Tracker) Moved() bool { return m.moved }

// Busy reports whether a transaction is changing the catalogs. Until it ends,
// the Mirror should be given every record.
func (m *Tracker) Busy() bool { return len(m.open) > 0 }

func (m *Tracker) database(oid wal.OID) *database {
	if m.databases[oid] == nil {
		m.databases[oid] = newDatabase(oid)
	}
	return m.databases[oid]
}

// Apply takes the next record. For a commit it returns what was lost by it.
func (m *Tracker) Apply(r *wal.Record) ([]Loss, error) {
	if relation, ok := r.Touches(); ok {
		if m.databases[relation.Database] == nil && !relation.Names() {
			return nil, nil
		}
		if h := m.database(relation.Database).heaps[relation.File]; h != nil {
			return nil, m.write(h, r)
		}
		return nil, nil
	}
	if database, files, ok := r.Relmap(); ok {
		if m.databases[database] == nil {
			m.expectCopy(database)
		}
		m.remap(m.database(database), files)
	} else if template, database, ok := r.ClonesDatabase(); ok {
		m.databases[database] = m.database(template).clone(database)
	} else if file, ok := r.Empties(); ok && m.touched[r.XID] != nil {
		m.cut[r.XID] = append(m.cut[r.XID], file.File)
	} else if r.Restarts() {
		clear(m.open)
	}
	x, ok, err := r.Xact()
	if !ok || x.Kind == wal.Prepare || len(m.touched) == 0 {
		return nil, err
	}
	ending, err := r.Ending()
	if err != nil {
		return nil, err
	}
	return m.end(x, ending), nil
}

// expectCopy begins a database that is written page by page. Its files keep the
// template's numbers, and may come before the pg_class that says what they are.
// No record names the template, so any database's catalogs are looked out for.
func (m *Tracker) expectCopy(oid wal.OID) {
	db := newDatabase(oid)
	for _, other := range m.databases {
		for _, h := range other.heaps {
			if h.catalog != other.root() {
				db.track(h.file, h.catalog)
			}
		}
	}
	m.databases[oid] = db
}

func (m *Tracker) remap(db *database, files map[wal.OID]wal.OID) {
	for _, catalog := range []wal.OID{db.root(), wal.AttributeCatalog, wal.FunctionCatalog} {
		if file := files[catalog]; file != 0 {
			db.track(file, catalog)
			m.moved = m.moved || file != catalog
		}
	}
}

// write does to a catalog what replay would.
func (m *Tracker) write(h *heap, r *wal.Record) error {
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
		m.need(h, r, row.Old)
		if !row.FreshPage {
			m.need(h, r, row.New)
		}
		m.writeRow(h, r.XID, row)
	}
	return r.Images(func(block uint32, page []byte) {
		h.pages[block] = wal.Tuples(page)
		for item, t := range h.pages[block] {
			m.notice(h, t)
			// A rewrite carries the changes of its own transaction to new slots.
			for _, xid := range []wal.XID{t.Xmin, t.Xmax} {
				if m.open[xid] && !isRow && r.Rmgr == wal.RmgrXLog {
					m.touch(xid, h, wal.TID{Block: block, Item: item})
				}
			}
		}
	})
}

func (m *Tracker) writeRow(h *heap, xid wal.XID, row wal.RowChange) {
	m.open[xid] = true
	old, known := h.at(row.Old)
	if row.Old.Item != 0 {
		m.touch(xid, h, row.Old)
		if known {
			old.Xmax = xid
			h.put(row.Old, old)
		} else if h.catalog == wal.ClassCatalog {
			m.blind[xid] = true
		}
	}
	if row.New.Item == 0 {
		return
	}
	m.touch(xid, h, row.New)
	if row.FreshPage {
		delete(h.pages, row.New.Block)
	}
	if !row.Imaged {
		t := wal.Tuple{Xmin: xid, Data: row.Row(old.Data)}
		h.put(row.New, t)
		m.notice(h, t)
	}
}

func (m *Tracker) touch(xid wal.XID, h *heap, slot wal.TID) {
	m.sequence++
	m.touched[xid] = append(m.touched[xid], change{h, slot, m.sequence})
}

// notice looks at a tuple, committed or not, for more that must be followed.
func (m *Tracker) notice(h *heap, t wal.Tuple) {
	switch h.catalog {
	case shardCatalog:
		if table, id, ok := parseShard(t.Data); ok {
			h.db.addShard(id, table)
		}
	case wal.ClassCatalog:
		c, ok := parseClass(m.version, t.Data)
		switch rewritten := c.rewrites(); {
		case !ok:
		case c.isFollowed():
			h.db.track(c.file, c.oid)
		case c.name == "pg_dist_shard" && c.kind == kindTable:
			h.db.track(c.file, shardCatalog)
		case rewritten == wal.DatabaseCatalog:
			m.database(shared).track(cmp.Or(c.file, c.oid), rewritten)
		case rewritten == wal.ClassCatalog, rewritten == wal.NamespaceCatalog, rewritten == wal.InheritsCatalog, slices.Contains(sparse, rewritten):
			h.db.track(cmp.Or(c.file, c.oid), rewritten)
		}
	default:
	}
}

// end forgets a transaction and, if it commits, makes its changes count.
func (m *Tracker) end(x wal.Xact, ending wal.Ending) []Loss {
	var changes []change
	var cut []wal.OID
	ours := map[wal.XID]bool{}
	blind := false
	for _, xid := range append(ending.Subs, x.XID) {
		if own := m.touched[xid]; own != nil {
			ours[xid] = true
			changes = append(changes, own...)
			blind = blind || m.blind[xid]
			m.committed[xid] = x.Commits()
		}
		cut = append(cut, m.cut[xid]...)
		delete(m.cut, xid)
		delete(m.touched, xid)
		delete(m.open, xid)
		delete(m.blind, xid)
	}
	if !x.Commits() {
		return nil
	}
	slices.SortFunc(changes, func(a, b change) int { return cmp.Compare(a.sequence, b.sequence) })
	var losses []Loss
	for _, d := range m.deltas(changes, ours) {
		d.cut = cut
		losses = append(losses, m.losses(d)...)
		losses = append(losses, m.objectLosses(d)...)
		blind = blind && !slices.ContainsFunc(d.removed, func(r row) bool { return !r.heap.isSparse() })
		m.adopt(d)
	}
	if blind && ending.Unlinks && len(losses) == 0 {
		losses = append(losses, Loss{Kind: Unknown})
	}
	return losses
}

// Settle works out what exists from the pages. It is called once the backup's
// own WAL has been applied, since only then do they agree with each other.
func (m *Tracker) Settle() {
	for _, db := range m.databases {
		m.rebuild(db)
	}
}

func (m *Tracker) rebuild(db *database) {
	db.forget()
	// A rewritten catalog's new file has the last word.
	for _, h := range db.inOrder() {
		if h.isSparse() {
			continue
		}
		for _, page := range h.pages {
			for _, t := range page {
				if m.hasCommitted(t.Xmin) && !m.hasCommitted(t.Xmax) {
					m.learn(h, t.Data)
				}
			}
		}
	}
}

func (m *Tracker) hasCommitted(xid wal.XID) bool {
	if committed, seen := m.committed[xid]; seen {
		return committed
	}
	return xid != 0 && (xid <= wal.Frozen || m.backup.Committed(xid))
}

// learn takes a row that exists.
func (m *Tracker) learn(h *heap, row []byte) {
	switch h.catalog {
	case wal.ClassCatalog:
		if c, ok := parseClass(m.version, row); ok {
			h.db.classes[c.oid] = c
			h.db.files[c.file] = c.oid
			m.moved = m.moved || c.isFollowed() && c.file != c.oid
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

// unlearn takes a row that no longer does.
func (m *Tracker) unlearn(h *heap, row []byte) {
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

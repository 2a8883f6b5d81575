package schema

import (
	"context"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Backup is the files that a Mirror starts from. It is safe for concurrent use.
type Backup interface {
	// Databases lists them, with zero for the shared catalogs.
	Databases() []wal.OID
	// Read returns a file of a database, or nothing if it cannot be had.
	Read(ctx context.Context, database wal.OID, name string) ([]byte, error)
	// Pages returns up to count pages of a table's file, from the first on.
	Pages(database, file wal.OID, first uint32, count int) []byte
	// Size is that of the first part of a table's file.
	Size(database, file wal.OID) int64
	// Committed looks a transaction up in pg_xact.
	Committed(wal.XID) bool
}

// Load reads the catalogs of every database in a backup.
func Load(ctx context.Context, version wal.Version, backup Backup) (*Tracker, error) {
	databases := backup.Databases()
	// Each database is read into a Mirror of its own, so that none is shared.
	parts := make([]*Tracker, len(databases))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, oid := range databases {
		parts[i] = newMirror(version, backup)
		g.Go(func() error { return parts[i].load(ctx, parts[i].database(oid)) })
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	m := newMirror(version, backup)
	for i, part := range parts {
		m.databases[databases[i]] = part.databases[databases[i]]
		m.moved = m.moved || part.moved
		for xid, changes := range part.touched {
			m.touched[xid] = append(m.touched[xid], changes...)
		}
		m.sequence = max(m.sequence, part.sequence)
	}
	m.Settle() // for Moved
	return m, nil
}

func newMirror(version wal.Version, backup Backup) *Tracker {
	return &Tracker{
		version: version, backup: backup, databases: map[wal.OID]*database{},
		committed: map[wal.XID]bool{}, touched: map[wal.XID][]change{}, open: map[wal.XID]bool{}, blind: map[wal.XID]bool{},
		cut: map[wal.XID][]wal.OID{},
	}
}

func (m *Tracker) load(ctx context.Context, db *database) error {
	relmap, err := m.backup.Read(ctx, db.oid, "pg_filenode.map")
	if err != nil {
		return err
	}
	m.remap(db, wal.ParseRelmap(relmap))
	for next := 0; next < len(db.heaps); next++ { // pg_class tells of more
		if err := m.loadHeap(ctx, db.inOrder()[next]); err != nil {
			return err
		}
	}
	return nil
}

func (m *Tracker) loadHeap(ctx context.Context, h *heap) error {
	const fileSize = 1 << 30
	if h.isSparse() {
		return nil
	}
	name := strconv.FormatUint(uint64(h.file), 10)
	for part, block := 0, uint32(0); ; part++ {
		suffix := ""
		if part > 0 {
			suffix = "." + strconv.Itoa(part)
		}
		data, err := m.backup.Read(ctx, h.db.oid, name+suffix)
		if err != nil {
			return err
		}
		for at := 0; at+wal.PageSize <= len(data); at, block = at+wal.PageSize, block+1 {
			m.loadPage(h, block, data[at:at+wal.PageSize])
		}
		if len(data) < fileSize {
			return nil
		}
	}
}

func (m *Tracker) loadPage(h *heap, block uint32, page []byte) {
	h.pages[block] = wal.Tuples(page)
	for item, t := range h.pages[block] {
		m.notice(h, t)
		for _, xid := range []wal.XID{t.Xmin, t.Xmax} {
			if xid != 0 && !m.hasCommitted(xid) { // it may yet
				m.touch(xid, h, wal.TID{Block: block, Item: item})
			}
		}
	}
}

// need reads a page of a sparse catalog that a record changes without carrying it. Its
// neighbours come with it, since they cost no more.
func (m *Tracker) need(h *heap, r *wal.Record, slot wal.TID) {
	const together = 128
	if slot.Item == 0 || !h.isSparse() || h.pages[slot.Block] != nil || r.HasImage(slot.Block) {
		return
	}
	first := slot.Block - slot.Block%together
	data := m.backup.Pages(h.db.origin, h.file, first, together)
	for block := first; len(data) >= wal.PageSize; block, data = block+1, data[wal.PageSize:] {
		if h.pages[block] == nil {
			h.pages[block] = wal.Tuples(data[:wal.PageSize])
		}
	}
}

// RowsInBackup counts the rows on the first wal.SmallPages of a table's file in the
// backup, and reports whether that is all of the file.
func (m *Tracker) RowsInBackup(database, file wal.OID) (rows int64, whole bool) {
	if db := m.databases[database]; db != nil {
		database = db.origin
	}
	if m.backup.Size(database, file) > wal.SmallPages*wal.PageSize {
		return 0, false
	}
	committed := func(xid wal.XID) bool { return xid != 0 && (xid <= wal.Frozen || m.backup.Committed(xid)) }
	for page := range slices.Chunk(m.backup.Pages(database, file, 0, wal.SmallPages), wal.PageSize) {
		for _, t := range wal.Tuples(page) {
			if committed(t.Xmin) && !committed(t.Xmax) {
				rows++
			}
		}
	}
	return rows, true
}

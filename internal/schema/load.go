package schema

import (
	"context"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Backup is the files that a Tracker starts from. It is safe for concurrent use.
type Backup interface {
	// Databases lists the databases' OIDs, with zero for the shared catalogs.
	Databases() []wal.OID
	// Read returns a file of a database, or nothing if it cannot be had.
	Read(ctx context.Context, database wal.OID, name string) ([]byte, error)
	// Pages returns up to count pages of a table's file, from the first on.
	Pages(database, file wal.OID, first uint32, count int) []byte
	// Size returns the size of a table's file, without any parts after its first gigabyte.
	Size(database, file wal.OID) int64
	// Committed looks a transaction up in pg_xact.
	Committed(wal.XID) bool
}

// Load reads the catalogs of every database in a backup.
func Load(ctx context.Context, version wal.Version, backup Backup) (*Tracker, error) {
	return load(ctx, version, backup, false)
}

// LoadWithDependencies is Load for a Tracker that follows pg_depend too.
func LoadWithDependencies(ctx context.Context, version wal.Version, backup Backup) (*Tracker, error) {
	return load(ctx, version, backup, true)
}

func load(ctx context.Context, version wal.Version, backup Backup, dependencies bool) (*Tracker, error) {
	databases := backup.Databases()
	// Each database is read into a Tracker of its own, so that the goroutines share nothing.
	parts := make([]*Tracker, len(databases))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, oid := range databases {
		parts[i] = newTracker(version, backup)
		parts[i].dependencies = dependencies
		g.Go(func() error { return parts[i].load(ctx, parts[i].database(oid)) })
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	tr := newTracker(version, backup)
	tr.dependencies = dependencies
	for i, part := range parts {
		tr.databases[databases[i]] = part.databases[databases[i]]
		tr.moved = tr.moved || part.moved
		for xid, changes := range part.touched {
			tr.touched[xid] = append(tr.touched[xid], changes...)
		}
		tr.sequence = max(tr.sequence, part.sequence)
	}
	// Settling now lets Moved tell of the catalogs that had moved before the backup.
	tr.Settle()
	return tr, nil
}

func newTracker(version wal.Version, backup Backup) *Tracker {
	return &Tracker{
		version: version, backup: backup, databases: map[wal.OID]*database{},
		committed: map[wal.XID]bool{}, touched: map[wal.XID][]change{}, open: map[wal.XID]bool{},
		removedUnknown: map[wal.XID]bool{}, emptiedFiles: map[wal.XID][]wal.OID{},
	}
}

// load reads one database's catalogs from the backup.
func (tr *Tracker) load(ctx context.Context, db *database) error {
	relmap, err := tr.backup.Read(ctx, db.oid, "pg_filenode.map")
	if err != nil {
		return err
	}
	tr.remap(db, wal.ParseRelmap(relmap))
	// Reading pg_class adds more files to db.heaps, so its length is checked each time.
	for next := 0; next < len(db.heaps); next++ {
		if err := tr.loadHeap(ctx, db.inOrder()[next]); err != nil {
			return err
		}
	}
	return nil
}

// loadHeap reads every page of a catalog's file, which is stored in parts of a gigabyte. A
// sparse catalog is left to loadSparsePage.
func (tr *Tracker) loadHeap(ctx context.Context, h *heap) error {
	const fileSize = 1 << 30
	if h.isSparse() {
		return nil
	}
	name := strconv.FormatUint(uint64(h.file), 10)
	var block uint32
	for part := 0; ; part++ {
		suffix := ""
		if part > 0 {
			suffix = "." + strconv.Itoa(part)
		}
		data, err := tr.backup.Read(ctx, h.db.oid, name+suffix)
		if err != nil {
			return err
		}
		for at := 0; at+wal.PageSize <= len(data); at += wal.PageSize {
			tr.loadPage(h, block, data[at:at+wal.PageSize])
			block++
		}
		if len(data) < fileSize {
			return nil
		}
	}
}

// loadPage takes one page of a catalog from the backup.
func (tr *Tracker) loadPage(h *heap, block uint32, page []byte) {
	h.pages[block] = wal.Tuples(page)
	for item, t := range h.pages[block] {
		tr.discover(h, t)
		for _, xid := range []wal.XID{t.Xmin, t.Xmax} {
			// The transaction may have been open during the backup, and commit later in the
			// WAL.
			if xid != 0 && !tr.hasCommitted(xid) {
				tr.touch(xid, h, wal.TID{Block: block, Item: item})
			}
		}
	}
}

// loadSparsePage reads a page of a sparse catalog that a record changes without carrying it. Its
// neighbours come with it, since they cost no more.
func (tr *Tracker) loadSparsePage(h *heap, r *wal.Record, tid wal.TID) {
	const together = 128
	if tid.Item == 0 || !h.isSparse() || h.pages[tid.Block] != nil || r.HasImage(tid.Block) {
		return
	}
	first := tid.Block - tid.Block%together
	data := tr.backup.Pages(h.db.origin, h.file, first, together)
	for block := first; len(data) >= wal.PageSize; block++ {
		if h.pages[block] == nil {
			h.pages[block] = wal.Tuples(data[:wal.PageSize])
		}
		data = data[wal.PageSize:]
	}
}

// RowsInBackup counts the rows on the first wal.SmallPages of a table's file in the
// backup, and reports whether that is all of the file.
func (tr *Tracker) RowsInBackup(database, file wal.OID) (rows int64, whole bool) {
	if db := tr.databases[database]; db != nil {
		database = db.origin
	}
	if tr.backup.Size(database, file) > wal.SmallPages*wal.PageSize {
		return 0, false
	}
	committed := func(xid wal.XID) bool { return xid != 0 && (xid <= wal.Frozen || tr.backup.Committed(xid)) }
	for page := range slices.Chunk(tr.backup.Pages(database, file, 0, wal.SmallPages), wal.PageSize) {
		for _, t := range wal.Tuples(page) {
			if committed(t.Xmin) && !committed(t.Xmax) {
				rows++
			}
		}
	}
	return rows, true
}

package wal

import (
	"maps"
	"slices"
	"time"
)

// BulkRows is the fewest deleted and updated rows for which a transaction is
// noted in its span.
const BulkRows = 1000

const (
	deleteRetracts = 1 << 3 // an insert that met a conflict
	deleteMoves    = 1 << 4 // an update that goes to another partition

	xactAssignment = 0x50

	// manyOpen is when subtransactions are counted with their parents, although
	// one that is rolled back later then stays in the count.
	manyOpen = 10_000
)

// Bulk is a committed transaction that deleted or updated many rows.
type Bulk struct {
	XID      XID       `json:"xid"`
	LSN      LSN       `json:"lsn"` // of its commit
	Time     time.Time `json:"time"`
	Prepared Prepared  `json:"prepared,omitzero"`
	Tables   []Tally   `json:"tables"`
}

// Tally is how many rows of a table a transaction deleted and updated.
type Tally struct {
	Relation
	Deleted int64 `json:"deleted,omitempty"`
	Updated int64 `json:"updated,omitempty"`
}

// counter tallies the open transactions. It lives on from span to span.
type counter struct {
	open     map[XID][]Tally
	prepared map[XID]Prepared

	last    *Tally // changes come in runs
	lastXID XID
}

func newCounter() *counter { return &counter{open: map[XID][]Tally{}, prepared: map[XID]Prepared{}} }

func (c *counter) tally(xid XID, table Relation) *Tally {
	if c.last == nil || c.lastXID != xid || c.last.Relation != table {
		tallies := c.open[xid]
		at := len(tallies) - 1
		for at >= 0 && tallies[at].Relation != table {
			at--
		}
		if at < 0 {
			at, tallies = len(tallies), append(tallies, Tally{Relation: table})
			c.open[xid] = tallies
		}
		c.last, c.lastXID = &tallies[at], xid
	}
	return c.last
}

func (c *counter) add(r *Record, table Relation) {
	switch kind := r.Info & heapKindMask; {
	case r.Rmgr != RmgrHeap || table.File < firstUserOID:
	case kind == heapDelete:
		main := r.main()
		main.take(7)
		if flags := main.u8(); flags&deleteMoves != 0 {
			c.tally(r.XID, table).Updated++
		} else if flags&deleteRetracts == 0 {
			c.tally(r.XID, table).Deleted++
		}
	case kind == heapUpdate, kind == heapHotUpdate:
		c.tally(r.XID, table).Updated++
	}
}

func (c *counter) fold(parent XID, subs []XID) {
	for _, sub := range subs {
		for _, t := range c.open[sub] {
			sum := c.tally(parent, t.Relation)
			sum.Deleted, sum.Updated = sum.Deleted+t.Deleted, sum.Updated+t.Updated
		}
		delete(c.open, sub)
	}
	c.last = nil
}

// assign takes the record that names the parent of every 64 subtransactions.
func (c *counter) assign(r *Record) {
	if r.Info&xactKindMask != xactAssignment || len(c.open) < manyOpen {
		return
	}
	main := r.main()
	parent, subs := XID(main.u32()), []XID(nil)
	for n := main.u32(); n > 0 && !main.short; n-- {
		subs = append(subs, XID(main.u32()))
	}
	c.fold(parent, slices.DeleteFunc(subs, func(sub XID) bool { return sub == parent }))
}

// end forgets a transaction, and returns it if it was a bulk one that committed.
func (c *counter) end(at LSN, x Xact, subs []XID) (Bulk, bool) {
	c.fold(x.XID, subs)
	b, rows := Bulk{XID: x.XID, LSN: at, Time: x.Time, Prepared: c.prepared[x.XID], Tables: c.open[x.XID]}, int64(0)
	for _, t := range b.Tables {
		rows += t.Deleted + t.Updated
	}
	delete(c.open, x.XID)
	delete(c.prepared, x.XID)
	c.last = nil
	return b, x.Commits() && rows >= BulkRows
}

// restart forgets the transactions that a crash has ended.
func (c *counter) restart() {
	maps.DeleteFunc(c.open, func(xid XID, _ []Tally) bool { return c.prepared[xid].XID == 0 })
	c.last = nil
}

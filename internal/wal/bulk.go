package wal

import (
	"maps"
	"time"
)

// BulkRows is the fewest deleted and updated rows for which a transaction is
// noted in its span.
const BulkRows = 1000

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
		c.tally(r.XID, table).Deleted++
	case kind == heapUpdate, kind == heapHotUpdate:
		c.tally(r.XID, table).Updated++
	}
}

// end forgets a transaction, and returns it if it was a bulk one that committed.
func (c *counter) end(at LSN, x Xact, subs []XID) (Bulk, bool) {
	for _, sub := range subs {
		for _, t := range c.open[sub] {
			sum := c.tally(x.XID, t.Relation)
			sum.Deleted, sum.Updated = sum.Deleted+t.Deleted, sum.Updated+t.Updated
		}
		delete(c.open, sub)
	}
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

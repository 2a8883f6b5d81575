package wal

import (
	"maps"
	"slices"
	"time"
)

const (
	// BulkRows is the fewest deleted and updated rows for which a transaction is
	// noted in its span.
	BulkRows = 1000

	// SmallPages is how many pages at the start of each table have their rows counted.
	SmallPages = 256
)

const (
	// deleteRetracts marks the delete that takes back an insert which met a conflict.
	deleteRetracts = 1 << 3
	// deleteMoves marks the delete of an update that moves the row to another partition.
	deleteMoves = 1 << 4

	xactAssignment = 0x50

	// manyOpen is the number of open transactions from which subtransactions are merged into
	// their parents, to save memory. One that is rolled back later then stays in the count.
	manyOpen = 10_000
)

// Bulk is a committed transaction with the rows that it deleted or updated.
type Bulk struct {
	XID XID `json:"xid"`
	// LSN is the position of the commit.
	LSN      LSN       `json:"lsn"`
	Time     time.Time `json:"time"`
	Prepared Prepared  `json:"prepared,omitzero"`
	Tables   []Tally   `json:"tables"`
}

// Tally is how many rows of a table a transaction deleted and updated.
type Tally struct {
	Relation
	Deleted int64 `json:"deleted,omitempty"`
	Updated int64 `json:"updated,omitempty"`

	// Large means that some of those rows lie beyond the table's first SmallPages.
	Large bool `json:"large,omitempty"`
	// Net is the rows that it inserted within those pages, less those that it deleted there.
	Net int64 `json:"-"`
}

// Rows is how many rows the transaction deleted and updated.
func (b Bulk) Rows() int64 {
	var rows int64
	for _, t := range b.Tables {
		rows += t.Deleted + t.Updated
	}
	return rows
}

// Counter counts the rows that each open transaction changes. A Summary keeps its Counter from
// one span to the next.
type Counter struct {
	open     map[XID]*openXact
	prepared map[XID]Prepared

	// last and lastXID cache the tally that was used last, since changes come in runs.
	last    *Tally
	lastXID XID
}

// openXact is what one transaction has done so far.
type openXact struct {
	// first is the position of the transaction's first change.
	first   LSN
	tallies []Tally
	// places has each table's index in tallies. It is nil while there are few enough to
	// search.
	places map[Relation]int
}

// NewCounter returns a Counter that knows of no transaction.
func NewCounter() *Counter { return &Counter{open: map[XID]*openXact{}, prepared: map[XID]Prepared{}} }

// tally returns the transaction's tally for a table, and adds one if there is none.
func (w *openXact) tally(table Relation) *Tally {
	const few = 16
	at, found := w.places[table]
	if w.places == nil {
		at = slices.IndexFunc(w.tallies, func(t Tally) bool { return t.Relation == table })
		found = at >= 0
	}
	if found {
		return &w.tallies[at]
	}
	w.tallies = append(w.tallies, Tally{Relation: table})
	if w.places == nil && len(w.tallies) > few {
		w.places = map[Relation]int{}
	}
	for i := len(w.places); w.places != nil && i < len(w.tallies); i++ {
		w.places[w.tallies[i].Relation] = i
	}
	return &w.tallies[len(w.tallies)-1]
}

// tally returns a transaction's tally for a table that it changes at a position.
func (c *Counter) tally(xid XID, table Relation, at LSN) *Tally {
	if c.last == nil || c.lastXID != xid || c.last.Relation != table {
		w := c.open[xid]
		if w == nil {
			w = &openXact{first: at}
			c.open[xid] = w
		}
		w.first = min(w.first, at)
		c.last = w.tally(table)
		c.lastXID = xid
	}
	return c.last
}

// Add takes the next record. For a commit, it returns the transaction.
func (c *Counter) Add(r *Record) (b Bulk, committed bool, err error) {
	if table, page, ok := r.firstPage(); ok {
		c.change(r, table, page)
	}
	if r.Restarts() {
		c.restart()
	}
	x, ok, err := r.Xact()
	if !ok {
		c.assign(r)
		return Bulk{}, false, err
	}
	if x.Kind == Prepare {
		c.prepare(r.LSN, x)
		return Bulk{}, false, nil
	}
	e, err := r.Ending()
	b, _ = c.end(r.LSN, x, e.Subs)
	return b, x.Commits(), err
}

// change counts the rows that a record inserts, deletes or updates, unless its file is one of
// initdb's.
func (c *Counter) change(r *Record, table Relation, page uint32) {
	if table.File < FirstUserOID {
		return
	}
	var change Tally
	switch kind := r.Info & heapKindMask; {
	case r.insertsSeveral() && page < SmallPages:
		main := r.main()
		main.take(2)
		change.Net = int64(main.u16())
	case r.Rmgr != RmgrHeap:
		return
	case kind == heapInsert && page < SmallPages:
		change.Net = 1
	case kind == heapDelete:
		main := r.main()
		main.take(7)
		if flags := main.u8(); flags&deleteMoves != 0 {
			change.Updated = 1
		} else if flags&deleteRetracts == 0 {
			change.Deleted = 1
		}
		if page < SmallPages {
			change.Net = -1
		}
	case kind == heapUpdate, kind == heapHotUpdate:
		change.Updated = 1
	default:
		return
	}
	// An update's page is that of the new version, which may lie further on than any old one.
	change.Large = page >= 2*SmallPages || page >= SmallPages && change.Deleted > 0
	c.tally(r.XID, table, r.LSN).add(change)
}

func (t *Tally) add(other Tally) {
	t.Deleted += other.Deleted
	t.Updated += other.Updated
	t.Net += other.Net
	t.Large = t.Large || other.Large
}

// fold merges the tallies of subtransactions into their parent's.
func (c *Counter) fold(parent XID, subs []XID) {
	for _, sub := range subs {
		if w := c.open[sub]; w != nil {
			for _, t := range w.tallies {
				c.last = nil
				c.tally(parent, t.Relation, w.first).add(t)
			}
			delete(c.open, sub)
		}
	}
	c.last = nil
}

// assign takes the record that PostgreSQL writes to name the parent of every 64
// subtransactions, and merges them into it if too many transactions are open.
func (c *Counter) assign(r *Record) {
	if r.Rmgr != RmgrXact || r.Info&xactKindMask != xactAssignment || len(c.open) < manyOpen {
		return
	}
	main := r.main()
	parent := XID(main.u32())
	subs := []XID(nil)
	for n := main.u32(); n > 0 && !main.short; n-- {
		subs = append(subs, XID(main.u32()))
	}
	c.fold(parent, slices.DeleteFunc(subs, func(sub XID) bool { return sub == parent }))
}

func (c *Counter) prepare(at LSN, x Xact) {
	c.prepared[x.XID] = Prepared{XID: x.XID, GID: x.GID, LSN: at, Time: x.Time}
}

// end forgets a transaction, and returns it with the position of its first change.
func (c *Counter) end(at LSN, x Xact, subs []XID) (b Bulk, first LSN) {
	c.fold(x.XID, subs)
	b = Bulk{XID: x.XID, LSN: at, Time: x.Time, Prepared: c.prepared[x.XID]}
	if w := c.open[x.XID]; w != nil {
		b.Tables = w.tallies
		first = w.first
	}
	delete(c.open, x.XID)
	delete(c.prepared, x.XID)
	return b, first
}

// restart forgets the transactions that a crash has ended.
func (c *Counter) restart() {
	maps.DeleteFunc(c.open, func(xid XID, _ *openXact) bool { return c.prepared[xid].XID == 0 })
	c.last = nil
}

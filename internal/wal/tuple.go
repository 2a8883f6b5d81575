package wal

import "slices"

// This file decodes what it takes to follow a table's rows through the log.

const (
	heapFreshPage   = 0x80
	heapMultiInsert = 0x50

	updateHasPrefix = 1 << 5
	updateHasSuffix = 1 << 6

	itemInUse = 1

	xmaxLockOnly  = 0x0080
	xminCommitted = 0x0100
	xminInvalid   = 0x0200
	xmaxCommitted = 0x0400
	xmaxInvalid   = 0x0800
	xmaxIsMulti   = 0x1000

	// Frozen stands for any transaction that is known to have committed.
	Frozen XID = 2
)

// Tuple is a version of a row. Xmin made it and Xmax removed it; each is zero
// where the page says that no such transaction has committed or will.
type Tuple struct {
	Xmin, Xmax XID
	Data       []byte
}

// TID is a tuple's place in its table. Items count from 1.
type TID struct {
	Block uint32
	Item  uint16
}

// Tuples returns copies of a table page's tuples, by item. It passes over what
// makes no sense, as in a page that was torn while a backup read it.
func Tuples(page []byte) map[uint16]Tuple {
	tuples := map[uint16]Tuple{}
	if len(page) != PageSize {
		return tuples
	}
	lower := min(int(le.Uint16(page[12:])), PageSize)
	for item := 1; dataPageHeader+4*item <= lower; item++ {
		if le.Uint32(page[dataPageHeader+4*(item-1):])>>15&3 != itemInUse {
			continue
		}
		c := tupleOnPage(page, item)
		t := Tuple{Xmin: XID(c.u32()), Xmax: XID(c.u32())}
		c.take(12)
		hints := c.u16()
		c.take(int(c.u8()) - tupleHeader)
		if c.short {
			continue
		}
		switch {
		case hints&xminCommitted != 0:
			t.Xmin = Frozen
		case hints&xminInvalid != 0:
			t.Xmin = 0
		}
		switch {
		case hints&(xmaxInvalid|xmaxLockOnly) != 0:
			t.Xmax = 0
		case hints&(xmaxCommitted|xmaxIsMulti) != 0:
			t.Xmax = Frozen
		}
		t.Data = slices.Clone(c.rest)
		tuples[uint16(item)] = t
	}
	return tuples
}

// Images visits the whole pages of a table that a record carries. Each is as the
// record leaves it.
func (r *Record) Images(visit func(block uint32, page []byte)) error {
	_, blocks, err := r.split(make([]block, 0, maxBlockID+1))
	for _, b := range blocks {
		if b.imageLen == 0 || b.fork != 0 || b.relation != blocks[0].relation {
			continue
		}
		page, err := b.page(r.Version)
		if err != nil {
			return r.malformed()
		}
		visit(b.number, page)
	}
	return err
}

// RowChange is an insert, a delete or an update of one row.
type RowChange struct {
	// Old is zero for an insert, and New for a delete.
	Old, New TID
	// FreshPage means that New is on a page that was empty.
	FreshPage bool

	// Retracts marks the delete that takes back an insert which met a conflict.
	Retracts bool
	// Moves marks the delete of an update that moves the row to another partition.
	Moves bool

	// Imaged means that New comes in an image of its page, and not from Row.
	Imaged bool

	// prefix and suffix are how many bytes at each end the new version shares with the old.
	// The record has only the rest, which is in middle.
	prefix, suffix int
	middle         []byte
}

// RowChange decodes a change of one row; ok is false for any other record.
func (r *Record) RowChange() (change RowChange, ok bool, err error) {
	if _, ok := r.Changes(); !ok {
		return change, false, nil
	}
	main, blocks, err := r.split(make([]block, 0, 2))
	if err != nil || len(blocks) == 0 {
		return change, false, r.malformed()
	}
	c := cursor{rest: main}
	first := blocks[0]
	var flags uint8
	switch r.Info & heapKindMask {
	case heapDelete:
		c.take(4)
		change.Old = TID{first.number, c.u16()}
		c.take(1)
		flags = c.u8()
		change.Retracts = flags&deleteRetracts != 0
		change.Moves = flags&deleteMoves != 0
		return change, !c.short, r.check(&c)
	case heapInsert:
	default:
		c.take(4)
		change.Old = TID{first.number, c.u16()}
		if len(blocks) > 1 && blocks[1].id == 1 {
			change.Old.Block = blocks[1].number
		}
		c.take(1)
		flags = c.u8()
		c.take(4)
	}
	change.New = TID{first.number, c.u16()}
	change.FreshPage = r.Info&heapFreshPage != 0
	change.Imaged = first.imageLen > 0
	if !change.Imaged && !c.short {
		c = cursor{rest: first.data}
		if flags&updateHasPrefix != 0 {
			change.prefix = int(c.u16())
		}
		if flags&updateHasSuffix != 0 {
			change.suffix = int(c.u16())
		}
		c.take(4)
		c.take(int(c.u8()) - tupleHeader)
		change.middle = c.rest
	}
	return change, !c.short, r.check(&c)
}

// Row returns the new version's columns, or nil if old lacks what it shares.
func (c RowChange) Row(old []byte) []byte {
	if max(c.prefix, c.suffix) > len(old) {
		return nil
	}
	return slices.Concat(old[:c.prefix], c.middle, old[len(old)-c.suffix:])
}

// Inserts decodes a record that puts several rows on one page, and returns nothing for any other.
func (r *Record) Inserts() ([]RowChange, error) {
	if !r.insertsSeveral() {
		return nil, nil
	}
	main, b, err := r.body()
	if err != nil {
		return nil, err
	}
	items := cursor{rest: main}
	rows := cursor{rest: b.data}
	items.take(2)
	count := int(items.u16())
	fresh := r.Info&heapFreshPage != 0
	var changes []RowChange
	for i := 0; i < count && !items.short && !rows.short; i++ {
		change := RowChange{New: TID{b.number, uint16(i + 1)}, FreshPage: fresh && i == 0, Imaged: b.imageLen > 0}
		if !fresh {
			change.New.Item = items.u16()
		}
		if !change.Imaged {
			rows.take((len(b.data) - len(rows.rest)) % 2)
			length := int(rows.u16())
			rows.take(4)
			padding := int(rows.u8()) - tupleHeader
			rows.take(padding)
			change.middle = rows.take(length - padding)
		}
		changes = append(changes, change)
	}
	if items.short || rows.short {
		return nil, r.malformed()
	}
	return changes, nil
}

func (r *Record) insertsSeveral() bool {
	return r.Rmgr == RmgrHeap2 && r.Info&heapKindMask == heapMultiInsert
}

// HasImage reports whether a record carries the whole of one of its table's pages.
func (r *Record) HasImage(number uint32) bool {
	_, blocks, _ := r.split(make([]block, 0, 2))
	return slices.ContainsFunc(blocks, func(b block) bool { return b.number == number && b.imageLen > 0 })
}

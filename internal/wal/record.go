package wal

import (
	"fmt"
	"time"
)

// Rmgr is the part of PostgreSQL that wrote a record.
type Rmgr uint8

// The resource managers whose records matter here.
const (
	RmgrXLog       Rmgr = 0
	RmgrXact       Rmgr = 1
	RmgrStorage    Rmgr = 2
	RmgrDatabase   Rmgr = 4
	RmgrTablespace Rmgr = 5
	RmgrRelmap     Rmgr = 7
	RmgrStandby    Rmgr = 8
	RmgrHeap2      Rmgr = 9
	RmgrHeap       Rmgr = 10

	firstCustomRmgr Rmgr = 128
)

// Record is one entry of the log.
type Record struct {
	// LSN is where the record starts.
	LSN LSN
	// End is where the log goes on after it.
	End LSN
	// Prev is where the record before it starts.
	Prev    LSN
	XID     XID
	Rmgr    Rmgr
	Info    uint8
	Version Version

	raw []byte
}

// Len is the record's length without page headers and padding.
func (r *Record) Len() int { return len(r.raw) }

// Relation names a table's or index's file.
type Relation struct {
	Tablespace OID `json:"tablespace"`
	Database   OID `json:"database"`
	File       OID `json:"file"`
}

const (
	maxBlockID    = 32
	idTopLevelXID = 252
	idOrigin      = 253
	idDataLong    = 254
	idDataShort   = 255

	blockForkMask = 0x0F
	blockHasImage = 0x10
	blockSameRel  = 0x80

	imageHasHole = 0x01
)

// block is a record's reference to a data page.
type block struct {
	id, fork   uint8
	relation   Relation
	number     uint32
	data       []byte
	image      []byte
	imageFlags uint8
	holeOffset int
	holeLength int

	imageLen, dataLen int
}

// body splits a record into its main data and its first block.
func (r *Record) body() (main []byte, first block, err error) {
	var one [1]block
	main, _, err = r.split(one[:0])
	return main, one[0], err
}

// split returns a record's main data, and as many of its blocks as fit in the capacity of
// blocks.
func (r *Record) split(blocks []block) ([]byte, []block, error) {
	c := cursor{rest: r.raw[recordHeader:]}
	var mainLen, payload int
	var b block
	for len(c.rest) > payload && !c.short {
		switch id := c.u8(); {
		case id == idDataShort:
			mainLen = int(c.u8())
			payload += mainLen
		case id == idDataLong:
			mainLen = int(c.u32())
			payload += mainLen
		case id == idOrigin:
			c.take(2)
		case id == idTopLevelXID:
			c.take(4)
		case id <= maxBlockID:
			b = block{id: id, relation: b.relation}
			r.blockHeader(&c, &b)
			if len(blocks) < cap(blocks) {
				blocks = append(blocks, b)
			}
			payload += b.imageLen + b.dataLen
		default:
			return nil, nil, r.malformed()
		}
	}
	if c.short || len(c.rest) != payload {
		return nil, nil, r.malformed()
	}
	main := c.rest[payload-mainLen:]
	for i := range blocks {
		blocks[i].image = c.take(blocks[i].imageLen)
		blocks[i].data = c.take(blocks[i].dataLen)
	}
	return main, blocks, nil
}

// blockHeader reads a block's header, after its id. b.relation must be the previous block's,
// since a header can leave it out.
func (r *Record) blockHeader(c *cursor, b *block) {
	flags := c.u8()
	b.fork = flags & blockForkMask
	b.dataLen = int(c.u16())
	if flags&blockHasImage != 0 {
		b.imageLen = int(c.u16())
		b.holeOffset = int(c.u16())
		b.imageFlags = c.u8()
		switch {
		case b.imageFlags&imageHasHole == 0:
		case imageCodec(r.Version, b.imageFlags) != imagePlain:
			b.holeLength = int(c.u16())
		default:
			b.holeLength = PageSize - b.imageLen
		}
	}
	if flags&blockSameRel == 0 {
		b.relation = Relation{OID(c.u32()), OID(c.u32()), OID(c.u32())}
	}
	b.number = c.u32()
}

// eachBlock visits each page that a record refers to. It reports whether their headers were whole.
func (r *Record) eachBlock(visit func(relation Relation, fork Fork, number uint32)) bool {
	c := cursor{rest: r.raw[recordHeader:]}
	var b block
	for payload := 0; len(c.rest) > payload && c.u8() <= maxBlockID; payload += b.imageLen + b.dataLen {
		b = block{relation: b.relation}
		r.blockHeader(&c, &b)
		if c.short {
			return false
		}
		visit(b.relation, Fork(b.fork), b.number)
	}
	return true
}

// Touches returns the relation of a record's first page, if the record is of a
// kind that can change a table. It is cheap enough to ask of every record.
func (r *Record) Touches() (Relation, bool) {
	relation, _, ok := r.firstPage()
	return relation, ok
}

// firstPage is Touches, with the number of the page.
func (r *Record) firstPage() (Relation, uint32, bool) {
	c := cursor{rest: r.raw[recordHeader:]}
	if r.Rmgr != RmgrHeap && r.Rmgr != RmgrHeap2 && r.Rmgr != RmgrXLog || c.u8() > maxBlockID {
		return Relation{}, 0, false
	}
	var b block
	r.blockHeader(&c, &b)
	return b.relation, b.number, !c.short
}

// main returns a cursor on the record's main data.
func (r *Record) main() cursor {
	data, _, err := r.body()
	return cursor{rest: data, short: err != nil}
}

func (r *Record) malformed() error {
	return fmt.Errorf("%w at %s: malformed record of type %d/%#x", ErrInvalid, r.LSN, r.Rmgr, r.Info)
}

// check turns a read past the end of the record into an error.
func (r *Record) check(c *cursor) error {
	if c.short {
		return r.malformed()
	}
	return nil
}

// cursor reads little-endian fields. Past the end it yields zeros and sets
// short, so that a parser checks once, when it is done.
type cursor struct {
	rest  []byte
	short bool
}

var zeros [8]byte

func (c *cursor) take(n int) []byte {
	if n < 0 || n > len(c.rest) {
		c.rest = nil
		c.short = true
		return zeros[:]
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) u8() uint8   { return c.take(1)[0] }
func (c *cursor) u16() uint16 { return le.Uint16(c.take(2)) }
func (c *cursor) u32() uint32 { return le.Uint32(c.take(4)) }

// skipArray passes over a count and that many items.
func (c *cursor) skipArray(itemSize int) { c.take(int(c.u32()) * itemSize) }

// postgresEpoch is 2000-01-01 in Unix microseconds.
const postgresEpoch = 946_684_800_000_000

func (c *cursor) time() time.Time {
	return time.UnixMicro(int64(le.Uint64(c.take(8))) + postgresEpoch).UTC()
}

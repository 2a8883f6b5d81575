// Package waltest writes WAL in memory, laid out as PostgreSQL does, for tests that
// run without a server.
package waltest

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// SegmentSize is the size of a Log's segments.
	SegmentSize wal.Size = 1 << 20
	// Start is where every Log begins.
	Start = wal.LSN(SegmentSize)
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	pageMagic  = map[wal.Version]uint16{14: 0xD10D, 15: 0xD110, 16: 0xD113, 17: 0xD116, 18: 0xD118}
)

// Log is a server's WAL. Each method that adds a record returns where the record starts.
type Log struct {
	Version wal.Version
	// Data has the bytes from Start on.
	Data []byte
	// Last is where the last record starts. The next one links back to it.
	Last wal.LSN
}

// End is the position after the last record.
func (l *Log) End() wal.LSN { return Start + wal.LSN(len(l.Data)) }

// Clone returns a log with the same past, as a copy of the server would have.
func (l *Log) Clone() *Log { return &Log{l.Version, slices.Clone(l.Data), l.Last} }

// Replay visits the records that start at or after a position.
func (l *Log) Replay(from wal.LSN, visit func(*wal.Record) error) error {
	page := from.Floor(wal.PageSize)
	return wal.NewDecoder(SegmentSize, page).Feed(l.Data[page-Start:], func(r *wal.Record) error {
		if r.LSN < from {
			return nil
		}
		return visit(r)
	})
}

// Add appends a record. Its body is all that follows the record's header.
func (l *Log) Add(rmgr wal.Rmgr, info uint8, xid wal.XID, body []byte) wal.LSN {
	if l.End()%wal.PageSize == 0 {
		l.beginPage(0)
	}
	header := le.AppendUint64(Words(uint32(24+len(body)), uint32(xid)), uint64(l.Last))
	header = append(header, info, byte(rmgr), 0, 0)
	rest := slices.Concat(header, Words(crc32.Checksum(slices.Concat(body, header), castagnoli)), body)
	l.Last = l.End()
	for len(rest) > 0 {
		if l.End()%wal.PageSize == 0 {
			l.beginPage(len(rest))
		}
		n := min(len(rest), wal.PageSize-int(l.End()%wal.PageSize))
		l.Data = append(l.Data, rest[:n]...)
		rest = rest[n:]
	}
	l.padTo(8)
	return l.Last
}

// beginPage writes the header of a page that starts with some remaining bytes of a record.
func (l *Log) beginPage(remaining int) {
	const continues, long = 1, 2
	header := make([]byte, 24)
	if l.End()%wal.LSN(SegmentSize) == 0 {
		header = make([]byte, 40)
		header[2] = long
	}
	if remaining > 0 {
		header[2] |= continues
	}
	le.PutUint16(header, pageMagic[l.Version])
	le.PutUint64(header[8:], uint64(l.End()))
	le.PutUint32(header[16:], uint32(remaining))
	l.Data = append(l.Data, header...)
}

func (l *Log) padTo(size wal.Size) {
	l.Data = append(l.Data, make([]byte, l.End().Ceil(size)-l.End())...)
}

// Words encodes 32-bit numbers.
func Words[T ~uint32 | ~int](values ...T) []byte {
	var out []byte
	for _, v := range values {
		out = le.AppendUint32(out, uint32(v))
	}
	return out
}

// Main is the body of a record that refers to no page.
func Main(parts ...[]byte) []byte { return body(nil, slices.Concat(parts...)) }

// block is a record's reference to a page, with either data or an image of the page.
type block struct {
	relation    wal.Relation
	number      uint32
	data, image []byte
}

func body(blocks []block, main []byte) []byte {
	const hasImage, hasData, longMain = 0x10, 0x20, 254
	var headers, payload []byte
	for id, b := range blocks {
		if b.image != nil {
			headers = append(headers, byte(id), hasImage, 0, 0)
			headers = append(le.AppendUint16(headers, wal.PageSize), 0, 0, 0)
		} else {
			headers = le.AppendUint16(append(headers, byte(id), hasData), uint16(len(b.data)))
		}
		headers = append(headers, Words(b.relation.Tablespace, b.relation.Database, b.relation.File, wal.OID(b.number))...)
		payload = slices.Concat(payload, b.image, b.data)
	}
	return slices.Concat(headers, []byte{longMain}, Words(len(main)), payload, main)
}

// Fill adds a record of a kind that nothing decodes, with size bytes of one value.
func (l *Log) Fill(size int, value byte) wal.LSN {
	return l.Add(20, 0, 0, Main(slices.Repeat([]byte{value}, size)))
}

// Switch ends the segment.
func (l *Log) Switch() wal.LSN {
	at := l.Add(wal.RmgrXLog, 0x40, 0, nil)
	l.padTo(SegmentSize)
	return at
}

// Checkpoint adds the record of an online checkpoint.
func (l *Log) Checkpoint(redo wal.LSN) wal.LSN {
	return l.Add(wal.RmgrXLog, 0x10, 0, Main(le.AppendUint64(nil, uint64(redo)), make([]byte, 80)))
}

// Restart adds the shutdown checkpoint with which a crash recovery ends.
func (l *Log) Restart() wal.LSN { return l.Add(wal.RmgrXLog, 0x00, 0, Main(make([]byte, 88))) }

// Image logs a whole page, as a rewrite of a table does.
func (l *Log) Image(xid wal.XID, table wal.Relation, number uint32, page []byte) wal.LSN {
	return l.Add(wal.RmgrXLog, 0xB0, xid, body([]block{{relation: table, number: number, image: page}}, nil))
}

// tupleHeader is what a record has before a row of two columns.
var tupleHeader = []byte{2, 0, 0, 0, 24, 0}

func item(tid wal.TID) []byte { return le.AppendUint16(nil, tid.Item) }

// Insert logs a new row.
func (l *Log) Insert(xid wal.XID, table wal.Relation, at wal.TID, row []byte) wal.LSN {
	page := block{relation: table, number: at.Block, data: slices.Concat(tupleHeader, row)}
	return l.Add(wal.RmgrHeap, 0x00, xid, body([]block{page}, append(item(at), 0)))
}

// Delete logs the removal of a row.
func (l *Log) Delete(xid wal.XID, table wal.Relation, at wal.TID) wal.LSN {
	main := slices.Concat(Words(xid), item(at), []byte{0, 0})
	return l.Add(wal.RmgrHeap, 0x10, xid, body([]block{{relation: table, number: at.Block}}, main))
}

// Update logs a new version of a row. Within one page, PostgreSQL leaves out the
// bytes with which both versions begin, and so does Update.
func (l *Log) Update(xid wal.XID, table wal.Relation, from, to wal.TID, old, row []byte) wal.LSN {
	const hasPrefix = 1 << 5
	var flags byte
	blocks := []block{{relation: table, number: to.Block, data: slices.Concat(tupleHeader, row)}}
	if from.Block == to.Block {
		shared := 0
		for shared < min(len(old), len(row)) && old[shared] == row[shared] {
			shared++
		}
		flags = hasPrefix
		blocks[0].data = slices.Concat(le.AppendUint16(nil, uint16(shared)), tupleHeader, row[shared:])
	} else {
		blocks = append(blocks, block{relation: table, number: from.Block})
	}
	return l.Add(wal.RmgrHeap, 0x20, xid, body(blocks, slices.Concat(Words(xid), item(from), []byte{0, flags}, Words(0), item(to))))
}

func timestamp(t time.Time) []byte {
	return le.AppendUint64(nil, uint64(t.Sub(time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)).Microseconds()))
}

// Prepare logs a PREPARE TRANSACTION.
func (l *Log) Prepare(xid wal.XID, gid wal.GID, at time.Time) wal.LSN {
	counts := make([]byte, 22)
	if l.Version >= 15 {
		counts = make([]byte, 30)
	}
	return l.Add(wal.RmgrXact, uint8(wal.Prepare), xid, Main(Words(0x57F94534, 0, xid, 0), timestamp(at),
		counts, []byte{byte(len(gid) + 1), 0}, make([]byte, 16), []byte(gid+"\x00")))
}

// Finish logs the commit or the abort of a transaction, prepared or not.
func (l *Log) Finish(kind wal.XactKind, xid wal.XID, at time.Time, e wal.Ending) wal.LSN {
	const hasInfo = 0x80
	const hasSubxacts, hasRelations, hasInvalidations, hasTwoPhase = 1 << 1, 1 << 2, 1 << 3, 1 << 4
	flags := hasSubxacts
	parts := slices.Concat(Words(len(e.Subs)), Words(e.Subs...))
	if e.Unlinks {
		flags |= hasRelations
		parts = append(parts, Words(1, 0, 0, 0)...)
	}
	if e.Invalidates {
		flags |= hasInvalidations
		parts = append(parts, Words(1, 0, 0, 0, 0)...)
	}
	if kind == wal.CommitPrepared || kind == wal.AbortPrepared {
		flags |= hasTwoPhase
		parts = append(parts, Words(xid)...)
		xid = 0
	}
	return l.Add(wal.RmgrXact, hasInfo|uint8(kind), xid, Main(timestamp(at), Words(flags), parts))
}

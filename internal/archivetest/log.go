package archivetest

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file lays records out in pages and segments, as PostgreSQL 17 does.

const (
	// logStart is where initdb starts the log: at the second segment.
	logStart = wal.LSN(SegmentSize)

	pageMagic      = 0xD116
	pageContinues  = 0x0001
	pageLongHeader = 0x0002
	recordHeader   = 24
)

var le = binary.LittleEndian

// Record says where a record was written.
type Record struct {
	LSN wal.LSN // where it starts
	End wal.LSN // where the log goes on after it
	XID wal.XID // the transaction that it belongs to or ends, if any
}

// log is all of a node's WAL along its current history.
type log struct {
	system wal.SystemID
	data   []byte  // from logStart on
	last   wal.LSN // where the last record starts
}

func (l *log) end() wal.LSN { return logStart + wal.LSN(len(l.data)) }

func (l *log) bytes(r wal.Range) []byte { return l.data[r.Start-logStart : r.End-logStart] }

func (l *log) truncate(after Record) {
	l.data = l.data[:after.End-logStart]
	l.last = after.LSN
}

func (l *log) padTo(size wal.Size) {
	l.data = append(l.data, make([]byte, l.end().Ceil(size)-l.end())...)
}

// startPage writes a page header if the log ends at a page's start. Remaining is how
// much is left of a record that began on an earlier page.
func (l *log) startPage(remaining int) {
	at := l.end()
	if at%wal.PageSize != 0 {
		return
	}
	var flags uint16
	var long []byte
	if remaining > 0 {
		flags |= pageContinues
	}
	if at == at.Floor(SegmentSize) {
		flags |= pageLongHeader
		long = slices.Concat(le.AppendUint64(nil, uint64(l.system)), words(uint32(SegmentSize), wal.PageSize))
	}
	l.data = le.AppendUint16(l.data, pageMagic)
	l.data = le.AppendUint16(l.data, flags)
	l.data = le.AppendUint32(l.data, 1) // the timeline, which nothing here reads
	l.data = le.AppendUint64(l.data, uint64(at))
	l.data = append(l.data, words(uint32(remaining), 0)...)
	l.data = append(l.data, long...)
}

func (l *log) add(rmgr wal.Rmgr, info uint8, xid wal.XID, body []byte) Record {
	l.startPage(0)
	start := l.end()
	header := words(uint32(recordHeader+len(body)), uint32(xid))
	header = le.AppendUint64(header, uint64(l.last))
	header = append(header, info, byte(rmgr), 0, 0)
	checksum := crc32.Checksum(slices.Concat(body, header), crc32.MakeTable(crc32.Castagnoli))
	for rest := slices.Concat(header, words(checksum), body); len(rest) > 0; {
		l.startPage(len(rest))
		size := min(len(rest), wal.PageSize-int(l.end()%wal.PageSize))
		l.data = append(l.data, rest[:size]...)
		rest = rest[size:]
	}
	l.padTo(8)
	if rmgr == wal.RmgrXLog && info == xlogSwitch {
		l.padTo(SegmentSize)
	}
	l.last = start
	return Record{LSN: start, End: l.end(), XID: xid}
}

// summarize makes the span of the records from a position on, with the agent's own code.
func (l *log) summarize(from wal.LSN) (wal.Span, error) {
	summary := wal.NewSummary(from, true)
	page := from.Floor(wal.PageSize)
	err := wal.NewDecoder(SegmentSize, page).Feed(l.bytes(wal.Range{Start: page, End: l.end()}), func(r *wal.Record) error {
		if r.LSN < from {
			return nil
		}
		return summary.Add(r)
	})
	return summary.Cut(), err
}

func words(values ...uint32) []byte {
	var out []byte
	for _, v := range values {
		out = le.AppendUint32(out, v)
	}
	return out
}

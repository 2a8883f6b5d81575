package wal

import (
	"hash/crc32"
	"slices"
	"time"
)

const testSegment Size = 1 << 20

// writer lays records out as PostgreSQL 17 does.
type writer struct {
	base    LSN
	data    []byte
	records []Record
}

func (w *writer) pos() LSN { return w.base + LSN(len(w.data)) }

func (w *writer) padTo(size Size) {
	w.data = append(w.data, make([]byte, w.pos().Ceil(size)-w.pos())...)
}

func (w *writer) header(flags uint16, remaining int) {
	h := make([]byte, 24)
	if w.pos()%LSN(testSegment) == 0 {
		h, flags = make([]byte, 40), flags|2
	}
	le.PutUint32(h, 0xD116|uint32(flags)<<16)
	le.PutUint64(h[8:], uint64(w.pos()))
	le.PutUint32(h[16:], uint32(remaining))
	w.data = append(w.data, h...)
}

func (w *writer) add(rmgr Rmgr, info uint8, xid XID, body []byte) Record {
	if w.pos()%PageSize == 0 {
		w.header(0, 0)
	}
	r := Record{LSN: w.pos(), XID: xid, Rmgr: rmgr, Info: info, Version: 17}
	if n := len(w.records); n > 0 {
		r.Prev = w.records[n-1].LSN
	}
	head := append(le.AppendUint64(words(uint32(24+len(body)), uint32(xid)), uint64(r.Prev)), info, byte(rmgr), 0, 0)
	r.raw = slices.Concat(head, words(crc32.Checksum(slices.Concat(body, head), castagnoli)), body)
	for rest := r.raw; len(rest) > 0; {
		if w.pos()%PageSize == 0 {
			w.header(1, len(rest))
		}
		n := min(len(rest), PageSize-int(w.pos()%PageSize))
		w.data, rest = append(w.data, rest[:n]...), rest[n:]
	}
	if w.padTo(8); rmgr == RmgrXLog && info == 0x40 {
		w.padTo(testSegment)
	}
	r.End = w.pos()
	w.records = append(w.records, r)
	return r
}

// fill adds a record of a kind that nothing decodes.
func (w *writer) fill(size int) Record {
	body := make([]byte, size-24)
	for i := range body {
		body[i] = byte(i*7 + 1)
	}
	return w.add(20, 0, 0, body)
}

// crash leaves a record cut off at a page's end, as a server that died does.
func (w *writer) crash() {
	r := w.fill(3 * PageSize)
	w.data, w.records = w.data[:r.LSN.Ceil(PageSize)-w.base], w.records[:len(w.records)-1]
	w.header(8, 0)
	w.add(RmgrXLog, 0xD0, 0, mainData(make([]byte, 16)))
}

func words(values ...uint32) (out []byte) {
	for _, v := range values {
		out = le.AppendUint32(out, v)
	}
	return out
}

func mainData(parts ...[]byte) []byte {
	data := slices.Concat(parts...)
	return slices.Concat([]byte{254}, words(uint32(len(data))), data)
}

func second(n int) time.Time { return time.Date(2000, 1, 1, 0, 0, n, 0, time.UTC) }
func stamp(n int) []byte     { return le.AppendUint64(nil, uint64(n)*1e6) }

func (w *writer) prepare(xid XID, gid string, at int) Record {
	return w.add(RmgrXact, 0x10, xid, mainData(words(0x57F94534, 0, uint32(xid), 5), stamp(at),
		make([]byte, 30), []byte{byte(len(gid) + 1), 0}, make([]byte, 16), []byte(gid+"\x00")))
}

// commitPrepared has every optional part that comes before the number.
func (w *writer) commitPrepared(xid XID, at int) Record {
	return w.add(RmgrXact, 0xB0, 0, mainData(stamp(at), words(0x11F, 5, 1663), words(2, 8, 9), words(1, 1, 2, 3),
		words(1, 4, 5, 6), words(1, 1, 2, 3, 4), words(uint32(xid))))
}

var transactions = Relation{1663, 5, 16500}

// decisionTuple is a row of pg_dist_transaction from its count of columns on.
func decisionTuple(gid string) []byte {
	return slices.Concat([]byte{2, 0, 0, 0, 24, 0}, words(3), []byte{byte(len(gid)+1)<<1 | 1}, []byte(gid))
}

// insert adds a row as block data, or as item 2 of a page image.
func (w *writer) insert(xid XID, imageHeader, payload []byte) Record {
	block := le.AppendUint16([]byte{0, 0x20}, uint16(len(payload)))
	if imageHeader != nil {
		block = append(le.AppendUint16([]byte{0, 0x10, 0, 0}, uint16(len(payload))), imageHeader...)
	}
	return w.add(RmgrHeap, 0, xid, slices.Concat(block, words(1663, 5, 16500, 0), []byte{255, 3}, payload, []byte{2, 0, 0}))
}

func decode(start LSN, data []byte, next func() int) (records []Record, err error) {
	d := NewDecoder(testSegment, start)
	for len(data) > 0 && err == nil {
		n := min(len(data), next())
		err = d.Feed(data[:n], func(r *Record) error {
			records = append(records, *r)
			records[len(records)-1].raw = slices.Clone(r.raw)
			return nil
		})
		data = data[n:]
	}
	return records, err
}

func whole() int { return 1 << 30 }

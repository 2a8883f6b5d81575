package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

const (
	shortPageHeader = 24
	longPageHeader  = 40
	recordHeader    = 24
	crcOffset       = 20
	alignment       = 8
	maxRecord       = 1 << 30

	// pageContinues marks a page that starts with the rest of a record.
	pageContinues = 0x0001
	// pageOverwrite marks a page that would have, had a crash not cut that record short.
	pageOverwrite = 0x0008

	// keepBuffer is the largest record buffer that a Decoder holds on to.
	keepBuffer = 1 << 20
)

// Version is a major version of PostgreSQL.
type Version int

// The versions whose log this package reads.
const (
	OldestVersion Version = 14
	NewestVersion Version = 18
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	versionByMagic = map[uint16]Version{0xD10D: 14, 0xD110: 15, 0xD113: 16, 0xD116: 17, 0xD118: 18}

	// ErrInvalid means that bytes are not a valid log.
	ErrInvalid = errors.New("invalid WAL")
)

// Decoder turns a stream of log bytes into records, checking page addresses,
// back links and checksums.
type Decoder struct {
	segment Size
	// pos is the position of the next byte to arrive.
	pos     LSN
	version Version

	// skipTo is where decoding goes on, after padding or the rest of a record that began
	// before the stream.
	skipTo LSN
	// header is as much of the current page header as has arrived.
	header []byte
	// data is as much of the current record as has arrived.
	data []byte
	// start is where the current record starts.
	start LSN
	// prev is where the record before it started, or zero before the first.
	prev LSN
	// synced is set once the boundaries of the records are known.
	synced bool
	record Record
}

// NewDecoder returns a Decoder for a stream that starts anywhere. It begins
// with the first record that starts on a whole page.
func NewDecoder(segment Size, start LSN) *Decoder {
	return &Decoder{segment: segment, pos: start, skipTo: start.Ceil(PageSize)}
}

// SkipSegment makes a new Decoder pass over the rest of its first segment.
func (d *Decoder) SkipSegment() { d.skipTo = d.pos.Ceil(d.segment) }

// Feed takes the next bytes and calls visit for each record that they
// complete. The record is valid only during the call. After an error the
// Decoder is spent.
func (d *Decoder) Feed(p []byte, visit func(*Record) error) error {
	for len(p) > 0 {
		var n int
		var err error
		switch {
		case d.pos < d.skipTo:
			n = int(min(LSN(len(p)), d.skipTo-d.pos))
		case int(d.pos%PageSize) < pageHeaderSize(d.pos, d.segment):
			n, err = d.takePageHeader(p)
		default:
			n, err = d.takeRecord(p[:min(len(p), PageSize-int(d.pos%PageSize))], visit)
		}
		if err != nil {
			return err
		}
		d.pos += LSN(n)
		p = p[n:]
	}
	return nil
}

// Writer returns a writer that feeds the Decoder.
func (d *Decoder) Writer(visit func(*Record) error) io.Writer { return feeder{d, visit} }

// feeder adapts a Decoder to io.Writer.
type feeder struct {
	decoder *Decoder
	visit   func(*Record) error
}

func (f feeder) Write(p []byte) (int, error) { return len(p), f.decoder.Feed(p, f.visit) }

// SegmentHeader is what a segment says of itself.
type SegmentHeader struct {
	Version     Version
	System      SystemID
	Start       LSN
	SegmentSize Size
}

// ParseSegmentHeader reads the start of a segment.
func ParseSegmentHeader(data []byte) (SegmentHeader, error) {
	if len(data) >= longPageHeader {
		h := SegmentHeader{versionByMagic[le.Uint16(data)], SystemID(le.Uint64(data[24:])), LSN(le.Uint64(data[8:])), Size(le.Uint32(data[32:]))}
		if h.Version != 0 && h.SegmentSize.ValidSegment() && le.Uint32(data[36:]) == PageSize {
			return h, nil
		}
	}
	return SegmentHeader{}, fmt.Errorf("it is not a WAL segment of PostgreSQL %d to %d", OldestVersion, NewestVersion)
}

// IsPageAt reports whether bytes are the page of a position, and not zeros or what
// a recycled file held before.
func IsPageAt(page []byte, at LSN) bool {
	return len(page) >= shortPageHeader && versionByMagic[le.Uint16(page)] != 0 && LSN(le.Uint64(page[8:])) == at
}

func pageHeaderSize(at LSN, segment Size) int {
	if at%LSN(segment) < PageSize {
		return longPageHeader
	}
	return shortPageHeader
}

func (d *Decoder) invalid(at LSN, format string, args ...any) error {
	return fmt.Errorf("%w at %s: %s", ErrInvalid, at, fmt.Sprintf(format, args...))
}

// takePageHeader consumes bytes of a page header. Once it is whole, it checks that the page
// belongs here and continues the one before.
func (d *Decoder) takePageHeader(p []byte) (int, error) {
	size := pageHeaderSize(d.pos, d.segment)
	n := min(len(p), size-len(d.header))
	d.header = append(d.header, p[:n]...)
	if len(d.header) < size {
		return n, nil
	}
	h := d.header
	page := d.pos.Floor(PageSize)
	d.header = d.header[:0]
	magic := le.Uint16(h)
	flags := le.Uint16(h[2:])
	remaining := LSN(le.Uint32(h[16:]))

	// The stream began in the padding after a switch.
	if magic == 0 && !d.synced {
		d.skipTo = page + PageSize
		return n, nil
	}
	d.version = versionByMagic[magic]
	if d.version == 0 {
		return 0, d.invalid(page, "page magic %04X is not of PostgreSQL %d to %d", magic, OldestVersion, NewestVersion)
	}
	if address := LSN(le.Uint64(h[8:])); address != page {
		return 0, d.invalid(page, "the page belongs at %s", address)
	}

	continues := flags&pageContinues != 0
	switch {
	case !d.synced && continues:
		end := (page + LSN(size) + remaining).Ceil(alignment)
		d.skipTo = min(end, page+PageSize)
		d.synced = end <= page+PageSize
	case !d.synced:
		d.synced = true
	case flags&pageOverwrite != 0:
		d.data = d.data[:0]
	case continues != (len(d.data) > 0):
		return 0, d.invalid(page, "the page does not continue the one before")
	case continues && remaining != LSN(int(le.Uint32(d.data))-len(d.data)):
		return 0, d.invalid(page, "the page continues a record of another length")
	}
	return n, nil
}

// takeRecord consumes record bytes from p, which does not cross a page.
func (d *Decoder) takeRecord(p []byte, visit func(*Record) error) (int, error) {
	if len(d.data) == 0 {
		d.start = d.pos
		// A record that is all in p is decoded in place, without a copy.
		if len(p) >= recordHeader {
			if size := int(le.Uint32(p)); size >= recordHeader && size <= len(p) {
				return size, d.emit(p[:size], d.pos+LSN(size), visit)
			}
		}
	}
	// The record's length comes first. Records are aligned, so it never crosses a page.
	if len(d.data) < 4 {
		n := min(len(p), 4-len(d.data))
		d.data = append(d.data, p[:n]...)
		// The stream began with the end of a switch record, after which there is only padding.
		if len(d.data) == 4 && le.Uint32(d.data) == 0 && d.prev == 0 {
			d.data = d.data[:0]
			d.synced = false
			d.skipTo = d.start.Ceil(PageSize)
		}
		if len(d.data) == 4 && (le.Uint32(d.data) < recordHeader || le.Uint32(d.data) > maxRecord) {
			return 0, d.invalid(d.start, "a record of %d bytes", le.Uint32(d.data))
		}
		return n, nil
	}
	size := int(le.Uint32(d.data))
	n := min(len(p), size-len(d.data))
	d.data = append(d.data, p[:n]...)
	if len(d.data) < size {
		return n, nil
	}
	raw := d.data
	d.data = d.data[:0]
	if cap(d.data) > keepBuffer {
		d.data = nil
	}
	return n, d.emit(raw, d.pos+LSN(n), visit)
}

// emit checks a whole record's checksum and its link to the one before, and visits it.
func (d *Decoder) emit(raw []byte, end LSN, visit func(*Record) error) error {
	if le.Uint32(raw[crcOffset:]) != checksum(raw) {
		return d.invalid(d.start, "wrong record checksum")
	}
	r := &d.record
	*r = Record{
		LSN: d.start, End: end.Ceil(alignment), Prev: LSN(le.Uint64(raw[8:])), XID: XID(le.Uint32(raw[4:])),
		Info: raw[16] & 0xF0, Rmgr: Rmgr(raw[17]), Version: d.version, raw: raw,
	}
	if d.prev != 0 && r.Prev != d.prev {
		return d.invalid(d.start, "the record follows %s, not %s", r.Prev, d.prev)
	}
	if r.Switches() {
		r.End = r.End.Ceil(d.segment)
	}
	d.prev = r.LSN
	d.skipTo = r.End
	return visit(r)
}

// checksum computes a record's CRC as PostgreSQL does: over the body first, and then the
// header.
func checksum(raw []byte) uint32 {
	return crc32.Update(crc32.Checksum(raw[recordHeader:], castagnoli), castagnoli, raw[:crcOffset])
}

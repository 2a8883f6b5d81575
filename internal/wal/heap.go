package wal

import (
	"errors"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

const (
	heapKindMask  = 0x70
	heapInsert    = 0x00
	heapDelete    = 0x10
	heapUpdate    = 0x20
	heapHotUpdate = 0x40
	heapInplace   = 0x70

	dataPageHeader = 24
	tupleHeader    = 23
	attributeMask  = 0x07FF
)

// Row is a table row as a record carries it.
type Row struct {
	Relation Relation
	// Columns is zero if the record does not say.
	Columns int
	// Data has the column values, laid out as on disk.
	Data []byte
}

// Changes returns the table in which the record inserts, updates or deletes a row.
func (r *Record) Changes() (Relation, bool) {
	if r.Rmgr != RmgrHeap {
		return Relation{}, false
	}
	switch r.Info & heapKindMask {
	case heapInsert, heapDelete, heapUpdate, heapHotUpdate:
		return r.Touches()
	}
	return Relation{}, false
}

// row returns the row that an insert or an in-place update writes. The first
// change to a page after a checkpoint carries an image of the page instead.
func (r *Record) row() (Row, error) {
	main, b, err := r.body()
	if err != nil || len(main) < 2 {
		return Row{}, r.malformed()
	}
	row := Row{Relation: b.relation}
	c := cursor{rest: b.data}
	switch {
	case len(b.data) > 0 && r.Info&heapKindMask == heapInplace:
	case len(b.data) > 0:
		row.Columns = int(c.u16() & attributeMask)
		c.take(2)
		c.take(int(c.u8()) - tupleHeader)
	default:
		page, err := b.page(r.Version)
		if err != nil {
			return Row{}, r.malformed()
		}
		c = tupleOnPage(page, int(le.Uint16(main)))
		c.take(18)
		row.Columns = int(c.u16() & attributeMask)
		c.take(2)
		c.take(int(c.u8()) - tupleHeader)
	}
	row.Data = c.rest
	return row, r.check(&c)
}

// tupleOnPage returns a cursor on the tuple that an item points to. The cursor is short if
// there is none.
func tupleOnPage(page []byte, item int) cursor {
	items := cursor{rest: page}
	items.take(dataPageHeader + 4*(item-1))
	pointer := items.u32()
	offset := int(pointer & 0x7FFF)
	length := int(pointer >> 17)
	if items.short || offset+length > len(page) {
		return cursor{short: true}
	}
	return cursor{rest: page[offset : offset+length]}
}

// codec is how a page image is compressed.
type codec int

const (
	imagePlain codec = iota
	imagePGLZ
	imageLZ4
	imageZstd
)

// imageCodec reads an image's flags, whose meanings changed in PostgreSQL 15.
func imageCodec(v Version, flags uint8) codec {
	switch {
	case v < 15 && flags&0x02 != 0, v >= 15 && flags&0x04 != 0:
		return imagePGLZ
	case v >= 15 && flags&0x08 != 0:
		return imageLZ4
	case v >= 15 && flags&0x10 != 0:
		return imageZstd
	}
	return imagePlain
}

var (
	errImage = errors.New("malformed page image")

	zstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) {
		return zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(1<<20))
	})
)

// page rebuilds the page from its image, which omits the free space.
func (b block) page(v Version) ([]byte, error) {
	if b.holeLength < 0 || b.holeOffset+b.holeLength > PageSize {
		return nil, errImage
	}
	page := make([]byte, PageSize)
	size := PageSize - b.holeLength
	var n int
	var err error
	switch imageCodec(v, b.imageFlags) {
	case imagePlain:
		n = copy(page, b.image)
	case imagePGLZ:
		n, err = inflatePGLZ(b.image, page[:size])
	case imageLZ4:
		n, err = lz4.UncompressBlock(b.image, page)
	case imageZstd:
		var d *zstd.Decoder
		d, err = zstdDecoder()
		if err == nil {
			var plain []byte
			plain, err = d.DecodeAll(b.image, page[:0])
			n = copy(page, plain)
		}
	}
	if err != nil || n != size {
		return nil, errImage
	}
	copy(page[b.holeOffset+b.holeLength:], page[b.holeOffset:size])
	clear(page[b.holeOffset : b.holeOffset+b.holeLength])
	return page, nil
}

// inflatePGLZ undoes PostgreSQL's own compression: each bit of a control byte
// announces a literal byte or a back reference.
func inflatePGLZ(src, dst []byte) (int, error) {
	c := cursor{rest: src}
	n := 0
	for len(c.rest) > 0 && n < len(dst) {
		control := c.u8()
		for bit := 0; bit < 8 && len(c.rest) > 0 && n < len(dst); bit++ {
			first := c.u8()
			if control>>bit&1 == 0 {
				dst[n] = first
				n++
				continue
			}
			length := int(first&0x0F) + 3
			distance := int(first&0xF0)<<4 | int(c.u8())
			if length == 18 {
				length += int(c.u8())
			}
			if c.short || distance == 0 || distance > n {
				return 0, errImage
			}
			for end := min(n+length, len(dst)); n < end; n++ {
				dst[n] = dst[n-distance]
			}
		}
	}
	return n, nil
}

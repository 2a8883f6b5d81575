// Package pgdump reads the table of contents of an archive in pg_dump's custom format. That
// has each definition by itself, in an order that can be restored, so no script has to be parsed.
package pgdump

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Section is when an entry is restored.
type Section int

// The sections. An entry of NoSection goes with the one that it depends on.
const (
	NoSection Section = iota + 1
	PreData
	Data
	PostData
)

// ID is an entry's number within its archive.
type ID int

// Entry is the definition of an object, or of something about one, such as its privileges.
type Entry struct {
	ID ID
	// Catalog and OID are the object's. They are zero for most entries that are about an object.
	Catalog, OID wal.OID
	// Kind is such as TABLE or ACL, and Tag is the object's name within its Schema.
	Kind, Tag, Schema string
	Section           Section

	// Create and Drop are statements. Create leaves out the Tablespace, the AccessMethod and the Owner.
	Create, Drop                    string
	Tablespace, AccessMethod, Owner string
	Needs                           []ID
}

const (
	// The minor versions of the format that PostgreSQL 14 to 18 write.
	oldestVersion       = 14
	namesItsCompression = 15
	hasRelationKinds    = 16

	customFormat = 1
	// maxText is the longest definition that is read.
	maxText = 256 << 20
)

// reader keeps its first error, and returns zeros from then on.
type reader struct {
	in         *bufio.Reader
	err        error
	version    byte
	intSize    int
	offsetSize int
}

// Read returns an archive's entries.
func Read(in io.Reader) ([]Entry, error) {
	r := &reader{in: bufio.NewReader(in)}
	r.header()
	var entries []Entry
	for count := r.int(); count > 0 && r.err == nil; count-- {
		entries = append(entries, r.entry())
	}
	if r.err != nil {
		return nil, fmt.Errorf("read pg_dump's archive: %w", r.err)
	}
	return entries, nil
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) header() {
	h := r.bytes(len("PGDMP") + 6)
	switch {
	case r.err != nil:
		return
	case string(h[:5]) != "PGDMP" || h[10] != customFormat || h[8] != 4:
		r.fail(errors.New("it is not in the custom format"))
	case h[5] != 1 || h[6] < oldestVersion || h[6] > hasRelationKinds:
		r.fail(fmt.Errorf("its version is %d.%d, which this tidemark does not know", h[5], h[6]))
	}
	r.version = h[6]
	r.intSize = int(h[8])
	r.offsetSize = int(h[9])
	if r.version >= namesItsCompression {
		r.bytes(1)
	} else {
		r.int()
	}
	// The time has seven fields. The database's name and two versions follow it.
	for range 7 {
		r.int()
	}
	for range 3 {
		r.text()
	}
}

func (r *reader) entry() Entry {
	var e Entry
	e.ID = ID(r.int())
	r.int() // Skip whether it has data.
	e.Catalog = r.oid()
	e.OID = r.oid()
	e.Tag, _ = r.text()
	e.Kind, _ = r.text()
	e.Section = Section(r.int())
	e.Create, _ = r.text()
	e.Drop, _ = r.text()
	r.text() // Skip the COPY statement.
	e.Schema, _ = r.text()
	e.Tablespace, _ = r.text()
	e.AccessMethod, _ = r.text()
	if r.version >= hasRelationKinds {
		r.int()
	}
	e.Owner, _ = r.text()
	r.text() // Skip whether it has OIDs.
	for text, ok := r.text(); ok; text, ok = r.text() {
		id, err := strconv.Atoi(text)
		r.fail(err)
		e.Needs = append(e.Needs, ID(id))
	}
	r.bytes(1 + r.offsetSize) // Skip where its data is.
	return e
}

// bytes allocates only for what there is, whatever length the archive claims.
func (r *reader) bytes(n int) []byte {
	if r.err != nil {
		return nil
	}
	data, err := io.ReadAll(io.LimitReader(r.in, int64(n)))
	r.fail(err)
	if len(data) < n {
		r.fail(io.ErrUnexpectedEOF)
	}
	return data
}

// int reads a sign, and then the magnitude with its lowest byte first.
func (r *reader) int() int {
	data := r.bytes(1 + r.intSize)
	if r.err != nil {
		return 0
	}
	n := 0
	for i, b := range data[1:] {
		n |= int(b) << (8 * i)
	}
	if data[0] != 0 {
		return -n
	}
	return n
}

// text reads a length and that many bytes. A negative length stands for no text.
func (r *reader) text() (text string, ok bool) {
	n := r.int()
	if n > maxText {
		r.fail(fmt.Errorf("it has a definition of %d bytes, and the limit is %d", n, maxText))
	}
	if n < 0 {
		return "", false
	}
	return string(r.bytes(n)), r.err == nil
}

func (r *reader) oid() wal.OID {
	text, _ := r.text()
	oid, err := strconv.ParseUint(text, 10, 32)
	r.fail(err)
	return wal.OID(oid)
}

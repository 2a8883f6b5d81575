package undo

import (
	"bufio"
	"errors"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// aboutPage is the body of a record about a table's first page.
func aboutPage(table wal.Relation, data, main []byte) []byte {
	var flags byte
	if len(data) > 0 {
		flags = 0x20
	}
	return slices.Concat([]byte{0, flags, byte(len(data)), 0}, waltest.Words(table.Tablespace, table.Database, table.File, 0), []byte{255, byte(len(main))}, data, main)
}

func TestWritesCountRowsAndLinkTheirVersions(t *testing.T) {
	const xid, heapDelete, heapLock, multiInsert, isSuper = 700, 0x10, 0x60, 0x50, 1 << 3
	orders := wal.Relation{Tablespace: wal.DefaultTablespace, Database: 5, File: 20000}
	other := wal.Relation{Tablespace: wal.DefaultTablespace, Database: 5, File: 4_000_000_000}
	row := []byte("row")
	for _, c := range []struct {
		what  string
		write func(*waltest.Log)
		want  map[wal.OID]tally
		links string
	}{
		{"insert", func(l *waltest.Log) {
			l.Insert(xid, orders, wal.TID{Item: 1}, row)
		}, map[wal.OID]tally{orders.File: {inserted: 1}}, ""},
		{"copy", func(l *waltest.Log) {
			tuple := []byte{2, 0, 1, 0, 0, 0, 24, 0, 7, 0}
			l.Add(wal.RmgrHeap2, multiInsert, xid, aboutPage(orders, slices.Concat(tuple, tuple), []byte{0, 0, 2, 0, 1, 0, 2, 0}))
		}, map[wal.OID]tally{orders.File: {inserted: 2}}, ""},
		{"delete", func(l *waltest.Log) {
			l.Delete(xid, other, wal.TID{Block: 1<<32 - 2, Item: 291})
		}, map[wal.OID]tally{other.File: {deleted: 1}}, "4000000000\t(4294967294,291)\t\\N\n"},
		{"updates in a page and out of it", func(l *waltest.Log) {
			l.Update(xid, orders, wal.TID{Item: 1}, wal.TID{Item: 2}, row, row)
			l.Update(xid, orders, wal.TID{Item: 2}, wal.TID{Block: 9, Item: 3}, row, row)
			l.Insert(xid, other, wal.TID{Item: 1}, row)
		}, map[wal.OID]tally{orders.File: {updated: 2}, other.File: {inserted: 1}}, "20000\t(0,1)\t(0,2)\n20000\t(0,2)\t(9,3)\n"},
		{"insert that met a conflict", func(l *waltest.Log) {
			l.Insert(xid, orders, wal.TID{Item: 1}, row)
			l.Add(wal.RmgrHeap, heapDelete, xid, aboutPage(orders, nil, append(waltest.Words(xid), 1, 0, 0, isSuper)))
		}, map[wal.OID]tally{orders.File: {}}, ""},
		{"no rows of a database", func(l *waltest.Log) {
			l.Add(wal.RmgrHeap, heapLock, xid, aboutPage(orders, nil, append(waltest.Words(xid), 1, 0, 0, 0)))
			l.Image(xid, orders, 0, make([]byte, wal.PageSize))
			l.Delete(xid, wal.Relation{Tablespace: wal.SharedTablespace, File: wal.DatabaseCatalog}, wal.TID{Item: 1})
			l.Fill(10, 1)
		}, nil, ""},
	} {
		log := &waltest.Log{Version: 17}
		c.write(log)
		w := writes{files: map[wal.OID]*tally{}}
		var text strings.Builder
		// Lines do not fit in so small a buffer.
		links := bufio.NewWriterSize(&text, 16)
		err := log.Replay(waltest.Start, func(r *wal.Record) error { return w.add(r, links) })
		if err := errors.Join(err, links.Flush()); err != nil {
			t.Fatalf("%s: %v", c.what, err)
		}
		if !maps.EqualFunc(w.files, c.want, func(got *tally, want tally) bool { return *got == want }) {
			t.Errorf("%s: got %d files, and %+v in the first", c.what, len(w.files), w.files[orders.File])
		}
		if text.String() != c.links || (w.database == orders.Database) != (c.want != nil) {
			t.Errorf("%s: got the links %q in database %d", c.what, text.String(), w.database)
		}
	}
}

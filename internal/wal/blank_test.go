package wal

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// aboutFiles is the body of a record with some data for a page of each file. Zero stands for the file
// of the page before.
func aboutFiles(size int, files ...uint32) []byte {
	const hasData, sameRelation = 0x20, 0x80
	var headers []byte
	for id, file := range files {
		flags := byte(hasData)
		relation := words(1663, 5, file)
		if file == 0 {
			flags |= sameRelation
			relation = nil
		}
		headers = slices.Concat(headers, le.AppendUint16([]byte{byte(id), flags}, uint16(size)), relation, words(7))
	}
	return append(headers, bytes.Repeat([]byte{1}, size*len(files))...)
}

func TestConcernsOnly(t *testing.T) {
	const btree, leftOut, alsoLeftOut, kept = 11, 20000, 20001, 20002
	isLeftOut := func(r Relation) bool { return r == Relation{1663, 5, leftOut} || r == Relation{1663, 5, alsoLeftOut} }
	w := &writer{base: LSN(testSegment)}
	for _, c := range []struct {
		what   string
		record Record
		want   bool
	}{
		{"a row", w.add(RmgrHeap, 0, 9, aboutFiles(30, leftOut)), true},
		{"a kept row", w.add(RmgrHeap, 0, 9, aboutFiles(30, kept)), false},
		{"pages of one index", w.add(btree, 0, 9, aboutFiles(30, leftOut, 0, 0)), true},
		{"pages of two files", w.add(btree, 0, 9, aboutFiles(30, leftOut, alsoLeftOut)), true},
		{"a kept page first", w.add(btree, 0, 9, aboutFiles(30, kept, leftOut)), false},
		{"a kept page last", w.add(btree, 0, 9, aboutFiles(30, leftOut, 0, kept)), false},
		{"a new file", w.add(RmgrStorage, storageCreate, 9, mainData(words(1663, 5, leftOut, 0))), true},
		{"a new kept file", w.add(RmgrStorage, storageCreate, 9, mainData(words(1663, 5, kept, 0))), false},
		{"a cut", w.add(RmgrStorage, storageTruncate, 9, mainData(words(3, 1663, 5, leftOut, 7))), true},
		{"a cut of a kept file", w.add(RmgrStorage, storageTruncate, 9, mainData(words(3, 1663, 5, kept, 7))), false},
		{"a commit", w.commitPrepared(9, 1), false},
		{"a switch", w.add(RmgrXLog, 0x40, 0, nil), false},
	} {
		if got := c.record.ConcernsOnly(isLeftOut); got != c.want {
			t.Errorf("%s: got %t", c.what, got)
		}
	}
}

// checkBlanking blanks the records of one transaction, and decodes the log again.
func checkBlanking(t rapid.TB, w *writer, xid XID) {
	t.Helper()
	var edits []Edit
	for _, r := range w.records {
		if r.XID == xid {
			edits = r.Blank(edits, testSegment)
		}
	}
	data := slices.Clone(w.data)
	for _, e := range edits {
		data[e.LSN-w.base] = e.Byte
	}
	got, err := decode(w.base, data, whole)
	if err != nil || len(got) != len(w.records) {
		t.Fatalf("decoded %d of %d records: %v", len(got), len(w.records), err)
	}
	for i, was := range w.records {
		r := got[i]
		if r.LSN != was.LSN || r.End != was.End || r.Prev != was.Prev || r.XID != was.XID {
			t.Fatalf("the record at %s has lost its place or its transaction", was.LSN)
		}
		if was.XID != xid {
			if !bytes.Equal(r.raw, was.raw) {
				t.Fatalf("the record at %s has changed", was.LSN)
			}
			continue
		}
		// PostgreSQL refuses a record whose parts do not add up to its length.
		header := append([]byte{254}, words(uint32(len(r.raw)-24-5))...)
		if r.Rmgr != RmgrXLog || r.Info != 0x20 || !bytes.HasPrefix(r.raw[24:], header) {
			t.Fatalf("the record at %s begins with %x, which is no XLOG_NOOP", was.LSN, r.raw[:29])
		}
	}
}

func TestBlankingARecordThatLiesAcrossAPageOrASegment(t *testing.T) {
	for _, boundary := range []LSN{LSN(testSegment) + 2*PageSize, 2 * LSN(testSegment)} {
		for before := 0; before <= 48; before += 8 {
			w := &writer{base: boundary - PageSize}
			w.fill(PageSize - 24 - before)
			w.add(RmgrHeap, 0x80, 9, aboutFiles(100, 20000))
			w.fill(50)
			checkBlanking(t, w, 9)
		}
	}
}

func TestBlankingAnyRecordsKeepsTheLogValid(t *testing.T) {
	size := rapid.OneOf(rapid.IntRange(1, 60), rapid.IntRange(1, 3*PageSize))
	rapid.Check(t, func(t *rapid.T) {
		w := &writer{base: 2*LSN(testSegment) - 2*PageSize}
		for _, n := range rapid.SliceOfN(size, 1, 40).Draw(t, "sizes") {
			w.add(RmgrHeap, 0, XID(rapid.IntRange(8, 9).Draw(t, "xid")), aboutFiles(n, 20000))
		}
		checkBlanking(t, w, 9)
	})
}

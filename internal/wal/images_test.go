package wal

import (
	"bytes"
	"slices"
	"testing"
)

// image logs whole pages of a file, each filled with its block's number.
func (w *writer) image(xid XID, file OID, blocks ...uint32) Record {
	var headers, pages []byte
	for id, block := range blocks {
		headers = slices.Concat(headers, le.AppendUint16([]byte{byte(id), 0x10, 0, 0}, PageSize), []byte{0, 0, 0}, words(1663, 5, uint32(file), block))
		pages = append(pages, bytes.Repeat([]byte{byte(block)}, PageSize)...)
	}
	return w.add(RmgrXLog, xlogImage, xid, slices.Concat(headers, pages))
}

func TestOnlyAWritersLastImagesMayBeUnwritten(t *testing.T) {
	w := &writer{base: PageSize}
	w.image(7, 100, 1)
	movedOn := w.image(7, 101, 1, 2)
	w.image(8, 102, 1)
	w.add(RmgrXact, 0, 8, mainData(stamp(1))) // its commit
	w.image(0, transactions.File, 1)
	w.insert(9, nil, decisionTuple("a row"))
	w.image(0, 103, 1)
	w.add(RmgrStorage, storageTruncate, 0, mainData(words(0, 1663, 5, 103, 1)))
	concurrent := w.image(0, 104, 9)

	s := NewSummary(w.base, false)
	for _, r := range w.records {
		if err := s.Add(&r); err != nil {
			t.Fatal(err)
		}
	}
	got := s.Cut().Unwritten
	if len(got) != 2 || got[0].Start != movedOn.LSN || !slices.Equal(got[0].Blocks, []uint32{1, 2}) || got[1].Start != concurrent.LSN || got[1].File != 104 {
		t.Errorf("got %+v", got)
	}
	if next := s.Cut(); len(next.Unwritten) > 0 {
		t.Errorf("the next span has %+v", next.Unwritten)
	}
}

func TestPagesHaveTheirRecordsPosition(t *testing.T) {
	r := (&writer{base: 1<<32 + PageSize}).image(7, 100, 3, 0)
	pages, err := r.Pages()
	if err != nil || len(pages) != 2 {
		t.Fatalf("got %d pages, %v", len(pages), err)
	}
	if want := slices.Concat(words(1, uint32(r.End)), bytes.Repeat([]byte{3}, PageSize-8)); !bytes.Equal(pages[0], want) {
		t.Errorf("the page begins %x", pages[0][:16])
	}
	if !bytes.Equal(pages[1], make([]byte, PageSize)) {
		t.Error("a new page is no longer all zeros")
	}
}

func TestFinishedAcrossWraparound(t *testing.T) {
	c := Checkpoint{OldestActive: 10}
	for xid, want := range map[XID]bool{0: false, 9: true, 10: false, 11: false, 1<<32 - 5: true} {
		if c.Finished(xid) != want {
			t.Errorf("transaction %d: want %t", xid, want)
		}
	}
}

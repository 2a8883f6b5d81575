package wal

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

func busyLog() *writer {
	w := &writer{base: PageSize}
	w.prepare(10, "finished", 5)
	w.prepare(11, "open", 3)
	w.commitPrepared(10, 6)
	w.commitPrepared(9, 7)
	w.insert(12, nil, decisionTuple("citus_0_1_2_3"))
	w.insert(13, nil, decisionTuple("citus_0_1_3_3"))
	w.insert(13, nil, decisionTuple("citus_is_nice"))
	w.add(RmgrXact, 0x20, 12, mainData(stamp(8)))
	w.add(RmgrXLog, 0x70, 0, mainData(stamp(9), []byte("point"), make([]byte, 59)))
	w.add(RmgrXLog, 0x60, 0, mainData(words(1, 2, 3, 4, 5, 0)))
	w.add(RmgrDatabase, 0x20, 14, mainData(words(16384, 0)))
	w.add(RmgrTablespace, 0, 15, mainData(words(16400), []byte("/x\x00")))
	return w
}

func TestSummary(t *testing.T) {
	w := busyLog()
	s := NewSummary(w.base, true)
	for _, r := range w.records {
		if err := s.Add(&r); err != nil {
			t.Fatal(err)
		}
	}
	want := Span{
		Range: Range{w.base, w.pos()}, Earliest: second(3), Latest: second(8), LatestCommit: second(7), TwoPhase: true,
		Opened: []Prepared{{11, "open", w.records[1].LSN, second(3)}}, Closed: []XID{9},
		CommitDecisions: []CommitDecision{{13, "citus_0_1_3_3", transactions}},
		Points:          []RestorePoint{{"point", w.records[8].LSN, second(9)}}, Limits: Limits{1, 2, 3, 4, 5},
		Drops: true, Removals: []Removal{{w.records[10].LSN, 14}}, Dropped: []OID{16384}, Deleted: []Event{{w.records[10].LSN, 16384}},
		Tablespaces: []Event{{w.records[11].LSN, 16400}}, Catalog: true, Unlinks: true, Census: &Census{First: 8, Last: 10},
	}
	if got := s.Cut(); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %#v\nwant %#v", got, want)
	}
	if got := s.Cut(); !reflect.DeepEqual(got, Span{Range: Range{w.pos(), w.pos()}, Census: &Census{}}) {
		t.Errorf("the next span starts as %+v", got)
	}
}

// images returns one commit decision as a page image in each compression.
func images(t testing.TB) []Record {
	tuple := append(make([]byte, 18), decisionTuple("citus_0_1_2_3")...)
	plain := slices.Concat(make([]byte, 28), words(uint32(PageSize-400)|1<<15|uint32(len(tuple))<<17), tuple, make([]byte, 400-len(tuple)))
	var literals []byte
	for group := range slices.Chunk(plain, 8) {
		literals = append(append(literals, 0), group...)
	}
	block := make([]byte, lz4.CompressBlockBound(len(plain)))
	n, err := lz4.CompressBlock(plain, block, nil)
	encoder, errZstd := zstd.NewWriter(nil)
	if err = errors.Join(err, errZstd); err != nil {
		t.Fatal(err)
	}
	w := &writer{base: PageSize}
	w.insert(7, []byte{32, 0, 0x01}, plain)
	for i, image := range [][]byte{literals, block[:n], encoder.EncodeAll(plain, nil)} {
		w.insert(7, le.AppendUint16([]byte{32, 0, 0x01 | 0x04<<i}, uint16(PageSize-len(plain))), image)
	}
	return w.records
}

func TestCommitDecisionInAPageImage(t *testing.T) {
	for i, r := range images(t) {
		if got, ok, err := r.CommitDecision(); !ok || got != (CommitDecision{7, "citus_0_1_2_3", transactions}) {
			t.Errorf("compression %d: got %+v, %v", i, got, err)
		}
	}
}

var pglzSamples = map[string]string{
	"\x04ab\x02\x02":           "abababa",
	"\x02x\x0f\x01\x0a":        strings.Repeat("x", 29),
	"\x00abcdefgh\x01\x00\x08": "abcdefghabc",
	"\x02a\x00\x02":            "", // reaches before the start
	"\x02a\x00\x00":            "",
	"\x02a\x0f\x01":            "", // lacks its length
}

func TestPGLZ(t *testing.T) {
	for src, want := range pglzSamples {
		dst := make([]byte, 100)
		if n, err := inflatePGLZ([]byte(src), dst); string(dst[:n]) != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v", src, dst[:n], err)
		}
	}
}

func FuzzPGLZ(f *testing.F) {
	for src := range pglzSamples {
		f.Add([]byte(src), uint8(5))
	}
	f.Fuzz(func(t *testing.T, src []byte, size uint8) {
		long, short := make([]byte, PageSize), make([]byte, size)
		if n, err := inflatePGLZ(src, long); err == nil {
			if m, err := inflatePGLZ(src, short); err != nil || !slices.Equal(short[:m], long[:min(n, int(size))]) {
				t.Errorf("less room gave other bytes, error %v", err)
			}
		}
	})
}

// FuzzRecord goes behind the checksum, which keeps FuzzDecoder from this code.
func FuzzRecord(f *testing.F) {
	for _, r := range append(busyLog().records, images(f)...) {
		f.Add(uint8(r.Rmgr), r.Info, uint8(3), r.raw[24:])
	}
	f.Fuzz(func(t *testing.T, rmgr, info, version uint8, body []byte) {
		r := &Record{LSN: 64, XID: 1, Rmgr: Rmgr(rmgr), Info: info & 0xF0, Version: OldestVersion + Version(version%5), raw: append(make([]byte, 24), body...)}
		r.Changes()
		r.Concerns(transactions)
		r.EndsBackupFrom(64)
		r.IsCheckpointOf(body)
		r.Digest()
		r.SequenceValue()
		_, errPages := r.Pages()
		_, errEdit := r.WithoutLocation(testSegment)
		for _, err := range []error{errEdit, errPages, NewSummary(64, true).Add(r)} {
			if err != nil && !errors.Is(err, ErrInvalid) {
				t.Errorf("got %v", err)
			}
		}
	})
}

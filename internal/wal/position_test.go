package wal

import (
	"reflect"
	"testing"
)

func TestLSNText(t *testing.T) {
	for text, want := range map[string]LSN{"0/0": 0, "1/0": 1 << 32, "16/B374D848": 0x16B374D848, "FFFFFFFF/FFFFFFFF": MaxLSN} {
		if got, err := ParseLSN(text); err != nil || got != want || got.String() != text {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "16", "/1", "1/100000000", "-1/0", "1/2/3"} {
		if got, err := ParseLSN(text); err == nil {
			t.Errorf("%q was read as %s", text, got)
		}
	}
}

func TestSegmentNames(t *testing.T) {
	const at LSN = 0x16_FFFFFFFF
	for size, want := range map[Size]string{
		1 << 20: "0000000A0000001600000FFF", 16 << 20: "0000000A00000016000000FF", 1 << 30: "0000000A0000001600000003",
	} {
		timeline, start, ok := ParseSegmentName(want, size)
		if got := SegmentName(10, at, size); got != want || !ok || timeline != 10 || start != at+1-LSN(size) {
			t.Errorf("size %d: got %s, and %d %s %t", size, got, timeline, start, ok)
		}
	}
	for _, name := range []string{"000000010000000000000100", "000000000000000000000001", "00000001000000000000000G", "00000002.history"} {
		if _, _, ok := ParseSegmentName(name, 16<<20); ok {
			t.Errorf("%s was accepted", name)
		}
	}
}

const historyFile = "1\t0/3000000\tno recovery target specified\n\n# tidemark {\"fork\":true}\n# remark\n3\t1/50\tat restore point \"a b\"\n"

func TestHistory(t *testing.T) {
	h, err := ParseHistory(5, []byte(historyFile))
	want := History{{1, Range{0, 0x3000000}, nil}, {3, Range{0x3000000, 1<<32 + 0x50}, &Origin{Fork: true}}, {5, Range{1<<32 + 0x50, MaxLSN}, nil}}
	if err != nil || !reflect.DeepEqual(h, want) {
		t.Fatalf("got %+v, %v", h, err)
	}
	if h.At(0x2FFFFFF).Timeline != 1 || h.At(0x3000000).Timeline != 3 || !h.Includes(1, 0x3000000) || h.Includes(1, 0x3000001) || h.Includes(2, 1) {
		t.Error("the branch point is misplaced")
	}
	for _, file := range []string{"1\n", "0\t0/1\n", "5\t0/1\n", "2\t0/1\n1\t0/2\n", "1\tx\n", "# tidemark {\n"} {
		if h, err := ParseHistory(5, []byte(file)); err == nil {
			t.Errorf("%q was read as %v", file, h)
		}
	}
}

func FuzzHistory(f *testing.F) {
	f.Add([]byte(historyFile))
	f.Add([]byte("1 0/900\n2 0/500\n"))
	f.Fuzz(func(t *testing.T, file []byte) {
		h, err := ParseHistory(9, file)
		if err != nil {
			return
		}
		file, err = h.File()
		again, errAgain := ParseHistory(9, file)
		if err != nil || errAgain != nil || len(again) != len(h) {
			t.Fatalf("%v does not read back: %v, %v", h, err, errAgain)
		}
		var end LSN
		for i, entry := range h {
			if entry.Start != end || entry.End < entry.Start || again[i].Range != entry.Range || (again[i].Origin == nil) != (entry.Origin == nil) {
				t.Fatalf("leg %d of %v does not adjoin or read back", i, h)
			}
			end = entry.End
		}
	})
}

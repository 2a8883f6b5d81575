package wal

import (
	"errors"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func sameRecords(a, b []Record) bool { return len(a)+len(b) == 0 || reflect.DeepEqual(a, b) }

func TestDecoderOnAnyPartInAnySplits(t *testing.T) {
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 0))
		w := &writer{base: 1<<32 - 4*PageSize}
		for range 40 {
			switch room, luck := PageSize-int(w.pos()%PageSize), random.IntN(40); {
			case luck == 0 && room >= 24:
				w.add(RmgrXLog, 0x40, 0, nil)
			case luck < 3:
				w.crash()
			case luck < 8:
				w.fill(24 + random.IntN(3*PageSize))
			case luck < 20: // end at or near the page's end, so that headers are split
				w.fill(max(24, room-8*random.IntN(4)))
			default:
				w.fill(24 + random.IntN(300))
			}
		}
		for try := range 10 {
			from, to := 0, len(w.data)
			if try > 0 {
				from = int(w.records[random.IntN(len(w.records))].LSN-w.base) + random.IntN(24)
				to -= random.IntN(min(to-from, 50_000) + 1)
			}
			limit := []int{3, 100, 3 * PageSize}[random.IntN(3)]
			got, err := decode(w.base+LSN(from), w.data[from:to], func() int { return 1 + random.IntN(limit) })
			want := slices.DeleteFunc(slices.Clone(w.records), func(r Record) bool {
				return r.LSN < (w.base+LSN(from)).Ceil(PageSize) || lastByte(r) >= w.base+LSN(to)
			})
			if err != nil || !sameRecords(got, want) {
				t.Fatalf("seed %d, bytes %d to %d: got %d records, %v; want %d", seed, from, to, len(got), err, len(want))
			}
		}
	}
}

func lastByte(r Record) LSN {
	at := r.LSN
	for range len(r.raw) - 1 {
		if at++; at%PageSize == 0 {
			at += LSN(pageHeaderSize(at, testSegment))
		}
	}
	return at
}

func TestDecoderYieldsNoDamagedRecord(t *testing.T) {
	w := &writer{base: PageSize}
	w.fill(PageSize - 64)
	w.fill(96)
	w.fill(48)
	for i := range w.data {
		w.data[i] ^= 0x10
		got, err := decode(w.base, w.data, whole)
		w.data[i] ^= 0x10
		if !sameRecords(got, w.records[:len(got)]) || err != nil && !errors.Is(err, ErrInvalid) {
			t.Fatalf("with byte %d changed: %d records, %v", i, len(got), err)
		}
	}
	if _, err := decode(w.base+PageSize, w.data, whole); !errors.Is(err, ErrInvalid) {
		t.Errorf("pages from another position gave %v", err)
	}
}

func TestWithoutLocationAtEveryPlaceNearABoundary(t *testing.T) {
	for _, base := range []LSN{PageSize, LSN(testSegment) - PageSize} {
		for room := 0; room <= 64; room += 8 {
			w := &writer{base: base}
			w.fill(PageSize - 24 - room)
			r := w.add(RmgrTablespace, 0, 7, mainData(words(16400), []byte("/srv/space\x00")))
			w.fill(40)
			edits, err := r.WithoutLocation(testSegment)
			if err != nil {
				t.Fatal(err)
			}
			for _, e := range edits {
				w.data[e.LSN-base] = e.Byte
			}
			got, err := decode(base, w.data, whole)
			if err != nil || len(got) != 3 || !slices.Equal(got[1].main().rest, append(words(16400), "\x00srv/space\x00"...)) {
				t.Errorf("%d bytes before %s: %d records, %v", room, base+PageSize, len(got), err)
			}
		}
	}
}

func FuzzDecoder(f *testing.F) {
	f.Add(busyLog().data, uint8(7))
	f.Fuzz(func(t *testing.T, data []byte, split uint8) {
		once, errOnce := decode(PageSize, data, whole)
		parts, errParts := decode(PageSize, data, func() int { return int(split) + 1 })
		if !sameRecords(once, parts) || (errOnce == nil) != (errParts == nil) {
			t.Errorf("whole: %d records, %v; in parts: %d records, %v", len(once), errOnce, len(parts), errParts)
		}
	})
}

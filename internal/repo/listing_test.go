package repo

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// An archive has a few holes when it is noted. Then it grows, the holes are filled, and a release that knows
// nothing of the note deletes a range. Skimming finds what listing does, in a few requests.
func TestSkimmingFindsWhatListingDoes(t *testing.T) {
	const unit, units = 16 << 20, longArchive + 500
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	for seed := range uint64(4) {
		random := rand.New(rand.NewPCG(seed, 0))
		var lists atomic.Int32
		memory := new(storetest.Memory)
		r, err := Create(t.Context(), &storetest.Faulty{Store: memory, Before: func(_ context.Context, op storetest.Op) error {
			if op.Method == "List" {
				lists.Add(1)
			}
			return nil
		}})
		must(err)
		s := r.Formation("f").Node("n").System(1)
		key := func(n int) string {
			return s.WALKey(WALObject{Timeline: 1, Range: wal.Range{Start: wal.LSN(n) * unit, End: wal.LSN(n+1) * unit}})
		}
		put := func(n int) {
			_, err := memory.Put(t.Context(), key(n), nil, store.Condition{})
			must(err)
		}
		holes := []int{random.IntN(units), random.IntN(units), random.IntN(units)}
		for n := range units {
			if !slices.Contains(holes, n) {
				put(n)
			}
		}
		objects, err := s.ListWAL(t.Context())
		must(err)
		must(s.NoteListing(t.Context(), objects, unit, time.Now().Add(-3*time.Hour)))
		if old, err := s.RecentListing(t.Context()); err != nil || len(old.Full) > 0 {
			t.Fatalf("a note of three hours ago gives %v, %v", old, err)
		}
		must(s.NoteListing(t.Context(), objects, unit, time.Now()))

		// A second expiry deletes one object. The first then notes what it had listed before that.
		gone := objects[5000]
		must(s.NoteListing(t.Context(), slices.Delete(slices.Clone(objects), 5000, 5001), unit, time.Now()))
		must(r.Delete(t.Context(), s.WALKey(gone)))
		must(s.NoteListing(t.Context(), objects, unit, time.Now()))

		put(holes[0])
		for n := range 600 {
			put(units + n)
		}
		from := random.IntN(3000) * int(seed%2)
		for n := range 600 + random.IntN(600) {
			must(r.Delete(t.Context(), key(from+n)))
		}

		noted, err := s.RecentListing(t.Context())
		must(err)
		lists.Store(0)
		got, skimmed, err := s.SkimWAL(t.Context(), noted, unit)
		must(err)
		if !skimmed || lists.Load() > 12 {
			t.Errorf("seed %d: skimmed is %v after %d listings", seed, skimmed, lists.Load())
		}
		want, err := s.ListWAL(t.Context())
		must(err)
		if !slices.EqualFunc(got, want, func(a, b WALObject) bool { return s.WALKey(a) == s.WALKey(b) }) {
			t.Errorf("seed %d: skimming finds %d objects, and listing %d", seed, len(got), len(want))
		}
		if notes, err := s.listings().Names(t.Context()); err != nil || len(notes) != 1 {
			t.Errorf("seed %d: the notes are %q, %v", seed, notes, err)
		}
	}
}

// An object that a skimming has not listed has no size.
func TestWALOfUnknownSizeIsRead(t *testing.T) {
	r, err := Create(t.Context(), new(storetest.Memory))
	if err != nil {
		t.Fatal(err)
	}
	s := r.Formation("f").Node("n").System(1)
	log := storetest.Noise(3 * MaxChunk)
	o := WALObject{Timeline: 1, Range: wal.Range{End: 3 * MaxChunk}}
	if err := s.PutWAL(t.Context(), o, LZ4.chunks(log)); err != nil {
		t.Fatal(err)
	}
	for _, part := range []wal.Range{o.Range, {Start: 5, End: 6}, {Start: MaxChunk, End: 2 * MaxChunk}, {Start: MaxChunk - 1, End: 2*MaxChunk + 1}} {
		var got []byte
		err := s.CopyWAL(t.Context(), o, part, func(at wal.LSN, plain []byte) error {
			if at != part.Start+wal.LSN(len(got)) {
				t.Errorf("%s: bytes for %s came after %d", part, at, len(got))
			}
			got = append(got, plain...)
			return nil
		})
		if err != nil || !slices.Equal(got, log[part.Start:part.End]) {
			t.Errorf("%s gives %d other bytes, %v", part, len(got), err)
		}
	}
}

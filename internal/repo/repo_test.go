package repo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSystem(t testing.TB, s store.Store) System {
	r, err := Create(t.Context(), s)
	ok(t, err)
	return r.Formation("default").Node("main").System(7)
}

func get(t testing.TB, s store.Store, key string) []byte {
	data, _, err := s.Get(t.Context(), key, maxObject)
	ok(t, err)
	return data
}

func set(t testing.TB, s store.Store, key string, data []byte) {
	_, err := s.Put(t.Context(), key, data, store.Condition{})
	ok(t, err)
}

// eachDamage yields data with each byte changed, and cut to each length.
func eachDamage(data []byte) func(func([]byte) bool) {
	return func(yield func([]byte) bool) {
		for i := range data {
			changed := slices.Clone(data)
			if changed[i] ^= 1 << (i % 8); !yield(changed) || !yield(data[:i]) {
				return
			}
		}
	}
}

func TestMarker(t *testing.T) {
	ctx, m := t.Context(), new(storetest.Memory)
	if _, err := Open(ctx, m); !errors.Is(err, ErrNoRepository) || len(m.Keys()) > 0 {
		t.Fatalf("opening nothing gave %v and wrote %v", err, m.Keys())
	}
	s := newSystem(t, m)
	if again := newSystem(t, m); again.Repo.ID() != s.Repo.ID() || again.Repo.Unconditional() {
		t.Error("a second writer sees another repository")
	}
	for data := range eachDamage(get(t, m, markerKey)) {
		set(t, m, markerKey, data)
		if _, err := Create(ctx, m); err == nil || errors.Is(err, ErrNoRepository) || !bytes.Equal(get(t, m, markerKey), data) {
			t.Fatalf("the marker %q gave %v", data, err)
		}
	}
	later := `{"format":1,"id":"x","novelty":[1],"checksum":"%s"}`
	set(t, m, markerKey, fmt.Appendf(nil, later+"\n", fmt.Sprintf("%016x", xxh3.Hash(fmt.Appendf(nil, later, "")))))
	if r, err := Open(ctx, m); err != nil || r.ID() != "x" {
		t.Errorf("a field of a later version gave %v", err)
	}
	set(t, m, markerKey, []byte(`{"format": 2, "id": {}}`))
	if _, err := Open(ctx, m); err == nil || !strings.Contains(err.Error(), "has format 2") {
		t.Errorf("a newer format gave %v", err)
	}
	ok(t, s.Info().Create(ctx, SystemInfo{}))
	ok(t, m.Delete(ctx, []string{markerKey}))
	if _, err := Create(ctx, m); err == nil || !strings.Contains(err.Error(), "not its marker") {
		t.Errorf("data without a marker gave %v", err)
	}
}

func TestPutWALOverwritesOnlyDamage(t *testing.T) {
	for _, ignores := range []bool{false, true} {
		ctx, m := t.Context(), &storetest.Faulty{Store: new(storetest.Memory), IgnoreConditions: ignores}
		s, data := newSystem(t, m), bytes.Repeat([]byte("log "), 1000)
		o := WALObject{Timeline: 3, Range: wal.Range{Start: 5<<32 + 8, End: 5<<32 + 4008}}
		ok(t, s.PutWAL(ctx, o, LZ4.chunks(data)))
		first := get(t, m, s.WALKey(o))
		ok(t, s.PutWAL(ctx, o, LZ4.chunks(data)))
		ok(t, s.PutWAL(ctx, o, append(Zstd.chunks(data[:9]), Zstd.chunks(data[9:])...)))
		if err := s.PutWAL(ctx, o, LZ4.chunks(append(data[:3999:3999], '!'))); !errors.Is(err, ErrDiverged) {
			t.Errorf("other bytes gave %v", err)
		}
		if !bytes.Equal(get(t, m, s.WALKey(o)), first) {
			t.Error("stored WAL was overwritten")
		}

		set(t, m, s.WALKey(o), first[1:])
		ok(t, s.PutWAL(ctx, o, LZ4.chunks(data)))
		listed, err := s.ListWALNear(ctx, 3, 5<<32)
		if ok(t, err); len(listed) != 1 || listed[0].Range != o.Range {
			t.Fatalf("listed %v", listed)
		}
		if got, err := s.ReadWAL(ctx, nil, listed[0]); err != nil || !bytes.Equal(got, data) {
			t.Errorf("read %d bytes, %v", len(got), err)
		}
	}
}

func TestPutHistoryRefusesAnotherBranch(t *testing.T) {
	s := newSystem(t, new(storetest.Memory))
	ok(t, s.PutHistory(t.Context(), 2, []byte("1\t0/100\tone reason\n")))
	ok(t, s.PutHistory(t.Context(), 2, []byte("1\t0/100\tanother\n")))
	if err := s.PutHistory(t.Context(), 2, []byte("1\t0/200\tone reason\n")); !errors.Is(err, ErrDiverged) {
		t.Errorf("got %v", err)
	}
}

func TestAStoreErrorIsNotDamage(t *testing.T) {
	m := &storetest.Faulty{Store: new(storetest.Memory)}
	s := newSystem(t, m)
	if _, err := s.Info().Need(t.Context()); !IsMissing(err) {
		t.Errorf("a missing record gave %v", err)
	}
	m.Before = func(context.Context, storetest.Op) error { return store.ErrDenied }
	if _, err := s.Info().Need(t.Context()); !errors.Is(err, store.ErrDenied) || errors.Is(err, ErrDamaged) {
		t.Errorf("a refused read gave %v", err)
	}
}

func TestNamesSortByTimeWithinASecond(t *testing.T) {
	var names []string
	for ms := range 2000 {
		names = append(names, TimeName(time.UnixMilli(int64(ms))))
	}
	if !slices.IsSorted(names) {
		t.Error("they do not")
	}
}

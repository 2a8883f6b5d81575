package archive

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const testSegment = 1 << 20

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newSystem(t *testing.T, s store.Store) repo.System {
	r, err := repo.Create(t.Context(), s)
	ok(t, err)
	system := r.Formation("default").Node("main").System(7)
	ok(t, system.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: testSegment}))
	return system
}

// archived is segments 1 and 2 and the start of 3, in which timeline 2 branches.
type archived struct {
	*testing.T
	store  *storetest.Faulty
	system repo.System
	log    []byte
	keys   []string // of the WAL objects
}

const (
	end1        = 3*testSegment + 200
	end2        = 3*testSegment + 300
	historyText = "1\t0/3000C8\tpromoted\n"
)

func newArchive(t *testing.T) *archived {
	a := &archived{T: t, store: &storetest.Faulty{Store: new(storetest.Memory)}, log: storetest.Noise(4 * testSegment)}
	a.system = newSystem(t, a.store)
	for _, o := range [][3]wal.LSN{
		{1, testSegment, 2 * testSegment}, {1, 2 * testSegment, 3 * testSegment},
		{1, 3 * testSegment, end1 - 100}, {1, end1 - 100, end1}, {2, end1, end2},
	} {
		object := repo.WALObject{Timeline: wal.Timeline(o[0]), Range: wal.Range{Start: o[1], End: o[2]}}
		ok(t, a.system.PutWAL(t.Context(), object, []repo.Chunk{repo.LZ4.Compress(nil, a.log[o[1]:o[2]])}))
		a.keys = append(a.keys, a.system.WALKey(object))
		ok(t, a.system.JournalPart(repo.JournalRef{Generation: 1, Sequence: uint32(o[0]), Timeline: object.Timeline}).Set(t.Context(), repo.JournalPart{Stored: o[2]}))
	}
	ok(t, a.system.PutHistory(t.Context(), 2, []byte(historyText)))
	return a
}

func (a *archived) fetch(name string) ([]byte, error) {
	dir := a.TempDir()
	if err := (Fetcher{Open: func(context.Context) (repo.System, error) { return a.system, nil }}).Fetch(a.Context(), name, filepath.Join(dir, "out")); err != nil {
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			a.Errorf("a failed fetch of %s left %v", name, left)
		}
		return nil, err
	}
	return os.ReadFile(filepath.Join(dir, "out"))
}

func (a *archived) fails(name, why string) {
	a.Helper()
	if _, err := a.fetch(name); err == nil || errors.Is(err, ErrAbsent) {
		a.Errorf("%s, %s: got %v, which ends a recovery in silence", name, why, err)
	}
}

func TestFetch(t *testing.T) {
	a := newArchive(t)
	padded := func(end int) []byte { return slices.Concat(a.log[3*testSegment:end], make([]byte, 4*testSegment-end)) }
	for name, want := range map[string][]byte{
		"000000010000000000000002": a.log[2*testSegment : 3*testSegment],
		"000000010000000000000003": padded(end1),
		"000000020000000000000003": padded(end2),
		"00000002.history":         []byte(historyText),
		"000000020000000000000002": nil,
		"000000020000000000000004": nil,
		"000000030000000000000003": nil,
		"00000003.history":         nil,
	} {
		if got, err := a.fetch(name); !bytes.Equal(got, want) || errors.Is(err, ErrAbsent) != (want == nil) {
			t.Errorf("%s: got %d bytes, %v; want %d", name, len(got), err, len(want))
		}
	}
	a.fails("nonsense", "not a name")
}

func TestFetchTakesNoLossForTheEnd(t *testing.T) {
	for i, name := range []string{
		"000000010000000000000001", "000000010000000000000002", "000000010000000000000003", "000000010000000000000003", "000000020000000000000003", "00000002.history",
	} {
		a := newArchive(t)
		key := append(a.keys, a.system.HistoryKey(2))[i]
		_, err := a.store.Put(t.Context(), key, []byte("damage"), store.Condition{})
		ok(t, err)
		a.fails(name, "damaged")
		ok(t, a.store.Delete(t.Context(), []string{key}))
		a.fails(name, "lost")
	}
}

func TestFetchTakesNoStoreErrorForTheEnd(t *testing.T) {
	a := newArchive(t)
	for _, name := range []string{"000000010000000000000002", "000000020000000000000004", "000000030000000000000003", "00000003.history"} {
		ops := make(chan storetest.Op, 100)
		a.store.Before = func(_ context.Context, op storetest.Op) error { ops <- op; return nil }
		_, _ = a.fetch(name)
		close(ops)
		for failing := range ops {
			a.store.Before = func(_ context.Context, op storetest.Op) error {
				if op == failing {
					return store.ErrDenied
				}
				return nil
			}
			a.fails(name, failing.Method+" "+failing.Key+" failing")
		}
	}
}

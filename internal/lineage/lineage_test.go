package lineage

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// written returns a log with some records of one size.
func written(records, size int) *waltest.Log {
	l := &waltest.Log{Version: 17}
	for range records {
		l.Fill(size, 1)
	}
	return l
}

func all(l *waltest.Log) wal.Range { return wal.Range{Start: waltest.Start, End: l.End()} }

func served(l *waltest.Log) Log {
	return InFile(bytes.NewReader(l.Data), waltest.Start, waltest.SegmentSize)
}

// archived stores a log, and returns it as the archive has it.
func archived(t *testing.T, l *waltest.Log) *catalog.Branch {
	r, err := repo.Create(t.Context(), new(storetest.Memory))
	must(t, err)
	system := r.Formation("main").Node("db").System(1)
	at := waltest.Start
	for data := range slices.Chunk(l.Data, int(waltest.SegmentSize)) {
		object := repo.WALObject{Range: wal.Range{Start: at, End: at + wal.LSN(len(data))}, Timeline: 1}
		must(t, system.PutWAL(t.Context(), object, []repo.Chunk{repo.LZ4.Compress(nil, data)}))
		at = object.End
	}
	history, err := wal.ParseHistory(1, nil)
	must(t, err)
	branch, err := catalog.Near(t.Context(), system, repo.SystemInfo{Version: 17, SegmentSize: waltest.SegmentSize}, history, all(l))
	must(t, err)
	return branch
}

// A copy of the server diverges as soon as both have written a record of their own,
// even one of the same length. Being ahead of the archive, or behind it, is no divergence.
func TestCompareTellsACopyFromTheServer(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		shared := rapid.IntRange(1, 20).Draw(rt, "shared records")
		original := written(shared, rapid.IntRange(1, 10_000).Draw(rt, "size"))
		clone := original.Clone()
		originalWrites := rapid.Bool().Draw(rt, "the original writes")
		cloneWrites := rapid.Bool().Draw(rt, "the clone writes")
		if originalWrites {
			original.Fill(100, 2)
		}
		if cloneWrites {
			clone.Fill(rapid.SampledFrom([]int{100, 5000}).Draw(rt, "its size"), 3)
		}
		sample, err := served(clone).Tail(t.Context(), all(clone))
		must(t, err)
		same, err := sample.Compare(t.Context(), archived(t, original))
		if originalWrites && cloneWrites {
			if !errors.Is(err, repo.ErrDiverged) {
				rt.Fatalf("got %v, want a divergence", err)
			}
		} else if same != shared || err != nil {
			rt.Fatalf("got %d records and %v, want %d", same, err, shared)
		}
	})
}

func TestARecordWithinALongerOneOfTheArchiveIsADivergence(t *testing.T) {
	original := written(3, 100)
	clone := original.Clone()
	original.Fill(5000, 2)
	clone.Fill(100, 3)
	sample, err := served(clone).Tail(t.Context(), all(clone))
	must(t, err)
	if _, err := sample.Compare(t.Context(), archived(t, original)); !errors.Is(err, repo.ErrDiverged) {
		t.Errorf("got %v, want a divergence", err)
	}
}

func TestTailIsBoundedAndLooksPastThePaddingOfASwitch(t *testing.T) {
	l := written(50, 10_000)
	for _, switched := range []bool{false, true} {
		if switched {
			l.Switch()
		}
		sample, err := served(l).Tail(t.Context(), all(l))
		must(t, err)
		if r := sample.Range(); r.End != l.End() || len(sample) < 20 || l.Last-r.Start > sampleBytes {
			t.Errorf("switched %v: %d records from %s, of a log that ends at %s", switched, len(sample), r, l.End())
		}
	}
}

func TestCheckpointFindsTheRecordOfItsOwnRedoPoint(t *testing.T) {
	l := written(2, 100)
	redo := l.Fill(100, 1)
	l.Checkpoint(waltest.Start)
	l.Fill(sampleBytes, 1)
	l.Fill(100, 1)
	at := l.Checkpoint(redo)
	l.Fill(100, 1)
	first, own, checkpoint, err := served(l).Checkpoint(t.Context(), redo)
	must(t, err)
	if len(first) != 3 || first.Range().Start != redo || own.Range().Start != at || checkpoint.Redo != redo {
		t.Errorf("got %d records from %s, and %+v at %s", len(first), first.Range(), checkpoint, own.Range())
	}
}

func TestContinues(t *testing.T) {
	original := written(3, 100)
	original.Switch()
	at := original.End()
	branch := archived(t, original)
	continues := func(l *waltest.Log, branch *catalog.Branch) error {
		l.Fill(100, 1)
		return served(l).Continues(t.Context(), branch, at)
	}

	must(t, continues(original.Clone(), branch))

	other := written(4, 100)
	other.Switch()
	if err := continues(other.Clone(), branch); !errors.Is(err, repo.ErrDiverged) {
		t.Errorf("another server: got %v", err)
	}
	if err := continues(other.Clone(), archived(t, written(3, 100))); err != nil {
		t.Errorf("an archive that ends too early to tell: got %v", err)
	}

	reset := original.Clone()
	reset.Last = 0
	var resetErr *ResetError
	if err := continues(reset, branch); !errors.As(err, &resetErr) || resetErr.At != reset.Last {
		t.Errorf("after pg_resetwal: got %v", err)
	}
}

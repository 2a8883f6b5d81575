package catalog

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// at is a time in microseconds, the finest that periods tell apart.
func at(n int) time.Time { return time.UnixMicro(1e15 + int64(n)).UTC() }

func TestPeriodsAreSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	draw := func() (ps Periods) {
		for range random.IntN(5) {
			from := random.IntN(30)
			ps = append(ps, Period{at(from), at(from + random.IntN(8) - 1)})
		}
		return ps
	}
	for range 1000 {
		a, b := draw(), draw()
		merged, both, rest := a.Merge(), a.Intersect(b), a.Complement()
		for n := -1; n < 40; n++ {
			if in := a.Contains(at(n)); merged.Contains(at(n)) != in || rest.Contains(at(n)) == in || both.Contains(at(n)) != (in && b.Contains(at(n))) {
				t.Fatalf("%v and %v are wrong at %s", a, b, at(n))
			}
		}
		for i := 1; i < len(merged); i++ {
			if merged[i].From.Sub(merged[i-1].To) <= time.Microsecond {
				t.Fatalf("%v is not merged", merged)
			}
		}
	}
}

func TestCoverUsesEveryStoredByteOfTheHistoryAndNoOther(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	h := wal.History{{Timeline: 1, Range: wal.Range{End: 20}}, {Timeline: 3, Range: wal.Range{Start: 20, End: wal.MaxLSN}}}
	for range 1000 {
		var objects []repo.WALObject
		for range random.IntN(12) {
			start := wal.LSN(random.IntN(40))
			objects = append(objects, repo.WALObject{Timeline: wal.Timeline(1 + random.IntN(3)), Range: wal.Range{Start: start, End: start + 1 + wal.LSN(random.IntN(9))}})
		}
		extents, runs := chooseExtents(h, objects, func(repo.WALObject) bool { return false })
		for lsn := range wal.LSN(50) {
			holds := func(o repo.WALObject) bool {
				return o.Contains(lsn) && (o.Timeline == 3 || o.Timeline == 1 && lsn < 20)
			}
			from := slices.DeleteFunc(slices.Clone(extents), func(p walExtent) bool { return !p.Contains(lsn) })
			stored := slices.ContainsFunc(objects, holds)
			if stored != slices.ContainsFunc(runs, func(r wal.Range) bool { return r.Contains(lsn) }) ||
				stored != (len(from) == 1) || len(from) > 0 && !holds(from[0].object) {
				t.Fatalf("%v: position %s comes from %v", objects, lsn, from)
			}
		}
	}
}

// fixture writes an archive in which position n was reached at time n.
type fixture struct {
	*testing.T
	store    *storetest.Faulty
	system   repo.System
	sequence uint32
}

func (f *fixture) ok(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{T: t, store: &storetest.Faulty{Store: new(storetest.Memory)}}
	r, err := repo.Create(t.Context(), f.store)
	f.ok(err)
	f.system = r.Formation("default").Node("main").System(7)
	f.ok(f.system.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}))
	return f
}

// position makes a segment of every hundred.
func position(n int) wal.LSN { return wal.LSN(n) << 20 / 100 }

// ship stores whole segments, each with a mark.
func (f *fixture) ship(timeline wal.Timeline, from, to int) (keys []string) {
	var part repo.JournalPart
	for n := from; n < to; n += 100 {
		o := repo.WALObject{Timeline: timeline, Range: wal.Range{Start: position(n), End: position(n + 100)}}
		f.ok(f.system.PutWAL(f.Context(), o, nil))
		keys, part.Stored, part.Marks = append(keys, f.system.WALKey(o)), o.End, append(part.Marks, repo.Mark{Time: at(n + 100), LSN: o.End})
	}
	f.sequence++
	f.ok(f.system.JournalPart(repo.JournalRef{Generation: 1, Sequence: f.sequence, Timeline: timeline, Start: position(from)}).Set(f.Context(), part))
	return keys
}

func (f *fixture) backUp(timeline wal.Timeline, from, to int) repo.BackupID {
	b := repo.Backup{
		ID: repo.BackupID(fmt.Sprint("b", to)), Timeline: timeline, EndTimeline: timeline,
		WAL: wal.Range{Start: position(from), End: position(to)}, Finished: at(to), Covered: position(to),
	}
	f.ok(f.system.Backups().Record(string(b.ID)).Create(f.Context(), b))
	return b.ID
}

func (f *fixture) shows(periods ...[2]int) *Node {
	f.Helper()
	n, err := LoadNode(f.Context(), f.system.Node)
	f.ok(err)
	if got := n.Window(); !slices.EqualFunc(got, periods, func(p Period, want [2]int) bool { return p.From.Equal(at(want[0])) && p.To.Equal(at(want[1])) }) {
		f.Fatalf("the window is %v, want %v", got, periods)
	}
	return n
}

func TestAnotherClustersTurnIsNotCovered(t *testing.T) {
	f := newFixture(t)
	first := f.system
	f.ship(1, 100, 300)
	f.backUp(1, 100, 150)
	f.system = first.System(8)
	f.ok(f.system.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}))
	f.ship(1, 400, 600)
	f.backUp(1, 400, 450)

	// The first cluster's WAL goes on without a gap, at a later time.
	f.system = first
	f.ok(first.PutWAL(t.Context(), repo.WALObject{Timeline: 1, Range: wal.Range{Start: position(300), End: position(400)}}, nil))
	part := repo.JournalPart{Stored: position(400), Marks: []repo.Mark{{Time: at(700), LSN: position(350)}, {Time: at(800), LSN: position(400)}}}
	f.ok(first.JournalPart(repo.JournalRef{Generation: 2, Timeline: 1, Start: position(300)}).Set(t.Context(), part))

	n := f.shows([2]int{150, 300}, [2]int{450, 600}, [2]int{700, 800})
	for moment, want := range map[int]wal.SystemID{200: 7, 500: 8, 750: 7} {
		if s, err := n.ChainAt(t.Context(), at(moment), 0); err != nil || s.Branch.System.ID != want {
			t.Errorf("at %d: got %+v, %v; want system %d", moment, s, err, want)
		}
	}
}

func TestAGapSplitsTheWindow(t *testing.T) {
	f := newFixture(t)
	keys := f.ship(1, 100, 1000)
	f.shows()
	first := f.backUp(1, 110, 150)
	f.shows([2]int{150, 1000})

	f.ok(f.system.Repo.Delete(t.Context(), keys[3]))
	f.backUp(1, 390, 550) // its own WAL has the gap
	f.shows([2]int{150, 400})
	f.backUp(1, 610, 650)
	if gaps := f.shows([2]int{150, 400}, [2]int{650, 1000}).Current().Gaps(); !slices.Equal(gaps, []wal.Range{{Start: position(400), End: position(500)}}) {
		t.Errorf("the gaps are %v", gaps)
	}

	f.ok(f.system.Findings().Set(t.Context(), repo.Findings{Damaged: keys[8:], Backups: []repo.BackupID{first}}))
	f.shows([2]int{650, 900})
}

func TestExpiryBesideALoadLeavesNoGap(t *testing.T) {
	f := newFixture(t)
	keys := f.ship(1, 100, 1000)
	old := f.system.Backups().Record(string(f.backUp(1, 110, 150))).Key()
	f.backUp(1, 610, 650)
	f.store.Before = func(ctx context.Context, op storetest.Op) error {
		if strings.Contains(op.Key, "/wal/") {
			return f.store.Store.Delete(ctx, []string{old, keys[2]})
		}
		return nil
	}
	if gaps := f.shows([2]int{650, 1000}).Current().Gaps(); len(gaps) > 0 {
		t.Errorf("the gaps are %v", gaps)
	}
}

func TestAFailoverLeavesTheAbandonedBranchAside(t *testing.T) {
	f := newFixture(t)
	f.ship(1, 100, 700)
	ancestor := f.backUp(1, 110, 150)
	f.backUp(1, 510, 550)
	f.ok(f.system.PutHistory(t.Context(), 2, []byte("1\t0/400000\tpromoted at 400\n")))
	f.ship(2, 400, 900)
	n := f.shows([2]int{150, 900})
	for _, c := range []struct {
		time           int
		asked, want    wal.Timeline
		servingBackups int
	}{{300, 0, 1, 2}, {600, 0, 2, 1}, {600, 1, 1, 2}, {900, 0, 2, 1}} {
		s, err := n.ChainAt(t.Context(), at(c.time), c.asked)
		if err != nil || s == nil || s.Branch.Timeline() != c.want || len(s.Backups) != c.servingBackups || s.Backups[0].ID != ancestor {
			t.Errorf("%+v: got %+v, %v", c, s, err)
		}
	}
}

func TestWALLostInAFailoverEndsTheWindowUntilTheNextBackup(t *testing.T) {
	f := newFixture(t)
	f.ship(1, 100, 300)
	f.backUp(1, 110, 150)
	f.ok(f.system.PutHistory(t.Context(), 2, []byte("1\t0/400000\tpromoted at 400\n")))
	f.ship(2, 400, 900)
	f.shows([2]int{150, 300})
	f.backUp(2, 610, 650)
	f.shows([2]int{150, 300}, [2]int{650, 900})
}

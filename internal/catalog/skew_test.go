package catalog

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// marked loads a node whose journal has a mark every ten seconds of the store's
// clock, six to a journal part.
func marked(t *testing.T, name repo.NodeName, id wal.SystemID, mark func(now time.Time) repo.Mark) *Node {
	t.Helper()
	f := newFixture(t)
	f.system = f.system.Node.Repo.Formation("default").Node(name).System(id)
	f.ok(f.system.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}))
	f.ok(f.system.PutWAL(t.Context(), repo.WALObject{Timeline: 1, Range: wal.Range{Start: position(100), End: position(200)}}, nil))
	for sequence := range uint32(20) {
		page := repo.JournalPart{Stored: position(200)}
		for i := range uint32(6) {
			m := mark(at(0).Add(time.Duration(6*sequence+i) * 10 * time.Second))
			m.LSN = position(200)
			page.Marks = append(page.Marks, m)
		}
		f.ok(f.system.JournalPart(repo.JournalRef{Generation: 1, Sequence: sequence, Timeline: 1, Start: position(100)}).Set(t.Context(), page))
	}
	n, err := LoadNode(t.Context(), f.system.Node)
	f.ok(err)
	return n
}

func TestSkewHoldsTheTruth(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	measured := func(truth, vagueness time.Duration) repo.Offset {
		return repo.Offset{Min: truth - time.Duration(random.Int64N(int64(vagueness))), Max: truth + time.Duration(random.Int64N(int64(vagueness)))}
	}
	const coordinatorAhead = 2 * time.Second
	coordinator := marked(t, "coordinator", 1, func(now time.Time) repo.Mark {
		return repo.Mark{Time: now.Add(coordinatorAhead), Offset: measured(coordinatorAhead, 50*time.Millisecond)}
	})

	// The worker's clock drifts, and is set after ten minutes.
	set := at(0).Add(605 * time.Second)
	workerAhead := func(now time.Time) time.Duration {
		if now.Before(set) {
			return -5*time.Second + now.Sub(at(0))/20_000
		}
		return time.Second
	}
	for _, reachesCoordinator := range []bool{false, true} {
		worker := marked(t, "worker", 2, func(now time.Time) repo.Mark {
			m := repo.Mark{Time: now.Add(workerAhead(now)), Offset: measured(workerAhead(now), 50*time.Millisecond)}
			if reachesCoordinator {
				m.Coordinators = []repo.CoordinatorOffset{{System: 1, Offset: measured(workerAhead(now)-coordinatorAhead, time.Millisecond)}}
			}
			return m
		})
		for now := at(0); now.Before(at(0).Add(1190 * time.Second)); now = now.Add(1700 * time.Millisecond) {
			truth := workerAhead(now) - coordinatorAhead
			s, err := worker.SkewFrom(t.Context(), coordinator, now.Add(coordinatorAhead))
			if err != nil || truth < s.Min || truth > s.Max {
				t.Fatalf("after %s the skew is %s; got %+v, %v", now.Sub(at(0)), truth, s, err)
			}
			if reachesCoordinator && now.Sub(set).Abs() > 10*time.Second && s.Uncertainty() > 5*time.Millisecond {
				t.Fatalf("after %s the skew is known only to %s", now.Sub(at(0)), s.Uncertainty())
			}
		}
	}
}

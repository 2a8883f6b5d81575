package archivetest

import (
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func load(a *Archive, n *Node) *catalog.Node {
	loaded, err := catalog.LoadNode(a.t.Context(), n.System.Node)
	a.Must(err)
	return loaded
}

func TestTheStoredWALDecodesToWhatWasWritten(t *testing.T) {
	a := New(t)
	n := a.Node("main")
	n.Backup(At(1))
	var want []wal.Xact
	wrote := func(r Record, kind wal.XactKind, second int, gid wal.GID) {
		want = append(want, wal.Xact{Kind: kind, XID: r.XID, Time: At(second), GID: gid})
	}
	wrote(n.Commit(At(2)), wal.Commit, 2, "")
	n.Fill(int(SegmentSize))
	wrote(n.Prepare("a", At(3)), wal.Prepare, 3, "a")
	wrote(n.Prepare("b", At(4)), wal.Prepare, 4, "b")
	n.Ship(At(4))
	n.SwitchSegment()
	wrote(n.CommitPrepared("a", At(5)), wal.CommitPrepared, 5, "")
	wrote(n.AbortPrepared("b", At(6)), wal.AbortPrepared, 6, "")
	wrote(n.Abort(At(7)), wal.Abort, 7, "")
	wrote(n.Decide("citus_0_1_2_3", At(8)), wal.Commit, 8, "")
	n.Ship(At(9))

	var got []wal.Xact
	var decided []wal.GID
	a.Must(load(a, n).Current().Scan(t.Context(), wal.Range{Start: logStart, End: wal.MaxLSN}, func(r *wal.Record) error {
		if decision, ok, _ := r.CommitDecision(); ok {
			decided = append(decided, decision.GID)
		}
		x, ok, err := r.Xact()
		if ok {
			got = append(got, x)
		}
		return err
	}))
	if !slices.Equal(got, want) || !slices.Equal(decided, []wal.GID{"citus_0_1_2_3"}) {
		t.Errorf("got %v and the decisions %v, want %v", got, decided, want)
	}
}

func TestGapsAndTimelinesShowInTheCatalog(t *testing.T) {
	a := New(t)
	n := a.Node("main")
	n.Backup(At(10))
	n.Ship(At(20))
	lost := n.Gap()
	n.Backup(At(30))
	last := n.Commit(At(35))
	n.Commit(At(36))
	n.Ship(At(40))
	n.Promote(last)
	n.Commit(At(45))
	n.Ship(At(50))

	loaded := load(a, n)
	want := catalog.Periods{{From: At(10), To: At(20)}, {From: At(30), To: At(50)}}
	if got := loaded.Window(); !slices.Equal(got, want) {
		t.Errorf("the window is %v, want %v", got, want)
	}
	if branch := loaded.Current(); branch.Timeline() != 2 || !slices.Equal(branch.Gaps(), []wal.Range{lost}) {
		t.Errorf("timeline %d has the gaps %v, want timeline 2 and %v", branch.Timeline(), branch.Gaps(), lost)
	}
}

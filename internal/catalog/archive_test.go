package catalog

import (
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestAWorkerLimitsTheWindowOnlyWhileItIsListed(t *testing.T) {
	second := archivetest.At
	a := archivetest.New(t)
	coordinator := a.Node("a")
	coordinator.Backup(second(10))
	coordinator.JoinCitus(second(20), 0, 1)
	coordinator.JoinCitus(second(60), 0)
	coordinator.Ship(second(100))
	worker := a.Node("b")
	worker.JoinCitus(second(20), 1, 1)
	worker.Backup(second(30))
	worker.Ship(second(40))

	f, err := LoadFormation(t.Context(), a.Formation)
	a.Must(err)
	for n, want := range map[int]bool{9: false, 19: true, 20: false, 30: true, 40: true, 59: false, 60: true, 101: false} {
		if got := f.Window(nil).Contains(second(n)); got != want {
			t.Errorf("second %d is in the window: %t", n, got)
		}
	}
	if got := f.Window(LeftOut{"b"}); !slices.Equal(got, Periods{{second(10), second(100)}}) {
		t.Errorf("without the worker the window is %v", got)
	}
}

func TestTheIndexLeavesOutASpanThatCrossesAPromotion(t *testing.T) {
	second := archivetest.At
	a := archivetest.New(t)
	n := a.Node("main")
	backup := n.Backup(second(10))
	last := n.RestorePoint("shared", second(20))
	n.RestorePoint("abandoned", second(21))
	n.Ship(second(30))
	n.Promote(last)
	n.RestorePoint("promoted", second(40))
	n.Ship(second(50))

	node, err := LoadNode(t.Context(), n.System.Node)
	a.Must(err)
	var names []string
	covered := wal.Range{Start: backup.WAL.Start, End: backup.WAL.Start}
	for span, err := range node.Current().Index(covered.Start).Spans(t.Context()) {
		if err != nil || span.Start != covered.End {
			t.Fatalf("after %s comes %s, %v", covered, span.Range, err)
		}
		covered.End = span.End
		for _, point := range span.Points {
			names = append(names, point.Name)
		}
	}
	if covered.End != n.Position() || !slices.Equal(names, []string{"shared", "promoted"}) {
		t.Errorf("the index covers %s, with the restore points %q", covered, names)
	}
}

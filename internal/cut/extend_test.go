package cut_test

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// The first node's stop is exact, and the others' are too early.
func TestExtendKeepsAnExactStopAndAddsNoMoreThanItNeeds(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := newHistory(t)
		for i := range rapid.IntRange(1, 6).Draw(t, "transactions") {
			gid := rapid.SampledFrom([]wal.GID{"", "", wal.GID(fmt.Sprint("order-", i))}).Draw(t, "gid")
			h.transact(t, rapid.IntRange(0, 40).Draw(t, "start"), gid, h.participants(t))
		}
		moment := rapid.SampledFrom(h.ticks).Draw(t, "moment")
		nodes := h.observe(t, []int{0})
		flexible := make([]bool, len(nodes))
		for i, log := range h.logs {
			stop := moment
			if flexible[i] = i > 0; flexible[i] {
				stop -= rapid.IntRange(0, 30).Draw(t, "early")
			}
			nodes[i] = wholeLog(log, stop)
		}

		var got stops
		for i, stop := range cut.Extend(nodes, flexible) {
			got = append(got, stop.LSN)
			if stop.LSN < nodes[i].Stop.LSN || stop.LSN > wholeLog(h.logs[i], moment).Stop.LSN {
				t.Fatalf("node %d stops at %s, which is earlier than it was given or after the moment", i, stop.LSN)
			}
		}
		if got[0] != nodes[0].Stop.LSN || !h.consistent(got) {
			t.Fatalf("the cut %v has moved the exact stop, or is not consistent", got)
		}
		for i := range got {
			shorter := slices.Clone(got)
			shorter[i] -= 10
			if got[i] > nodes[i].Stop.LSN && h.consistent(shorter) {
				t.Fatalf("the cut %v is further than needed on node %d", got, i)
			}
		}
	})
}

// wholeLog is a node that is archived to its end, and stops after a tick.
func wholeLog(log []*record, stop int) cut.Node {
	n := cut.Node{Stop: cut.Stop{LSN: 10}, Horizon: at(1e9)}
	for _, r := range log {
		n.Events = append(n.Events, r.Event)
		if r.tick <= stop {
			n.Stop.LSN = r.End
		}
	}
	return n
}

func TestExtendMovesOnlyAFlexibleStop(t *testing.T) {
	nodes := []cut.Node{
		{Stop: cut.Stop{LSN: 100}, Events: []cut.Event{{Kind: cut.Prepare, GID: "a", LSN: 10, End: 20}, {Kind: cut.Commit, GID: "a", LSN: 30, End: 40}}},
		{Stop: cut.Stop{LSN: 5}, Events: []cut.Event{{Kind: cut.Prepare, GID: "a", LSN: 50, End: 60}}},
	}
	for flexible, want := range map[bool]wal.LSN{true: 60, false: 5} {
		if stops := cut.Extend(nodes, []bool{false, flexible}); stops[0].LSN != 100 || stops[1].LSN != want {
			t.Errorf("flexible %t: the stops are %v, want the second at %s", flexible, stops, want)
		}
	}
}

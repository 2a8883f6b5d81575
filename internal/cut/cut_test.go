package cut_test

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestMain(m *testing.M) {
	// Defaults that make runs repeatable; the command line overrides them.
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "3000", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	m.Run()
}

var (
	smallSkews = []int{0, -1, 1, -4, 4, -12, 12, -40, 40}
	anySkews   = append([]int{-4_000_000, 4_000_000}, smallSkews...)
)

func newHistory(t *rapid.T) *history {
	return &history{logs: make([][]*record, rapid.IntRange(2, 3).Draw(t, "nodes"))}
}

// check fails unless the cut is consistent and settles every transaction alike
// on all its nodes.
func (h *history) check(t *rapid.T, nodes []cut.Node, c cut.Cut) stops {
	var got stops
	for i, stop := range c.Stops {
		if got = append(got, stop.LSN); stop.LSN > nodes[i].Stop.LSN || stop.Time.Before(c.Since) {
			t.Fatalf("node %d: %+v is past the given stop or before Since", i, stop)
		}
		var last wal.LSN
		for _, r := range h.logs[i] {
			if r.LSN < stop.LSN {
				last = r.LSN
			}
		}
		if stop.Last != last {
			t.Fatalf("node %d: the last record is %s, not %s", i, last, stop.Last)
		}
	}
	if !h.consistent(got) {
		t.Fatalf("the cut %v is not consistent", got)
	}
	want := make([][]cut.InDoubt, len(nodes))
	for _, shares := range h.transactions {
		outcome := cut.Undecided
		if got.has(shares[0].decision) || slices.ContainsFunc(shares, got.committed) {
			outcome = cut.MustCommit
		} else if shares[0].prepare.GID.IsCitus() {
			outcome = cut.MustRollBack
		}
		for _, p := range shares {
			if got.has(p.prepare) && !got.has(p.finish) {
				want[p.prepare.node] = append(want[p.prepare.node], cut.InDoubt{XID: p.prepare.XID, GID: p.prepare.GID, Outcome: outcome})
			}
		}
	}
	for i, list := range c.InDoubt {
		if slices.SortFunc(list, func(a, b cut.InDoubt) int { return int(a.XID) - int(b.XID) }); !slices.Equal(list, want[i]) {
			t.Fatalf("node %d has in doubt %v, want %v", i, list, want[i])
		}
	}
	return got
}

func TestSolveFindsTheLatestConsistentCut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := newHistory(t)
		for i := range rapid.IntRange(1, 6).Draw(t, "transactions") {
			gid := rapid.SampledFrom([]wal.GID{"", "", wal.GID(fmt.Sprint("order-", i))}).Draw(t, "gid")
			h.transact(t, rapid.IntRange(0, 40).Draw(t, "start"), gid, h.participants(t))
		}
		nodes := h.observe(t, anySkews)
		c, err := cut.Solve(nodes, false)
		if err != nil {
			t.Fatal(err)
		}
		if got, want := h.check(t, nodes, c), h.latest(nodes); !slices.Equal(got, want) {
			t.Fatalf("got the cut %v, and the latest is %v", got, want)
		}
	})
}

// A gid that comes back may make the solver refuse, but never err.
func TestSolveWithAReusedGID(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, end := newHistory(t), 0
		participants := h.participants(t)
		for range rapid.IntRange(2, 4).Draw(t, "uses") {
			gap := rapid.SampledFrom([]int{0, 2, 10, 60_000}).Draw(t, "gap")
			if gap > 10 {
				participants = h.participants(t)
			}
			end = h.transact(t, end+gap, "reused", participants)
		}
		nodes := h.observe(t, smallSkews)
		c, err := cut.Solve(nodes, false)
		if ambiguous := new(*cut.AmbiguousError); !errors.As(err, ambiguous) {
			h.check(t, nodes, c)
		}
	})
}

func TestSolveTellsDistantUsesOfAGIDApart(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h, end := newHistory(t), 0
		for range rapid.IntRange(2, 4).Draw(t, "uses") {
			end = h.transact(t, end+60_000, "reused", h.participants(t))
		}
		nodes := h.observe(t, smallSkews)
		c, err := cut.Solve(nodes, false)
		if err != nil {
			t.Fatal(err)
		}
		// Across the end of an archive, parts cannot be paired, and the cut errs early.
		complete := !slices.ContainsFunc(nodes, func(n cut.Node) bool { return n.Horizon.Before(at(end)) })
		if got := h.check(t, nodes, c); complete && !slices.Equal(got, h.latest(nodes)) {
			t.Fatalf("got the cut %v, and the latest is %v", got, h.latest(nodes))
		}
	})
}

func TestACommitWhoseCauseWasNeverSeen(t *testing.T) {
	for _, c := range []struct {
		name    string
		tick    int
		partial bool
		want    wal.LSN
	}{
		{"before every stop, so its cause is long past", 50, false, 30},
		{"after a stop, so its cause may be lost", 150, false, 20},
		{"with its cause on a node that is left out", 150, true, 30},
	} {
		commit := cut.Event{Kind: cut.Commit, LSN: 20, Early: at(c.tick), Late: at(c.tick)}
		got, err := cut.Solve([]cut.Node{
			{Stop: cut.Stop{LSN: 30, Time: at(200)}, Horizon: at(900), Events: []cut.Event{commit}},
			{Stop: cut.Stop{LSN: 30, Time: at(100)}, Horizon: at(900)},
		}, c.partial)
		if err != nil || got.Stops[0].LSN != c.want {
			t.Errorf("%s: got %+v, %v; want a stop at %s", c.name, got.Stops, err, c.want)
		}
	}
}

package plan

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// shipWithin ships with a mark whose offset lies between two numbers of seconds.
func shipWithin(n *archivetest.Node, second, low, high int) {
	n.Mark.Offset = repo.Offset{Min: time.Duration(low) * time.Second, Max: time.Duration(high) * time.Second}
	n.Ship(at(second))
}

// keeps reports whether a node ends up with a transaction, given the record that commits it.
func keeps(n Node, gid wal.GID, commit wal.LSN) bool {
	return commit != 0 && commit < n.Stop || slices.ContainsFunc(n.InDoubt, func(d cut.InDoubt) bool {
		return d.GID == gid && d.Outcome == cut.MustCommit
	})
}

func TestAStepThatOnlyAVagueMarkShows(t *testing.T) {
	archive, a, b := twoNodes(t)
	a.Ship(at(90))
	b.Ship(at(90))
	// The clock of b is stepped 3 seconds ahead here.
	a.Prepare("transfer", at(100))
	prepare := b.Prepare("transfer", at(103))
	commit := a.CommitPrepared("transfer", at(100))
	b.CommitPrepared("transfer", at(103))
	a.Ship(at(120))
	shipWithin(b, 123, 0, 3)

	wantStops(t, mustPlan(t, archive, atTime(100)), commit.LSN, prepare.LSN)
}

func TestAStepDoesNotHideThatAnArchiveEndsEarly(t *testing.T) {
	archive, a, b := twoNodes(t)
	b.Ship(at(90))
	// The clock of b is stepped 3 seconds ahead, and b is lost before it ships its PREPARE.
	shipWithin(b, 102, 0, 3)
	a.Prepare("transfer", at(100))
	commit := a.CommitPrepared("transfer", at(101))
	a.Ship(at(120))

	wantStops(t, mustPlan(t, archive, atTime(101)), commit.LSN, b.Position())
}

func TestAStepDoesNotHideAnOldDecision(t *testing.T) {
	const gid = "citus_0_1_2_3"
	archive, coordinator, worker := citus(t)
	worker.Prepare(gid, at(100))
	coordinator.Decide(gid, at(95)) // Its clock is 5 seconds behind for a while.
	shipWithin(coordinator, 105, -5, 0)
	for second := 200; second <= 600; second += 100 {
		shipWithin(coordinator, second, 0, 0)
		worker.Ship(at(second))
	}

	wantOutcomes(t, mustPlan(t, archive, atTime(550)), "", cut.MustCommit)
}

// An agent's first marks are vague, and so is any after a slow answer from the store.
func TestAVagueMarkAwayFromTheStopsCostsNothing(t *testing.T) {
	archive, a, b := twoNodes(t)
	shipWithin(b, 11, -20, 20)
	shipWithin(b, 12, 0, 0)
	// The gid is used again after a second, and then b takes no part in a transaction.
	for second := 13; second < 16; second++ {
		for _, n := range []*archivetest.Node{a, b} {
			n.Prepare("transfer", at(second))
			n.CommitPrepared("transfer", at(second))
		}
	}
	a.Prepare("local", at(16))
	a.CommitPrepared("local", at(16))
	a.Ship(at(17))
	b.Ship(at(17))

	wantStops(t, mustPlan(t, archive, Request{Target: target.Latest{}}), a.Position(), b.Position())
	mustPlan(t, archive, atTime(14))
}

// steppedNode is a node whose clock can be stepped once between any two of its marks.
type steppedNode struct {
	*archivetest.Node
	// skew is its clock minus the store's, in seconds.
	skew    int
	stepped bool
}

func (n *steppedNode) step(t *rapid.T) {
	if !n.stepped {
		n.skew = rapid.IntRange(-8, 8).Draw(t, "skew")
		n.stepped = true
	}
}

// ship writes a true mark. Most are so vague that they also allow a clock that is right.
func (n *steppedNode) ship(t *rapid.T, now int) {
	if rapid.IntRange(0, 4).Draw(t, "sharpness") == 4 {
		shipWithin(n.Node, now+n.skew, n.skew, n.skew)
	} else {
		shipWithin(n.Node, now+n.skew, min(n.skew, 0), max(n.skew, 0))
	}
	n.stepped = false
}

// transfer is a transaction over two nodes.
type transfer struct {
	gid     wal.GID
	first   int // the node that goes first, unless Citus decides
	steps   int
	commits [2]wal.LSN
}

// advance takes the next of four steps. With Citus the last one writes nothing.
func (x *transfer) advance(nodes []*steppedNode, now int) {
	i := (x.first + x.steps) % 2
	if x.gid.IsCitus() {
		i = (1 + x.steps) % 2
	}
	n := nodes[i]
	stamp := at(now + n.skew)
	switch {
	case x.gid.IsCitus() && x.steps == 1:
		x.commits[i] = n.Decide(x.gid, stamp).LSN
	case x.gid.IsCitus() && x.steps == 3:
	case x.steps < 2:
		n.Prepare(x.gid, stamp)
	default:
		x.commits[i] = n.CommitPrepared(x.gid, stamp).LSN
	}
	x.steps++
}

func TestNoStepOfAClockDividesATransaction(t *testing.T) {
	plans := 0
	refusals := 0
	rapid.Check(t, func(t *rapid.T) {
		build := twoNodes
		prefix := "t"
		if rapid.Bool().Draw(t, "citus") {
			build = citus
			prefix = "citus_0_1_2_"
		}
		archive, a, b := build(t)
		nodes := []*steppedNode{{Node: a}, {Node: b}}
		var all []*transfer
		for i := range rapid.IntRange(1, 4).Draw(t, "transactions") {
			all = append(all, &transfer{gid: wal.GID(fmt.Sprint(prefix, i)), first: rapid.IntRange(0, 1).Draw(t, "first")})
		}
		now := 100
		for _, n := range nodes {
			n.Ship(at(90))
			n.step(t)
		}
		for _, x := range rapid.Permutation(slices.Repeat(all, 4)).Draw(t, "order") {
			now += rapid.IntRange(0, 2).Draw(t, "seconds")
			x.advance(nodes, now)
			for _, n := range nodes {
				switch rapid.IntRange(0, 5).Draw(t, "event") {
				case 2, 3:
					n.ship(t, now)
					now++ // What a mark does not cover is written after it, never at the same instant.
				case 4:
					n.step(t)
				}
			}
		}
		// A node that is lost does not ship the end of its log.
		lost := rapid.IntRange(-2, 1).Draw(t, "lost")
		for i, n := range nodes {
			if i != lost {
				n.ship(t, now+40)
			}
		}

		formation := load(t, archive)
		requests := []Request{{Target: target.Latest{}}}
		for second := rapid.IntRange(92, 93).Draw(t, "start"); second <= now+8; second += 2 {
			requests = append(requests, atTime(second))
		}
		for _, request := range requests {
			p, err := attempt(t.Context(), formation, request)
			// A step can put the latest moment past the end of one node's archive.
			if IsOutside(err) && (lost >= 0 || request.Target == target.Latest{}) {
				refusals++
				continue
			}
			archive.Must(err)
			plans++
			for _, x := range all {
				if keeps(p.Nodes[0], x.gid, x.commits[0]) != keeps(p.Nodes[1], x.gid, x.commits[1]) {
					t.Fatalf("at %v, %s is on one node only: %+v", request.Target, x.gid, p.Nodes)
				}
			}
		}
	})
	t.Logf("%d plans, and %d targets outside the window", plans, refusals)
}

package plan

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// twoNodes returns the nodes "a" and "b", each with a backup at second 10.
func twoNodes(t archivetest.T) (archive *archivetest.Archive, a, b *archivetest.Node) {
	archive = archivetest.New(t)
	a = archive.Node("a")
	b = archive.Node("b")
	a.Backup(at(10))
	b.Backup(at(10))
	return archive, a, b
}

// citus is twoNodes with "a" as the coordinator and "b" as its worker.
func citus(t archivetest.T) (archive *archivetest.Archive, coordinator, worker *archivetest.Node) {
	archive, coordinator, worker = twoNodes(t)
	coordinator.JoinCitus(at(10), 0, 1)
	worker.JoinCitus(at(10), 1, 1)
	return archive, coordinator, worker
}

// wantOutcomes takes the outcome of each node's one transaction in doubt, or "" for none.
func wantOutcomes(t *testing.T, p *Plan, want ...cut.Outcome) {
	t.Helper()
	got := make([]cut.Outcome, len(p.Nodes))
	for i, n := range p.Nodes {
		for _, d := range n.InDoubt {
			got[i] += d.Outcome
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("at %s the outcomes are %q, want %q", p.TargetTime, got, want)
	}
}

func TestATransactionOverTwoNodes(t *testing.T) {
	archive, a, b := twoNodes(t)
	a.Prepare("transfer", at(20))
	b.Prepare("transfer", at(22))
	commitA := a.CommitPrepared("transfer", at(60))
	commitB := b.CommitPrepared("transfer", at(100))
	a.Ship(at(200))
	b.Ship(at(200))

	wantOutcomes(t, mustPlan(t, archive, atTime(19)), "", "")
	wantOutcomes(t, mustPlan(t, archive, atTime(21)), cut.Undecided, "")
	wantOutcomes(t, mustPlan(t, archive, atTime(59)), cut.Undecided, cut.Undecided)
	wantOutcomes(t, mustPlan(t, archive, atTime(60)), "", cut.MustCommit)
	wantOutcomes(t, mustPlan(t, archive, atTime(99)), "", cut.MustCommit)
	wantOutcomes(t, mustPlan(t, archive, atTime(100)), "", "")

	wantOutcomes(t, mustPlan(t, archive, Request{Target: Before{position(a, commitA, 60)}}), cut.MustRollBack, cut.MustRollBack)
	mustRefuse(t, archive, Request{Target: Before{position(b, commitB, 100)}}, "had already been committed on another node")

	alone := mustPlan(t, archive, Request{Target: target.AtTime{Time: at(60)}, Scope: Scope{Only: "b"}})
	wantStops(t, alone, commitB.LSN)
	if !alone.Alone || alone.Nodes[0].Settled {
		t.Errorf("a node that is recovered alone has the plan %+v", alone)
	}
}

func TestTheCutLeavesOutACommitWhoseOtherPrepareIsPastTheStop(t *testing.T) {
	archive, a, b := twoNodes(t)
	a.Prepare("transfer", at(20))
	prepare := b.Prepare("transfer", at(23)) // The clock of b is ahead.
	commit := a.CommitPrepared("transfer", at(21))
	a.Commit(at(22))
	b.CommitPrepared("transfer", at(24))
	a.Ship(at(60))
	b.Ship(at(60))

	p := mustPlan(t, archive, atTime(22))
	wantStops(t, p, commit.LSN, prepare.LSN)
	wantOutcomes(t, p, cut.Undecided, "")
	if got := p.Nodes[0]; got.MovedBytes != int64(a.Position()-commit.LSN) || got.MovedSeconds != 1 || !got.Settled {
		t.Errorf("node a has the plan %+v", got)
	}
}

func TestEveryTransactionIsOnBothNodesOrOnNeither(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		archive := archivetest.New(t)
		a := archive.Node("a")
		b := archive.Node("b")
		nodes := []*archivetest.Node{a, b}
		// The clock of b is off by an amount that its marks allow, but do not tell.
		b.Mark.Offset = repo.Offset{Min: -3 * time.Second, Max: 3 * time.Second}
		skews := []int{0, rapid.IntRange(-3, 3).Draw(t, "skew")}
		a.Backup(at(10))
		b.Backup(at(10))
		type transaction struct {
			gid     wal.GID
			first   int // the node that goes first
			steps   int // two PREPAREs, and then two commits
			commits [2]wal.LSN
		}
		var all []*transaction
		for i := range rapid.IntRange(1, 4).Draw(t, "transactions") {
			all = append(all, &transaction{gid: wal.GID(fmt.Sprint("t", i)), first: rapid.IntRange(0, 1).Draw(t, "first")})
		}
		now := 100
		for _, x := range rapid.Permutation(slices.Repeat(all, 4)).Draw(t, "order") {
			now += rapid.IntRange(0, 1).Draw(t, "seconds")
			i := (x.first + x.steps) % 2
			if x.steps < 2 {
				nodes[i].Prepare(x.gid, at(now+skews[i]))
			} else {
				x.commits[i] = nodes[i].CommitPrepared(x.gid, at(now+skews[i])).LSN
			}
			x.steps++
		}
		a.Ship(at(200))
		b.Ship(at(200))

		second := rapid.IntRange(99, now+3).Draw(t, "target")
		p := mustPlan(t, archive, atTime(second))
		for _, x := range all {
			var kept [2]bool
			for i, n := range p.Nodes {
				kept[i] = x.commits[i] < n.Stop || slices.ContainsFunc(n.InDoubt, func(d cut.InDoubt) bool {
					return d.GID == x.gid && d.Outcome == cut.MustCommit
				})
			}
			if kept[0] != kept[1] || second == now+3 && !kept[0] {
				t.Fatalf("%s is kept on %v by %+v", x.gid, kept, p.Nodes)
			}
		}
	})
}

func TestCitusDecidesByTheCoordinatorsCommit(t *testing.T) {
	const gid = "citus_0_1_2_3"
	archive, coordinator, worker := citus(t)
	worker.Prepare(gid, at(20))
	coordinator.Decide(gid, at(30))
	coordinator.Backup(at(40)) // From here on, only the backup tells of the decision.
	worker.Backup(at(40))
	worker.CommitPrepared(gid, at(100))
	coordinator.Ship(at(200))
	worker.Ship(at(200))

	wantOutcomes(t, mustPlan(t, archive, atTime(29)), "", cut.MustRollBack)
	wantOutcomes(t, mustPlan(t, archive, atTime(30)), "", cut.MustCommit)
	wantOutcomes(t, mustPlan(t, archive, atTime(90)), "", cut.MustCommit)
	wantOutcomes(t, mustPlan(t, archive, atTime(100)), "", "")
}

func TestACitusTimeIsOnTheCoordinatorsClock(t *testing.T) {
	archive := archivetest.New(t)
	coordinator := archive.Node("a")
	worker := archive.Node("b")
	worker.Mark.Offset = repo.Offset{Min: 5 * time.Second, Max: 5 * time.Second}
	coordinator.JoinCitus(at(0), 0, 1)
	worker.JoinCitus(at(5), 1, 1)
	coordinator.Backup(at(10))
	worker.Backup(at(15))
	worker.Commit(at(34))
	lateOnWorker := worker.Commit(at(36))
	lateOnCoordinator := coordinator.Commit(at(31))
	coordinator.Ship(at(60))
	worker.Ship(at(65))

	p := mustPlan(t, archive, atTime(30))
	wantStops(t, p, lateOnCoordinator.LSN, lateOnWorker.LSN)
	if p.Clock != "a" || p.Nodes[1].ClockOffset != 5 {
		t.Errorf("the clock is that of %q, and the worker is %v seconds ahead", p.Clock, p.Nodes[1].ClockOffset)
	}
}

func TestAWorkerWithoutAnAgentMustBeLeftOutByName(t *testing.T) {
	archive := archivetest.New(t)
	coordinator := archive.Node("a")
	coordinator.Backup(at(10))
	coordinator.JoinCitus(at(20), 0, 1)
	coordinator.Ship(at(60))

	mustRefuse(t, archive, atTime(30), "has no agent")
	mustRefuse(t, archive, Request{Target: target.Latest{}}, "--without node1:5432")
	p := mustPlan(t, archive, Request{Target: target.Latest{}, Scope: Scope{Without: catalog.LeftOut{"node1:5432"}}})
	if want := []catalog.NodeGroup{{Database: "app", Group: 1}}; !slices.Equal(p.Vacant, want) {
		t.Errorf("%v are vacant, want %v", p.Vacant, want)
	}
}

func TestTargetsInAFormationOfTwo(t *testing.T) {
	archive, a, b := twoNodes(t)
	point := a.RestorePoint("release", at(20))
	a.Commit(at(30))
	lateOnA := a.Commit(at(50))
	b.Commit(at(15))
	lateOnB := b.Commit(at(25))
	a.Ship(at(60))
	b.Ship(at(40))

	wantStops(t, mustPlan(t, archive, Request{Target: target.Latest{}}), lateOnA.LSN, b.Position())
	wantStops(t, mustPlan(t, archive, Request{Target: target.Latest{}, Scope: Scope{Without: catalog.LeftOut{"b"}}}), a.Position())
	wantStops(t, mustPlan(t, archive, Request{Target: target.BeforeLSN{LSN: lateOnA.LSN, Node: "a"}}), lateOnA.LSN, b.Position())
	wantStops(t, mustPlan(t, archive, Request{Target: target.BeforeLSN{LSN: lateOnA.LSN, Node: "a", OthersAt: at(20)}}), lateOnA.LSN, lateOnB.LSN)
	p := mustPlan(t, archive, Request{Target: target.AtRestorePoint{Name: "release"}})
	wantStops(t, p, point.End, lateOnB.LSN)
	wantNote(t, p, "the restore point is not on b")
	mustRefuse(t, archive, atTime(50), "past the stored WAL of node b")
	mustRefuse(t, archive, Request{Target: target.BeforeLSN{LSN: lateOnA.LSN}}, "name it with --node")

	// A synchronous node has stored all that it acknowledged, so it holds no other back.
	b.Mark.Sync = true
	b.Ship(at(41))
	wantStops(t, mustPlan(t, archive, Request{Target: target.Latest{}}), a.Position(), b.Position())
}

func TestTheWindowStartsWhereTheCutCanBeProved(t *testing.T) {
	archive, a, b := twoNodes(t)
	for _, n := range []*archivetest.Node{a, b} {
		n.Prepare("transfer", at(11))
		n.CommitPrepared("transfer", at(12))
		n.Ship(at(60))
	}
	window, err := Window(t.Context(), load(t, archive), Scope{})
	if err != nil || len(window) != 1 || !window[0].From.After(at(10)) || window[0].From.After(at(12)) || !window[0].To.Equal(at(60)) {
		t.Fatalf("the window is %v, %v", window, err)
	}
	mustPlan(t, archive, Request{Target: target.AtTime{Time: window[0].From}})
}

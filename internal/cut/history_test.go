package cut_test

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// at is the real time of a tick.
func at(tick int) time.Time {
	return time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(tick) * time.Millisecond)
}

// record is an event as it really happened.
type record struct {
	cut.Event
	node, tick int
}

// share is a participant's records. Citus decides for all shares in one commit.
type share struct{ prepare, decision, finish *record }

// history is the truth, of which the solver sees only what is archived.
type history struct {
	logs         [][]*record
	transactions [][]share
	ticks        []int
}

func (h *history) add(node, tick int, kind cut.Kind, gid wal.GID, xid wal.XID) *record {
	r := &record{cut.Event{Kind: kind, GID: gid, XID: xid}, node, tick}
	h.logs[node], h.ticks = append(h.logs[node], r), append(h.ticks, tick)
	return r
}

func delay(t *rapid.T) int {
	return rapid.SampledFrom([]int{1, 2, 3, 5, 8, 13, 3_600_000}).Draw(t, "delay")
}

func (h *history) participants(t *rapid.T) []int {
	return rapid.SliceOfNDistinct(rapid.IntRange(0, len(h.logs)-1), 1, len(h.logs), rapid.ID).Draw(t, "participants")
}

// transact adds a transaction and returns when it ends. It is Citus's if it has no gid.
func (h *history) transact(t *rapid.T, start int, gid wal.GID, nodes []int) (end int) {
	xid, origin := wal.XID(len(h.transactions)+1), rapid.IntRange(0, len(h.logs)-1).Draw(t, "origin")
	commits := rapid.IntRange(0, 3).Draw(t, "fate") < 3
	shares, decided := make([]share, len(nodes)), start
	for i, node := range nodes {
		name := cmp.Or(gid, wal.GID(fmt.Sprintf("citus_%d_77_%d_%d", origin, xid, i)))
		shares[i].prepare = h.add(node, start+rapid.IntRange(1, 9).Draw(t, "prepare"), cut.Prepare, name, xid)
		decided = max(decided, shares[i].prepare.tick)
	}
	decided += delay(t)
	for i, node := range nodes {
		s, kind := &shares[i], cut.Abort
		if commits {
			if kind = cut.Commit; gid == "" {
				s.decision = h.add(origin, decided, cut.Decide, s.prepare.GID, 0)
			}
		}
		s.finish = h.add(node, decided+delay(t), kind, s.prepare.GID, xid)
		end = max(end, s.finish.tick)
	}
	h.transactions = append(h.transactions, shares)
	return end
}

// observe numbers the records, and returns what the solver is told: stops that
// skew has moved either way, vague times, and archives that may end early.
func (h *history) observe(t *rapid.T, skews []int) []cut.Node {
	target := rapid.SampledFrom(h.ticks).Draw(t, "target")
	nodes := make([]cut.Node, len(h.logs))
	for i, log := range h.logs {
		slices.SortStableFunc(log, func(a, b *record) int { return a.tick - b.tick })
		stop := target + rapid.SampledFrom(skews).Draw(t, "skew")
		end := stop + rapid.SampledFrom([]int{1e9, 1e9, 0, 4}).Draw(t, "archived")
		early, late := rapid.SampledFrom([]int{0, 3}).Draw(t, "early"), rapid.SampledFrom([]int{0, 3}).Draw(t, "late")
		n := cut.Node{Stop: cut.Stop{LSN: 10, Time: at(stop - early)}, Horizon: at(end)}
		var lsn wal.LSN
		for j, r := range log {
			if j == 0 || r.Kind != cut.Decide || log[j-1].Kind != cut.Decide || log[j-1].tick != r.tick {
				lsn += 10
			}
			r.LSN, r.Prev, r.End = lsn, lsn-10, lsn+10
			r.Early, r.Late = at(r.tick-early), at(r.tick+late)
			if r.tick <= stop {
				n.Stop.LSN, n.Stop.Last = lsn+10, lsn
			}
			if r.tick <= end {
				n.Events = append(n.Events, r.Event)
			}
		}
		nodes[i] = n
	}
	return nodes
}

// stops is a cut: each node replays the records before its position.
type stops []wal.LSN

func (s stops) has(r *record) bool { return r != nil && r.LSN < s[r.node] }

func (s stops) committed(p share) bool { return s.has(p.finish) && p.finish.Kind == cut.Commit }

// consistent is the definition of a cut, applied to the truth.
func (h *history) consistent(s stops) bool {
	for _, shares := range h.transactions {
		for _, p := range shares {
			if s.committed(p) && p.decision != nil && !s.has(p.decision) {
				return false
			}
			if (s.committed(p) || s.has(p.decision)) && slices.ContainsFunc(shares, func(o share) bool { return !s.has(o.prepare) }) {
				return false
			}
		}
	}
	return true
}

// provable adds that an application's commit cannot count while a node whose
// archive ended before it could be a participant unseen.
func (h *history) provable(s stops, nodes []cut.Node) bool {
	for _, shares := range h.transactions {
		for i, n := range nodes {
			if !slices.ContainsFunc(shares, func(p share) bool { return p.prepare.node == i }) &&
				slices.ContainsFunc(shares, func(p share) bool { return p.decision == nil && s.committed(p) && p.finish.Late.After(n.Horizon) }) {
				return false
			}
		}
	}
	return h.consistent(s)
}

// latest tries every cut. The union of consistent cuts is consistent.
func (h *history) latest(nodes []cut.Node) stops {
	best, try := make(stops, len(nodes)), make(stops, len(nodes))
	var search func(i int)
	search = func(i int) {
		if i < len(nodes) {
			for try[i] = 10; try[i] <= nodes[i].Stop.LSN; try[i] += 10 {
				search(i + 1)
			}
		} else if h.provable(try, nodes) {
			for n := range best {
				best[n] = max(best[n], try[n])
			}
		}
	}
	search(0)
	return best
}

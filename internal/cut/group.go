package cut

import (
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// reuseMargin is how far apart the parts of a gid must be to count as separate
// transactions when no node has it twice.
const reuseMargin = 10 * time.Second

// event is an Event with the index of its node.
type event struct {
	Event
	node int
}

// part is one node's share in a transaction. Either event may be unknown.
type part struct{ prepare, finish *event }

// first returns the earlier of the part's known events.
func (p part) first() *event {
	if p.prepare != nil {
		return p.prepare
	}
	return p.finish
}

func (p part) node() int { return p.first().node }

// commit returns the part's COMMIT PREPARED, or nil if none is known.
func (p part) commit() *event {
	if p.finish != nil && p.finish.Kind == Commit {
		return p.finish
	}
	return nil
}

// transaction is the events that all nodes have of one use of a gid.
type transaction struct {
	gid   wal.GID
	parts []part
	// decision is Citus's decision to commit, if one is known.
	decision *event
	// ambiguous means that this is several transactions which cannot be told apart.
	ambiguous bool
}

// began returns the time by which transactions are sorted: that of the first part, or else
// of the decision.
func (t *transaction) began() time.Time {
	if len(t.parts) == 0 {
		return t.decision.Early
	}
	return t.parts[0].first().Early
}

// group gathers the nodes' events into transactions, oldest first.
func group(nodes []Node) []*transaction {
	var all []*transaction
	byGID := map[wal.GID]*transaction{}
	find := func(gid wal.GID) *transaction {
		t := byGID[gid]
		if t == nil || gid == "" {
			t = &transaction{gid: gid}
			byGID[gid] = t
			all = append(all, t)
		}
		return t
	}
	for i, n := range nodes {
		for _, e := range n.Events {
			t := find(e.GID)
			e := &event{e, i}
			last := len(t.parts) - 1
			switch {
			case e.Kind == Decide:
				// A later row with the same gid can only be a copy of the first.
				if t.decision == nil || e.Early.Before(t.decision.Early) {
					t.decision = e
				}
			case e.Kind == Prepare:
				t.parts = append(t.parts, part{prepare: e})
			case last >= 0 && t.parts[last].node() == i && t.parts[last].finish == nil:
				t.parts[last].finish = e
			default:
				t.parts = append(t.parts, part{finish: e})
			}
		}
	}
	var out []*transaction
	for _, t := range all {
		out = append(out, t.split(nodes)...)
	}
	slices.SortStableFunc(out, func(a, b *transaction) int { return a.began().Compare(b.began()) })
	return out
}

// repeatsOnANode reports whether some node has more than one part.
func (t *transaction) repeatsOnANode() bool {
	seen := map[int]bool{}
	for _, p := range t.parts {
		if seen[p.node()] {
			return true
		}
		seen[p.node()] = true
	}
	return false
}

// split separates the uses of a gid that was used more than once. All the parts
// of one transaction are prepared at the same moment, so parts that do not
// overlap in time belong to different ones.
func (t *transaction) split(nodes []Node) []*transaction {
	if len(t.parts) < 2 {
		return []*transaction{t}
	}
	var margin time.Duration
	if !t.repeatsOnANode() {
		margin = reuseMargin
	}
	slices.SortStableFunc(t.parts, func(a, b part) int { return a.first().Early.Compare(b.first().Early) })
	var uses []*transaction
	var end time.Time
	for _, p := range t.parts {
		if len(uses) == 0 || p.first().Early.After(end.Add(margin)) {
			uses = append(uses, &transaction{gid: t.gid, decision: t.decision})
		}
		use := uses[len(uses)-1]
		use.parts = append(use.parts, p)
		// If a node's archive ends before its part does, the part counts as lasting until
		// then. A later commit is excluded anyway, because that node may have taken part in
		// it.
		until := nodes[p.node()].Horizon
		if p.finish != nil {
			until = p.finish.Late
		}
		if until.After(end) {
			end = until
		}
	}
	var out []*transaction
	for _, use := range uses {
		alone := !slices.ContainsFunc(use.parts, func(p part) bool { return p.node() != use.parts[0].node() })
		// The uses of a gid on a single node are never ambiguous, since its log orders them.
		if alone && !t.gid.IsCitus() {
			for _, p := range use.parts {
				out = append(out, &transaction{gid: t.gid, parts: []part{p}})
			}
			continue
		}
		use.ambiguous = use.repeatsOnANode() || t.gid.IsCitus()
		out = append(out, use)
	}
	return out
}

package catalog

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// NodeGroup is a place for a worker in one database's Citus cluster. Citus never
// gives a group's number out twice.
type NodeGroup struct {
	Database string     `json:"database"`
	Group    repo.Group `json:"group"`
}

// Worker is a node group as its coordinator listed it.
type Worker struct {
	NodeGroup
	Address string
	// Nodes are those whose agents have reported being this group. A worker without any is
	// unprotected.
	Nodes []*Node
	// Listed is when the coordinator listed the worker, on the coordinator's clock. It
	// includes the moments at which that is in doubt.
	Listed Periods
}

func (w Worker) String() string {
	return fmt.Sprintf("the Citus worker at %s (group %d of database %s)", w.Address, w.Group, w.Database)
}

// Workers returns every worker that a coordinator has listed.
func (f *Formation) Workers() []Worker {
	byGroup := map[NodeGroup][]*Node{}
	for _, n := range f.Nodes {
		for _, nodeGroup := range n.NodeGroups() {
			byGroup[nodeGroup] = append(byGroup[nodeGroup], n)
		}
	}
	var workers []Worker
	for _, n := range f.Nodes {
		memberships := n.memberships()
		for i, r := range memberships {
			listed := Period{r.From.Time, Forever}
			if i+1 < len(memberships) {
				listed.To = memberships[i+1].Since.Time.Add(-time.Microsecond)
			}
			for _, w := range Listed(r) {
				at := slices.IndexFunc(workers, func(o Worker) bool { return o.NodeGroup == w.NodeGroup })
				if at < 0 {
					w.Nodes = byGroup[w.NodeGroup]
					at = len(workers)
					workers = append(workers, w)
				}
				workers[at].Address = w.Address
				workers[at].Listed = append(workers[at].Listed, listed).Merge()
			}
		}
	}
	f.assignByAddress(workers)
	return workers
}

// assignByAddress finds nodes for the groups that no agent has reported, as when the
// database was dropped or renamed on the worker alone. The worker's address is still known
// from another database.
func (f *Formation) assignByAddress(workers []Worker) {
	for i, w := range workers {
		if len(w.Nodes) > 0 {
			continue
		}
		for _, other := range workers {
			if other.Address == w.Address && other.Database != w.Database && len(other.Nodes) > 0 && len(other.Listed.Intersect(w.Listed)) > 0 {
				workers[i].Nodes = other.Nodes
			}
		}
		for _, n := range f.Nodes {
			if len(workers[i].Nodes) == 0 && n.Retired == nil && n.coordinatesAt(w.Address) {
				workers[i].Nodes = []*Node{n}
			}
		}
	}
}

// coordinatesAt reports whether the node lists itself at an address, as the coordinator of a
// database that has workers.
func (n *Node) coordinatesAt(address string) bool {
	membership, _ := n.Membership()
	return slices.ContainsFunc(membership.Databases, func(db repo.CitusDatabase) bool {
		return db.Group == 0 && len(db.Members) > 1 && slices.ContainsFunc(db.Members, func(m repo.Member) bool { return m.Group == 0 && Address(m) == address })
	})
}

// Address is a member's host and port.
func Address(m repo.Member) string { return net.JoinHostPort(m.Host, strconv.Itoa(m.Port)) }

// Listed returns the workers in the databases that the membership record's node coordinates.
func Listed(r repo.Membership) []Worker {
	var workers []Worker
	for _, db := range r.Databases {
		for _, m := range db.Members {
			if db.Group == 0 && m.Group != 0 {
				workers = append(workers, Worker{NodeGroup: NodeGroup{db.Name, m.Group}, Address: Address(m)})
			}
		}
	}
	return workers
}

// memberships returns the membership records of all the node's systems, by time.
func (n *Node) memberships() []repo.Membership {
	var all []repo.Membership
	for _, s := range n.Systems {
		all = append(all, s.Memberships...)
	}
	slices.SortStableFunc(all, func(a, b repo.Membership) int { return a.Since.Time.Compare(b.Since.Time) })
	return all
}

// Membership returns the node's newest membership record.
func (n *Node) Membership() (repo.Membership, bool) {
	memberships := n.memberships()
	if len(memberships) == 0 {
		return repo.Membership{}, false
	}
	return memberships[len(memberships)-1], true
}

// NodeGroups returns the node groups that the node has ever had as a worker.
func (n *Node) NodeGroups() []NodeGroup {
	var nodeGroups []NodeGroup
	for _, r := range n.memberships() {
		for _, db := range r.Databases {
			if nodeGroup := (NodeGroup{db.Name, db.Group}); db.Group != 0 && !slices.Contains(nodeGroups, nodeGroup) {
				nodeGroups = append(nodeGroups, nodeGroup)
			}
		}
	}
	return nodeGroups
}

// MembershipsAt returns the membership records that may be in force just before a position:
// one, or two when it is not known which side of a change the position is on.
func (br *Branch) MembershipsAt(stop wal.LSN) []repo.Membership {
	var found []repo.Membership
	for _, r := range br.System.Memberships {
		switch {
		case !br.History.Includes(r.Timeline, r.Since.LSN):
		case r.Since.LSN <= stop:
			found = []repo.Membership{r}
		case r.From.LSN <= stop:
			found = append(found, r)
		}
	}
	return found
}

// Required returns when a recovery of the formation cannot do without the node,
// whatever Citus lists. A worker is needed only while its node group is listed, unless
// it is another database's coordinator.
func (n *Node) Required(workers []Worker) Periods {
	if _, coordinates := n.firstCoordinated(); !coordinates && slices.ContainsFunc(workers, func(w Worker) bool { return slices.Contains(w.Nodes, n) }) {
		return nil
	}
	if n.Retired == nil {
		return Periods{{n.Since, Forever}}
	}
	if last, ok := n.SharedWindow().Last(); ok {
		return Periods{{n.Since, last.To}}
	}
	return nil
}

// foundingPeriod is how long after a formation's first node others still count as having
// been part of it from the start.
const foundingPeriod = time.Hour

// findSince works out from when each node belongs to the formation. Nothing in
// a plain server says so. One whose agent came with the first ones belongs for
// as long as it has existed; one that came later, from then on.
func (f *Formation) findSince() {
	first := Forever
	for _, n := range f.Nodes {
		if !n.Arrival.Time.IsZero() {
			first = clock.Earlier(first, n.Arrival.Time)
		}
	}
	for _, n := range f.Nodes {
		n.Since = n.Arrival.Created
		if n.Arrival.Time.Sub(first) > foundingPeriod {
			n.Since = n.Arrival.Time
		}
		if window := n.SharedWindow(); len(window) > 0 {
			n.Since = clock.Earlier(n.Since, window[0].From)
		}
	}
}

// LeftOut names nodes, or the addresses of Citus workers, that a recovery is to
// do without.
type LeftOut []string

// Node reports whether a node is left out.
func (l LeftOut) Node(n *Node) bool { return slices.Contains(l, string(n.Name)) }

// Worker reports whether a worker is left out.
func (l LeftOut) Worker(w Worker) bool {
	return slices.Contains(l, w.Address) || slices.ContainsFunc(w.Nodes, l.Node)
}

// Window returns the periods in which every member of the formation can be
// recovered, on the formation's clock.
func (f *Formation) Window(without LeftOut) Periods { return f.window(without, (*Node).SharedWindow) }

// Latest returns the last moment to which the formation can be recovered if its
// synchronous nodes hold every commit that they acknowledged, whenever their
// coverage ended. It is Forever when they all are synchronous.
func (f *Formation) Latest(without LeftOut) (time.Time, bool) {
	last, ok := f.window(without, func(n *Node) Periods {
		window := n.SharedWindow()
		if n.Synchronous() && len(window) > 0 {
			window[len(window)-1].To = Forever
		}
		return window
	}).Last()
	return last.To, ok
}

// Synchronous reports whether the node's commits were waiting for the archive
// when it was last heard of, and no gap has cut that end off.
func (n *Node) Synchronous() bool {
	if len(n.Chains) == 0 || n.Retired != nil {
		return false
	}
	s := n.Chains[len(n.Chains)-1]
	return s.Mark.Sync && s.Branch == n.Current() && s.WAL.End >= s.Branch.Head.Stored
}

// window returns the times at which every required node and every listed worker can be
// recovered, and at least one node is required. windowOf gives a node's own window.
func (f *Formation) window(without LeftOut, windowOf func(*Node) Periods) Periods {
	workers := f.Workers()
	window := Periods{{To: Forever}}
	var anyRequired Periods
	for _, n := range f.Nodes {
		if !without.Node(n) {
			own := windowOf(n)
			required := n.Required(workers)
			window = window.Intersect(append(required.Complement(), own...))
			anyRequired = append(anyRequired, own.Intersect(required)...)
		}
	}
	for _, w := range workers {
		if !without.Worker(w) {
			served := w.Listed.Complement()
			for _, n := range w.Nodes {
				served = append(served, windowOf(n)...)
			}
			window = window.Intersect(served)
		}
	}
	return window.Intersect(anyRequired)
}

// IsMember reports whether a node is part of the formation now.
func (f *Formation) IsMember(n *Node, workers []Worker) bool {
	return n.Retired == nil && (n.Required(workers).Contains(Forever) ||
		slices.ContainsFunc(workers, func(w Worker) bool { return w.Listed.Contains(Forever) && slices.Contains(w.Nodes, n) }))
}

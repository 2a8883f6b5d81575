// Package cut moves the stops of a formation's nodes earlier until every
// two-phase transaction is on all of them or on none. It does no I/O.
//
// Times here are on one clock, the store's, and come as bounds. They never
// order two events. They only tell which events are too old to matter: an event
// follows its causes, so one that came before every stop has all its causes
// inside the cut.
package cut

import (
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Kind is the part that a record plays in a two-phase transaction.
type Kind uint8

// The kinds of event.
const (
	Prepare Kind = iota
	// Decide is Citus's decision: the commit that recorded the gid on the node where the
	// transaction began.
	Decide
	Commit
	Abort
)

// Event is a record of a two-phase transaction. A Commit or Abort has no GID
// when its Prepare is older than anything known.
type Event struct {
	Kind Kind
	GID  wal.GID
	// XID is the number of the prepared transaction.
	XID wal.XID
	// LSN is zero for an event that only a backup tells of.
	LSN wal.LSN
	// Prev is where the record before starts. That is the last one replayed if the stop
	// moves here.
	Prev wal.LSN

	// End is where the log goes on after the record, or zero if the record was not read.
	End wal.LSN
	// Early and Late bound the moment of the record's timestamp.
	Early, Late time.Time
}

// Stop is where a node's replay ends: before the record at LSN.
type Stop struct {
	LSN wal.LSN
	// Last is where the last record that is replayed starts.
	Last wal.LSN
	// Time is a moment before which nothing from LSN on was written.
	Time time.Time
}

// Node is what is known of one node.
type Node struct {
	Stop Stop
	// Events are in the order of their positions.
	Events []Event

	// Horizon is the time up to which Events lacks nothing. It is early when
	// the node's archive ends early.
	Horizon time.Time
}

// Outcome is what to do with a transaction that is prepared at the stop.
type Outcome string

// The outcomes.
const (
	// MustCommit and MustRollBack are carried out by the recovery.
	MustCommit   Outcome = "commit"
	MustRollBack Outcome = "rollback"
	// Undecided leaves the transaction prepared, because its transaction manager owns it.
	Undecided Outcome = "leave"
)

// InDoubt is a transaction that is prepared, and not finished, at a stop.
type InDoubt struct {
	XID     wal.XID `json:"xid"`
	GID     wal.GID `json:"gid"`
	Outcome Outcome `json:"outcome"`
}

// Cut is a consistent stop for each node, in the order given.
type Cut struct {
	Stops   []Stop
	InDoubt [][]InDoubt

	// Since is the time of the earliest stop. The cut is proved only if the
	// input held every event of every transaction that was unfinished then or
	// later; otherwise the caller reads further back and solves again.
	Since time.Time
}

// AmbiguousError means that a gid was used again so quickly that its uses on
// different nodes cannot be paired.
type AmbiguousError struct{ GID wal.GID }

func (e *AmbiguousError) Error() string {
	return fmt.Sprintf("the gid %q was used for several transactions at about the same time, so its parts cannot be matched", e.GID)
}

// Solve returns the latest consistent cut that is nowhere past the given stops.
// With partial set, some of the formation's nodes are knowingly left out, and
// nothing is asked of them.
func Solve(nodes []Node, partial bool) (Cut, error) {
	s := solver{nodes: nodes, partial: partial, stops: make([]Stop, len(nodes))}
	for i, n := range nodes {
		s.stops[i] = n.Stop
		if i == 0 || n.Stop.Time.Before(s.since) {
			s.since = n.Stop.Time
		}
	}
	transactions := group(nodes)
	for s.moved = true; s.moved; {
		s.moved = false
		// Stops move backwards, so going backwards settles chains in one pass.
		for i := len(transactions) - 1; i >= 0; i-- {
			s.enforce(transactions[i])
		}
	}

	c := Cut{Stops: s.stops, InDoubt: make([][]InDoubt, len(nodes)), Since: s.since}
	for _, t := range transactions {
		if t.ambiguous && s.divides(t) {
			return Cut{}, &AmbiguousError{t.gid}
		}
		for _, p := range t.parts {
			if s.inside(p.prepare) && !s.inside(p.finish) {
				c.InDoubt[p.prepare.node] = append(c.InDoubt[p.prepare.node], InDoubt{p.prepare.XID, t.gid, s.outcome(t)})
			}
		}
	}
	return c, nil
}

// solver holds the stops while they are being moved.
type solver struct {
	nodes []Node
	stops []Stop
	// since is the time of the earliest stop.
	since time.Time
	// moved is set when the current pass has moved a stop, so that another is needed.
	moved bool

	// partial means that some of the formation's nodes are knowingly left out.
	partial bool
}

// inside reports whether an event is known and lies before its node's stop.
func (s *solver) inside(e *event) bool { return e != nil && e.LSN < s.stops[e.node].LSN }

// pastAHorizon reports whether some node's archive may end before the event.
func (s *solver) pastAHorizon(e *event) bool {
	return slices.ContainsFunc(s.nodes, func(n Node) bool { return e.Late.After(n.Horizon) })
}

// recent reports whether a cause of the event could lie outside the cut.
func (s *solver) recent(e *event) bool {
	if s.partial && !s.pastAHorizon(e) {
		// If the cause were on one of these nodes, it would have been read.
		return false
	}
	return e.LSN != 0 && !e.Late.Before(s.since)
}

// exclude moves a stop to just before an event, if the event is inside.
func (s *solver) exclude(e *event) {
	if !s.inside(e) || e.LSN == 0 {
		return
	}
	s.stops[e.node] = Stop{LSN: e.LSN, Last: e.Prev, Time: e.Early}
	s.moved = true
	if e.Early.Before(s.since) {
		s.since = e.Early
	}
}

// require excludes an effect unless its cause is inside. A cause that was never
// seen is either long past or lost with the end of an archive.
func (s *solver) require(effect, cause *event) {
	if effect != nil && !s.inside(cause) && (cause != nil || s.recent(effect)) {
		s.exclude(effect)
	}
}

// enforce moves stops back until each of a transaction's events that is inside the cut has
// its causes inside too.
func (s *solver) enforce(t *transaction) {
	switch {
	case t.gid == "":
		// Without a gid, the PREPARE is older than anything that was read.
		s.require(t.parts[0].commit(), nil)
	case t.gid.IsCitus():
		// A Citus gid has one participant. Its commit follows the decision, and the decision
		// follows its PREPARE.
		var p part
		if len(t.parts) > 0 {
			p = t.parts[0]
		}
		s.require(p.commit(), t.decision)
		s.require(t.decision, p.prepare)
	case !t.ambiguous:
		for _, p := range t.parts {
			if commit := p.commit(); s.inside(commit) && !s.preparedEverywhere(t, commit) {
				s.exclude(commit)
			}
		}
	}
}

// preparedEverywhere applies the rule for an application's transaction. Its
// participants are known only by their PREPAREs, so a node whose archive ends
// before the commit might be one.
func (s *solver) preparedEverywhere(t *transaction, commit *event) bool {
	takesPart := make([]bool, len(s.nodes))
	for _, p := range t.parts {
		takesPart[p.node()] = true
		if p.prepare != nil && !s.inside(p.prepare) {
			return false
		}
	}
	for i, n := range s.nodes {
		if !takesPart[i] && commit.Late.After(n.Horizon) {
			return false
		}
	}
	return true
}

// divides reports whether the cut runs through a transaction's events, counting
// those that may be lost with the end of an archive.
func (s *solver) divides(t *transaction) bool {
	in := false
	out := false
	for _, p := range t.parts {
		in = in || s.inside(p.prepare)
		out = out || !s.inside(p.finish) || p.commit() != nil && s.pastAHorizon(p.finish)
	}
	return in && out
}

// outcome says what to do with the parts of a transaction that are still prepared at the
// stops.
func (s *solver) outcome(t *transaction) Outcome {
	if t.gid.IsCitus() {
		if s.inside(t.decision) {
			return MustCommit
		}
		return MustRollBack
	}
	for _, p := range t.parts {
		if s.inside(p.commit()) {
			return MustCommit
		}
	}
	return Undecided
}

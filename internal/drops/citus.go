package drops

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file makes one event of what a Citus statement did on several nodes, and none
// of what Citus does for its own housekeeping.
//
// A distributed table's rows are in its shards. Every node also has an empty table of
// its name, and it is the loss of that which names the statement.

// onePhaseReach is how long before the commit on its own node a transaction's part
// is looked for, if that was committed in one phase.
const onePhaseReach = time.Minute

// joiner works on a formation's events, which are in order on its clock.
type joiner struct {
	formation *catalog.Formation
	// complete is when every node's events are known.
	complete catalog.Periods

	// parts has the events of Citus's prepared transactions, by their names.
	parts map[wal.GID][]Event
	// shards has the losses of shards in one-phase commits. Each becomes nil once an event has
	// taken it.
	shards []*Event
}

// joinCitus merges the events that one statement caused on several nodes, and removes those of
// Citus's housekeeping. A loss of shards that no statement accounts for, as in a shard move,
// is left out.
func joinCitus(f *catalog.Formation, complete catalog.Periods, events []Event) []Event {
	j := &joiner{formation: f, complete: complete, parts: map[wal.GID][]Event{}}
	var own []Event
	// syncs has the commits of housekeeping. A metadata sync drops a distributed table's views
	// and the like with it, and those are no losses either.
	syncs := map[commit]bool{}
	for _, e := range events {
		if j.isHousekeeping(e) {
			syncs[e.commit()] = true
		}
	}
	for _, e := range events {
		switch {
		case e.Kind.IsObject() && syncs[e.commit()]:
		case e.gid.IsCitus():
			j.parts[e.gid] = append(j.parts[e.gid], e)
		case e.Shard:
			j.shards = append(j.shards, &e)
		default:
			own = append(own, e)
		}
	}

	// The events are taken from the last to the first, so that of two statements in a row each
	// gets its own part.
	var joined []Event
	for _, e := range slices.Backward(own) {
		if j.attachParts(&e) {
			joined = append(joined, e)
		}
	}
	slices.Reverse(joined)
	joined = j.addBulkParts(joined, events)
	slices.SortStableFunc(joined, func(a, b Event) int { return a.Time.Compare(b.Time) })
	return j.joinDatabases(joined)
}

// attachParts finds an event's parts on other nodes, and reports whether a user lost anything by it.
func (j *joiner) attachParts(e *Event) bool {
	if j.isHousekeeping(*e) {
		return false
	}
	// The stop on this node leaves out the decision to commit, so the cut rolls the prepared
	// parts back.
	emptiesShards := false
	for _, gid := range e.decided {
		for _, part := range j.parts[gid] {
			if !slices.Contains(e.before, part.before[0]) {
				e.before = append(slices.Clip(e.before), part.before...)
			}
			emptiesShards = emptiesShards || part.Kind == schema.Truncate
		}
	}
	remote := false
	if e.Distributed && !e.isBulk() && !e.Kind.IsObject() {
		var found bool
		found, remote = j.takeShards(e)
		emptiesShards = emptiesShards || found
	}
	// Citus commits a remote part in one phase only if there is no other. So there may be a
	// part that has not been found only if none has been.
	e.before[0].Untied = j.formation.Clock != nil && e.Kind != schema.DropDatabase && len(e.decided) == 0 && !remote

	// truncate_local_data_after_distributing_table empties only the table itself.
	return e.Kind != schema.Truncate || !e.Distributed || emptiesShards || !j.complete.Contains(e.Time)
}

// isHousekeeping reports whether an event is one that only Citus causes: the drop of its
// temporary database, or of a distributed table on a worker. Users cannot do the latter, and a
// metadata sync drops each such table and makes it again.
func (j *joiner) isHousekeeping(e Event) bool {
	if e.Kind == schema.DropDatabase {
		return j.formation.Clock != nil && strings.HasPrefix(e.Database, "citus_temp_database_")
	}
	return e.Kind == schema.DropTable && e.Distributed && e.onWorker
}

// takeShards looks for an event's shards: in its own transaction, or else in the last
// plain commit before it on another node.
func (j *joiner) takeShards(e *Event) (found, remote bool) {
	tables := append([]schema.Name{e.Name}, e.Partitions...)
	fits := func(s *Event) bool {
		return s != nil && s.Kind == e.Kind && s.Database == e.Database && slices.Contains(tables, s.Name)
	}
	take := func(like Event) {
		for i, s := range j.shards {
			if fits(s) && s.sameCommit(like) {
				j.shards[i] = nil
			}
		}
	}
	if slices.ContainsFunc(j.shards, func(s *Event) bool { return fits(s) && s.sameCommit(*e) }) {
		take(*e)
		return true, false
	}
	if len(e.decided) > 0 {
		return false, false
	}
	for _, s := range slices.Backward(j.shards) {
		if !fits(s) || s.Node == e.Node {
			continue
		}
		if early := e.Time.Sub(s.Time); early >= -(e.uncertainty+s.uncertainty) && early <= onePhaseReach {
			e.before = append(slices.Clip(e.before), s.before...)
			if early > 0 {
				e.Time = s.Time
			}
			take(*s)
			return true, true
		}
	}
	return false, false
}

// commit is where a transaction's commit is.
type commit struct {
	node     repo.NodeName
	system   wal.SystemID
	timeline wal.Timeline
	lsn      wal.LSN
}

func (e Event) commit() commit { return commit{e.Node, e.system, e.Timeline, e.LSN} }

func (e Event) sameCommit(other Event) bool { return e.commit() == other.commit() }

// addBulkParts adds the prepared parts of bulk changes: to the event of the node that
// the transaction began on if it has one, or else to the first part.
func (j *joiner) addBulkParts(joined, events []Event) []Event {
	type change struct {
		transaction string
		kind        schema.Kind
		database    string
		name        schema.Name
	}
	changeOf := func(gid wal.GID, e Event) change {
		return change{gid.Transaction(), e.Kind, e.Database, e.Name}
	}
	places := map[change]int{}
	for i, e := range joined {
		if e.isBulk() && len(e.decided) > 0 {
			places[changeOf(e.decided[0], e)] = i
		}
	}
	for _, e := range events {
		if !e.gid.IsCitus() || !e.isBulk() {
			continue
		}
		key := changeOf(e.gid, e)
		if at, seen := places[key]; seen && e.Time.Sub(joined[at].Time).Abs() < time.Hour {
			joined[at].absorb(e)
		} else {
			places[key] = len(joined)
			joined = append(joined, e)
		}
	}
	return joined
}

// absorb adds another node's part. A reference table's rows are on every node,
// and count once.
func (e *Event) absorb(part Event) {
	e.before = append(slices.Clip(e.before), part.before...)
	e.Most = e.Most || part.Most
	for shard, rows := range part.shards {
		e.Rows += max(0, rows-e.shards[shard])
		e.shards[shard] = max(rows, e.shards[shard])
	}
}

// joinDatabases makes one event of a Citus database's drops on several nodes, which
// Citus or a script runs one after another.
func (j *joiner) joinDatabases(events []Event) []Event {
	joined := []Event{}
	for _, e := range events {
		at := -1
		if e.Kind == schema.DropDatabase && e.inCitus {
			at = slices.IndexFunc(joined, func(first Event) bool {
				return first.Kind == e.Kind && first.Database == e.Database && first.inCitus && e.Time.Sub(first.Time) < oneAccident &&
					!slices.ContainsFunc(first.before, func(p plan.Position) bool { return p.Node == e.Node })
			})
		}
		if at < 0 {
			joined = append(joined, e)
		} else {
			joined[at].before = append(slices.Clip(joined[at].before), e.before...)
		}
	}
	return joined
}

// findDecisions reads which prepared parts each bulk change decided on, if it was
// begun on this node. Citus notes them just before the commit.
func (r *intervalSearch) findDecisions(ctx context.Context, events []Event) error {
	for i, e := range events {
		switch {
		case !e.isBulk() || !e.inCitus || e.gid != "":
			continue
		case i > 0 && events[i-1].isBulk() && events[i-1].LSN == e.LSN:
			events[i].decided = events[i-1].decided
			continue
		}
		const lookBack = 4 << 20
		from := max(r.backup.WAL.Start, e.LSN-min(e.LSN, lookBack))
		err := r.branch.Scan(ctx, wal.Range{Start: from, End: e.LSN}, func(record *wal.Record) error {
			if record.XID != e.XID {
				return nil
			}
			if p, ok, _ := record.CommitDecision(); ok {
				events[i].decided = append(events[i].decided, p.GID)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// role reports whether the node has had Citus in a database, and whether it was a
// worker there at a position.
func (r *intervalSearch) role(database string, at wal.LSN) (inCitus, worker bool) {
	for _, membership := range r.branch.System.Memberships {
		for _, db := range membership.Databases {
			inCitus = inCitus || db.Name == database
			worker = worker || db.Name == database && db.Group != 0
		}
	}
	for _, membership := range r.branch.MembershipsAt(at) {
		if slices.ContainsFunc(catalog.Listed(membership), func(w catalog.Worker) bool { return w.Database == database }) {
			return true, false
		}
	}
	return inCitus, worker
}

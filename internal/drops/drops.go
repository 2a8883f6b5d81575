// Package drops finds the transactions that removed data, from the repository
// alone, and the positions to recover to for having it back.
package drops

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Event is one table's or database's loss in one transaction.
type Event struct {
	Time     time.Time     `json:"time"` // of the commit, on the node's clock
	Node     repo.NodeName `json:"node"`
	XID      wal.XID       `json:"xid"`
	LSN      wal.LSN       `json:"lsn"` // of the commit
	Timeline wal.Timeline  `json:"timeline"`
	schema.Loss
	// Label is the schema-qualified name, or says that it is not known.
	Label string `json:"name"`
	Rows  int64  `json:"rows,omitempty"` // deleted or updated

	system wal.SystemID
	// before is where each node that took part must stop to be without it.
	before []plan.Position

	// What ties together the parts of a Citus transaction.
	gid     wal.GID   // of a participant's
	decided []wal.GID // by the originator's
	shards  map[schema.ShardID]int64
}

// Options say what to look for.
type Options struct {
	Since   time.Time // zero for the whole window
	MinRows int64     // of a bulk change; zero lists none
}

// Report is what was found, oldest first.
type Report struct {
	Events []Event  `json:"drops"`
	Notes  []string `json:"notes,omitempty"`
}

// Find reads a formation's index, and the WAL in which its catalogs changed.
func Find(ctx context.Context, f *catalog.Formation, o Options) (Report, error) {
	report := Report{Events: []Event{}}
	var mu sync.Mutex
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, n := range f.Nodes {
		g.Go(func() error {
			s := &search{Options: o, node: n, done: map[interval]bool{}}
			if err := s.run(ctx); err != nil {
				return fmt.Errorf("node %s: %w", n.Name, err)
			}
			mu.Lock()
			defer mu.Unlock()
			report.Events, report.Notes = append(report.Events, s.events...), append(report.Notes, s.notes...)
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return report, err
	}
	slices.SortStableFunc(report.Events, func(a, b Event) int {
		return cmp.Or(a.Time.Compare(b.Time), strings.Compare(string(a.Node), string(b.Node)))
	})
	report.Events = slices.DeleteFunc(joinCitus(report.Events), func(e Event) bool {
		return e.Time.Before(o.Since) || e.isBulk() && e.Rows < o.MinRows
	})
	for i, e := range report.Events {
		report.Events[i].Label = label(e.Loss)
	}
	return report, nil
}

func (e Event) isBulk() bool { return e.Kind == schema.Delete || e.Kind == schema.Update }

// joinCitus makes one event of a transaction's parts on several nodes.
func joinCitus(events []Event) []Event {
	stops := map[wal.GID][]plan.Position{}
	for _, e := range events {
		if e.gid.IsCitus() {
			stops[e.gid] = []plan.Position{{Node: e.Node, System: e.system, Timeline: e.Timeline, LSN: e.LSN, Time: e.Time}}
		}
	}
	type part struct {
		transaction string
		kind        schema.Kind
		database    string
		name        schema.Name
	}
	joined, first := []Event{}, map[part]int{}
	for _, e := range events {
		// A gid ends in the number of the connection that it was prepared on.
		key := part{string(e.gid[:max(0, strings.LastIndexByte(string(e.gid), '_'))]), e.Kind, e.Database, e.Name}
		at, seen := first[key]
		switch {
		case !e.gid.IsCitus():
			// With the decision left out, the cut rolls the parts back.
			for _, gid := range e.decided {
				e.before = append(slices.Clip(e.before), stops[gid]...)
			}
			joined = append(joined, e)
		case !e.isBulk(): // the originator tells of it; or Citus was tidying its metadata
		case seen && e.Time.Sub(joined[at].Time) < time.Hour:
			joined[at].absorb(e)
		default:
			first[key], joined = len(joined), append(joined, e)
		}
	}
	return joined
}

// absorb adds another node's part. A reference table's rows are on every node,
// and count once.
func (e *Event) absorb(part Event) {
	e.before = append(slices.Clip(e.before), part.before...)
	for shard, rows := range part.shards {
		e.Rows += max(0, rows-e.shards[shard])
		e.shards[shard] = max(rows, e.shards[shard])
	}
}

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
	Time     time.Time     `json:"time"` // of the commit, on the formation's clock
	Node     repo.NodeName `json:"node"`
	XID      wal.XID       `json:"xid"`
	LSN      wal.LSN       `json:"lsn"` // of the commit
	Timeline wal.Timeline  `json:"timeline"`
	schema.Loss
	// Label is the schema-qualified name, or says that it is not known.
	Label string `json:"name"`
	Rows  int64  `json:"rows,omitempty"` // deleted or updated

	system wal.SystemID
	doubt  time.Duration // how far off its time may be
	// before is where each node that took part must stop to be without it.
	before []plan.Position

	// What ties together the parts of a Citus transaction.
	gid     wal.GID   // of a participant's
	decided []wal.GID // by the originator's
	shards  map[schema.ShardID]int64

	// Whether the node had Citus in the database, and was a worker there.
	inCitus, onWorker bool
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
			if f.Clock != nil && !o.Since.IsZero() { // for other clocks, and for parts that came first
				s.Since = o.Since.Add(-2 * onePhaseReach)
			}
			err := s.run(ctx)
			if err == nil {
				err = s.putOnClock(ctx, f)
			}
			if err != nil {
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
	var complete catalog.Periods
	if len(report.Notes) == 0 {
		complete = f.Window(nil)
	}
	report.Events = slices.DeleteFunc(joinCitus(f, complete, report.Events), func(e Event) bool {
		return e.Time.Before(o.Since) || e.isBulk() && e.Rows < o.MinRows
	})
	for i, e := range report.Events {
		report.Events[i].Label = label(e.Loss)
	}
	return report, nil
}

func (e Event) isBulk() bool { return e.Kind == schema.Delete || e.Kind == schema.Update }

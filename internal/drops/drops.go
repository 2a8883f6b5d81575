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

// Event is the loss of one thing in one transaction.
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
	// Most is set if those were most of the rows of a small table.
	Most bool `json:"most_of_table,omitempty"`

	system wal.SystemID
	part   wal.XID       // a subtransaction by which it was asked for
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
	Since time.Time // zero for the whole window
	// MinRows is the fewest rows of one table for which a delete or an update is listed, and
	// zero lists none. Below wal.BulkRows, it takes reading the WAL. Up to that, one that hit
	// most of a small table is listed too.
	MinRows int64
	// Name, if set, leaves only what has that name or lies within what has it.
	Name string

	indexedOnly bool // list a delete or an update if, and only if, the index has it
}

func (o Options) wantsSmall() bool {
	return !o.indexedOnly && o.MinRows > 0 && o.MinRows <= wal.BulkRows
}

// Report is what was found, oldest first.
type Report struct {
	Events []Event  `json:"drops"`
	Notes  []string `json:"notes,omitempty"`
}

// Find reads a formation's index, and the WAL in which its catalogs changed.
func Find(ctx context.Context, f *catalog.Formation, o Options) (Report, error) {
	report := Report{Events: []Event{}}
	var remarks []string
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
			report.Events = append(report.Events, s.events...)
			report.Notes = append(report.Notes, s.notes...)
			remarks = append(remarks, s.remarks...)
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
	report.Events = joinCitus(f, complete, report.Events)
	for i, e := range report.Events {
		report.Events[i].Label = label(e.Loss)
	}
	report.Events = slices.DeleteFunc(report.Events, func(e Event) bool { return !o.lists(e) })
	report.Notes = append(report.Notes, slices.Compact(slices.Sorted(slices.Values(remarks)))...)
	return report, nil
}

func (o Options) lists(e Event) bool {
	switch {
	case e.Time.Before(o.Since), o.Name != "" && !e.concerns(o.Name):
		return false
	case e.isBulk() && !o.indexedOnly:
		return e.Rows >= o.MinRows || e.Most && e.Rows > 1
	}
	return true
}

func (e Event) isBulk() bool { return e.Kind == schema.Delete || e.Kind == schema.Update }

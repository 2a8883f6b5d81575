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
	// Time is that of the commit, on the formation's clock.
	Time time.Time     `json:"time"`
	Node repo.NodeName `json:"node"`
	XID  wal.XID       `json:"xid"`
	// LSN is the position of the commit.
	LSN      wal.LSN      `json:"lsn"`
	Timeline wal.Timeline `json:"timeline"`
	schema.Loss
	// Label is the schema-qualified name, or says that it is not known.
	Label string `json:"name"`
	// Rows is how many rows were deleted or updated.
	Rows int64 `json:"rows,omitempty"`
	// Most is set if those were most of the rows of a small table.
	Most bool `json:"most_of_table,omitempty"`

	system wal.SystemID
	// askedXID is the number by which a query found the commit, which may be a
	// subtransaction's.
	askedXID wal.XID
	// uncertainty is how far off Time may be, after its conversion to the formation's clock.
	uncertainty time.Duration
	// before is where each node that took part must stop to be without it.
	before []plan.Position

	// gid is the name under which the transaction was prepared, if it was.
	gid wal.GID
	// decided has the prepared parts on other nodes that this commit decided to commit.
	decided []wal.GID
	// shards has Rows by shard, so that the copies of a reference table count once.
	shards map[schema.ShardID]int64

	// inCitus and onWorker say whether the node had Citus in the database, and was a worker
	// there.
	inCitus, onWorker bool
}

// Options say what to look for.
type Options struct {
	// Since is the earliest time to list, or zero for the whole window.
	Since time.Time
	// MinRows is the fewest rows of one table for which a delete or an update is listed, and
	// zero lists none. A value below wal.BulkRows means reading the WAL, since the index lacks
	// such changes. With a value up to wal.BulkRows, a change of most of a small table is
	// listed too.
	MinRows int64
	// Name, if set, leaves only what has that name or lies within what has it.
	Name string

	// indexedOnly lists a delete or an update if, and only if, the index has it.
	indexedOnly bool
}

// wantsSmall reports whether changes of most of a small table are to be listed.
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
	var omissions []string
	var mu sync.Mutex
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, n := range f.Nodes {
		g.Go(func() error {
			s := &search{Options: o, node: n, done: map[interval]bool{}}
			// A Citus node is searched from a little earlier, since its clock may differ from
			// the formation's, and its part of a transaction may have committed first.
			if f.Clock != nil && !o.Since.IsZero() {
				s.Since = o.Since.Add(-2 * onePhaseReach)
			}
			err := s.run(ctx)
			if err == nil {
				err = s.convertTimes(ctx, f)
			}
			if err != nil {
				return fmt.Errorf("node %s: %w", n.Name, err)
			}
			mu.Lock()
			defer mu.Unlock()
			report.Events = append(report.Events, s.events...)
			report.Notes = append(report.Notes, s.notes...)
			omissions = append(omissions, s.omissions...)
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return report, err
	}
	slices.SortStableFunc(report.Events, func(a, b Event) int {
		return cmp.Or(a.Time.Compare(b.Time), strings.Compare(string(a.Node), string(b.Node)))
	})
	// If a backup is damaged, there is no time for which every node's events are sure to be
	// known.
	var complete catalog.Periods
	if len(report.Notes) == 0 {
		complete = f.Window(nil)
	}
	report.Events = joinCitus(f, complete, report.Events)
	for i, e := range report.Events {
		report.Events[i].Label = label(e.Loss)
	}
	report.Events = slices.DeleteFunc(report.Events, func(e Event) bool { return !o.lists(e) })
	report.Notes = append(report.Notes, slices.Compact(slices.Sorted(slices.Values(omissions)))...)
	return report, nil
}

// lists reports whether an event belongs in the report.
func (o Options) lists(e Event) bool {
	switch {
	case e.Time.Before(o.Since), o.Name != "" && !e.concerns(o.Name):
		return false
	case e.isBulk() && !o.indexedOnly:
		return e.Rows >= o.MinRows || e.Most && e.Rows > 1
	}
	return true
}

// isBulk reports whether the event is a delete or an update of rows.
func (e Event) isBulk() bool { return e.Kind == schema.Delete || e.Kind == schema.Update }

// Origin returns the cluster that committed an event, and the name under which the
// transaction was prepared, if it was.
func Origin(e Event) (wal.SystemID, wal.GID) { return e.system, e.gid }

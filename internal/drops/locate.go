package drops

import (
	"context"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file finds a transaction by its number alone.

// locate returns the commits of the query's transaction, oldest first. Each node and each
// timeline can have one.
func (q Query) locate(ctx context.Context, f *catalog.Formation) ([]Event, error) {
	var found []Event
	for _, n := range f.Nodes {
		if q.Node != "" && q.Node != n.Name {
			continue
		}
		s := &search{node: n}
		for _, chain := range n.Chains {
			first := chain.Backups[0]
			r := &intervalSearch{search: s, branch: chain.Branch, backup: first, earliestStop: first.WAL.End, within: wal.Range{Start: first.WAL.End, End: chain.WAL.End}}
			if err := r.findCommits(ctx, q.XID); err != nil {
				return nil, fmt.Errorf("node %s: %w", n.Name, err)
			}
		}
		if err := s.convertTimes(ctx, f); err != nil {
			return nil, err
		}
		for _, e := range s.events {
			e.before[0].Untied = f.Clock != nil && e.gid == ""
			if q.admits(e) && !e.Time.Before(q.Since) && !slices.ContainsFunc(found, e.sameCommit) {
				found = append(found, e)
			}
		}
	}
	if len(found) == 0 {
		return nil, q.notCommitted()
	}
	slices.SortFunc(found, func(a, b Event) int { return a.Time.Compare(b.Time) })
	return found, nil
}

func (q Query) notCommitted() error {
	return fmt.Errorf("transaction %d did not commit within the window, or wrote nothing; check its number and --node, or see `tidemark drops`", q.XID)
}

// findCommits reads the spans in which a transaction or a subtransaction may commit.
func (r *intervalSearch) findCommits(ctx context.Context, xid wal.XID) error {
	spans, err := r.loadSpans(ctx)
	if err != nil {
		return err
	}
	prepared := map[wal.XID]wal.Prepared{}
	visit := func(record *wal.Record) error {
		x, ok, err := record.Xact()
		if ok && x.Kind == wal.Prepare {
			prepared[x.XID] = wal.Prepared{XID: x.XID, GID: x.GID, LSN: record.LSN, Time: x.Time}
		}
		if !ok || !x.Commits() {
			return err
		}
		ending, err := record.Ending()
		if (x.XID == xid || slices.Contains(ending.Subs, xid)) && r.within.Contains(record.LSN) {
			e := r.event(wal.Bulk{XID: x.XID, LSN: record.LSN, Time: x.Time, Prepared: prepared[x.XID]}, schema.Loss{Kind: schema.Commit})
			e.askedXID = xid
			r.events = append(r.events, e)
		}
		delete(prepared, x.XID)
		return err
	}
	for _, span := range spans {
		if span.MayCommit(xid) {
			if err := r.branch.Scan(ctx, span.Range, visit); err != nil {
				return err
			}
		}
		for _, closed := range span.Closed {
			delete(prepared, closed)
		}
		for _, p := range span.Opened {
			prepared[p.XID] = p
		}
	}
	return nil
}

package undo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// This file finds the transaction that the options mean.

// find returns the events of that transaction. A name never means the work of an undo. If it
// fits a mistake that is undone, it means that one, unless another has followed the undo.
func (u *undo) find(ctx context.Context) ([]drops.Event, error) {
	var after time.Time
	abandoned := false
	q := drops.Query{Name: u.Name, XID: u.XID, Since: u.Since, Node: u.Node, XIDOption: "--xid"}
	q.Ignore = func(e drops.Event) bool {
		if !u.isInHistory(e) {
			abandoned = true
			return true
		}
		return u.Name != "" && (u.markers.made(e, u.node.Name) || e.Time.Before(after))
	}
	found, err := u.search(ctx, q)
	undone := slices.DeleteFunc(slices.Clone(found), func(e drops.Event) bool { return u.markers[commitOf(e)].xid == 0 })
	if len(undone) > 0 && u.Name != "" && u.Into == "" {
		for _, e := range undone {
			after = clock.Later(after, u.markers[commitOf(e)].time)
		}
		q.ListedOnly = true
		found, err = u.search(ctx, q)
		if _, none := errors.AsType[drops.NotFoundError](err); none {
			return undone[len(undone)-1:], nil
		}
	}
	if _, several := errors.AsType[*drops.AmbiguousError](err); err != nil && !several && abandoned {
		err = fmt.Errorf("%w (what came before an upgrade, or was left behind by a restore or a failover, does not count)", err)
	}
	if err != nil {
		return nil, err
	}
	// A script may have done the same on several nodes. Only this server's is undone.
	if own := slices.DeleteFunc(slices.Clone(found), func(e drops.Event) bool { return e.Node != u.node.Name }); len(own) > 0 {
		found = own
	}
	return found, nil
}

// search returns what a query matches, even if that is several transactions.
func (u *undo) search(ctx context.Context, q drops.Query) ([]drops.Event, error) {
	report, err := q.Search(ctx, u.formation)
	if several, ok := errors.AsType[*drops.AmbiguousError](err); ok {
		return several.Events, err
	}
	u.searchNotes = report.Notes
	return report.Events, err
}

// isInHistory reports whether an event is in the past of its node as that is now.
func (u *undo) isInHistory(e drops.Event) bool {
	n, err := u.formation.Node(e.Node)
	if err != nil || n.Current() == nil {
		return false
	}
	system, _ := drops.Origin(e)
	return n.Current().System.ID == system && n.Current().History.Includes(e.Timeline, e.LSN+1)
}

// alreadyDone says in the result that an earlier undo has done the work.
func (u *undo) alreadyDone(m marker) {
	u.result.startOver()
	u.result.State = AlreadyDone
	u.result.Notes = []string{fmt.Sprintf("transaction %d undid it at %s", m.xid, plan.Stamp(m.time))}
}

package drops

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestFindListsEachLossOnceHoweverTheJournalIsCut(t *testing.T) {
	for _, spanEvery := range []int{1, 2, 5, 1000} {
		t.Run(fmt.Sprint(spanEvery, " records to a span"), func(t *testing.T) {
			a := newArchived(t)
			a.spanEvery = spanEvery
			early := a.table("early", 0)
			orders := a.table("orders", 3)
			logs := a.table("logs", 3)
			// No recovery can stop within the first backup, but one can within the second.
			a.backup(func(tx *tx) { tx.Drop(early) })
			a.Run(func(tx *tx) { orders = tx.Rewrite(orders) })
			a.Run(func(tx *tx) { logs = tx.Truncate(logs) })
			a.backup(func(tx *tx) { tx.Drop(logs) })
			var view schematest.Class
			a.Run(func(tx *tx) {
				view = tx.Create(schematest.Class{Name: "Recent", Kind: 'v'})
				orders.Name = "sales"
				tx.Alter(orders)
			})
			drop := a.Run(func(tx *tx) { tx.Drop(orders) })
			droppedAt := a.Now
			a.Run(func(tx *tx) { tx.Drop(view) })
			f := a.ship()

			events := find(t, f, Options{}).Events
			expect(t, events, `TRUNCATE public.logs; DROP TABLE public.logs; DROP TABLE public.sales; DROP VIEW public."Recent"`)
			if e := events[2]; e.XID != drop.XID || e.LSN != drop.EndedAt || !e.Time.Equal(droppedAt) || e.Node != "db" || e.Database != "app" {
				t.Errorf("the drop is %+v", e)
			}
			if stops := Before(events[2:]); len(stops) != 1 || stops[0].LSN != drop.EndedAt || stops[0].Untied {
				t.Errorf("the stops are %+v, want one at %s", stops, drop.EndedAt)
			}
			expect(t, find(t, f, Options{Since: droppedAt}).Events, `DROP TABLE public.sales; DROP VIEW public."Recent"`)
			expect(t, find(t, f, Options{Name: "logs"}).Events, "TRUNCATE public.logs; DROP TABLE public.logs")
		})
	}
}

// A view has no file, so only the census tells that the span of its commit must be read.
func TestADropIsFoundThoughItCommitsInALaterSpan(t *testing.T) {
	for _, inSavepoint := range []bool{false, true} {
		a := newArchived(t)
		a.spanEvery = 1
		var view schematest.Class
		a.Run(func(tx *tx) { view = tx.Create(schematest.Class{Name: "recent", Kind: 'v'}) })
		a.backup()
		a.Run(func(top *tx) {
			top.Ending.Invalidates = true
			if inSavepoint {
				top.Savepoint(func(sub *tx) { sub.Drop(view) })
			} else {
				top.Drop(view)
			}
		})
		droppedAt := a.Now
		f := a.ship()
		expect(t, find(t, f, Options{Since: droppedAt}).Events, "DROP VIEW public.recent")
	}
}

func TestARecoveryStopsBeforeThePrepareIfItCan(t *testing.T) {
	a := newArchived(t)
	first := a.table("first", 0)
	second := a.table("second", 0)
	beforeBackup := a.Begin()
	beforeBackup.Drop(first)
	beforeBackup.Prepare("one")
	a.source.Prepared = []wal.Prepared{{XID: beforeBackup.XID, GID: "one", LSN: beforeBackup.PreparedAt}}
	a.backup()
	beforeBackup.Commit()
	afterBackup := a.Begin()
	afterBackup.Drop(second)
	afterBackup.Prepare("two")
	afterBackup.Commit()

	events := find(t, a.ship(), Options{}).Events
	expect(t, events, "DROP TABLE public.first; DROP TABLE public.second")
	for i, want := range []wal.LSN{beforeBackup.EndedAt, afterBackup.PreparedAt} {
		if got := Before(events[i : i+1])[0].LSN; got != want {
			t.Errorf("the stop for %s is %s, want %s", events[i].Label, got, want)
		}
	}
}

func TestDeletesAndUpdatesAreListedWhenLargeOrMostOfATable(t *testing.T) {
	a := newArchived(t)
	a.spanEvery = 50
	big := a.table("big", 2500)
	half := a.table("half", 10)
	most := a.table("most", 10)
	grown := a.table("grown", 4)
	single := a.table("single", 1)
	a.backup()
	a.Run(func(tx *tx) { tx.InsertRows(grown, 4, 100) })
	a.Run(func(tx *tx) { tx.DeleteRows(big, 0, wal.BulkRows) })
	a.Run(func(tx *tx) { tx.UpdateRows(big, 1000, 1100) })
	a.Run(func(tx *tx) { tx.DeleteRows(half, 0, 5) })
	a.Run(func(tx *tx) { tx.UpdateRows(most, 0, 6) })
	a.Run(func(tx *tx) { tx.DeleteRows(grown, 0, 4) })
	a.Run(func(tx *tx) { tx.UpdateRows(single, 0, 1) })
	rolledBack := a.Begin()
	rolledBack.DeleteRows(most, 0, 10)
	rolledBack.Abort()
	f := a.ship()

	for minRows, want := range map[int64]string{
		0:                "",
		wal.BulkRows + 1: "",
		wal.BulkRows:     "DELETE public.big 1000; UPDATE public.most 6 (most)",
		100:              "DELETE public.big 1000; UPDATE public.big 100; UPDATE public.most 6 (most)",
		5:                "DELETE public.big 1000; UPDATE public.big 100; DELETE public.half 5; UPDATE public.most 6 (most)",
	} {
		t.Run(fmt.Sprint("at least ", minRows), func(t *testing.T) { expect(t, find(t, f, Options{MinRows: minRows}).Events, want) })
	}
}

func TestAQueueIsLeftOutUnlessItIsNamed(t *testing.T) {
	for _, spanEvery := range []int{3, 1000} {
		a := newArchived(t)
		a.spanEvery = spanEvery
		queue := a.table("queue", 2)
		a.backup()
		for range routineChanges + 1 {
			a.Run(func(tx *tx) { tx.UpdateRows(queue, 0, 2) })
		}
		f := a.ship()
		report := find(t, f, Options{MinRows: wal.BulkRows})
		if len(report.Events) != 0 || len(report.Notes) != 1 || !strings.Contains(report.Notes[0], "most of public.queue") {
			t.Errorf("got %d events and the notes %q", len(report.Events), report.Notes)
		}
		if got := len(find(t, f, Options{MinRows: wal.BulkRows, Name: "queue"}).Events); got != routineChanges+1 {
			t.Errorf("its name finds %d events, want %d", got, routineChanges+1)
		}
	}
}

func TestADamagedBackupCostsOnlyTheNames(t *testing.T) {
	a := newArchived(t)
	orders := a.table("orders", 0)
	a.backup()
	a.Run(func(tx *tx) { tx.Drop(orders) })
	must(t, a.store.Delete(t.Context(), []string{a.system.ManifestKey(a.backups[0])}))
	report := find(t, a.ship(), Options{})
	expect(t, report.Events, "UNKNOWN (name unknown)")
	if len(report.Notes) != 1 || !strings.Contains(report.Notes[0], "names may be missing") {
		t.Errorf("the notes are %q", report.Notes)
	}
}

func TestSearch(t *testing.T) {
	a := newArchived(t)
	orders := a.table("orders", 0)
	logs := a.table("logs", 0)
	users := a.table("users", 100)
	a.backup()
	drop := a.Run(func(tx *tx) { tx.Drop(orders) })
	a.Run(func(tx *tx) { logs = tx.Truncate(logs) })
	last := a.Run(func(tx *tx) { logs = tx.Truncate(logs) })
	lastAt := a.Now
	a.Run(func(tx *tx) { tx.DeleteRows(users, 0, 1) })
	var sub *tx
	insert := a.Run(func(top *tx) { sub = top.Savepoint(func(tx *tx) { tx.InsertRows(users, 100, 101) }) })
	rolledBack := a.Begin()
	rolledBack.Abort()
	f := a.ship()

	for _, c := range []struct {
		query     Query
		want, err string
	}{
		{query: Query{Name: "orders"}, want: "DROP TABLE public.orders"},
		{query: Query{XID: drop.XID}, want: "DROP TABLE public.orders"},
		{query: Query{Name: "users"}, want: "DELETE public.users 1"},
		{query: Query{XID: insert.XID}, want: "COMMIT"},
		{query: Query{XID: sub.XID}, want: "COMMIT"},
		{query: Query{Name: "logs", Since: lastAt}, want: "TRUNCATE public.logs"},
		{query: Query{Name: "logs"}, err: fmt.Sprintf("--before-xid %d for the last", last.XID)},
		{query: Query{Name: "ordrs"}, err: "did you mean orders?"},
		{query: Query{XID: rolledBack.XID}, err: "did not commit"},
		{query: Query{XID: drop.XID, Node: "other"}, err: "did not commit"},
		{query: Query{XID: drop.XID, Since: lastAt.Add(time.Hour)}, err: "did not commit"},
	} {
		t.Run(fmt.Sprint(c.query.Name, c.query.XID), func(t *testing.T) {
			report, err := c.query.Search(t.Context(), f)
			if (err == nil) != (c.err == "") || err != nil && !strings.Contains(err.Error(), c.err) {
				t.Fatalf("got the error %v, want %q", err, c.err)
			}
			var several *AmbiguousError
			if errors.As(err, &several) {
				expect(t, several.Events, "TRUNCATE public.logs; TRUNCATE public.logs")
			}
			expect(t, report.Events, c.want)
		})
	}
}

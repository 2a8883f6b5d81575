package citus

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

var (
	nodeTable = wal.Relation{Tablespace: 1663, Database: 5, File: 17000}
	noon      = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)
)

// workerWatcher returns the watcher of a worker whose stored membership dates from position 100.
func workerWatcher(history wal.History) *Watcher {
	stored := repo.Membership{Timeline: 1, Since: repo.Moment{LSN: 100}, Databases: []repo.CitusDatabase{
		{Name: "app", Group: 1, NodeTable: nodeTable, Members: members}, {Name: "other", Group: 1, Members: members},
	}}
	return NewWatcher(pg.Host{}, repo.System{}, history, []repo.Membership{stored}, repo.Moment{Time: noon, LSN: 150}, time.Minute)
}

func TestAWatcherCarriesOnOnlyFromAnAncestor(t *testing.T) {
	for restoredTo, coordinators := range map[wal.LSN]int{99: 0, 100: 1} {
		w := workerWatcher(wal.History{
			{Timeline: 1, Range: wal.Range{End: restoredTo}},
			{Timeline: 2, Range: wal.Range{Start: restoredTo, End: wal.MaxLSN}, Origin: &wal.Origin{Created: noon.Add(time.Hour)}},
		})
		confirmed, stored := w.Confirmed()
		if len(w.coordinators()) != coordinators || confirmed != restoredTo || stored != 1 {
			t.Errorf("restored to %s: it knows the coordinators %v, confirmed at %s", restoredTo, w.coordinators(), confirmed)
		}
	}
}

func TestOnlyACommitThatChangedTheNodeTableCounts(t *testing.T) {
	for _, c := range []struct {
		table   wal.Relation
		end     wal.XactKind
		commits int
	}{
		{nodeTable, wal.Commit, 1}, {nodeTable, wal.CommitPrepared, 1}, {nodeTable, wal.Abort, 0}, {wal.Relation{File: 18000}, wal.Commit, 0},
	} {
		l := &waltest.Log{Version: 17}
		l.Delete(700, c.table, wal.TID{Item: 1})
		l.Finish(wal.Commit, 701, noon, wal.Ending{})
		if c.end == wal.CommitPrepared {
			l.Prepare(700, "gid", noon)
		}
		l.Finish(c.end, 700, noon, wal.Ending{})
		w := workerWatcher(wal.History{{Timeline: 1, Range: wal.Range{End: wal.MaxLSN}}})
		err := l.Replay(waltest.Start, func(r *wal.Record) error {
			w.Observe(r)
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
		if w.Touched() != (c.commits > 0) || w.Touched() {
			t.Errorf("%+v: Touched must report a change, and only once", c)
		}
		if len(w.commitsUpTo(l.End()-1)) != 0 || len(w.commitsUpTo(l.End())) != c.commits || len(w.commitsUpTo(l.End())) != 0 {
			t.Errorf("%+v: each commit must be handed out once, from its end on", c)
		}
	}
}

func TestOldMeasurementsOfClocksAreNotUsed(t *testing.T) {
	for left, want := range map[time.Duration]int{time.Hour: 1, -time.Second: 0} {
		c := &Clocks{known: []coordinatorClock{{1, new(store.Clock)}}, expiry: time.Now().Add(left)}
		if got := c.Offsets(new(store.Clock)); len(got) != want {
			t.Errorf("%s before they expire: got %v", left, got)
		}
	}
}

package retention_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/retention"
)

// This file has what happens to kept moments when objects are lost, and when nodes come and go.

// lateWorker has a worker's agent take a backup before Citus lists the worker. It calls between in between.
func lateWorker(t *testing.T, between func(c *calendar)) *calendar {
	c := newCalendar(t, 2)
	c.nodes[0].JoinCitus(archivetest.At(0), 0)
	c.day()
	between(c)
	c.nodes[0].JoinCitus(archivetest.At(c.second), 0, 1)
	c.nodes[1].JoinCitus(archivetest.At(c.second), 1, 1)
	c.day()
	return c
}

func TestAWorkersBackupFromBeforeItJoinedIsPassedOver(t *testing.T) {
	t.Parallel()
	c := lateWorker(t, func(*calendar) {})
	c.expire(weekly(1))
	c.wantPeriods("2020-W01")
}

func TestAMomentFromBeforeAWorkerJoinedIsRecoveredWithoutIt(t *testing.T) {
	t.Parallel()
	c := lateWorker(t, func(c *calendar) { c.expire(weekly(1)) })
	k := c.status(c.Formation).Kept[0]
	p, err := c.plan(c.Formation, target.EndOfBackup{ID: k.Backup})
	if k.Backup != c.backups[0][1].ID || err != nil || len(p.Nodes) != 1 || p.Nodes[0].Name != "node0" || !p.TargetTime.Equal(k.Time) {
		t.Errorf("%+v is planned as %+v, %v", k, p, err)
	}
}

func TestAKeptBackupsDataOutlastsItsRecord(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(10, weekly(3))
	record := c.nodes[0].System.Backups().Record(string(c.backups[0][0].ID)).Key()
	mend := c.Corrupt(record)
	c.expire(weekly(3))
	c.Delete(record)
	c.expire(weekly(3))
	mend()
	c.wantPeriods("2020-W01", "2020-W02")
	c.wantSound(c.Formation)
}

func TestNoMomentIsGivenUpForABackupThatLacksAPack(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(5, weekly(1))
	c.day()
	c.Delete(c.nodes[0].PackKey(c.backups[5][0]))
	c.expire(weekly(1))
	c.wantPeriods("2020-W01")
	c.run(1, weekly(1))
	c.wantPeriods("2020-W02")
}

// retireLast retires the last node, and lets days pass without it.
func (c *calendar) retireLast(days int) {
	last := len(c.nodes) - 1
	c.Must(retention.Retire(c.Context(), c.Formation, c.nodes[last].System.Name, false))
	c.nodes = c.nodes[:last]
	c.run(days, unset)
}

func TestTheCountsOfANodeThatHasLeftHoldUntilOthersAreGiven(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	store := func(node, count int) {
		policy := repo.Policy{Seconds: 3 * daySeconds, Keep: weekly(count), Since: archivetest.At(c.second)}
		c.Must(c.nodes[node].System.Policy().Set(t.Context(), policy))
	}
	store(0, 1)
	store(1, 3)
	c.run(13, unset)
	c.retireLast(5)
	c.wantPeriods("2020-W01", "2020-W02", "2020-W03")
	store(0, 2)
	c.expire(unset)
	c.wantPeriods("2020-W02", "2020-W03")
}

func TestADamagedMomentIsRefusedAndCanBeGivenUp(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 2)
	second := c.nodes[1]
	c.run(1, weekly(9))
	k := c.status(c.Formation).Kept[0]
	c.retireLast(6)
	c.Delete(second.System.Backups().Record(string(k.Nodes[1].Backup)).Key())
	if p, err := c.plan(c.Formation, target.EndOfBackup{ID: k.Nodes[0].Backup}); err == nil || !strings.Contains(err.Error(), "--without node1") {
		t.Errorf("it is planned as %+v, %v", p, err)
	}
	_, err := keep.Unpin(t.Context(), c.Formation, k.Backup)
	c.Must(err)
	c.wantPeriods()
}

// hiding leaves a key out of its listings.
type hiding struct {
	store.Store
	key string
}

func (h hiding) List(ctx context.Context, prefix string) ([]store.Object, error) {
	objects, err := h.Store.List(ctx, prefix)
	return slices.DeleteFunc(objects, func(o store.Object) bool { return o.Key == h.key }), err
}

func TestARecordThatAListingLeavesOutKeepsItsBackup(t *testing.T) {
	t.Parallel()
	c := newCalendar(t, 1)
	c.run(5, unset)
	r, err := repo.Open(t.Context(), hiding{c.Memory, c.nodes[0].System.Backups().Record(string(c.backups[3][0].ID)).Key()})
	c.Must(err)
	o := c.options(unset)
	o.Formation = r.Formation(c.Formation.Name)
	_, err = retention.Expire(t.Context(), o)
	c.Must(err)
	c.wantSound(c.Formation)
}

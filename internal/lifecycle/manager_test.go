package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/restore"
)

// fixture is a Manager with an empty parent repository. Its background processes do nothing.
type fixture struct {
	*Manager
	t      *testing.T
	access *access.Access
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, Manager: &Manager{Dir: t.TempDir(), Program: "true", Log: slog.New(slog.DiscardHandler)}}
	dir := t.TempDir()
	_, err := repo.Create(t.Context(), store.NewDir(dir))
	f.must(err)
	f.access, err = access.New(access.Config{Repository: dir})
	f.must(err)
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) order(name string) Order {
	options := recovery.Options{Target: target.Latest{}, Name: name, Dir: filepath.Join(f.Dir, "data", name)}
	return Order{Kind: "fork", Access: f.access, Options: options, Limit: 5}
}

// try records a fork. Its job counts as alive until the test closes its lock.
func (f *fixture) try(order Order) (*Job, error) {
	j, err := f.Create(f.t.Context(), order)
	if err == nil {
		f.t.Cleanup(func() { _ = j.lock.Close() })
	}
	return j, err
}

func (f *fixture) create(order Order) *Job {
	f.t.Helper()
	j, err := f.try(order)
	f.must(err)
	return j
}

// leftBehind returns the ID of a fork in a state, with no job, and its one node's directory.
func (f *fixture) leftBehind(name string, state State) (id, dir string) {
	f.t.Helper()
	order := f.order(name)
	j := f.create(order)
	dir = filepath.Join(order.Options.Dir, "main")
	f.must(os.MkdirAll(filepath.Join(dir, ".tidemark"), 0o700))
	f.must(os.WriteFile(filepath.Join(dir, ".tidemark", "unfinished"), []byte(j.id), 0o600))
	f.edit(j.id, func(rec *record) {
		rec.State = state
		rec.Sites = []recovery.Site{{Node: "main", Footprint: restore.Footprint{Dir: dir, Made: []string{dir}}}}
	})
	f.must(j.lock.Close())
	return j.id, dir
}

func (f *fixture) read(id string) *record {
	f.t.Helper()
	rec, err := f.registry().read(id)
	f.must(err)
	return rec
}

func (f *fixture) edit(id string, change func(*record)) {
	f.t.Helper()
	_, err := f.registry().update(f.t.Context(), id, func(rec *record) error {
		change(rec)
		return nil
	})
	f.must(err)
}

func (f *fixture) wantState(id string, want State) {
	f.t.Helper()
	if got := f.read(id).State; got != want {
		f.t.Errorf("the fork is %s, want %s", got, want)
	}
}

func anyParent(audit.Parent) bool { return true }

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func TestCreateRecordsTheFork(t *testing.T) {
	f := newFixture(t)
	order := f.order("copy")
	order.TTL = time.Hour
	j := f.create(order)
	forks := f.List(anyParent)
	if len(forks) != 1 {
		t.Fatalf("listed %+v", forks)
	}
	got := forks[0]
	if got.Name != "copy" || got.State != Creating || got.Target != "latest" || got.Orphaned || got.Expires.Sub(got.Created) != time.Hour {
		t.Errorf("listed %+v", got)
	}
	f.must(j.lock.Close())
	if !f.List(anyParent)[0].Orphaned {
		t.Error("a fork whose job is gone is not shown as orphaned")
	}
}

func TestFailedJobIsRecordedAndCanBeWithdrawn(t *testing.T) {
	f := newFixture(t)
	j := f.create(f.order("copy"))
	_, err := j.Run(t.Context())
	if rec := f.read(j.id); err == nil || rec.State != CreateFailed || rec.Error == "" {
		t.Fatalf("a fork of an empty repository gave %v, and %+v", err, rec.Fork)
	}
	j.Withdraw(t.Context())
	if forks := f.List(anyParent); len(forks) != 0 {
		t.Errorf("still listed: %+v", forks)
	}
}

func TestNameIsReusedOnlyWhenItsForkIsGone(t *testing.T) {
	for name, c := range map[string]struct {
		state                   State
		removed, delta, refused bool
		after                   State
	}{
		"active":          {state: Active, refused: true, after: Active},
		"being deleted":   {state: Disabling, refused: true, after: Disabling},
		"refreshed":       {state: Active, delta: true, after: Active},
		"removed by hand": {state: Active, removed: true, after: Disabled},
		"job died":        {state: Cloning, after: CreateFailed},
		"deleted":         {state: Disabled, after: Disabled},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			id, dir := f.leftBehind("copy", c.state)
			if c.removed {
				f.must(os.RemoveAll(dir))
			}
			order := f.order("copy")
			order.Options.Delta = c.delta
			if _, err := f.try(order); errors.Is(err, ErrRefused) != c.refused || !c.refused && err != nil {
				t.Errorf("got %v", err)
			}
			f.wantState(id, c.after)
		})
	}
	t.Run("being made", func(t *testing.T) {
		f := newFixture(t)
		f.create(f.order("copy"))
		_, err := f.try(f.order("copy"))
		wantError(t, err, "is taken by one that is CREATING")

		// Each parent has names of its own.
		other := f.order("copy")
		other.Access = newFixture(t).access
		f.create(other)
	})
}

func TestForksTakeTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		order := func(name string, wait bool) Order {
			// The fake clock has to move for the forks to have an order.
			time.Sleep(time.Second)
			o := f.order(name)
			o.Limit = 1
			o.Wait = wait
			return o
		}
		hasTurn := func(j *Job) bool {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return j.awaitTurn(ctx) == nil
		}
		drill := order("drill", false)
		drill.Kind = Drill
		f.create(drill)
		first := f.create(order("first", false))
		_, err := f.try(order("refused", false))
		wantError(t, err, "under way: first;")

		second := f.create(order("second", true))
		third := f.create(order("third", true))
		if !hasTurn(first) || hasTurn(second) {
			t.Error("only the first should have its turn")
		}
		f.must(first.lock.Close())
		if hasTurn(third) || !hasTurn(second) {
			t.Error("the turn should go to the one that has waited longest")
		}
	})
}

func TestFind(t *testing.T) {
	forks := []Fork{
		{ID: "1", Name: "again", State: Active},
		{ID: "2", Name: "again", State: CreateFailed},
		{ID: "3", Name: "ended", State: Disabled},
		{ID: "4", Name: "ended", State: CreateFailed},
		{ID: "5", Name: "shared", State: Active, Elsewhere: true},
		{ID: "6", Name: "shared", State: Cloning},
		{ID: "7", Name: "twice", State: Active},
		{ID: "8", Name: "twice", State: Active},
	}
	for name, id := range map[string]string{"again": "1", "ended": "4", "shared": "6", "5": "5", "3": "3"} {
		if got, err := Find(forks, name); err != nil || got.ID != id {
			t.Errorf("%s: got %q, %v; want %s", name, got.ID, err, id)
		}
	}
	for name, text := range map[string]string{"twice": "several forks", "agaim": `did you mean "again"`} {
		_, err := Find(forks, name)
		wantError(t, err, text)
	}
	if _, err := Find(nil, "any"); !errors.Is(err, ErrNoFork) {
		t.Errorf("got %v", err)
	}
}

func TestDeleteRemovesOnlyItsOwnFiles(t *testing.T) {
	f := newFixture(t)
	for name, replaced := range map[string]bool{"own": false, "replaced": true} {
		id, dir := f.leftBehind(name, Active)
		if replaced {
			f.must(os.WriteFile(filepath.Join(dir, ".tidemark", "unfinished"), []byte("another"), 0o600))
		}
		// Deleting again changes nothing.
		for range 2 {
			got, err := f.Delete(t.Context(), id, "")
			if err != nil || got.State != Disabled || exists(dir) != replaced || (len(got.Notes) == 1) != replaced {
				t.Errorf("%s: got %+v, %v; the directory exists: %t", name, got, err, exists(dir))
			}
		}
	}
}

func TestFailedDeletionSurvivesABrokenRegistry(t *testing.T) {
	f := newFixture(t)
	id, _ := f.leftBehind("copy", Disabling)
	f.must(os.Remove(f.registry().path(".lock")))
	f.must(os.Mkdir(f.registry().path(".lock"), 0o700))
	_, err := f.finishDeleting(t.Context(), id, "")
	wantError(t, err, "fork copy is not all removed")
}

func TestNewForkTakesOverThePlaceOfAnOldOne(t *testing.T) {
	f := newFixture(t)
	old, dir := f.leftBehind("old", Active)
	beside, _ := f.leftBehind("beside", Active)
	rec := &record{Fork: Fork{ID: "new"}, Sites: []recovery.Site{{Footprint: restore.Footprint{Dir: dir}}}}
	ended, err := f.supersede(rec)
	if err != nil || len(ended) != 1 || len(rec.Sites[0].Made) != 1 {
		t.Errorf("ended %v, %v; the new sites are %+v", ended, err, rec.Sites)
	}
	f.wantState(old, Disabled)
	f.wantState(beside, Active)
}

func TestReconcile(t *testing.T) {
	expire := func(rec *record) { rec.Expires = new(time.Now().Add(-time.Second)) }
	for name, c := range map[string]struct {
		state  State
		edit   func(*record)
		remedy Remedy
		after  State
		stays  bool
	}{
		"active":              {Active, nil, "", Active, true},
		"expired":             {Active, expire, Deleted, Disabled, false},
		"half deleted":        {Disabling, nil, Deleted, Disabled, false},
		"job died":            {Cloning, func(rec *record) { rec.Attempts = maxAttempts - 1 }, Resumed, Cloning, true},
		"job died too often":  {Cloning, func(rec *record) { rec.Attempts = maxAttempts }, Failed, CreateFailed, false},
		"failed":              {CreateFailed, nil, Cleaned, CreateFailed, false},
		"failed after replay": {CreateFailed, func(rec *record) { rec.Kept = true }, "", CreateFailed, true},
		"failed refresh":      {CreateFailed, func(rec *record) { rec.Order.Options.Delta = true }, "", CreateFailed, true},
		"interrupted drill":   {Active, func(rec *record) { rec.Kind = Drill }, Deleted, Disabled, false},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			id, dir := f.leftBehind("copy", c.state)
			if c.edit != nil {
				f.edit(id, c.edit)
			}
			outcomes, err := f.Reconcile(t.Context(), anyParent, DefaultStuck)
			f.must(err)
			var remedy Remedy
			for _, o := range outcomes {
				remedy += o.Remedy
			}
			if remedy != c.remedy || exists(dir) != c.stays {
				t.Errorf("got %+v; the directory exists: %t", outcomes, exists(dir))
			}
			f.wantState(id, c.after)
		})
	}
}

func TestReconcileLeavesLivingJobsAndForgetsOldRecords(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		ended, _ := f.leftBehind("ended", Active)
		_, err := f.Delete(t.Context(), ended, "")
		f.must(err)
		for _, listed := range []bool{true, false} {
			time.Sleep(keepEndedFor - time.Hour)
			working := f.create(f.order("working"))
			outcomes, err := f.Reconcile(t.Context(), anyParent, DefaultStuck)
			if err != nil || len(outcomes) != 0 || exists(f.registry().path(ended)) != listed {
				t.Errorf("got %+v, %v; the old record should exist: %t", outcomes, err, listed)
			}
			f.wantState(working.id, Creating)
			f.must(os.RemoveAll(f.registry().path(working.id)))
		}
	})
}

func TestSweepLeavesABorrowedFork(t *testing.T) {
	f := newFixture(t)
	j, remove, err := f.Borrow(t.Context(), f.order("drill"))
	f.must(err)
	f.must(j.lock.Close())
	f.must(f.Sweep(t.Context()))
	f.wantState(j.id, Creating)
	f.must(remove())
	if exists(f.registry().path(j.id)) {
		t.Error("the borrowed fork's record is still there")
	}
}

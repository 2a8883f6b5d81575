package verify

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

var at = archivetest.At

// fixture is a node with backups at seconds 10 and 40, whose window ends at second 60.
type fixture struct {
	*archivetest.Archive
	node          *archivetest.Node
	first         repo.Backup
	between, last archivetest.Shipment // of seconds 20 to 30, and 40 to 60
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{Archive: archivetest.New(t)}
	n := f.Node("main")
	f.node = n
	f.first = n.Backup(at(10))
	n.Ship(at(20))
	n.Commit(at(25))
	f.between = n.Ship(at(30))
	n.SwitchSegment()
	n.Backup(at(40))
	n.Commit(at(50))
	f.last = n.Ship(at(60))
	return f
}

func (f *fixture) verify(t *testing.T, deep bool) Report {
	t.Helper()
	reports, err := Run(t.Context(), Options{Formation: f.Formation, Deep: deep})
	if err != nil || len(reports) != 1 {
		t.Fatalf("got %+v, %v", reports, err)
	}
	return reports[0]
}

// periods takes pairs of seconds.
func periods(seconds ...int) catalog.Periods {
	var out catalog.Periods
	for pair := range slices.Chunk(seconds, 2) {
		out = append(out, catalog.Period{From: at(pair[0]), To: at(pair[1])})
	}
	return out
}

func TestASoundArchive(t *testing.T) {
	f := newFixture(t)
	for _, deep := range []bool{false, true} {
		r := f.verify(t, deep)
		if len(r.Damage)+len(r.Notes) > 0 || r.Backups != 2 || (r.Read > 0) != deep || !slices.Equal(r.Window, periods(10, 60)) {
			t.Errorf("deep %t: got %+v", deep, r)
		}
	}
}

func TestEachKindOfDamage(t *testing.T) {
	whole := periods(10, 60)
	for name, c := range map[string]struct {
		key    func(*fixture) string
		window catalog.Periods
		// needsDeep means that only reading every byte finds the object corrupt.
		needsDeep bool
	}{
		"pack":          {func(f *fixture) string { return f.node.PackKey(f.first) }, periods(40, 60), true},
		"WAL":           {func(f *fixture) string { return f.between.WALKeys[0] }, periods(10, 20, 40, 60), true},
		"last WAL":      {func(f *fixture) string { return f.last.WALKeys[0] }, periods(10, 40), true},
		"manifest":      {func(f *fixture) string { return f.node.System.ManifestKey(f.first.ID) }, periods(40, 60), false},
		"source info":   {func(f *fixture) string { return f.node.System.SourceInfo(f.first.ID).Key() }, periods(40, 60), false},
		"backup record": {func(f *fixture) string { return f.node.System.Backups().Record(string(f.first.ID)).Key() }, periods(40, 60), false},
		"system":        {func(f *fixture) string { return f.node.System.Info().Key() }, nil, false},
		"lease":         {func(f *fixture) string { return f.node.System.Lease().Key() }, whole, false},
	} {
		for _, harm := range []string{"missing", "corrupt"} {
			t.Run(harm+" "+name, func(t *testing.T) {
				f := newFixture(t)
				key := c.key(f)
				if harm == "missing" {
					f.Delete(key)
				} else {
					f.Corrupt(key)
				}
				r := f.verify(t, harm == "corrupt" && c.needsDeep)
				if len(r.Damage) != 1 || r.Damage[0].Object != key {
					t.Fatalf("the damage is %+v, want %s", r.Damage, key)
				}
				if lost := whole.Intersect(c.window.Complement()); !slices.Equal(r.Window, c.window) || !slices.Equal(r.Damage[0].Lost, lost) {
					t.Errorf("the window is %v without %v, want %v without %v", r.Window, r.Damage[0].Lost, c.window, lost)
				}
				// Whoever loads the node next must see the same window.
				n, err := catalog.LoadNode(t.Context(), f.node.System.Node)
				if err != nil || !slices.Equal(n.Window(), c.window) || !n.Systems[0].Findings.Failed {
					t.Errorf("the node is loaded as %+v, %v", n, err)
				}
			})
		}
	}
}

func TestMissingJournalParts(t *testing.T) {
	f := newFixture(t)
	f.Delete(f.between.JournalKey)
	if r := f.verify(t, false); len(r.Damage) != 1 || !strings.Contains(r.Damage[0].Reason, "before it is missing") || len(r.Damage[0].Lost) > 0 {
		t.Errorf("without a part in the middle: got %+v", r)
	}

	f = newFixture(t)
	head, err := catalog.ReadHead(t.Context(), f.node.System.Node)
	f.Must(err)
	f.node.SetLease(repo.Lease{Journal: head.Ref})
	f.Delete(f.last.JournalKey)
	if r := f.verify(t, false); len(r.Damage) != 1 || r.Damage[0].Object != f.last.JournalKey {
		t.Errorf("without the last part: got %+v", r)
	}
}

func TestKnownDamageIsReadAgainUntilItIsMended(t *testing.T) {
	f := newFixture(t)
	mend := f.Corrupt(f.node.PackKey(f.first))
	for i, step := range []struct{ deep, found bool }{{false, false}, {true, true}, {false, true}} {
		if r := f.verify(t, step.deep); (len(r.Damage) > 0) != step.found {
			t.Errorf("run %d found %+v", i, r.Damage)
		}
	}
	mend()
	if r := f.verify(t, false); len(r.Damage) > 0 || !slices.Equal(r.Window, periods(10, 60)) {
		t.Errorf("after mending: got %+v", r)
	}
}

func TestABackupThatFailedAtItsLastStepIsNotDamage(t *testing.T) {
	f := newFixture(t)
	f.Delete(f.node.System.Backups().Record(string(f.first.ID)).Key())
	f.Must(f.node.System.Pending(f.first.ID).Set(t.Context(), struct{}{}))
	if r := f.verify(t, false); len(r.Damage) > 0 {
		t.Errorf("got %+v", r.Damage)
	}
}

func TestAReadOnlyRepositoryIsVerifiedWithANote(t *testing.T) {
	f := newFixture(t)
	f.Delete(f.node.PackKey(f.first))
	f.Faults.Before = func(_ context.Context, op storetest.Op) error {
		if op.Method == "Put" {
			return store.ErrDenied
		}
		return nil
	}
	if r := f.verify(t, false); len(r.Damage) != 1 || len(r.Notes) != 1 || !strings.Contains(r.Notes[0], "read-only") {
		t.Errorf("got %+v", r)
	}
}

func TestAFailingStoreIsAnErrorAndNotDamage(t *testing.T) {
	f := newFixture(t)
	outage := errors.New("outage")
	f.Faults.Before = func(_ context.Context, op storetest.Op) error {
		if op.Key == f.node.PackKey(f.first) {
			return outage
		}
		return nil
	}
	if reports, err := Run(t.Context(), Options{Formation: f.Formation, Deep: true}); !errors.Is(err, outage) {
		t.Errorf("got %+v, %v", reports, err)
	}
}

func TestAMirrorTellsOfALostNode(t *testing.T) {
	mirror := archivetest.New(t)
	mirror.Node("main")
	mirror.Node("other")
	reports, err := Run(t.Context(), Options{Formation: newFixture(t).Formation, Mirrors: []*repo.Repo{mirror.Repo}})
	if err != nil || len(reports) != 2 || reports[0].Node != "other" || len(reports[0].Damage) != 1 || len(reports[1].Damage) != 0 {
		t.Errorf("got %+v, %v", reports, err)
	}
}

func TestAPackOfTheWrongSizeIsFoundWithoutReadingIt(t *testing.T) {
	f := newFixture(t)
	_, err := f.Memory.Put(t.Context(), f.node.PackKey(f.first), []byte("short"), store.Condition{})
	f.Must(err)
	r := f.verify(t, false)
	if len(r.Damage) != 1 || !slices.Equal(r.Damage[0].Backups, []repo.BackupID{f.first.ID}) || r.Read != 0 {
		t.Errorf("got %+v", r)
	}
}

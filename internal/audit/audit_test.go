package audit

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

type fixture struct {
	Trail
	store *storetest.Faulty
	log   strings.Builder
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{store: &storetest.Faulty{Store: new(storetest.Memory)}}
	r, err := repo.Create(t.Context(), f.store)
	if err != nil {
		t.Fatal(err)
	}
	f.Trail = Of(r.Formation("main"), t.TempDir(), slog.New(slog.NewTextHandler(&f.log, nil)))
	return f
}

func (f *fixture) expect(t *testing.T, since time.Time, want string) {
	t.Helper()
	entries, err := f.Read(t.Context(), since)
	var subjects []string
	for _, e := range entries {
		subjects = append(subjects, e.Subject)
	}
	if got := strings.Join(subjects, " "); got != want || err != nil {
		t.Errorf("read %q and %v, want %q", got, err, want)
	}
}

func refuseWrites(_ context.Context, op storetest.Op) error {
	if op.Method == "Put" {
		return errors.New("access denied")
	}
	return nil
}

func TestEachRecordIsReadOnceAndInOrderWhereverItWent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		record := func(ctx context.Context, subject string) time.Time {
			time.Sleep(time.Millisecond)
			f.Record(ctx, repo.ActionFork, subject, "")
			f.store.Before = nil
			f.store.After = nil
			return time.Now()
		}
		record(t.Context(), "stored")
		f.store.Before = refuseWrites
		since := record(t.Context(), "local")
		f.store.After = func(context.Context, storetest.Op) error { return errors.New("the reply is lost") }
		record(t.Context(), "both")
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		record(ended, "interrupted")

		f.expect(t, time.Time{}, "stored local both interrupted")
		f.expect(t, since, "local both interrupted")
		if files, _ := os.ReadDir(f.localDir()); len(files) != 2 || f.log.Len() > 0 {
			t.Errorf("%d records are local, want 2; the log has %q", len(files), f.log.String())
		}
	})
}

func TestAStoreThatHangsDelaysARecordOnlyBriefly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.store.Before = func(ctx context.Context, _ storetest.Op) error {
			<-ctx.Done()
			return ctx.Err()
		}
		start := time.Now()
		f.Record(t.Context(), repo.ActionFork, "late", "")
		if waited := time.Since(start); waited != 5*time.Second {
			t.Errorf("it waited for %s", waited)
		}
		f.store.Before = nil
		f.expect(t, time.Time{}, "late")
	})
}

func TestLocalRecordsExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t)
		f.store.Before = refuseWrites
		for _, subject := range []string{"first", "second", "third"} {
			f.Record(t.Context(), repo.ActionFork, subject, "")
			time.Sleep(Kept - time.Hour)
		}
		f.expect(t, time.Time{}, "second third")
	})
}

func TestARecordWithNowhereToGoIsAWarning(t *testing.T) {
	f := newFixture(t)
	f.Repo = nil
	f.Dir = ""
	f.Record(t.Context(), repo.ActionDelete, "fork", "")
	if !strings.Contains(f.log.String(), "could not write an audit record") {
		t.Errorf("the log has %q", f.log.String())
	}
}

func TestSelfNamesWhoRanSudo(t *testing.T) {
	t.Setenv("SUDO_USER", "")
	own := Self().User
	for caller, want := range map[string]string{own: own, "a-caller": "a-caller as " + own} {
		t.Setenv("SUDO_USER", caller)
		if got := Self().User; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestAParentIsTheSameWhereverItsRepositoryIs(t *testing.T) {
	for other, want := range map[Parent]bool{{"moved", "id", "main"}: true, {"here", "other", "main"}: false, {"here", "id", "other"}: false} {
		if got := (Parent{"here", "id", "main"}).Is(other); got != want {
			t.Errorf("%+v: got %v", other, got)
		}
	}
}

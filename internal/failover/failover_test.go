package failover

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// fixture is an archived node on timeline 1. No test connects to a server.
type fixture struct {
	*archivetest.Archive
	t    *testing.T
	node *archivetest.Node
}

func newFixture(t *testing.T) fixture {
	f := fixture{Archive: archivetest.New(t), t: t}
	f.node = f.Node("main")
	f.node.Backup(archivetest.At(10))
	f.Memory.SetTime(archivetest.At(100))
	return f
}

func (f fixture) watcher(identity string) *watcher {
	primary, err := pg.ParseSource("host=old.invalid port=5432 user=postgres")
	f.Must(err)
	log := slog.New(slog.DiscardHandler)
	return &watcher{
		Options:  Options{Node: f.Formation.Node("main"), Primary: primary, Log: log, LeaseTTL: time.Minute, HookTimeout: time.Minute, Address: identity + ".invalid"},
		standby:  &standby{identity: identity, port: 5433, inRecovery: true},
		system:   f.node.System,
		trail:    audit.Of(f.Formation, "", log),
		timeline: 1,
	}
}

// claim has a standby claim timeline 1, and records steps as done.
func (f fixture) claim(identity string, steps ...repo.FailoverStep) *claim {
	f.t.Helper()
	c, err := f.watcher(identity).claim(f.t.Context(), 1)
	f.Must(err)
	for _, step := range steps {
		f.Must(c.once(f.t.Context(), step, succeed))
	}
	return c
}

func succeed(context.Context) (string, error) { return "", nil }

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got the error %v, want one with %q", err, text)
	}
}

func wantVeto(t *testing.T, err error, text string, restart bool) {
	t.Helper()
	wantError(t, err, text)
	if v, ok := errors.AsType[veto](err); !ok || v.restart != restart {
		t.Errorf("got %#v, want a veto with restart = %t", err, restart)
	}
}

func TestUncommittedClaimLapses(t *testing.T) {
	f := newFixture(t)
	first := f.claim("a", repo.Fenced, repo.Leased)
	_, err := f.watcher("b").claim(t.Context(), 1)
	wantVeto(t, err, "is failing over", false)

	f.Memory.SetTime(archivetest.At(161))
	if got := f.claim("b").state(); got.Standby != "b" || len(got.Done) != 0 {
		t.Errorf("the new claim should start afresh: %+v", got)
	}
	if err := first.once(t.Context(), repo.Replayed, succeed); !errors.Is(err, errClaimLost) || first.state().Committed() {
		t.Errorf("the first watcher could still commit: %v", err)
	}
}

func TestReleasedClaimIsFreeAtOnce(t *testing.T) {
	f := newFixture(t)
	first := f.claim("a", repo.Fenced)
	first.release(t.Context(), true)
	if !first.state().Abandoned || f.claim("a").state().Has(repo.Fenced) {
		t.Error("an abandoned failover must fence again")
	}
}

func TestCommittedClaimStaysWithItsStandby(t *testing.T) {
	f := newFixture(t)
	f.claim("a", repo.Fenced, repo.Replayed).release(t.Context(), true)
	f.Memory.SetTime(archivetest.At(100_000))
	_, err := f.watcher("b").claim(t.Context(), 1)
	wantVeto(t, err, "promoted in this one's place", true)
	if got := f.claim("a").state(); !got.Has(repo.Fenced) || !got.Committed() || got.Abandoned {
		t.Errorf("resumed with %+v", got)
	}
}

func TestResumes(t *testing.T) {
	replayed := []repo.FailoverStep{repo.Replayed}
	promoted := []repo.FailoverStep{repo.Replayed, repo.Promoted}
	for name, c := range map[string]struct {
		failover         repo.Failover
		inRecovery, want bool
	}{
		"not committed":       {repo.Failover{Standby: "a"}, true, false},
		"another standby's":   {repo.Failover{Standby: "b", Done: replayed}, true, false},
		"not yet promoted":    {repo.Failover{Standby: "a", Done: replayed}, true, true},
		"promoted":            {repo.Failover{Standby: "a", Done: promoted}, false, true},
		"a standby once more": {repo.Failover{Standby: "a", Done: promoted}, true, false},
	} {
		w := watcher{standby: &standby{identity: "a", inRecovery: c.inRecovery}}
		if got := w.resumes(c.failover); got != c.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestStepIsRepeatedOnlyUntilItSucceeds(t *testing.T) {
	c := newFixture(t).claim("a")
	runs := 0
	for attempt := range 3 {
		err := c.once(t.Context(), repo.Fenced, func(context.Context) (string, error) {
			runs++
			if attempt == 0 {
				return "", errors.New("no power switch")
			}
			return "", nil
		})
		if (err != nil) != (attempt == 0) {
			t.Errorf("attempt %d: %v", attempt, err)
		}
	}
	if runs != 2 {
		t.Errorf("the step ran %d times", runs)
	}
}

func TestFailedFencePromotesNothing(t *testing.T) {
	w := newFixture(t).watcher("a")
	w.Fence = `echo "$FAILOVER_NODE $FAILOVER_OLD_HOST:$FAILOVER_OLD_PORT $FAILOVER_NEW_HOST:$FAILOVER_NEW_PORT"; exit 1`
	result, err := w.failOver(t.Context(), 1, false)
	wantError(t, err, "main old.invalid:5432 a.invalid:5433; nothing was promoted")
	stored, _, err := w.system.Failover(1).Get(t.Context())
	if result != nil || err != nil || !stored.Abandoned || len(stored.Done) != 0 {
		t.Errorf("got %v, and the record is %+v, %v", result, stored, err)
	}
}

func TestRepositoryVetoes(t *testing.T) {
	f := newFixture(t)
	w := f.watcher("a")
	f.Must(w.Node.Maintenance().Set(t.Context(), repo.Maintenance{Until: archivetest.At(200)}))
	_, err := w.consider(t.Context(), time.Now())
	wantVeto(t, err, "in maintenance", true)

	f.Faults.Before = func(context.Context, storetest.Op) error { return errors.New("down") }
	_, err = w.consider(t.Context(), time.Now())
	wantVeto(t, err, "cannot be reached", false)
	_, err = w.claim(t.Context(), 1)
	wantVeto(t, err, "cannot be reached", false)
}

func TestArchiveEnd(t *testing.T) {
	f := newFixture(t)
	c := f.claim("a")
	history, err := c.system.History(t.Context(), 1)
	f.Must(err)
	f.node.Commit(archivetest.At(20))
	f.node.Ship(archivetest.At(30))

	// An agent can die between storing WAL and storing the journal part for it.
	last := f.node.Commit(archivetest.At(40))
	f.Delete(f.node.Ship(archivetest.At(50)).JournalKey)
	if end, err := c.archiveEnd(t.Context(), history); err != nil || end != last.End {
		t.Errorf("got %s, %v; want %s", end, err, last.End)
	}
}

func TestAnotherPromotionChangesWhomToFollowAndFence(t *testing.T) {
	f := newFixture(t)
	f.claim("a", repo.Replayed)
	shared := f.node.Commit(archivetest.At(20))
	f.node.Ship(archivetest.At(25))
	timeline := f.node.Promote(shared)
	f.node.Commit(archivetest.At(30))
	f.node.Ship(archivetest.At(40))

	w := f.watcher("b")
	for on, want := range map[wal.Timeline]string{1: "old.invalid", timeline: "a.invalid"} {
		if host, err := w.primaryOf(t.Context(), on); err != nil || host.Name != want {
			t.Errorf("timeline %d: got %s, %v", on, host.Name, err)
		}
	}
	history, err := w.system.History(t.Context(), timeline)
	f.Must(err)
	for p, follows := range map[replayPosition]bool{
		{timeline: 1, at: shared.End}:            true,
		{timeline: 1, at: shared.End + 8}:        false,
		{timeline: timeline, at: shared.End + 8}: true,
		{timeline: timeline + 1, at: shared.LSN}: false,
	} {
		if err := p.checkOn(history); (err == nil) != follows {
			t.Errorf("%+v: %v", p, err)
		}
	}

	old, err := w.system.History(t.Context(), 1)
	f.Must(err)
	_, err = (&claim{watcher: w}).archiveEnd(t.Context(), old)
	wantVeto(t, err, "moved on to another timeline", false)
}

func TestCheckFit(t *testing.T) {
	wantError(t, (&standby{hasRestoreCommand: true}).checkFit(true), "is a primary")
	wantError(t, (&standby{inRecovery: true}).checkFit(true), "no restore_command")
	fit := &standby{inRecovery: true, hasRestoreCommand: true}
	wantError(t, fit.checkFit(false), "--primary")
	if err := fit.checkFit(true); err != nil {
		t.Error(err)
	}
}

func TestAddress(t *testing.T) {
	for _, c := range []struct {
		option, old, host string
		port              int
	}{
		{"new.invalid", "old.invalid", "new.invalid", 5433},
		{"new.invalid:6000", "old.invalid", "new.invalid", 6000},
		{":6000", "127.0.0.2", "127.0.0.2", 6000},
		{"", "/sockets", "localhost", 5433},
	} {
		old, err := pg.ParseSource("user=postgres host=" + c.old)
		if err != nil {
			t.Fatal(err)
		}
		w := watcher{Options: Options{Address: c.option}, standby: &standby{port: 5433}}
		if host, port, err := w.address(old.Hosts()[0]); err != nil || host != c.host || port != c.port {
			t.Errorf("%+v: got %s, %d, %v", c, host, port, err)
		}
	}
}

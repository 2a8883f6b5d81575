package lease_test

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

var options = lease.Options{Command: "agent", TTL: lease.DefaultTTL, Renew: lease.DefaultRenew}

type fixture struct {
	*testing.T
	faulty *storetest.Faulty
	memory *storetest.Memory
	node   repo.Node
}

// onEveryStore runs a test in simulated time: with and without conditional writes, and
// where each write leaves a version.
func onEveryStore(t *testing.T, test func(fixture)) {
	for _, name := range []string{"careful", "unconditional", "versioned"} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				memory, ignores := &storetest.Memory{Versioned: name == "versioned"}, name == "unconditional"
				faulty := &storetest.Faulty{Store: memory, IgnoreConditions: ignores}
				r, err := repo.Create(t.Context(), &store.Retry{Store: faulty, Timeout: time.Second, Patience: time.Second, Log: slog.New(slog.DiscardHandler)})
				if err != nil || r.Unconditional() != ignores {
					t.Fatalf("the store was misjudged, error %v", err)
				}
				test(fixture{t, faulty, memory, r.Formation("default").Node("main")})
			})
		})
	}
}

func (f fixture) acquire(o lease.Options, generation repo.Generation, start repo.StartKind) *lease.Lease {
	f.Helper()
	l, err := lease.Acquire(f.Context(), f.node, o)
	if err != nil {
		f.Fatal(err)
	}
	if v := l.Value(); v.Generation != generation || v.Start != start {
		f.Fatalf("got generation %d, %s; want %d, %s", v.Generation, v.Start, generation, start)
	}
	return l
}

func (f fixture) refused() {
	f.Helper()
	if _, err := lease.Acquire(f.Context(), f.node, options); !errors.As(err, new(*lease.HeldError)) {
		f.Fatalf("a second holder got %v", err)
	}
}

func (f fixture) keep(l *lease.Lease, d time.Duration) error {
	ctx, cancel := context.WithTimeout(f.Context(), d)
	defer cancel()
	return l.Keep(ctx)
}

func TestALeaseExcludesOthersUntilReleased(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		l := f.acquire(options, 1, repo.StartNormal)
		f.refused()
		if err := f.keep(l, time.Hour); err != nil {
			f.Fatal(err)
		}
		f.refused()
		if err := l.Release(f.Context()); err != nil {
			f.Fatal(err)
		}
		f.acquire(options, 2, repo.StartNormal)
	})
}

func TestAPausedHolderLosesTheLease(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		paused := f.acquire(options, 1, repo.StartNormal)
		<-time.After(options.TTL - time.Second)
		f.refused()
		<-time.After(time.Second)
		f.acquire(options, 2, repo.StartCrash)
		if kept, released := f.keep(paused, time.Minute), paused.Release(f.Context()); !errors.Is(kept, lease.ErrLost) || !errors.Is(released, lease.ErrLost) {
			f.Errorf("the old holder got %v and %v", kept, released)
		}
		f.refused()
	})
}

func TestForce(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		old, forced := f.acquire(options, 1, repo.StartNormal), options
		forced.Force = true
		f.acquire(forced, 2, repo.StartForced)
		if err := f.keep(old, time.Minute); !errors.Is(err, lease.ErrLost) {
			f.Errorf("the old holder got %v", err)
		}
	})
}

func TestGenerationsRiseWithoutTheLeaseObject(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		if err := f.node.System(7).JournalPart(repo.JournalRef{Generation: 41, Sequence: 1, Timeline: 1}).Set(f.Context(), repo.JournalPart{}); err != nil {
			f.Fatal(err)
		}
		f.acquire(options, 42, repo.StartNormal)
		if _, err := f.faulty.Put(f.Context(), f.node.Lease().Key(), []byte("damage"), store.Condition{}); err != nil {
			f.Fatal(err)
		}
		f.acquire(options, 42, repo.StartNormal)
	})
}

func TestLostRepliesDoNotLoseTheLease(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		puts := 0
		f.faulty.After = func(_ context.Context, op storetest.Op) error {
			if op.Method != "Put" {
				return nil
			}
			switch puts++; puts {
			case 1:
				return store.Transient(errors.New("no reply"))
			case 4:
				return errors.New("no reply, and no retry")
			}
			return nil
		}
		if err := f.keep(f.acquire(options, 1, repo.StartNormal), 5*time.Minute); err != nil {
			f.Fatal(err)
		}
		f.refused()
	})
}

func TestAHoldIsRenewedUntilReleased(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		system := f.node.System(7)
		release, err := lease.Hold(f.Context(), system, 100, "backup")
		if err != nil {
			f.Fatal(err)
		}
		<-time.After(5 * time.Hour)
		holds, err := system.Holds().All(f.Context())
		if err != nil || len(holds) != 1 || !lease.InForce(holds[0].Value, time.Now()) || lease.InForce(holds[0].Value, time.Now().Add(2*time.Hour)) {
			f.Errorf("after five hours: %+v, %v", holds, err)
		}
		release()
		if holds, err = system.Holds().All(f.Context()); err != nil || len(holds) > 0 {
			f.Errorf("after the release: %+v, %v", holds, err)
		}
	})
}

package lease_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// keeping renews a lease in the background, until the returned function is called.
func (f fixture) keeping(l *lease.Lease) (stop func()) {
	ctx, cancel := context.WithCancel(f.Context())
	kept := make(chan error)
	go func() { kept <- l.Keep(ctx) }()
	return func() {
		cancel()
		if err := <-kept; err != nil {
			f.Error(err)
		}
	}
}

// heldForTheFirstRelease judges as that does, by the lease's own record alone.
func (f fixture) heldForTheFirstRelease() bool {
	l, _, err := f.node.Lease().Get(f.Context())
	return err == nil && l.Held(time.Now())
}

func TestNoKeyGathersVersions(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		f.memory.Versioned = false // it is switched on in mid-term
		l := f.acquire(options, 1, repo.StartNormal)
		f.memory.Versioned = true
		release, err := lease.Hold(f.Context(), f.node.System(7), 0)
		if err != nil {
			f.Fatal(err)
		}
		stop := f.keeping(l)
		// A state that changes all the time is followed by four quiet days.
		for step := range 2000 + 4*24 {
			problem, pause := fmt.Sprint("problem ", step), 100*time.Millisecond
			if step >= 2000 {
				pause = time.Hour
			}
			l.Report(repo.Syncing, problem, false, repo.JournalRef{})
			<-time.After(pause)
			if read, held, err := lease.Read(f.Context(), f.node); err != nil || !held || read.Problem != problem || !f.heldForTheFirstRelease() {
				f.Fatalf("at step %d the lease is %+v, %v", step, read, err)
			}
		}
		stop()
		release()
		if err := l.Release(f.Context()); err != nil || f.heldForTheFirstRelease() {
			f.Errorf("it was not released: %v", err)
		}
		for key, writes := range f.memory.Writes() {
			if writes > repo.MaxRewrites || key == f.node.Lease().Key() && writes > 3 {
				f.Errorf("%s has %d versions", key, writes)
			}
		}
		if keys := strings.Join(f.memory.Keys(), " "); strings.Contains(keys, "/renewals/") {
			f.Errorf("it has left %s", keys)
		}
	})
}

func TestALeaseLapsesAfterItsLastRenewal(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		old := f.acquire(options, 1, repo.StartNormal)
		if err := f.keep(old, 3*time.Hour+time.Second); err != nil {
			f.Fatal(err)
		}
		<-time.After(options.TTL - 2*time.Second)
		f.refused()
		<-time.After(time.Second)
		f.acquire(options, 2, repo.StartCrash)
		if keys := strings.Join(f.memory.Keys(), " "); strings.Contains(keys, old.Value().Token) {
			f.Errorf("it has left %s", keys)
		}
	})
}

func TestTheFirstReleaseCanTakeOverAndIsRespected(t *testing.T) {
	onEveryStore(t, func(f fixture) {
		l := f.acquire(options, 1, repo.StartNormal)
		if err := f.keep(l, time.Hour); err != nil {
			f.Fatal(err)
		}
		forced := repo.Lease{Generation: 2, Token: "released", State: repo.Live, Expires: time.Now().Add(options.TTL)}
		if err := f.node.Lease().Set(f.Context(), forced); err != nil {
			f.Fatal(err)
		}
		if err := f.keep(l, options.Renew+time.Second); !errors.Is(err, lease.ErrLost) {
			f.Errorf("the old holder got %v", err)
		}
		f.refused()
	})
}

func TestFailingRenewalsAreToldOf(t *testing.T) {
	for _, refusal := range []error{errors.New("too many versions"), store.ErrConflict} {
		onEveryStore(t, func(f fixture) {
			var log bytes.Buffer
			failures, watched := 0, options
			watched.Log, watched.Failed = slog.New(slog.NewTextHandler(&log, nil)), func() { failures++ }
			l := f.acquire(watched, 1, repo.StartNormal)
			f.faulty.Before = func(_ context.Context, op storetest.Op) error {
				if op.Method == "Put" {
					return refusal
				}
				return nil
			}
			// The first try is after 15 seconds, and then there is one every three.
			if err := f.keep(l, 40*time.Second); err != nil || failures != 9 || !l.Health().Lapsed || !strings.Contains(log.String(), "cannot renew") {
				f.Errorf("after %d failures it is %+v, %v, with the log %s", failures, l.Health(), err, &log)
			}
			f.faulty.Before = nil
			if err := f.keep(l, options.Renew+time.Second); err != nil || l.Health().Lapsed {
				f.Errorf("it has not recovered: %v", err)
			}
		})
	}
}

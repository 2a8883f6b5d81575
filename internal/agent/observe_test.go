package agent

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func newNode(t *testing.T) repo.Node {
	r, err := repo.Create(t.Context(), new(storetest.Memory))
	if err != nil {
		t.Fatal(err)
	}
	return r.Formation("default").Node("main")
}

func TestPollingWaitsForTheRepositoryAndSlowsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := &agent{Options: Options{ShipInterval: time.Minute}}
		a.started = time.Now()
		node := newNode(t)
		time.AfterFunc(250*time.Millisecond, func() { a.opened.Store(&node) })
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
		defer cancel()
		var polls []time.Duration
		a.keepPolling(ctx, func(context.Context, repo.Node) { polls = append(polls, time.Since(a.started)) })
		last := len(polls) - 1
		got := []time.Duration{polls[0], polls[1] - polls[0], polls[last] - polls[last-1]}
		if want := []time.Duration{300 * time.Millisecond, time.Second, 15 * time.Second}; !slices.Equal(got, want) {
			t.Errorf("the first poll, first pause and last pause are %v, want %v", got, want)
		}
	})
}

func TestTheWindowIsLoadedOnlyWhenChangedOrOld(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := new(agent)
		system := newNode(t).System(7)
		if err := system.Info().Create(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: 1 << 20}); err != nil {
			t.Fatal(err)
		}
		var last windowLoad
		wantLoad := func(after time.Duration, want bool, when string) {
			time.Sleep(after) // The clock is synctest's.
			a.pollWindow(t.Context(), system.Node, &last)
			if loaded := last.time.Equal(time.Now()); loaded != want {
				t.Errorf("%s: loaded is %v", when, loaded)
			}
		}
		wantLoad(0, true, "at first")
		wantLoad(time.Second, false, "with no change")
		if err := system.Findings().Set(t.Context(), repo.Findings{Deep: true}); err != nil {
			t.Fatal(err)
		}
		wantLoad(time.Second, true, "after a verification")
		wantLoad(reloadWindowEvery+time.Second, true, "much later")
	})
}

package shipnow

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// The tests run under synctest, so their waits take no real time.

const leaseTerm = 30 * time.Second

func held(state repo.AgentState) repo.Lease {
	return repo.Lease{State: state, Expires: time.Now().Add(leaseTerm)}
}

// answer ships as an agent does that has seen the formation's latest request.
func answer(t *testing.T, a *archivetest.Archive, n *archivetest.Node) {
	request, _, err := a.Formation.Request().Get(t.Context())
	a.Must(err)
	n.Mark.Request = request.Token
	n.Ship(time.Now())
}

// answered reports whether a wait for the node "main" ends with an answer.
func answered(t *testing.T, r *Request) bool {
	t.Helper()
	giveUp := errors.New("no answer")
	_, err := r.Await(t.Context(), "main", func(catalog.Head, time.Duration) error { return giveUp })
	if err != nil && !errors.Is(err, giveUp) {
		t.Fatal(err)
	}
	return err == nil
}

func TestOnlyThisRequestOrALaterOneIsAnAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := archivetest.New(t)
		n := a.Node("main")
		ask := func() *Request {
			r, err := NewRequest(t.Context(), a.Formation)
			a.Must(err)
			return r
		}
		first := ask()
		if answered(t, first) {
			t.Error("an empty journal is an answer")
		}
		n.Ship(time.Now().Add(time.Hour))
		if answered(t, first) {
			t.Error("a later mark without the token is an answer")
		}
		second := ask()
		answer(t, a, n)
		if !answered(t, second) || !answered(t, first) {
			t.Error("the answer to the second request does not do for both")
		}
		third := ask()
		if answered(t, third) {
			t.Error("the answer to an earlier request counts")
		}
		third.Enough = func(catalog.Head) bool { return true }
		if !answered(t, third) {
			t.Error("a head that is enough does not end the wait")
		}
	})
}

func TestAReaderWaitsForAMarkThatIsCertainlyLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := archivetest.New(t)
		n := a.Node("main")
		n.Mark.Offset = repo.Offset{Min: time.Second, Max: 5 * time.Second}
		failure := errors.New("outage")
		a.Faults.Before = func(_ context.Context, op storetest.Op) error {
			if op.Key == a.Formation.Request().Key() {
				return failure
			}
			return nil
		}
		if _, err := NewRequest(t.Context(), a.Formation); !errors.Is(err, failure) {
			t.Errorf("in an outage: got %v", err)
		}
		failure = store.ErrDenied
		denied, err := NewRequest(t.Context(), a.Formation)
		a.Must(err)
		for _, ahead := range []time.Duration{5 * time.Second, 6 * time.Second} {
			n.Ship(time.Now().Add(ahead))
			for _, r := range []*Request{denied, Unasked(a.Formation)} {
				if got := answered(t, r); got != (ahead > n.Mark.Offset.Max) {
					t.Errorf("a mark %s ahead is an answer: %t", ahead, got)
				}
			}
		}
	})
}

func TestFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 10 * time.Second
		a := archivetest.New(t)
		flush := func(wantAsked bool, atMost time.Duration, want ...repo.NodeName) {
			t.Helper()
			start := time.Now()
			fresh, asked := Flush(t.Context(), a.Formation, limit)
			if took := time.Since(start); asked != wantAsked || !slices.Equal(fresh, want) || took > atMost {
				t.Errorf("got %v, %t after %s; want %v, %t within %s", fresh, asked, took, want, wantAsked, atMost)
			}
		}
		other := a.Node("other")
		stalled := held(repo.Live)
		stalled.Stalled = true
		a.Node("stalled").SetLease(stalled)
		flush(false, 0)

		n := a.Node("main")
		n.SetLease(held(repo.Live))
		other.SetLease(held(repo.Live))
		time.AfterFunc(time.Second, func() { answer(t, a, n) })
		flush(true, limit, "main")

		// An agent that stops is not waited for.
		time.AfterFunc(time.Second, func() {
			answer(t, a, n)
			other.SetLease(repo.Lease{State: repo.Offline})
		})
		flush(true, 3*time.Second, "main")
	})
}

func TestCheckAlive(t *testing.T) {
	type action func(*testing.T, *archivetest.Archive, *archivetest.Node)
	renew := func(state repo.AgentState, stalled bool) action {
		return func(_ *testing.T, _ *archivetest.Archive, n *archivetest.Node) {
			lease := held(state)
			lease.Stalled = stalled
			n.SetLease(lease)
		}
	}
	for name, c := range map[string]struct {
		state repo.AgentState
		then  action // what the agent does a second after the question
		want  Liveness
		after time.Duration
	}{
		"no agent":         {repo.Offline, nil, Gone, 0},
		"no server":        {repo.Starting, nil, Gone, 0},
		"answers":          {repo.Live, answer, Alive, time.Second},
		"only renews":      {repo.Live, renew(repo.Live, false), Alive, 5 * time.Second},
		"stalls":           {repo.Live, renew(repo.Live, true), Stalled, 5 * time.Second},
		"loses its server": {repo.Live, renew(repo.Starting, false), Gone, time.Second},
		"has died":         {repo.Live, nil, Gone, leaseTerm},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				a := archivetest.New(t)
				n := a.Node("main")
				n.SetLease(held(c.state))
				if c.then != nil {
					time.AfterFunc(time.Second, func() { c.then(t, a, n) })
				}
				start := time.Now()
				ask := func() (*Request, error) { return NewRequest(t.Context(), a.Formation) }
				got, _, err := CheckAlive(t.Context(), n.System.Node, ask, slog.New(slog.DiscardHandler))
				if took := time.Since(start); err != nil || got != c.want || took < c.after || took > c.after+2*time.Second {
					t.Errorf("got %v, %v after %s; want %v after %s", got, err, took, c.want, c.after)
				}
			})
		})
	}
}

package agent

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// longWork is how long a term must have covered its node to count as a success.
const longWork = 10 * time.Minute

// term is an agent's time as the holder of the lease.
type term struct {
	*agent
	lease   *lease.Lease
	shipper *archive.Shipper
	keepers []*mirror.Keeper
	// changed wakes maintain when the agent's state has changed.
	changed chan struct{}
	// asked wakes watchConfiguration when a recovery has asked the agents to ship.
	asked chan struct{}
	// expiryRested is when an extra backup may next be followed by expiry. Only maintain uses it.
	expiryRested time.Time

	mu           sync.Mutex
	shipFailure  string
	backupFailed string
	unstartable  string    // what is wrong with the server's configuration
	protected    bool      // the WAL being shipped follows on from a backup
	covered      time.Time // when the keepers were last woken
}

// ship runs the shipper again whenever it fails. It returns an error if the failure is fatal,
// or if the lease should go to an agent that may do better.
func (t *term) ship(ctx context.Context) error {
	pause := newBackoff()
	streamed := time.Now()
	began := time.Now()
	for session := 0; ; {
		err := t.shipper.Run(ctx)
		if ctx.Err() != nil {
			if err != nil {
				t.Log.Warn("stopped without shipping everything", "error", err)
			}
			return nil
		}
		if p := t.shipper.Progress(); p.Session != session {
			session = p.Session
			streamed = time.Now()
			pause = newBackoff()
		}
		t.failures[monitor.Ship].Add(1)
		t.set(func() { t.shipFailure = err.Error() })
		if t.fatal(err) {
			return err
		}
		if (time.Since(streamed) > t.Lease.TTL || errors.Is(err, archive.ErrStalled)) && t.mayMakeWay(began) {
			return fmt.Errorf("making way for any agent that can stream: %w", err)
		}
		pause.log(t.Log, "WAL shipping is interrupted; trying again", err)
		pause.wait(ctx)
	}
}

// mayMakeWay reports whether the lease may be given up yet. In a versioned bucket each
// term leaves versions of it, so when nobody else has wanted it a few times, each
// further term lasts twice as long as the last.
func (t *term) mayMakeWay(began time.Time) bool {
	const promptly, longest = 3, 20
	if p := t.shipper.Progress(); p.Covered.Sub(began) > longWork {
		t.madeWay = 0
	}
	if t.madeWay >= promptly && t.node.Repo.KeepsVersions() && time.Since(began) < t.Lease.TTL<<min(t.madeWay-promptly+1, longest) {
		return false
	}
	t.madeWay++
	return true
}

// set changes the term's state under its lock, and then publishes it.
func (t *term) set(change func()) {
	t.mu.Lock()
	change()
	t.mu.Unlock()
	t.report()
}

// report publishes the agent's state in its lease.
func (t *term) report() {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.shipper.Progress()
	state := repo.Live
	problem := cmp.Or(t.backupFailed, p.Warning)
	switch {
	case !p.Streaming:
		state = repo.Starting
		problem = t.shipFailure
	case p.Behind || !t.protected:
		state = repo.Syncing
	}
	for _, k := range t.keepers {
		problem = cmp.Or(problem, k.State().Problem)
		if !p.Covered.Equal(t.covered) {
			k.Wake()
		}
	}
	problem = cmp.Or(problem, t.unstartable)
	t.covered = p.Covered
	if p.Streaming {
		t.shipFailure = ""
		t.worked.Store(true)
	}
	t.lease.Report(state, problem, p.Streaming && p.Stalled, p.Journal)
	nudge(t.changed)
}

// nudge signals on a channel, unless a signal is already waiting there.
func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// hold works as the node's writer until ctx ends or the lease is given up.
func (a *agent) hold(ctx context.Context, l *lease.Lease) error {
	value := l.Value()
	if !a.standIn {
		attrs := []any{"repository", a.node.Repo.String(), "formation", a.Formation, "generation", value.Generation, "start", value.Start}
		if from := value.Displaced; from != nil {
			attrs = append(attrs, "from", fmt.Sprintf("%s, pid %d", from.Host, from.PID))
		}
		a.Log.Info("took the node's lease", attrs...)
	}
	if from := value.Displaced; from != nil {
		how := "after it had lapsed"
		if value.Start == repo.StartForced {
			how = "by force"
		}
		audit.Of(a.node.Formation, "", a.Log).Record(ctx, repo.ActionTakeover, string(a.Node),
			"`tidemark %s` took the lease from %s, pid %d, %s; generation %d", value.Command, from.Host, from.PID, how, value.Generation)
	}
	// A retired node that has an agent is back at work. If the record cannot be deleted now,
	// the next term tries again.
	if _, err := a.node.ReadRetirement(ctx); err == nil {
		_ = a.node.Retirement().End(ctx)
	}
	t := &term{agent: a, lease: l, changed: make(chan struct{}, 1), asked: make(chan struct{}, 1)}
	t.shipper = &archive.Shipper{
		Node: a.node, Source: a.Backup.Source, Generation: value.Generation, Interval: a.ShipInterval,
		Compression: a.Backup.Compression, Sync: a.Sync, Temporary: a.standIn, Pushed: a.NoSlot, Patience: a.Lease.TTL, Log: a.Log, Changed: t.report,
		Asked: func() { nudge(t.asked) },
	}
	if !a.standIn {
		t.keepers = t.newKeepers()
	}
	a.term.Store(t)
	defer a.term.Store(nil)

	// The lease is kept until the last WAL is stored.
	working, lose := context.WithCancelCause(ctx)
	defer lose(nil)
	keeping, stopKeeping := context.WithCancel(context.WithoutCancel(ctx))
	kept := make(chan error, 1)
	go func() {
		err := l.Keep(keeping)
		lose(archive.ErrAbandon)
		kept <- err
	}()
	g, working := errgroup.WithContext(working)
	g.Go(func() error { return t.ship(working) })
	if !a.standIn {
		g.Go(func() error { t.maintain(working); return nil })
		g.Go(func() error { t.watchConfiguration(working); return nil })
	}
	for _, k := range t.keepers {
		g.Go(func() error { k.Run(working); return nil })
	}
	err := g.Wait()
	if !a.standIn && ctx.Err() != nil {
		last, cancel := context.WithTimeout(keeping, lastMirroring)
		a.finishMirrors(last)
		cancel()
	}
	stopKeeping()
	if lost := <-kept; lost != nil {
		return lost
	}
	release, cancel := context.WithTimeout(context.WithoutCancel(ctx), releaseLimit)
	defer cancel()
	if releaseErr := l.Release(release); releaseErr != nil {
		a.Log.Warn("could not release the lease; it lapses by itself", "error", releaseErr)
	}
	return err
}

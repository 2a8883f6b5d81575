// Package failover promotes a standby when its primary is lost. The repository
// decides between watchers, and records how far a failover has come.
package failover

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Options configure a watcher.
type Options struct {
	Node repo.Node
	// Standby is the server to promote. Its role must be a superuser.
	Standby *pg.Source
	// Primary is nil for the server that the standby streams from.
	Primary *pg.Source
	Log     *slog.Logger

	// The primary is checked at the interval Every, and counts as lost after that many Failures in a
	// row.
	Every    time.Duration
	Failures int
	LeaseTTL time.Duration

	// Fence and OnPromote are shell commands, and may be empty.
	Fence, OnPromote string
	HookTimeout      time.Duration

	// Address is where other hosts reach the standby. If it is empty, it is worked out.
	Address string
	// Coordinator is nil for the one in the standby's Citus metadata.
	Coordinator *pg.Source

	// AgentTimeout is how long an agent has to take the promoted server on.
	AgentTimeout time.Duration
	// Replacement, if set, is a new standby to build after the failover.
	Replacement *Replacement
}

// Replacement is the recovery that builds a standby. The failover fills in its primary.
type Replacement struct {
	Runner  recovery.Runner
	Options recovery.Options
}

// watcher is the state of one call of Watch.
type watcher struct {
	Options
	// asked is the start of the run of failures about which the agent was last asked.
	asked   time.Time
	standby *standby
	system  repo.System
	trail   audit.Trail

	// timeline is the newest one known. Failures are counted against its primary.
	timeline wal.Timeline
	// seen is the last connection on which that primary answered. It is closed, and kept for its host
	// and timeline.
	seen *pg.Conn
}

// Watch watches until it has failed over, or ctx ends. Its result is nil if it has not.
func Watch(ctx context.Context, o Options) (*repo.Failover, error) {
	w := &watcher{Options: o, trail: audit.Of(o.Node.Formation, "", o.Log)}
	var err error
	if w.standby, err = w.inspect(ctx); err != nil {
		return nil, err
	}
	w.system = o.Node.System(w.standby.system)
	if _, err := w.system.Info().Need(ctx); errors.Is(err, repo.ErrDamaged) {
		return nil, fmt.Errorf("the server at %s is not a standby of node %s of formation %q; check --node, and --source or --pgdata", w.standby.host, o.Node.Name, o.Node.Formation.Name)
	} else if err != nil {
		return nil, err
	}
	last, err := w.system.Failovers().Last(ctx)
	if err != nil {
		return nil, err
	}
	head, err := catalog.ReadHead(ctx, w.Node)
	if err != nil {
		return nil, err
	}
	w.timeline = head.Ref.Timeline
	if last != nil && w.resumes(*last) {
		switch err := w.checkSuccessor(ctx, last.Timeline); {
		case err == nil:
			w.Log.Info("picking up the failover where it was left")
			return w.failOver(ctx, last.Timeline, true)
		case !errors.Is(err, errOvertaken):
			return nil, err
		}
	}
	if err := w.standby.checkFit(w.Primary != nil); err != nil {
		return nil, err
	}
	if err := w.checkFollows(ctx); err != nil {
		return nil, err
	}
	// A failover that was begun here needs no second count.
	failures := 0
	if last != nil && last.Standby == w.standby.identity && last.Timeline == w.timeline && !last.Committed() && !last.Abandoned {
		failures = o.Failures - 1
	}
	return w.watch(ctx, failures)
}

// watch checks the primary at every interval, and considers a failover once enough checks in a row
// have failed. The count starts at failures.
func (w *watcher) watch(ctx context.Context, failures int) (*repo.Failover, error) {
	w.Log.Info("watching", "standby", w.standby.host.String(), "every", w.Every, "failures", w.Failures)
	ticker := time.NewTicker(w.Every)
	defer ticker.Stop()
	since := time.Now()
	// These are the last veto and the last warning about the standby, so that neither is repeated.
	logged := ""
	unfit := ""
	for {
		err := w.checkPrimary(ctx)
		switch {
		case ctx.Err() != nil:
			return nil, nil
		case err == nil && failures > 0:
			w.Log.Info("the primary answers again")
			fallthrough
		case err == nil:
			failures = 0
			since = time.Now()
			logged = ""
			unfit = w.warnIfUnfit(ctx, unfit)
		default:
			failures++
			if failures <= w.Failures {
				w.Log.Warn("the primary failed a check", "in_a_row", failures, "error", strings.ReplaceAll(err.Error(), "--source", "--primary"))
			}
		}
		if failures >= w.Failures {
			result, err := w.consider(ctx, since)
			var v veto
			switch {
			case ctx.Err() != nil && result == nil:
				return nil, nil
			case !errors.As(err, &v):
				return result, err
			case v.Error() != logged:
				logged = v.Error()
				w.Log.Warn("not failing over: " + logged)
			}
			if v.restart {
				failures = 0
			}
		}
		select {
		case <-ctx.Done():
			return nil, nil
		case <-ticker.C:
		}
	}
}

// warnIfUnfit warns of a standby that could not be promoted, while there is time to build another.
// It returns the reason, and does not repeat the one that was logged last.
func (w *watcher) warnIfUnfit(ctx context.Context, logged string) string {
	err := w.checkFollows(ctx)
	if err == nil || ctx.Err() != nil {
		return ""
	} else if err.Error() != logged {
		w.Log.Warn("a failover would not work now", "reason", err)
	}
	return err.Error()
}

// veto is a reason not to fail over for now.
type veto struct {
	error
	// restart means that the count of failures starts again.
	restart bool
}

func vetof(format string, args ...any) error { return veto{error: fmt.Errorf(format, args...)} }

// unreachable turns a failure of the repository into a veto.
func unreachable(err error) error { return vetof("the repository cannot be reached: %w", err) }

// consider fails over unless something speaks against it.
func (w *watcher) consider(ctx context.Context, since time.Time) (*repo.Failover, error) {
	if m, err := w.Node.InMaintenance(ctx); err != nil {
		return nil, unreachable(err)
	} else if m != nil {
		return nil, veto{fmt.Errorf("the node is in maintenance until %s", m.Until.Format(time.RFC3339)), true}
	}
	ask := func() (*shipnow.Request, error) {
		// A watcher that is cut off asks again and again, and each request leaves a version.
		// Without one, the renewals of the agent's lease tell the same a little later.
		if w.asked.Equal(since) && w.Node.Repo.KeepsVersions() {
			return shipnow.Unasked(w.Node.Formation), nil
		}
		w.asked = since
		return shipnow.NewRequest(ctx, w.Node.Formation)
	}
	if sign, l, err := shipnow.CheckAlive(ctx, w.Node, ask, w.Log); err != nil {
		return nil, unreachable(err)
	} else if sign == shipnow.Alive {
		return nil, vetof("the agent on %s (pid %d) is archiving a live primary, so it is this watcher that is cut off", l.Holder.Host, l.Holder.PID)
	}
	if heard, err := w.standby.heardSince(ctx, since.Add(w.Every)); err != nil {
		return nil, vetof("the standby cannot be promoted: %w", err)
	} else if heard {
		return nil, vetof("the standby is still hearing from its primary")
	}
	// The primary is checked once more, since asking the agent can take as long as its lease.
	if w.checkPrimary(ctx) == nil {
		return nil, veto{errors.New("the primary is back"), true}
	}
	head, err := catalog.ReadHead(ctx, w.Node)
	switch {
	case err != nil:
		return nil, unreachable(err)
	case head.System != w.system.ID:
		return nil, fmt.Errorf("node %s is now another cluster than this standby; build the standby again", w.Node.Name)
	case head.Ref.Timeline > w.timeline:
		w.timeline = head.Ref.Timeline
		return nil, veto{fmt.Errorf("the node has a new primary, on timeline %d", w.timeline), true}
	case head.Ref.Timeline < w.timeline:
		return nil, vetof("the last primary's timeline %d never reached the archive; promote by hand, or restore", w.timeline)
	}
	if err := w.checkFollows(ctx); err != nil {
		return nil, vetof("%w", err)
	}
	result, err := w.failOver(ctx, head.Ref.Timeline, false)
	if result == nil && store.IsTransient(err) {
		return nil, unreachable(err)
	}
	return result, err
}

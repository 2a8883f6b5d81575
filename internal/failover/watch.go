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
	Node    repo.Node
	Standby *pg.Source // as a superuser
	Primary *pg.Source // nil for the one that the standby streams from
	Log     *slog.Logger

	Every    time.Duration
	Failures int
	LeaseTTL time.Duration

	// Fence and OnPromote are shell commands, and may be empty.
	Fence, OnPromote string
	HookTimeout      time.Duration

	Address     string     // where others reach the standby; empty to work it out
	Coordinator *pg.Source // nil for the one in the standby's Citus metadata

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

type watcher struct {
	Options
	asked   time.Time // the start of the failures about which the agent was last asked
	standby *standby
	system  repo.System
	trail   audit.Trail

	timeline wal.Timeline // the newest known, whose primary the failures are counted against
	seen     *pg.Conn     // closed; the last answer of that primary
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

func (w *watcher) watch(ctx context.Context, failures int) (*repo.Failover, error) {
	w.Log.Info("watching", "standby", w.standby.host.String(), "every", w.Every, "failures", w.Failures)
	ticker := time.NewTicker(w.Every)
	defer ticker.Stop()
	since := time.Now()
	told := ""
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
			told = ""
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
			case v.Error() != told:
				told = v.Error()
				w.Log.Warn("not failing over: " + told)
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

// warnIfUnfit tells of a useless standby while there is time to build another.
func (w *watcher) warnIfUnfit(ctx context.Context, told string) string {
	err := w.checkFollows(ctx)
	if err == nil || ctx.Err() != nil {
		return ""
	} else if err.Error() != told {
		w.Log.Warn("a failover would not work now", "reason", err)
	}
	return err.Error()
}

// veto is a reason not to fail over for now.
type veto struct {
	error
	restart bool // the count of failures starts again
}

func vetof(format string, args ...any) error { return veto{error: fmt.Errorf(format, args...)} }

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
	if w.checkPrimary(ctx) == nil { // asking the agent can take as long as its lease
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

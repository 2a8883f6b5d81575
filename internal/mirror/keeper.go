package mirror

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// wholePassEvery is how often the copies are compared in full.
	wholePassEvery = time.Hour

	// busyPause is the pause between two catch-ups with a node that ships all the time. A
	// shorter ship interval takes its place.
	busyPause = 5 * time.Second

	// The pause after a failure grows from firstRetry to at most lastRetry.
	firstRetry = time.Second
	lastRetry  = time.Minute
)

// Keeper keeps one mirror of a node up to date. It runs beside the node's agent, and never
// holds up the shipping.
type Keeper struct {
	Node     repo.Node
	Store    store.Store
	Interval time.Duration // the agent's ship interval
	Log      *slog.Logger

	// Expire is called with the mirror after each whole pass.
	Expire func(context.Context, repo.Formation)
	// Changed is called when the State's Problem has changed.
	Changed func()

	mu    sync.Mutex
	news  bool // the archive has grown since the last look
	state State
}

// State is how a mirror is doing.
type State struct {
	Problem  string
	Failures int
	Current  time.Time // when it last had all of the node's newest WAL
}

// State returns the latest state.
func (k *Keeper) State() State {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.state
}

// Wake says that the archive has grown.
func (k *Keeper) Wake() {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.news = true
}

// takeNews reports whether Wake has been called since takeNews last was.
func (k *Keeper) takeNews() bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	news := k.news
	k.news = false
	return news
}

// noteOutcome records how an attempt that began at since has ended, and logs it when the
// mirror begins or ceases to fail.
func (k *Keeper) noteOutcome(since time.Time, err error) {
	k.mu.Lock()
	was := k.state.Problem
	if err != nil {
		k.state.Problem = fmt.Sprintf("mirror %s is falling behind: %v", k.Store, err)
		k.state.Failures++
	} else {
		k.state.Problem = ""
		k.state.Current = since
	}
	problem := k.state.Problem
	k.mu.Unlock()
	switch {
	case problem != "" && was == "":
		k.Log.Warn("a mirror is failing; it catches up when it is back", "mirror", k.Store.String(), "error", err)
	case problem == "" && was != "":
		k.Log.Info("a mirror is back", "mirror", k.Store.String())
	}
	if problem != was {
		k.Changed()
	}
}

// Run keeps the mirror until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	for retry := firstRetry; ctx.Err() == nil; {
		start := time.Now()
		err := k.session(ctx)
		failed := !errors.Is(err, errPassDue) && ctx.Err() == nil
		if failed {
			k.noteOutcome(start, err)
		}
		if !failed || time.Since(start) > lastRetry {
			retry = firstRetry
		} else {
			retry = min(retry+retry/2, lastRetry, max(k.Interval, 2*firstRetry))
		}
		_ = clock.Sleep(ctx, retry)
	}
}

// session makes a whole pass, and follows the WAL until another is due.
func (k *Keeper) session(ctx context.Context) error {
	start := time.Now()
	k.takeNews()
	p, err := k.open(ctx)
	if err != nil {
		return err
	}
	looked := start
	follow := func(ctx context.Context) error {
		if time.Since(looked) < min(k.Interval, busyPause) || !k.takeNews() {
			return nil
		}
		looked = time.Now()
		err := p.following.follow(ctx)
		if err == nil {
			k.noteOutcome(looked, nil)
		}
		return err
	}
	// While history is being filled in, new WAL still goes first.
	p.between = func(ctx context.Context) error {
		// Following copies objects too, and must not call this function again.
		between := p.between
		defer func() { p.between = between }()
		p.between = nil
		if p.following == nil {
			return nil
		}
		return follow(ctx)
	}
	if err := k.fill(ctx, p); err != nil {
		return err
	}
	k.noteOutcome(start, nil)
	p.between = nil
	if p.following == nil {
		// The agent has yet to write anything.
		return errPassDue
	}
	k.Expire(ctx, p.to.Formation(k.Node.Formation.Name))

	for time.Since(start) < wholePassEvery && ctx.Err() == nil {
		before := looked
		if err := follow(ctx); err != nil {
			return err
		}
		if looked != before {
			if err := p.following.checkBackups(ctx); err != nil {
				return err
			}
		}
		_ = clock.Sleep(ctx, 100*time.Millisecond)
	}
	return errPassDue
}

// open prepares a pass. It refuses a mirror that an agent is using as its repository, or that
// has diverged.
func (k *Keeper) open(ctx context.Context) (*pass, error) {
	to, err := k.Node.Repo.At(ctx, k.Store, true)
	if err != nil {
		return nil, err
	}
	l, held, err := lease.Read(ctx, to.Formation(k.Node.Formation.Name).Node(k.Node.Name))
	if err != nil {
		return nil, err
	}
	if held {
		return nil, fmt.Errorf("an agent on %s (pid %d) is using it as its --repo", l.Holder.Host, l.Holder.PID)
	}
	return &pass{from: k.Node.Repo, to: to}, k.Node.CheckMirror(ctx, to)
}

// fill copies the keeper's node. It also copies the nodes that have left the formation, which
// have no agent to do it.
func (k *Keeper) fill(ctx context.Context, p *pass) error {
	if err := p.members(ctx, k.Node.Formation); err != nil {
		return err
	}
	if err := p.node(ctx, k.Node); err != nil {
		return err
	}
	f, err := catalog.LoadAround(ctx, k.Node.Formation, "")
	if err != nil {
		return err
	}
	for _, n := range f.Nodes {
		if n.Name != k.Node.Name && !f.IsMember(n, f.Workers()) {
			if err := p.node(ctx, n.Node); err != nil {
				return err
			}
		}
	}
	if err := p.history(ctx, k.Node.Formation); err != nil {
		return err
	}
	if len(p.report.Skipped) > 0 {
		k.Log.Warn("damaged objects were not copied to a mirror; run `tidemark verify --deep --repair`", "mirror", k.Store.String(), "objects", p.report.Skipped)
	}
	return nil
}

// Finish makes one last pass, for a writer that is stopping.
func (k *Keeper) Finish(ctx context.Context) error {
	p, err := k.open(ctx)
	if err != nil {
		return err
	}
	if err := p.members(ctx, k.Node.Formation); err != nil {
		return err
	}
	return p.node(ctx, k.Node)
}

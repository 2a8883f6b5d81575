// Package agent runs beside a server: it holds the node's lease, ships WAL,
// takes backups on schedule and expires old ones.
package agent

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// firstContact is how long an agent waits for a server that it has never archived. If such
	// a server does not answer, a mistake is more likely than an outage.
	firstContact = 5 * time.Second

	// justChecked is how long the first check of the server stays good enough to take the
	// lease on. The stream checks again before it writes anything.
	justChecked = 500 * time.Millisecond

	// releaseLimit bounds the attempt to free the lease, which lapses anyway.
	releaseLimit = 5 * time.Second
)

// Options configure an agent.
type Options struct {
	Open      func(ctx context.Context, create bool) (*repo.Repo, error)
	Formation repo.FormationName
	Node      repo.NodeName
	Log       *slog.Logger

	// Backup has the source, and how to take backups. Its Node is filled in.
	Backup   basebackup.Options
	Schedule Schedule // nil for no backups but those that the window needs
	AfterWAL AfterWAL

	ShipInterval time.Duration
	Sync         bool
	Retention    time.Duration   // zero to go on with the stored one
	Keep         repo.KeepCounts // the same for each count that is nil
	Lease        lease.Options

	NoSlot   bool // archive_command runs wal-push
	Mirrors  []store.Store
	Listener net.Listener // for monitoring; may be nil
}

// agent is one run of Run or Backup. It lasts through any number of terms as the lease's
// holder.
type agent struct {
	Options
	node repo.Node

	// standIn is set when the process ships WAL only for the length of one backup.
	standIn bool
	// checked is when the server was first found fit to archive.
	checked time.Time
	// worked is set once the settings have been seen to work. From then on a
	// refused login is an outage, not a mistake.
	worked atomic.Bool
	// term is nil unless the agent holds the lease.
	term atomic.Pointer[term]
	// madeWay counts the terms in a row that the agent gave up because it could not cover the
	// node.
	madeWay int

	observer
}

// Run protects a node until ctx ends, or until it meets a problem that waiting
// does not solve.
func Run(ctx context.Context, o Options) error {
	a := &agent{Options: o}
	a.started = time.Now()
	if o.Listener != nil {
		watched, stop := context.WithCancel(context.WithoutCancel(ctx))
		defer stop()
		go a.observe(watched)
		go func() {
			if err := monitor.Serve(watched, o.Listener, o.Formation, o.Node, a.snapshot); err != nil {
				o.Log.Error("monitoring has stopped", "error", err)
			}
		}()
	}
	if err := a.open(ctx); err != nil {
		if ctx.Err() != nil {
			return nil
		}
		return err
	}
	return a.serve(ctx)
}

// open checks the repository and the server before it creates anything.
func (a *agent) open(ctx context.Context) error {
	r, err := a.Open(ctx, false)
	if err != nil && !errors.Is(err, repo.ErrNoRepository) {
		return err
	}
	known := false
	if r != nil {
		a.node = r.Formation(a.Formation).Node(a.Node)
		a.opened.Store(new(a.node))
	}
	if r != nil && !a.standIn {
		systems, err := a.node.Systems(ctx)
		if err != nil {
			return err
		}
		known = len(systems) > 0
	}
	forWriting := sync.OnceValues(func() (*repo.Repo, error) { return a.Open(ctx, true) })
	if r != nil && a.standIn {
		// Opening a repository that exists creates nothing, so it need not wait for the check.
		go forWriting() //nolint:errcheck // the result is asked for below
	}
	start := time.Now()
	pause := newBackoff()
	for {
		err := a.checkSource(ctx)
		if err == nil {
			a.checked = time.Now()
			break
		}
		if pg.IsSetup(err) || a.standIn || !known && time.Since(start) > firstContact {
			return err
		}
		if known {
			pause.log(a.Log, "waiting for the server", err)
		}
		if !pause.wait(ctx) {
			return context.Cause(ctx)
		}
	}
	if r, err = forWriting(); err != nil {
		return err
	}
	if r.Unconditional() {
		a.Log.Warn("the store ignores conditional writes, so two agents that start together could both take the lease; run one agent for each node")
	}
	a.node = r.Formation(a.Formation).Node(a.Node)
	a.Backup.Node = a.node
	a.Backup.Log = a.Log
	a.opened.Store(new(a.node))
	return nil
}

// checkSource connects to the server and, once there is a repository, checks that the server
// may be archived as this node.
func (a *agent) checkSource(ctx context.Context) error {
	conn, err := a.Backup.Source.Connect(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	if a.node.Repo == nil {
		return nil
	}
	if err := archive.Admit(ctx, a.node, conn); err != nil || a.standIn {
		return err
	}
	return archive.CheckSupply(ctx, a.node, conn)
}

// fatal reports whether an error should end the agent. A stand-in also gives up on a failing
// store, because someone is waiting for its command.
func (a *agent) fatal(err error) bool {
	if a.standIn && (store.IsTransient(err) || errors.Is(err, store.ErrDenied)) {
		return true
	}
	return pg.IsSetup(err) && (!a.worked.Load() || !errors.Is(err, pg.ErrRefused))
}

// serve takes the lease whenever it can, and otherwise waits as a spare.
func (a *agent) serve(ctx context.Context) error {
	options := a.Lease
	pause := newBackoff()
	options.Log = a.Log
	options.Failed = func() { a.failures[monitor.Lease].Add(1) }
	var holder string
	for ctx.Err() == nil {
		l, err := a.acquire(ctx, options)
		var held *lease.HeldError
		a.spare.Store(errors.As(err, &held))
		switch {
		case err == nil:
			options.Force = false
			holder = ""
			pause = newBackoff()
			if err = a.hold(ctx, l); err == nil || a.fatal(err) {
				return err
			}
			a.Log.Warn("no longer the node's writer", "reason", err)
		case a.fatal(err), !a.worked.Load() && errors.Is(err, store.ErrDenied):
			return err
		case held == nil:
			if ctx.Err() == nil {
				pause.log(a.Log, "cannot start archiving", err)
			}
		case held.Token != holder && !a.standIn:
			holder = held.Token
			a.Log.Info("waiting as a spare: " + held.Error())
		}
		pause.wait(ctx)
	}
	return nil
}

// acquire takes the lease if it is free and the server is fit to be archived.
func (a *agent) acquire(ctx context.Context, options lease.Options) (*lease.Lease, error) {
	current, held, err := lease.Read(ctx, a.node)
	if err != nil {
		return nil, err
	}
	if held && !options.Force {
		return nil, &lease.HeldError{Lease: current}
	}
	// An agent without a server must not keep out one that has.
	if time.Since(a.checked) > justChecked {
		if err := a.checkSource(ctx); err != nil {
			return nil, err
		}
	}
	return lease.Acquire(ctx, a.node, options)
}

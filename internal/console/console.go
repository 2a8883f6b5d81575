// Package console serves one page about a formation, and the JSON API under it.
package console

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
)

const (
	reconcileEvery = 5 * time.Minute

	// shutdownGrace is how long requests get to finish at the end. A deletion that
	// is cut short is finished by the next reconciling.
	shutdownGrace = 3 * time.Second
)

// Options say what a console shows, and what it may do.
type Options struct {
	Repository *tidemark.Repository
	Forks      *lifecycle.Manager
	Log        *slog.Logger
	Token      string
	Version    string

	// Dir is the absolute path under which forks go. Without one, none is made.
	Dir string
	// Order is what all forks have in common. A request adds the name, the target,
	// the time to live and whether it is instant, and can change nothing else. Its Access is not used.
	Order lifecycle.Order
}

// console is the state that the requests share.
type console struct {
	Options
	access    *access.Access
	formation repo.Formation

	status    cache[*status.Formation]
	drops     cache[search]
	published cache[[]lifecycle.Fork]
	// inspected has no value. It paces the questions to the hosts of forks that are filling.
	inspected cache[struct{}]

	// placing keeps a directory from being tidied away between being claimed and
	// its fork being recorded.
	placing sync.Mutex
}

func newConsole(ctx context.Context, o Options) (*console, error) {
	c := &console{Options: o, access: (*access.Access)(o.Repository)}
	c.status.rest = 2 * time.Second
	c.drops.rest = 15 * time.Second
	c.inspected.rest = 5 * time.Second
	c.published.rest = 10 * time.Second
	var err error
	c.formation, err = c.access.Formation(ctx)
	return c, err
}

// Serve answers on a listener, and reconciles the formation's forks, until the
// context ends.
func Serve(ctx context.Context, listener net.Listener, o Options) error {
	c, err := newConsole(ctx, o)
	if err != nil {
		return errors.Join(err, listener.Close())
	}
	server := &http.Server{
		Handler: c.handler(), ErrorLog: slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
	}
	ctx, cancel := context.WithCancel(ctx)
	var work sync.WaitGroup
	work.Go(func() { c.keepReconciling(ctx, reconcileEvery) })
	work.Go(func() {
		<-ctx.Done()
		grace, stop := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
		defer stop()
		if server.Shutdown(grace) != nil {
			_ = server.Close()
		}
	})
	err = server.Serve(listener)
	cancel()
	work.Wait()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// keepReconciling reconciles the formation's forks now and at each interval, until the context
// ends.
func (c *console) keepReconciling(ctx context.Context, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for ctx.Err() == nil {
		outcomes, err := c.Forks.Reconcile(ctx, c.ours, lifecycle.DefaultStuck)
		for _, o := range outcomes {
			c.Log.Info("reconciled", "fork", o.Name, "action", o.Remedy, "reason", o.Reason)
		}
		if err != nil && ctx.Err() == nil {
			c.Log.Warn("not every fork could be reconciled", "error", err)
		}
		c.tidy()
		select {
		case <-ctx.Done():
		case <-ticker.C:
		}
	}
}

// ours reports whether a fork's parent is this console's formation.
func (c *console) ours(p audit.Parent) bool { return p.Is(audit.ParentOf(c.formation)) }

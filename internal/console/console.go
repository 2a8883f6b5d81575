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

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/forks"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
)

const (
	reconcileEvery = 5 * time.Minute

	// farewell is how long requests get to finish at the end. A deletion that
	// is cut short is finished by the next reconciling.
	farewell = 3 * time.Second
)

// Options say what a console shows, and what it may do.
type Options struct {
	Formation repo.Formation
	Forks     *forks.Manager
	Log       *slog.Logger
	Token     string
	Version   string

	// Dir is the absolute path under which forks go. Without one, none is made.
	Dir string
	// Order is what all forks have in common. A request adds the name, the
	// target and the time to live, and can change nothing else.
	Order forks.Order
}

type console struct {
	Options

	status    cache[*status.Formation]
	drops     cache[search]
	published cache[[]forks.Fork]

	// placing keeps a directory from being tidied away between being claimed and
	// its fork being recorded.
	placing sync.Mutex
}

func newConsole(o Options) *console {
	c := &console{Options: o}
	c.status.rest, c.drops.rest, c.published.rest = 2*time.Second, 15*time.Second, 10*time.Second
	return c
}

// Serve answers on a listener, and reconciles the formation's forks, until the
// context ends.
func Serve(ctx context.Context, listener net.Listener, o Options) error {
	c := newConsole(o)
	server := &http.Server{
		Handler: c.handler(), ErrorLog: slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 << 10,
	}
	ctx, cancel := context.WithCancel(ctx)
	var work sync.WaitGroup
	work.Go(func() { c.keepReconciling(ctx, reconcileEvery) })
	work.Go(func() {
		<-ctx.Done()
		grace, stop := context.WithTimeout(context.WithoutCancel(ctx), farewell)
		defer stop()
		if server.Shutdown(grace) != nil {
			_ = server.Close()
		}
	})
	err := server.Serve(listener)
	cancel()
	work.Wait()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

func (c *console) keepReconciling(ctx context.Context, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for ctx.Err() == nil {
		outcomes, err := c.Forks.Reconcile(ctx, c.ours, forks.DefaultStuck)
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

func (c *console) ours(p audit.Parent) bool { return p.Is(audit.ParentOf(c.Formation)) }

package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file keeps a command in the foreground for as long as its servers run, since a container ends with
// its first process. Servers on other hosts need no such thing, and are not watched.

// AttendServers copies the logs of servers that have no record to out, until ctx ends or one of them does.
// It then shuts them all down. A server that has ended by itself is an error.
func AttendServers(ctx context.Context, servers recovery.Servers, out io.Writer) error {
	w := newWatch(servers, out)
	defer w.close()
	ended := w.wait(ctx, func() bool { return false })
	return errors.Join(ended, w.servers.Stop(context.WithoutCancel(ctx)))
}

// Attend is AttendServers for an active fork. It also ends, with no error, once the fork has been stopped or
// deleted by another command, or because its time was up.
func (m *Manager) Attend(ctx context.Context, id string, out io.Writer) error {
	rec, err := m.registry().read(id)
	if err != nil {
		return err
	}
	w := newWatch(rec.servers(), out)
	defer w.close()
	if len(w.servers.Nodes) == 0 {
		return nil
	}
	over := func() bool {
		// A record that cannot be read is no reason to stop a server.
		if current, err := m.registry().read(id); err == nil {
			rec = current
		}
		return !rec.ShouldRun()
	}
	ended := w.wait(ctx, over)
	ctx = context.WithoutCancel(ctx)
	// Whoever stops or deletes a fork records that first, so the record is read after the servers are seen.
	if over() {
		return m.awaitEnd(ctx, rec)
	}
	if ended == nil {
		if _, ended = m.Stop(ctx, id); ended == nil {
			m.Log.Info(rec.Name + " is stopped, and its files are kept; `tidemark forks start` starts it again")
			return nil
		}
	}
	return errors.Join(ended, w.servers.Stop(ctx))
}

// awaitEnd sees a fork's stop or deletion through. The process that began it would die with the container.
func (m *Manager) awaitEnd(ctx context.Context, rec *record) error {
	if rec.State == Active && !rec.expired() {
		held, err := m.takeOver(ctx, rec.ID, unresponsive)
		if err != nil {
			return err
		}
		defer held.Close()
		m.Log.Info(rec.Name + " was stopped by another command")
		return rec.servers().Stop(ctx)
	}
	reason := "another command asked for it"
	if rec.expired() {
		reason = timeIsUp
	}
	if _, err := m.Delete(ctx, rec.ID, reason); err != nil {
		return err
	}
	m.Log.Info(rec.Name + " is deleted: " + reason)
	return nil
}

// watch follows the servers on this host.
type watch struct {
	servers recovery.Servers
	logs    []io.ReadCloser
	out     io.Writer
}

func newWatch(servers recovery.Servers, out io.Writer) *watch {
	servers.Nodes = slices.DeleteFunc(slices.Clone(servers.Nodes), func(s recovery.Server) bool { return s.Host != nil })
	w := &watch{servers: servers, out: out}
	for _, s := range servers.Nodes {
		// A server is worth watching without its log.
		if log, err := pg.FollowLog(s.Node.PGData); err == nil {
			w.logs = append(w.logs, log)
		}
	}
	return w
}

// wait returns nil once ctx has ended or over says so, and an error once a server has ended.
func (w *watch) wait(ctx context.Context, over func() bool) error {
	for len(w.servers.Nodes) > 0 && !over() {
		w.copyLogs()
		for _, s := range w.servers.Nodes {
			if err := checkRunning(s.Node); err != nil {
				return err
			}
		}
		if clock.Sleep(ctx, pollEvery) != nil {
			break
		}
	}
	return nil
}

// checkRunning returns an error if a node's server has ended.
func checkRunning(node restore.Result) error {
	if pid, _ := pg.Postmaster(node.PGData); pid != 0 {
		return nil
	}
	if instant.Inspect(node.PGData).State == instant.Broken {
		return fmt.Errorf("the daemon of node %s has died, and its server with it; `tidemark forks start` restarts both", node.Name)
	}
	return fmt.Errorf("the server of node %s has ended; its data is in %s, where %s may say why", node.Name, node.PGData, pg.LogFile)
}

func (w *watch) copyLogs() {
	for _, log := range w.logs {
		// The servers go on even if nobody reads this.
		_, _ = io.Copy(w.out, log)
	}
}

// close copies the servers' last words.
func (w *watch) close() {
	w.copyLogs()
	for _, log := range w.logs {
		_ = log.Close()
	}
}

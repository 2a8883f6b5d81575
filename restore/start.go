package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
)

// This file gets a node started. When it does not start, trials find what of the source's
// configuration is in the way. No client can reach the server of a trial.

// start makes the directory a finished one and starts its server.
func (n *Node) start(ctx context.Context) error {
	if err := n.finish(); err != nil {
		return err
	}
	n.reserved.handOver()
	failure := n.cluster.Start(ctx)
	replaying := n.spec.Standby != nil && archive.Position(n.cluster.Dir, n.plan.SegmentSize) != 0
	if failure == nil || ctx.Err() != nil || replaying {
		return failure
	}
	if err := n.unfinish(); err != nil {
		return errors.Join(failure, err)
	}
	noted := len(n.differences)
	if err := n.fitByTrials(ctx); err != nil || len(n.differences) == noted {
		return cmp.Or(err, failure)
	}
	if err := n.finish(); err != nil {
		return err
	}
	return n.cluster.Start(ctx)
}

// finish writes the node's own configuration, sets the files' modes, and removes the unfinished mark.
func (n *Node) finish() error {
	if err := n.writeConfiguration(); err != nil {
		return err
	}
	if err := n.shareWithGroup(); err != nil {
		return err
	}
	n.finished = true
	return n.site.finish()
}

// unfinish undoes finish, for a directory whose server is not running.
func (n *Node) unfinish() error {
	if !n.finished {
		return nil
	}
	n.finished = false
	if err := n.site.reclaim(); err != nil {
		return err
	}
	return n.writeMinimal()
}

// try starts and stops the server with some of the source's lines. The overrides beat them.
func (n *Node) try(ctx context.Context, lines []*pgconf.Line, hba string, overrides pg.Settings) error {
	chosen, _ := n.config.tree.Lines()
	files := map[string]string{pgconf.MainFile: n.baseSettings() + pgconf.Text(slices.Concat(lines, chosen)), hbaFile: hba}
	if err := n.writeFiles(files); err != nil {
		return err
	}
	settings := pg.Settings{
		"listen_addresses": "", "unix_socket_directories": workDir, "autovacuum": "off", "archive_mode": "off",
		"lc_messages": "C", "log_min_messages": "warning", "log_destination": "stderr",
	}
	for _, name := range requiredSettings {
		if value, ok := n.config.tree.Get(name); ok {
			settings[name] = value
		}
	}
	if n.spec.Standby == nil {
		// A standby is exempt, because it must have the primary's limits.
		settings["max_worker_processes"] = "0"
	}
	maps.Copy(settings, overrides)
	server, err := n.cluster.Launch(ctx, settings)
	if err != nil {
		return err
	}
	defer server.Kill()
	if err := server.AwaitReady(ctx); err != nil {
		return trialError(strings.TrimPrefix(err.Error(), pg.ErrStopped.Error()+": "))
	}
	return server.Shutdown(ctx)
}

// fitByTrials sets aside whatever of the source's keeps the server from starting.
func (n *Node) fitByTrials(ctx context.Context) error {
	lines := func() []*pgconf.Line {
		_, source := n.config.tree.Lines()
		return source
	}
	if n.try(ctx, lines(), n.rules()[hbaFile], nil) == nil {
		return nil
	}
	for again := true; again; {
		rejected, err := sift(lines(), func(some []*pgconf.Line) error { return n.try(ctx, some, noAccess, nil) })
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil && len(n.spec.Settings) > 0:
			return fmt.Errorf("the server did not start, even with none of the source's settings: %w; check what --set says", err)
		case err != nil:
			return fmt.Errorf("the server did not start, even with none of the source's settings: %w", err)
		}
		for _, r := range rejected {
			if disk.Full(r.reason) {
				return r.reason
			}
			if r.item != n.config.tree.Find(pgconf.SharedLibraries) || !n.siftLibraries(ctx, r.item, rejected) {
				n.setAside(r.item, r.reason)
			}
		}
		again = len(rejected) > 0
	}
	// The logging collector would swallow the reason why pg_hba.conf is refused.
	if err := n.try(ctx, lines(), n.rules()[hbaFile], pg.Settings{"logging_collector": "off"}); err != nil && ctx.Err() == nil {
		n.admitOwnerOnly(fmt.Sprintf("this server cannot use the source's pg_hba.conf (%v)", err))
	}
	return context.Cause(ctx)
}

// siftLibraries keeps those libraries of a rejected line that work. It reports whether it found any that do not.
func (n *Node) siftLibraries(ctx context.Context, line *pgconf.Line, rejected []rejection[*pgconf.Line]) bool {
	_, others := n.config.tree.Lines()
	others = slices.DeleteFunc(others, func(other *pgconf.Line) bool {
		return slices.ContainsFunc(rejected, func(r rejection[*pgconf.Line]) bool { return r.item == other })
	})
	failed, _ := sift(pgconf.SplitList(line.Value), func(libraries []string) error {
		list := pgconf.Setting{Name: line.Name, Value: pgconf.JoinList(libraries)}
		return n.try(ctx, append(slices.Clip(others), &pgconf.Line{Text: list.Line()}), noAccess, nil)
	})
	for _, f := range failed {
		n.dropLibrary(pgconf.SharedLibraries, f.item, f.reason)
	}
	return len(failed) > 0
}

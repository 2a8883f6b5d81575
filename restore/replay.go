package restore

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// replay runs the server through recovery and promotion, and stops it.
func (n *Node) replay(ctx context.Context, feed *feed) error {
	requests, err := feed.openPipe(requestPipe)
	if err != nil {
		return err
	}
	defer requests.Close()
	replies, err := feed.openPipe(replyPipe)
	if err != nil {
		return err
	}
	defer replies.Close()
	if err := n.cluster.User.WriteFile(n.path("recovery.signal"), nil); err != nil {
		return err
	}
	if err := n.releaseControl(); err != nil {
		return err
	}

	settings := n.closedSettings()
	maps.Copy(settings, pg.Settings{
		// The server must listen somewhere. A relative path is always short enough.
		"unix_socket_directories": workDir,
		// Without hot standby, replay is faster and never pauses for a limit.
		"hot_standby":               "off",
		"restore_command":           restoreCommand,
		"recovery_target_lsn":       n.plan.LastRecord.String(),
		"recovery_target_inclusive": "on",
		"recovery_target_timeline":  fmt.Sprint(n.plan.Timeline),
		"recovery_target_action":    "promote",
		"wal_recycle":               "off",
		// Replay has one process, which should not also have to write pages out.
		"bgwriter_delay": "10ms", "bgwriter_lru_maxpages": "4000", "bgwriter_lru_multiplier": "10",
	})
	if n.plan.LastRecord == n.plan.Start {
		// A shutdown checkpoint is the whole WAL. The server starts after it, and
		// would wait for a record at the target in vain.
		delete(settings, "recovery_target_lsn")
	}
	if n.plan.Libraries {
		delete(settings, "shared_preload_libraries")
		// Without workers, the loaded libraries still cannot start background work.
		settings["max_worker_processes"] = "0"
	}
	total := n.plan.Replay().Len()
	n.report(progress.Replay, 0, total)
	server, err := n.cluster.Launch(ctx, settings)
	if err != nil {
		return err
	}
	defer server.Kill()

	g, running := errgroup.WithContext(ctx)
	serving, done := context.WithCancel(running)
	g.Go(func() error { return feed.serve(serving, requests, replies) })
	g.Go(func() error {
		err := server.AwaitReady(running)
		if err == nil {
			done()
			// Syncing during the shutdown leaves little for the final sync to do.
			if !n.spec.Scratch {
				g.Go(n.site.sync)
			}
			err = server.Shutdown(running)
		}
		return err
	})
	defer done()
	switch err := g.Wait(); {
	case errors.Is(err, pg.ErrStopped) && feed.asked():
		return n.blameBackup(ctx, fmt.Errorf("replay: %w", err))
	case err != nil:
		return fmt.Errorf("replay: %w", err)
	}
	if err := n.checkStop(); err != nil {
		return n.blameBackup(ctx, err)
	}
	n.report(progress.Replay, total, total)
	return nil
}

// blameBackup marks a failure of the server's replay as one that an earlier backup
// might not have, unless its cause is plainly on this host.
func (n *Node) blameBackup(ctx context.Context, err error) error {
	if ctx.Err() != nil || disk.Full(err) {
		return err
	}
	return &BackupError{n.plan.Backup, err}
}

// releaseControl puts pg_control in place. It comes last, so that a directory
// with files missing cannot start.
func (n *Node) releaseControl() error {
	// Without its label, the server would replay from a later checkpoint.
	for _, name := range []string{heldControl, "backup_label"} {
		if _, err := os.Stat(n.path(name)); err != nil {
			return &BackupError{n.plan.Backup, fmt.Errorf("it is not a whole data directory: %w", err)}
		}
	}
	return os.Rename(n.path(heldControl), n.path(pg.ControlFile))
}

// checkStop compares where the server says that it branched with the plan.
func (n *Node) checkStop() error {
	file, err := os.ReadFile(n.path("pg_wal", n.plan.NewTimeline.HistoryName()))
	if err != nil {
		return fmt.Errorf("the server did not begin timeline %d as planned: %w", n.plan.NewTimeline, err)
	}
	history, err := wal.ParseHistory(n.plan.NewTimeline, file)
	if err != nil || len(history) < 2 {
		return fmt.Errorf("the server wrote an unreadable history for timeline %d: %w", n.plan.NewTimeline, err)
	}
	reached := history[len(history)-2]
	want := n.plan.Timeline
	if reached.Timeline != want || reached.End <= n.plan.LastRecord || reached.End > n.plan.Stop {
		return fmt.Errorf("replay ended at %s on timeline %d, and the plan was %s on timeline %d; the node was not opened",
			reached.End, reached.Timeline, n.plan.Stop, want)
	}
	return nil
}

package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Admit checks that a server may write to a node's archive, and writes nothing.
func Admit(ctx context.Context, node repo.Node, conn *pg.Conn) error {
	_, err := admit(ctx, node, conn)
	return err
}

// admit also returns the server's history.
func admit(ctx context.Context, node repo.Node, conn *pg.Conn) (wal.History, error) {
	file, err := conn.HistoryFile(ctx, conn.Timeline)
	if err != nil {
		return nil, err
	}
	history, err := wal.ParseHistory(conn.Timeline, file)
	if err != nil {
		return nil, err
	}
	for _, leg := range history {
		if o := leg.Origin; o != nil && o.Fork && o.Repository == node.Repo.ID() && o.Formation == string(node.Formation.Name) {
			return nil, pg.Setupf("the server at %s is the fork %q of formation %q, and must not archive into its source's place; protect it under a name of its own with --formation",
				conn.Host, o.Name, o.Formation)
		}
	}
	systems, err := node.Systems(ctx)
	if err != nil {
		return nil, err
	}
	if len(systems) > 0 && !slices.Contains(systems, conn.System) {
		return history, refuseAnotherNode(ctx, node, conn)
	}
	return history, refuseOldTimeline(ctx, node.System(conn.System), conn)
}

// refuseAnotherNode tells swapped settings from a new initdb or an upgrade.
func refuseAnotherNode(ctx context.Context, node repo.Node, conn *pg.Conn) error {
	names, err := node.Nodes(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		systems, err := node.Formation.Node(name).Systems(ctx)
		if err != nil {
			return err
		}
		if slices.Contains(systems, conn.System) {
			return pg.Setupf("the server at %s is node %q, not node %q; correct --node or --source", conn.Host, name, node.Name)
		}
	}
	return nil
}

// refuseOldTimeline keeps out a primary that a failover or a restore replaced.
func refuseOldTimeline(ctx context.Context, system repo.System, conn *pg.Conn) error {
	pages, err := system.Pages(ctx)
	if err != nil || len(pages) == 0 {
		return err
	}
	current := pages[len(pages)-1].Timeline
	switch {
	case conn.Timeline >= current:
		return nil
	case conn.Standby:
		return fmt.Errorf("the standby at %s is on timeline %d and the archive on timeline %d; waiting for it to follow", conn.Host, conn.Timeline, current)
	}
	return pg.Setupf("the server at %s is on timeline %d, which a failover or a restore replaced with timeline %d; point --source at the current primary, or protect this server under another --formation",
		conn.Host, conn.Timeline, current)
}

// register stores what describes the server's log: its sizes, and the history
// of its timeline and of every ancestor.
func register(ctx context.Context, system repo.System, conn *pg.Conn, history wal.History) error {
	size, err := conn.ShowNumber(ctx, "wal_segment_size")
	if err != nil {
		return err
	}
	for _, name := range []string{"block_size", "wal_block_size"} {
		if n, err := conn.ShowNumber(ctx, name); err != nil {
			return err
		} else if n != wal.PageSize {
			return pg.Setupf("the server at %s was built with %s = %d, and Tidemark works with %d only", conn.Host, name, n, wal.PageSize)
		}
	}
	info := repo.SystemInfo{Version: conn.Version, SegmentSize: wal.Size(size)}
	switch stored, err := system.Info().Need(ctx); {
	case errors.Is(err, repo.ErrDamaged):
		arrival := repo.Arrival{Time: system.Repo.Clock().Now(), Created: conn.System.Created()}
		if err := system.Arrival().Create(ctx, arrival); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
		if err := system.Info().Set(ctx, info); err != nil {
			return err
		}
	case err != nil:
		return err
	case stored != info:
		return pg.Setupf("the server at %s has changed its version or WAL segment size since it was archived, as pg_resetwal can; protect it under another --node", conn.Host)
	}

	for i, leg := range history {
		if leg.Timeline == 1 {
			continue
		}
		file, err := conn.HistoryFile(ctx, leg.Timeline)
		if pg.Code(err) == codeNoFile && leg.Timeline != conn.Timeline {
			file, err = history[:i+1].File() // a restored server may have only the newest
		}
		if err == nil {
			err = system.PutHistory(ctx, leg.Timeline, file)
		}
		if err != nil {
			return diverged(conn, err)
		}
	}
	return nil
}

// diverged explains ErrDiverged, and passes other errors through.
func diverged(conn *pg.Conn, err error) error {
	if !errors.Is(err, repo.ErrDiverged) {
		return err
	}
	return pg.Setupf("%w: the server at %s is a copy that went its own way, and nothing was overwritten; check --source, or protect this server under another --formation",
		err, conn.Host)
}

// lastCovered returns the node's newest coverage, in whichever system.
func lastCovered(ctx context.Context, node repo.Node) (repo.Mark, error) {
	head, err := catalog.ReadHead(ctx, node)
	mark, _ := head.Page.LastMark()
	return mark, err
}

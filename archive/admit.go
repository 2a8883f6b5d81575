package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// server describes the server whose WAL is offered to the archive. It is filled in from a connection, or from
// the server's WAL files.
type server struct {
	// place is the server's address or data directory, for messages.
	place   string
	system  wal.SystemID
	history wal.History
	standby bool

	info        repo.SystemInfo
	historyFile func(context.Context, wal.Timeline) (file []byte, found bool, err error)
}

// Admit checks that a server may write to a node's archive, and writes nothing.
func Admit(ctx context.Context, node repo.Node, conn *pg.Conn) error {
	s, err := askServer(ctx, conn)
	if err != nil {
		return err
	}
	return s.admit(ctx, node)
}

// CheckSupply refuses a standby that has no WAL but the archive's. As the node's
// writer its agent would wait for the standby, and the standby for the archive,
// while the primary's agent was kept out.
func CheckSupply(ctx context.Context, node repo.Node, conn *pg.Conn) error {
	if !conn.Standby {
		return nil
	}
	head, err := catalog.ReadHead(ctx, node)
	if err != nil || head.System != conn.System {
		return err
	}
	db, err := conn.Host.SQL(ctx, "")
	if err != nil {
		return nil //nolint:nilerr // the stream says what the role lacks
	}
	defer db.Close()
	row, err := db.Row(ctx, `SELECT NOT pg_is_in_recovery() OR EXISTS (SELECT FROM pg_stat_wal_receiver) OR pg_last_wal_receive_lsn() > $1`, head.Journal.Stored.String())
	if err == nil && row[0] != "t" {
		err = fmt.Errorf("the standby at %s is not streaming and has nothing new; waiting for it to stream or be promoted", conn.Host)
	}
	return err
}

// askServer describes a server over a replication connection. It refuses one that was built with another page
// size.
func askServer(ctx context.Context, conn *pg.Conn) (server, error) {
	s := server{place: conn.Host.String(), system: conn.System, standby: conn.Standby}
	s.historyFile = func(ctx context.Context, t wal.Timeline) ([]byte, bool, error) {
		file, err := conn.HistoryFile(ctx, t)
		if pg.Code(err) == codeNoFile && t != conn.Timeline {
			return nil, false, nil
		}
		return file, true, err
	}
	size, err := conn.ShowNumber(ctx, "wal_segment_size")
	if err != nil {
		return s, err
	}
	for _, name := range []string{"block_size", "wal_block_size"} {
		if n, err := conn.ShowNumber(ctx, name); err != nil {
			return s, err
		} else if n != wal.PageSize {
			return s, pg.Setupf("the server at %s was built with %s = %d, and Tidemark works with %d only", conn.Host, name, n, wal.PageSize)
		}
	}
	s.info = repo.SystemInfo{Version: conn.Version, SegmentSize: wal.Size(size)}
	file, err := conn.HistoryFile(ctx, conn.Timeline)
	if err == nil {
		s.history, err = wal.ParseHistory(conn.Timeline, file)
	}
	return s, err
}

// admit refuses a server that must not write to the node's archive: a fork of this formation, another of its
// nodes, or a primary that has been replaced.
func (s server) admit(ctx context.Context, node repo.Node) error {
	for _, entry := range s.history {
		if o := entry.Origin; o != nil && o.Fork && o.Repository == node.Repo.ID() && o.Formation == string(node.Formation.Name) {
			return pg.Setupf("the server at %s is the fork %q of formation %q, and must not archive into its source's place; protect it under a name of its own with --formation",
				s.place, o.Name, o.Formation)
		}
	}
	var oldTimeline errgroup.Group
	oldTimeline.Go(func() error { return s.refuseOldTimeline(ctx, node.System(s.system)) })
	systems, err := node.Systems(ctx)
	refusal := oldTimeline.Wait()
	if err != nil {
		return err
	}
	if len(systems) > 0 && !slices.Contains(systems, s.system) {
		return s.refuseAnotherNode(ctx, node)
	}
	return refusal
}

// refuseAnotherNode refuses a server whose system is archived under another node of the formation, as when
// settings were swapped. A system that no node has, as after initdb or an upgrade, passes.
func (s server) refuseAnotherNode(ctx context.Context, node repo.Node) error {
	names, err := node.Nodes(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		systems, err := node.Formation.Node(name).Systems(ctx)
		if err != nil {
			return err
		}
		if slices.Contains(systems, s.system) {
			return pg.Setupf("the server at %s is node %q, not node %q; correct --node or --source", s.place, name, node.Name)
		}
	}
	return nil
}

// refuseOldTimeline keeps out a primary that a failover or a restore replaced.
func (s server) refuseOldTimeline(ctx context.Context, system repo.System) error {
	parts, err := system.JournalParts(ctx)
	if err != nil || len(parts) == 0 {
		return err
	}
	current := parts[len(parts)-1].Timeline
	own := s.history.Timeline()
	switch {
	case own == current && !s.standby:
		// A standby is exempt, because it may have been promoted and not yet archived its new timeline.
		f, _, err := system.Failover(own).Get(ctx)
		if err == nil && f.Committed() {
			return pg.Setupf("the server at %s has been failed over to %s; make it a standby with `tidemark restore --delta --standby`", s.place, f.Standby)
		} else if errors.Is(err, store.ErrNotFound) || errors.Is(err, repo.ErrDamaged) {
			return nil
		}
		return err
	case own >= current:
		return nil
	case s.standby:
		return fmt.Errorf("the standby at %s is on timeline %d and the archive on timeline %d; waiting for it to follow", s.place, own, current)
	}
	return pg.Setupf("the server at %s is on timeline %d, which a failover or a restore replaced with timeline %d; point --source at the current primary, or protect this server under another --formation",
		s.place, own, current)
}

// register stores what describes the server's log: its sizes, and the history
// of its timeline and of every ancestor.
func (s server) register(ctx context.Context, system repo.System) error {
	stored, err := system.Info().Need(ctx)
	switch {
	case errors.Is(err, repo.ErrDamaged):
		arrival := repo.Arrival{Time: system.Repo.Clock().Now(), Created: s.system.Created()}
		if err := system.Arrival().Create(ctx, arrival); err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
		if err := system.Enrol(ctx, arrival); err != nil {
			return err
		}
		if err := system.Info().Set(ctx, s.info); err != nil {
			return err
		}
	case err != nil:
		return err
	case stored != s.info:
		return pg.Setupf("the server at %s has changed its version or WAL segment size since it was archived, as pg_resetwal can; protect it under another --node", s.place)
	}

	for i, entry := range s.history {
		if entry.Timeline == 1 {
			continue
		}
		file, found, err := s.historyFile(ctx, entry.Timeline)
		if err == nil && !found {
			// A restored server may have only the newest history file, so the older ones are made from that.
			file, err = s.history[:i+1].File()
		}
		if err == nil {
			err = system.PutHistory(ctx, entry.Timeline, file)
		}
		if err != nil {
			return diverged(s.place, err)
		}
	}
	return nil
}

// diverged explains ErrDiverged, and passes other errors through.
func diverged(place string, err error) error {
	if !errors.Is(err, repo.ErrDiverged) {
		return err
	}
	return pg.Setupf("%w: the server at %s is a copy that went its own way, and nothing was overwritten; check --source, or protect this server under another --formation",
		err, place)
}

// lastCovered returns the node's newest coverage mark, whichever system it belongs to.
func lastCovered(ctx context.Context, branch *catalog.Branch) (repo.Mark, error) {
	if current := branch.System.Current(); current != nil && len(current.Head.Marks) > 0 {
		return current.Head.Marks[len(current.Head.Marks)-1], nil
	}
	head, err := catalog.ReadHead(ctx, branch.System.Node)
	mark, _ := head.Journal.LastMark()
	return mark, err
}

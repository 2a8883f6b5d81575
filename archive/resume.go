package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// start is a place from which the server can be asked to stream. It is always
// the start of a unit, the most WAL that one stored object holds.
type start struct {
	timeline wal.Timeline
	at       wal.LSN
}

// resumption is where a stream joins the archive.
type resumption struct {
	start
	overlap overlap
	indexed wal.LSN // where the journal's spans end
	gapFrom wal.LSN // where the archive ended, if the stream cannot join it
}

// stored returns how far the archive reaches from the stream's start.
func (r resumption) stored() wal.LSN { return max(r.at, r.overlap.end) }

// prepare connects, checks the server against the archive and starts a stream.
func (s *Shipper) prepare(ctx context.Context) (st *stream, err error) {
	conn, err := s.Source.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			conn.Close()
		}
	}()
	server, err := askServer(ctx, conn)
	if err != nil {
		return nil, err
	}
	if err := server.admit(ctx, s.Node); err != nil {
		return nil, err
	}
	if err := server.register(ctx, s.Node.System(conn.System)); err != nil {
		return nil, err
	}
	quorum, err := conn.Quorum(ctx)
	if err != nil {
		return nil, err
	}
	// From here on, send the server no command that may fail: it drops a temporary slot at any error.
	sl, err := s.holdSlot(ctx, conn, quorum)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			sl.release()
		}
	}()
	system, err := catalog.LoadSystem(ctx, s.Node.System(conn.System))
	if err != nil {
		return nil, err
	}
	branch := system.Branch(server.history)
	from, err := s.resume(ctx, branch, conn, sl)
	if err != nil {
		return nil, err
	}
	if err := s.checkResumption(ctx, branch, conn, from); err != nil {
		return nil, diverged(conn.Host.String(), err)
	}
	if st, err = s.newStream(ctx, conn, branch, from, sl, quorum); err != nil {
		return nil, err
	}

	if !st.confirmer.withSlot {
		sl.name = ""
	}
	err = conn.StartStreaming(ctx, sl.name, from.timeline, from.at)
	switch pg.Code(err) {
	case codeInvalidated:
		// The connection is in the middle of the failed command.
		fresh, err := conn.Host.Replicate(ctx)
		if err != nil {
			return nil, err
		}
		defer fresh.Close()
		return nil, cmp.Or(s.dropLostSlot(ctx, fresh), errors.New("the replication slot was lost"))
	case codeInUse:
		return nil, fmt.Errorf("%w; waiting for the server to notice that its last user is gone", err)
	}
	if err != nil {
		return nil, fmt.Errorf("start streaming from %s: %w", conn.Host, err)
	}
	return st, nil
}

// resume chooses where to stream from.
func (s *Shipper) resume(ctx context.Context, branch *catalog.Branch, conn *pg.Conn, sl slot) (resumption, error) {
	end, indexed := archiveEnd(branch)
	if end > conn.Flush && branch.History.At(end-1).Timeline == conn.Timeline {
		if conn.Standby {
			return resumption{}, fmt.Errorf("the standby at %s is at %s, behind the archive at %s; waiting for it to catch up", conn.Host, conn.Flush, end)
		}
		// The archive may have grown since the server was asked.
		if now, err := conn.Identify(ctx); err != nil {
			return resumption{}, err
		} else if end > now.Flush {
			return resumption{}, diverged(conn.Host.String(), fmt.Errorf("%w (it reaches %s, and the server only %s)", repo.ErrDiverged, end, now.Flush))
		}
	}
	unit := branch.System.Info.Unit()
	starts := startingPoints(branch.History, branch.System.Info, end, sl.restart, conn.Flush)
	// Each time that the server lacks the WAL of a starting point, the next stream tries the next.
	if s.refused >= len(starts) {
		s.refused = 0
		return resumption{}, fmt.Errorf("the server at %s has none of the WAL that it was asked for", conn.Host)
	}
	r := resumption{start: starts[s.refused], indexed: indexed}
	if end != 0 && r.at > end {
		r.gapFrom = end
	}
	entry, _ := branch.History.HistoryEntry(r.timeline)
	stored := wal.Range{Start: r.at, End: min(branch.Reach(r.at), r.at+wal.LSN(unit), entry.End)}
	if stored.Len() > 0 {
		var err error
		r.overlap, err = readOverlap(ctx, branch, stored, entry.Start)
		if errors.Is(err, repo.ErrDamaged) {
			s.Log.Warn("shipping damaged WAL again", "error", err)
		} else if err != nil {
			return r, err
		}
	}
	return r, nil
}

// archiveEnd returns how far the branch is stored from where its journal stands, and how far it is indexed.
// Objects beyond a hole do not count: they are uploads that overtook one which never finished.
func archiveEnd(branch *catalog.Branch) (end, indexed wal.LSN) {
	for _, entry := range slices.Backward(branch.History) {
		for _, other := range branch.System.Branches {
			if other.Timeline() != entry.Timeline || other.HeadRef.Timeline == 0 {
				continue
			}
			indexed = other.HeadRef.Start
			if spans := other.Head.Spans; len(spans) > 0 {
				indexed = spans[len(spans)-1].End
			}
			anchor := min(max(other.Head.Stored, other.HeadRef.Start), entry.End)
			return max(anchor, branch.Reach(anchor-1)), min(indexed, entry.End)
		}
	}
	if runs := branch.Runs(); len(runs) > 0 {
		return runs[0].End, 0
	}
	return 0, 0
}

// startingPoints lists where to ask for WAL, best first. The first overlaps the
// archive, so that a server whose WAL differs is caught. The later ones leave a
// gap, and are for a server that has removed what the archive lacks.
func startingPoints(h wal.History, info repo.SystemInfo, archived, slot, flush wal.LSN) []start {
	var starts []start
	add := func(t wal.Timeline, at wal.LSN) {
		if at > archived {
			// Replay reads a segment from its first byte, so a stream after a gap must begin there.
			at = max(at.Floor(info.SegmentSize), archived)
		}
		if s := (start{t, at.Floor(info.Unit())}); !slices.Contains(starts, s) {
			starts = append(starts, s)
		}
	}
	if archived != 0 {
		entry := h.At(archived)
		if archived > entry.Start {
			add(entry.Timeline, archived-1)
		}
		add(entry.Timeline, archived)
		for _, entry := range h {
			if entry.Start > archived && entry.Len() != 0 {
				add(entry.Timeline, entry.Start)
			}
		}
	}
	for _, at := range []wal.LSN{slot, flush} {
		if at > archived {
			add(h.At(at).Timeline, at)
		}
	}
	return starts
}

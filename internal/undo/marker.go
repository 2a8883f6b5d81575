package undo

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file remembers on the live server what has been undone. A marker is the name of a
// replication origin that nothing uses. That commits with the undo, follows a failover, goes
// with a restore to an earlier moment, and is in no dump.

const (
	markerPrefix = "tidemark_undo "
	markerFormat = markerPrefix + "%s %d %d %d %d %d"

	// undoLock is the advisory lock that keeps two undos in a database apart.
	undoLock = 0x7469_6465_756e_646f
)

// commitID says where a commit is.
type commitID struct {
	node     repo.NodeName
	timeline wal.Timeline
	lsn      wal.LSN
}

func commitOf(e drops.Event) commitID { return commitID{e.Node, e.Timeline, e.LSN} }

// marker says that a commit was undone: by which transaction and server process, and when.
type marker struct {
	of   commitID
	xid  wal.XID
	pid  int
	time time.Time
}

func (m marker) name() string {
	return fmt.Sprintf(markerFormat, m.of.node, uint32(m.of.timeline), uint64(m.of.lsn), uint32(m.xid), m.pid, m.time.UnixMicro())
}

func parseMarker(name string) (m marker, ok bool) {
	var micros int64
	_, err := fmt.Sscanf(name, markerFormat, &m.of.node, (*uint32)(&m.of.timeline), (*uint64)(&m.of.lsn), (*uint32)(&m.xid), &m.pid, &micros)
	m.time = time.UnixMicro(micros).UTC()
	return m, err == nil
}

// markers are those of one server, by the commit that was undone.
type markers map[commitID]marker

func readMarkers(ctx context.Context, s *session) (markers, error) {
	names, err := queryValues[string](ctx, s, "SELECT roname FROM pg_replication_origin WHERE starts_with(roname, $1)", markerPrefix)
	all := markers{}
	for _, name := range names {
		if m, ok := parseMarker(name); ok {
			all[m.of] = m
		}
	}
	return all, err
}

// made reports whether an event is the work of an undo on a node. Citus names the parts on
// other nodes after the process that began them.
func (all markers) made(e drops.Event, node repo.NodeName) bool {
	_, gid := drops.Origin(e)
	process := ""
	if gid.IsCitus() {
		process = strings.Split(string(gid), "_")[2]
	}
	for _, m := range all {
		if e.Time.Sub(m.time).Abs() < time.Hour && (e.Node == node && e.XID == m.xid || process == fmt.Sprint(m.pid)) {
			return true
		}
	}
	return false
}

// find returns the marker of any of a mistake's commits.
func (all markers) find(commits []commitID) (marker, bool) {
	for _, c := range commits {
		if m, ok := all[c]; ok {
			return m, true
		}
	}
	return marker{}, false
}

// mark adds the markers of a mistake in the open transaction. It removes those from before
// the window, whose mistakes cannot be found any more.
func (all markers) mark(ctx context.Context, s *session, commits []commitID, windowStart time.Time) error {
	self, err := queryRow[struct {
		XID  int64
		PID  int
		Time time.Time
	}](ctx, s, "SELECT pg_current_xact_id()::text::int8, pg_backend_pid(), clock_timestamp()")
	if err != nil {
		return err
	}
	var statements []string
	for _, m := range all {
		// The margin is for a mirror that keeps more than this repository does.
		if m.time.Before(windowStart.AddDate(-1, 0, 0)) {
			statements = append(statements, "SELECT pg_replication_origin_drop("+pg.QuoteLiteral(m.name())+")")
		}
	}
	for _, c := range commits {
		m := marker{c, wal.XID(self.XID), self.PID, self.Time}
		statements = append(statements, "SELECT pg_replication_origin_create("+pg.QuoteLiteral(m.name())+")")
	}
	return s.exec(ctx, statements...)
}

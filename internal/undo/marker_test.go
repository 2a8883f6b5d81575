package undo

import (
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

var someMarker = marker{commitID{"db-1", 2, 0x1_0000_0028}, 812, 4242, time.Date(2030, 1, 1, 0, 0, 0, 5000, time.UTC)}

// Servers keep these names, so a later release must still read them.
func TestTheNameOfAMarker(t *testing.T) {
	const want = "tidemark_undo db-1 2 4294967336 812 4242 1893456000000005"
	if got := someMarker.name(); got != want {
		t.Errorf("got %q", got)
	}
	for _, name := range []string{"", "pg_16390", "tidemark_undo ", "tidemark_undo db-1 2 40", "tidemark_undo db-1 2 0/28 812 4242 1"} {
		if m, ok := parseMarker(name); ok {
			t.Errorf("%q is taken for %+v", name, m)
		}
	}
}

func TestAnyMarkerParsesBack(t *testing.T) {
	node := rapid.StringMatching(`[A-Za-z0-9][A-Za-z0-9_.-]{0,62}`)
	rapid.Check(t, func(t *rapid.T) {
		want := marker{
			of:   commitID{repo.NodeName(node.Draw(t, "node")), wal.Timeline(rapid.Uint32().Draw(t, "timeline")), wal.LSN(rapid.Uint64().Draw(t, "lsn"))},
			xid:  wal.XID(rapid.Uint32().Draw(t, "xid")),
			pid:  rapid.IntRange(1, 1<<22).Draw(t, "pid"),
			time: time.UnixMicro(rapid.Int64Range(0, 1<<53).Draw(t, "time")).UTC(),
		}
		if got, ok := parseMarker(want.name()); !ok || got != want {
			t.Fatalf("got %+v", got)
		}
	})
}

func TestAMarkerIsFoundByAnyCommitOfItsMistake(t *testing.T) {
	of := someMarker.of
	all := markers{of: someMarker}
	others := []commitID{{"db-2", of.timeline, of.lsn}, {of.node, 3, of.lsn}, {of.node, of.timeline, of.lsn + 8}}
	if m, ok := all.find(others); ok {
		t.Errorf("other commits have %+v", m)
	}
	if m, ok := all.find(append(others, commitOf(drops.Event{Node: of.node, Timeline: of.timeline, LSN: of.lsn}))); !ok || m != someMarker {
		t.Errorf("got %+v", m)
	}
}

func TestMarkersTellAnUndosOwnWork(t *testing.T) {
	all := markers{someMarker.of: someMarker}
	for _, c := range []struct {
		node  repo.NodeName
		xid   wal.XID
		after time.Duration
		want  bool
	}{
		{"db-1", 812, time.Second, true},
		{"db-1", 812, -time.Minute, true},
		{"db-1", 813, time.Second, false},
		{"db-2", 812, time.Second, false},
		// The numbers wrap around.
		{"db-1", 812, 48 * time.Hour, false},
		{"db-1", 812, -48 * time.Hour, false},
	} {
		if got := all.made(drops.Event{Node: c.node, XID: c.xid, Time: someMarker.time.Add(c.after)}, "db-1"); got != c.want {
			t.Errorf("%+v: got %t", c, got)
		}
	}
}

package status

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

var at = archivetest.At

// readAt reads the status with the store's clock at a time.
func readAt(t *testing.T, a *archivetest.Archive, now time.Time) *Formation {
	t.Helper()
	a.Memory.SetTime(now)
	s, err := Read(t.Context(), a.Formation)
	a.Must(err)
	return s
}

func wantTexts(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.EqualFunc(got, want, strings.Contains) {
		t.Errorf("got %q, want texts with %q", got, want)
	}
}

func TestAHealthyNode(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	n.Mark = repo.Mark{Sync: true, Offset: repo.Offset{Min: 5 * time.Second, Max: 6 * time.Second}}
	backup := n.Backup(at(10))
	n.Ship(at(40))
	n.SetLease(repo.Lease{State: repo.Live, Expires: at(120), Holder: repo.Process{Host: "db1"}})

	s := readAt(t, a, at(100))
	if want := (catalog.Periods{{From: at(10), To: at(40)}}); !slices.Equal(s.Periods(), want) {
		t.Errorf("the window is %v, want %v", s.Periods(), want)
	}
	node := s.Nodes[0]
	if node.State != repo.Live || !node.Member || !node.Sync || node.Agent.Host != "db1" ||
		node.System != n.System.ID || node.Version != archivetest.Version || node.Timeline != 1 || node.Stored != n.Position() {
		t.Errorf("the node is %+v", node)
	}
	// The node's clock is at least five seconds ahead, so its second 40 was at most the store's 35.
	if *node.Lag < 65 || *node.Lag > 65.5 {
		t.Errorf("the lag is %v, want 65", *node.Lag)
	}
	if len(node.Backups) != 1 || node.Backups[0].ID != backup.ID || !node.Backups[0].Usable {
		t.Errorf("the backups are %+v", node.Backups)
	}
	wantTexts(t, slices.Concat(s.Problems, node.Problems))

	if state := readAt(t, a, at(121)).Nodes[0].State; state != repo.Offline {
		t.Errorf("with a lease that has lapsed the node is %s", state)
	}
}

func TestGapsAndDamageAreProblems(t *testing.T) {
	a := archivetest.New(t)
	n := a.Node("main")
	damaged := n.Backup(at(5))
	n.Backup(at(10))
	n.Ship(at(20))
	gap := n.Gap()
	n.Backup(at(30), func(b *repo.Backup) { b.Corrupt = 1 })
	n.Ship(at(40))
	a.Must(n.System.Findings().Set(t.Context(), repo.Findings{
		Time: at(50), Failed: true, Damaged: []string{n.PackKey(damaged)}, Backups: []repo.BackupID{damaged.ID},
	}))

	s := readAt(t, a, at(100))
	want := catalog.Periods{{From: at(10), To: at(20)}, {From: at(30), To: at(40)}}
	if !slices.Equal(s.Periods(), want) || !s.Earliest.Equal(at(30)) {
		t.Errorf("the windows are %v, want %v", s.Periods(), want)
	}
	node := s.Nodes[0]
	if len(node.Gaps) != 1 || node.Gaps[0] != gap || node.Backups[0].Usable || !node.Backups[1].Usable || !node.Verified.Equal(at(50)) {
		t.Errorf("the node is %+v", node)
	}
	wantTexts(t, node.Problems, "no recovery can cross that gap", "corrupt on the source", "damaged objects: 1")

	if m := ReadMirror(t.Context(), "copy", a.Formation, nil); !m.Damaged || !slices.Equal(m.Periods(), want) {
		t.Errorf("as a mirror it is %+v", m)
	}
	if m := ReadMirror(t.Context(), "copy", a.Formation, errors.New("unreachable")); m.Error != "unreachable" || m.Periods() != nil {
		t.Errorf("an unreachable mirror is %+v", m)
	}
}

func TestANodeWithoutABackupHasNoWindow(t *testing.T) {
	a := archivetest.New(t)
	a.Node("main").Ship(at(10))
	s := readAt(t, a, at(100))
	if s.Earliest != nil || s.Nodes[0].Lag != nil {
		t.Errorf("got %+v", s)
	}
	wantTexts(t, s.Problems, "node main has no usable backup")
}

func TestCitusRolesAndUnprotectedWorkers(t *testing.T) {
	a := archivetest.New(t)
	for group, name := range []repo.NodeName{"a", "b"} {
		n := a.Node(name)
		n.JoinCitus(at(0), repo.Group(group), 1, 2)
		n.Backup(at(10))
	}
	s := readAt(t, a, at(100))
	if s.Clock != "a" || s.Nodes[0].Role != "coordinator" || s.Nodes[1].Role != "worker" ||
		len(s.Unprotected) != 1 || s.Unprotected[0].Address != "node2:5432" || s.Earliest != nil {
		t.Errorf("got %+v", s)
	}
	wantTexts(t, s.Problems, "node2:5432 (group 2 of database app) has no agent")
}

func TestCheck(t *testing.T) {
	limits := Limits{
		Lag:       Limit{Warning: time.Minute, Critical: 5 * time.Minute},
		BackupAge: Limit{Warning: time.Hour, Critical: 2 * time.Hour},
		Window:    time.Minute, VerifyAge: time.Hour, DrillAge: time.Hour,
	}
	for name, c := range map[string]struct {
		change  func(*Formation, *Node)
		level   Level
		reasons []string
	}{
		"healthy":          {func(*Formation, *Node) {}, OK, nil},
		"lag at the limit": {func(_ *Formation, n *Node) { n.Lag = new(60.0) }, OK, nil},
		"some lag":         {func(_ *Formation, n *Node) { n.Lag = new(300.0) }, Warning, []string{"covered only until"}},
		"much lag":         {func(_ *Formation, n *Node) { n.Lag = new(301.0) }, Critical, []string{"covered only until"}},
		"no window":        {func(_ *Formation, n *Node) { n.Lag = nil }, Critical, []string{"cannot be recovered"}},
		"not a member":     {func(_ *Formation, n *Node) { *n = Node{} }, OK, nil},
		"in maintenance":   {func(_ *Formation, n *Node) { *n = Node{Member: true, Maintenance: &repo.Maintenance{Since: at(0)}} }, OK, nil},
		"unusable backup":  {func(_ *Formation, n *Node) { n.Backups[1].Usable = false }, Critical, []string{"the last backup"}},
		"offline":          {func(_ *Formation, n *Node) { n.State = repo.Offline }, Warning, []string{"is offline"}},
		"not verified":     {func(_ *Formation, n *Node) { n.Verified = nil }, Warning, []string{"not been verified"}},
		"short window":     {func(s *Formation, _ *Node) { s.Earliest = new(at(-30)) }, Warning, []string{"the window is only"}},
		"no drill":         {func(s *Formation, _ *Node) { s.LastDrill = nil }, Warning, []string{"no drill"}},
		"failed drill":     {func(s *Formation, _ *Node) { s.LastDrill.OK = false }, Warning, []string{"drill failed"}},
		"failed check":     {func(s *Formation, _ *Node) { s.LastCrossCheck = &repo.Drill{} }, Warning, []string{"cross-check failed"}},
		"mirror behind":    {func(s *Formation, _ *Node) { s.Mirrors[0].Latest = new(at(-301)) }, Warning, []string{"is behind"}},
		"mirror damaged":   {func(s *Formation, _ *Node) { s.Mirrors[0].Damaged = true }, Warning, []string{"is damaged"}},
		"mirror behind in maintenance": {func(s *Formation, n *Node) {
			n.Maintenance = &repo.Maintenance{Since: at(-1000)}
			s.Mirrors[0].Latest = new(at(-1000))
		}, OK, nil},
		"critical first": {func(s *Formation, n *Node) {
			n.Problems = []string{"slight"}
			s.Problems = []string{"grave"}
			s.LastDrill = nil
		}, Critical, []string{"grave", "slight", "no drill"}},
	} {
		t.Run(name, func(t *testing.T) {
			window := Window{Earliest: new(at(-9000)), Latest: new(at(0))}
			s := &Formation{
				Time: at(0), Window: window, LastDrill: &repo.Drill{Time: at(0), OK: true}, Mirrors: []Mirror{{Window: window}},
				Nodes: []Node{{
					Name: "main", Member: true, State: repo.Live, Lag: new(0.0), Verified: new(at(0)),
					Backups: []Backup{{Finished: at(-9000), Usable: true}, {Finished: at(-10), Usable: true}},
				}},
			}
			c.change(s, &s.Nodes[0])
			verdict := s.Check(limits)
			if verdict.Level != c.level {
				t.Errorf("the level is %s, want %s", verdict.Level, c.level)
			}
			wantTexts(t, verdict.Reasons, c.reasons...)
		})
	}
}

package integration

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/retention"
)

// leaveBehind backs servers up, and expires all that a retention of a second does not need from before that.
func leaveBehind(l *harness.Lab, servers ...*harness.Server) {
	l.Helper()
	finished := map[repo.NodeName]time.Time{}
	for _, s := range servers {
		for range 2 {
			s.SQL("SELECT pg_logical_emit_message(true, 'test', '')", "SELECT pg_switch_wal()")
		}
		finished[repo.NodeName(s.Name)] = l.Backup(s, "--full").Finished
	}
	harness.Eventually(l, "the backups to age", func() bool {
		reports := harness.Decode[struct{ Nodes []retention.Report }](l.Must("expire", "--retention", "1s", "--json"))
		return !slices.ContainsFunc(reports.Nodes, func(r retention.Report) bool { return !r.Start.After(finished[r.Node]) })
	})
}

// wantNoProblem checks that neither status nor verify takes what has expired for a loss.
func wantNoProblem(l *harness.Lab) status.Formation {
	l.Helper()
	s := l.Status()
	for _, n := range s.Nodes {
		if len(n.Problems) > 0 {
			l.Errorf("node %s: %q", n.Name, n.Problems)
		}
	}
	l.Must("verify", "--deep")
	return s
}

func TestKeptBackups(t *testing.T) {
	t.Parallel()
	first := harness.New(t, harness.OnS3)
	spare := first.Path("mirror")
	l := first.With("TIDEMARK_MIRROR=" + spare)
	s := proofServer(l)
	s.Enter(10)
	atWeekly := s.Ledger()
	agent := l.Agent(s, "--keep-weekly", "2", "--keep-yearly", "1")
	l.AwaitLive("main", agent)
	harness.Eventually(l, "the first backup to be kept", func() bool { return len(l.Status().Kept) == 2 })
	weekly := l.Status().Kept[0].Backup
	s.Enter(100)
	expired := l.Backup(s)
	s.Enter(100)
	atPin := s.Ledger()
	pinned := string(l.Backup(s).ID)
	s.Enter(100)
	l.Must("backups", "pin", pinned, "--note", "before <b>the</b> upgrade\x1b")
	if kept := first.With("TIDEMARK_REPO=" + spare).Status().Kept; !slices.ContainsFunc(kept, func(k status.Kept) bool { return k.Reason == repo.Pinned }) {
		t.Errorf("the mirror keeps %+v", kept)
	}

	// An agent that is given no counts goes on with the stored ones.
	agent.Stop()
	agent = l.Protect(s)[0]
	leaveBehind(l, s)
	state := wantNoProblem(l)
	if state.Keep.String() != "2 weekly, 1 yearly" || len(state.Earlier) == 0 || state.Earliest.Before(expired.Finished) {
		t.Errorf("status shows %+v", state)
	}
	listed := l.Must("backups").Stdout()
	if strings.Contains(listed, string(expired.ID)) || !strings.Contains(listed, `pinned, only to its end, "before <b>the</b> upgrade\x1b"`) {
		t.Errorf("the list is\n%s", listed)
	}
	if text := l.Must("status").Stdout(); !strings.Contains(text, "1 yearly, 1 pinned, back to") || strings.Contains(text, "Earlier") {
		t.Errorf("the status is\n%s", text)
	}
	l.Recover("pitr", "--backup", string(weekly)).Main().WantLedger(atWeekly)
	l.Recover("fork", "--backup", pinned, "--only", "ledger").Main().WantLedger(atPin)
	l.Fails(1, "does not lead to the target", "fork", "--to", "latest", "--backup", pinned, "--dry-run")
	l.Fails(1, "has no backup", "backups", "pin", string(expired.ID))
	l.Fails(2, "name the backup", "backups", "unpin")
	l.Fails(2, "--keep-monthly", "expire", "--keep-monthly", "-1")

	// The mirror is all that is left, and the formation goes back to the pin for good.
	agent.Stop()
	s.Stop()
	l = first.With("TIDEMARK_REPO=" + spare)
	restored := l.Recover("restore", "--backup", pinned)
	if !strings.Contains(restored.Process.Stdout(), "has nothing that came later") {
		t.Errorf("nothing says where it stopped: %s", restored.Process)
	}
	s = restored.Main()
	s.WantLedger(atPin)
	l.Protect(s)
	s.Enter(10)
	leaveBehind(l, s)
	l.Must("backups", "unpin", pinned)
	wantNoProblem(l)
	l.Must("expire", "--retention", "1s")
	l.Fails(1, "has no backup", "pitr", "--backup", pinned, "--dry-run")
	wantNoProblem(l)
	l.Recover("pitr", "--backup", string(weekly)).Main().WantLedger(atWeekly)
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

func TestKeptBackupsOfCitusAreConsistent(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	const skew = 250 * time.Millisecond
	var servers []*harness.Server
	for i, name := range []string{"coordinator", "worker1", "worker2"} {
		servers = append(servers, citusNode(l, name, harness.Setup{Skew: aheadOfHost(-skew) + []time.Duration{0, -skew, skew}[i]}))
	}
	openBank(servers[0], servers[1:]...)
	load := citusTransfers(t, servers, 4)
	l.Protect(servers...)
	harness.Eventually(l, "a monthly backup", func() bool {
		l.Must("expire", "--keep-monthly", "2")
		return len(l.Status().Kept) > 0
	})
	l.Must("backups", "pin", string(l.Backup(servers[1]).ID))
	load.Await(200)
	leaveBehind(l, servers...)
	load.Stop()

	state := wantNoProblem(l)
	if len(state.Kept) < 2 || len(state.Earlier) == 0 {
		t.Fatalf("status shows %+v", state)
	}
	for _, k := range state.Kept {
		c := l.Recover("pitr", "--backup", string(k.Backup))
		if wantWholeBank(c, "postgres"); !c.Plan.TargetTime.Equal(k.Time) || len(c.Servers) != len(servers) {
			t.Errorf("%+v was recovered as %s", k, c.Process)
		}
		c.Remove()
	}
	wantWholeBank(l.At(state.Earlier[len(state.Earlier)-1].To), "postgres")
}

func TestConsoleForksAKeptBackup(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	b := l.Browser()
	s := proofServer(l)
	s.Enter(10)
	ledger := s.Ledger()
	l.Protect(s)
	l.Must("backups", "pin", string(l.Node("main").Backups[0].ID), "--note", "<img src=x>")
	s.Enter(10)
	leaveBehind(l, s)

	b.Open(startConsole(l, "--dir", l.Mkdir("forks")).URL)
	b.AwaitText("#kept", "pinned <img src=x>")
	b.Click("[data-kept]")
	b.Type("#name", "old")
	b.Click("#submit")
	b.AwaitText("#forks", "ACTIVE")
	awaitFork(l, "old").WantLedger(ledger)
	b.Resize(360, 700)
	b.Await("document.documentElement.scrollWidth <= 360")
}

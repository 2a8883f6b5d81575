package integration

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

func anyOf(servers ...*harness.Server) string {
	var hosts []string
	for _, s := range servers {
		hosts = append(hosts, fmt.Sprint("127.0.0.1:", s.Port))
	}
	return "postgresql://postgres@" + strings.Join(hosts, ",") + "/postgres"
}

// failOver crashes a primary whose standby has everything, and promotes that.
func failOver(primary, standby *harness.Server) {
	standby.Await(fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", primary.SQL("SELECT pg_current_wal_flush_lsn()")), "t")
	primary.Crash()
	standby.Promote()
}

func TestCopyCannotArchiveIntoItsSourcesPlace(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnDisk)
	c := l.Recover("fork", "--name", "analytics")
	agent.Stop()
	before := harness.Snapshot(t, l.Objects)
	// The mark survives a failover of the copy, and a reset of its settings.
	c.Main().SQL("ALTER SYSTEM RESET ALL")
	next := c.Main().Standby()
	failOver(c.Main(), next)
	for _, args := range [][]string{{"agent"}, {"agent", "--force-takeover"}, {"agent", "--node", "other"}, {"backup"}} {
		l.Fails(1, `is the fork "analytics"`, append(args, "--source", next.DSN)...)
	}
	if !maps.Equal(before, harness.Snapshot(t, l.Objects)) {
		t.Error("the repository changed")
	}
	l.Protect(s)
}

func TestRestoreAfterARestore(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, agent := protected(t, harness.OnS3)
	fork, atFork := s.Enter(1), s.Ledger()
	l.Fails(1, "use `tidemark fork`", "restore", "--dir", l.Path("copy"))
	s.Enter(1)
	abandonedBackup := l.Backup(s)
	abandoned, atAbandoned := s.Enter(1), s.Ledger()
	agent.Stop()
	s.Stop()

	second := l.Recover("restore", "--target-time", plan.Stamp(fork)).Main()
	second.WantLedger(atFork)
	second.Enter(7) // before its agent starts
	second.SQL("SELECT pg_switch_wal()", "CHECKPOINT", "SELECT pg_switch_wal()", "CHECKPOINT")
	agent = l.Protect(second)[0]
	l.AwaitCovered(second.Enter(1))
	want := second.Ledger()
	agent.Stop()
	second.Destroy()

	s.Start()
	l.Fails(1, "replaced with timeline 2", "agent", "--source", s.DSN)

	third := l.Recover("restore")
	third.Main().WantLedger(want)
	if n := third.Plan.Nodes[0]; n.Backup == abandonedBackup.ID || n.BackupTimeline != 1 || n.Timeline != 2 || n.NewTimeline != 3 ||
		!strings.Contains(third.Process.Stderr(), "2 (backup on 1)") {
		t.Errorf("%s", third.Process)
	}
	l.Protect(third.Main())
	third.Main().Enter(1)
	l.Recover("fork").Main().WantLedger(third.Main().Ledger())
	l.At(abandoned).Main().WantLedger(atAbandoned)

	// No one knows what the formation held while it was down.
	status := l.Status()
	if len(status.Earlier) == 0 {
		t.Fatalf("status shows no earlier window: %+v", status.Window)
	}
	l.Fails(1, "gap", "pitr", "--target-time", plan.Stamp(status.Earlier[0].To.Add(time.Microsecond)), "--dir", l.Path("copy"))
	l.Must("verify", "--deep")
}

func TestAgentFollowsFailovers(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	first := l.Server("main")
	first.CreateLedger()
	testFailovers(l, first)
}

// testFailovers has a backup on the first timeline and targets on three. The
// agent is away for the second failover, so the new primary must fill in.
func testFailovers(l *harness.Lab, first *harness.Server) {
	second := first.Standby("wal_keep_size = 256MB")
	third := second.Standby()
	source := anyOf(third, second, first)
	agent := l.Agent(first, "--source", source, "--ship-interval", "1h")
	l.AwaitLive("main", agent)
	backups := len(l.Node("main").Backups)
	targets := map[time.Time]string{}
	enter := func(s *harness.Server) { at := s.Enter(3); targets[at] = s.Ledger() }

	enter(first) // still in the open segment
	first.SQL("SELECT pg_create_restore_point('on the first timeline')")
	atPoint := first.Ledger()
	first.SQL("CREATE TABLE flushes_the_point ()")
	failOver(first, second)
	enter(second)
	agent.AwaitLog("timeline=2")
	agent.Kill()
	enter(second)
	second.SQL("SELECT pg_switch_wal()")
	enter(second)
	failOver(second, third)
	enter(third)

	l.AwaitLive("main", l.Agent(third, "--source", source))
	if s := l.AwaitCovered(third.Now()); len(s.Earlier) > 0 || len(s.Nodes[0].Backups) != backups || s.Nodes[0].Timeline != 3 {
		l.Fatalf("the window is broken:\n%s", l.Must("status").Stdout())
	}
	for target, want := range targets {
		c := l.At(target)
		c.Main().WantLedger(want)
		c.Main().Want("SELECT timeline_id FROM pg_control_checkpoint()", "4")
		c.Remove()
	}
	l.Recover("pitr", "--target-name", "on the first timeline").Main().WantLedger(atPoint)
	l.Must("verify", "--deep")

	// An agent that first meets the server now stores the earlier histories too.
	late := l.With("TIDEMARK_FORMATION=late")
	late.Backup(third)
	if histories := l.Keys("/late/nodes/main/" + l.Node("main").System.String() + "/timelines/"); len(histories) != 2 {
		l.Fatalf("histories: %v", histories)
	}
	late.Recover("fork", "--to", "latest").Main().WantLedger(third.Ledger())
}

// The old primary had archived commits that its standby never got.
func TestFailoverThatLosesCommits(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	old := l.Server("main")
	old.CreateLedger()
	standby := old.Standby()
	l.AwaitLive("main", l.Agent(old, "--source", anyOf(old, standby)))
	old.Enter(1)
	standby.Await("SELECT count(*) FROM ledger", "1")
	standby.Stop()
	lost, atLost := old.Enter(5), old.Ledger()
	l.AwaitCovered(lost)
	old.Crash()
	standby.Start()
	standby.Promote()
	old.Start() // and it comes back, as a second primary

	l.AwaitCovered(standby.Enter(2))
	harness.Eventually(t, "the agent to follow", func() bool { return l.Node("main").Timeline == 2 })
	l.Recover("fork").Main().WantLedger(standby.Ledger())
	l.At(lost).Main().WantLedger(atLost)
	l.Must("verify")
}

func TestGapIsShownAndABackupStartsAtOnce(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnDisk)
	testLostSlot(l, s, agent)
}

func testLostSlot(l *harness.Lab, s *harness.Server, agent *harness.Process) {
	before, atBefore := s.Enter(1), s.Ledger()
	agent.Stop()
	// Set any sooner, the limit could lose the slot at the first backup's checkpoint.
	s.SQL("ALTER SYSTEM SET max_slot_wal_keep_size = '1MB'", "SELECT pg_reload_conf()")
	var inGap time.Time
	harness.Eventually(l, "the slot to be lost", func() bool {
		inGap = cmp.Or(inGap, s.Enter(1).Add(time.Microsecond))
		s.Enter(1)
		return s.SQL("SELECT pg_switch_wal()", "CHECKPOINT", "SELECT wal_status FROM pg_replication_slots") == "lost"
	})
	s.SQL("ALTER SYSTEM RESET max_slot_wal_keep_size")
	s.Restart()

	agent = l.Agent(s)
	agent.AwaitLog("recovery cannot cross this gap")
	agent.AwaitLog("the backup is stored")
	status := l.AwaitCovered(s.Enter(1))
	if len(status.Nodes[0].Gaps) != 1 || len(status.Earlier) != 1 || !status.Earliest.After(inGap) {
		l.Fatalf("%s", l.Must("status").Stdout())
	}
	l.Fails(1, "gap", "pitr", "--target-time", plan.Stamp(inGap), "--dir", l.Path("copy"))
	l.At(before).Main().WantLedger(atBefore)
	l.Recover("fork").Main().WantLedger(s.Ledger())
	s.Want("SELECT wal_status IN ('reserved', 'extended') FROM pg_replication_slots", "t")
}

func TestHistoriesNeverMix(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	old, other := l.Server("main"), l.Server("other")
	old.CreateLedger()
	// The old cluster is far ahead of the new one in its WAL.
	old.SQL("INSERT INTO ledger DEFAULT VALUES", "SELECT pg_switch_wal()", "INSERT INTO ledger DEFAULT VALUES", "SELECT pg_switch_wal()")
	agents := l.Protect(old, other)
	then, atThen := old.Enter(1), old.Ledger()
	agents[0].Stop()
	l.Fails(1, `is node "other", not node "main"`, "agent", "--node", "main", "--source", other.DSN)

	fresh := l.Server("main")
	fresh.CreateLedger()
	agent := l.Agent(fresh)
	agent.AwaitLog("the backup is stored")
	fresh.Enter(3)
	l.Recover("fork").Node("main").WantLedger(fresh.Ledger())
	l.Must("expire")
	l.At(then).Node("main").WantLedger(atThen)

	harness.Eventually(t, "the old cluster to expire", func() bool {
		l.Must("expire", "--retention", "1s")
		return len(l.Keys("/"+old.SQL("SELECT system_identifier FROM pg_control_system()")+"/")) == 0
	})
	l.Recover("fork").Node("main").WantLedger(fresh.Ledger())
}

// A file-level copy has the same identifier and timeline, and other WAL.
func TestSamePositionWithOtherBytes(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	twin := s.Clone()
	l.AwaitCovered(s.Enter(10))
	want := s.Ledger()
	agent.Stop()
	before := harness.Snapshot(t, filepath.Dir(filepath.Dir(l.Keys("/wal/")[0])))

	twin.Start()
	l.Fails(1, "went its own way", "agent", "--source", twin.DSN) // behind the archive
	twin.Enter(1000)
	l.Fails(1, "went its own way", "agent", "--source", twin.DSN) // and past it
	if !maps.Equal(before, harness.Snapshot(t, filepath.Dir(filepath.Dir(l.Keys("/wal/")[0])))) {
		t.Error("the archive's WAL changed")
	}
	l.Recover("fork", "--to", "latest").Main().WantLedger(want)
}

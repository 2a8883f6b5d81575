package integration

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/status"
)

func TestShipsFullSegmentsAtOnceAndTheRestOnSIGTERM(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	agent := l.Agent(s, "--ship-interval", "1h")
	l.AwaitLive("main", agent)

	start := s.LSN()
	s.Enter(50_000) // more than a segment
	harness.Eventually(t, "the full segment", func() bool { return l.Node("main").Stored > start.Ceil(16<<20)-1 })
	s.Enter(1)
	// The slot is told only of what is stored.
	if slot := s.SQL("SELECT restart_lsn FROM pg_replication_slots"); s.SQL(fmt.Sprintf("SELECT '%s' < pg_current_wal_flush_lsn()", slot)) != "t" {
		t.Errorf("the slot is at %s, though the last commit is not stored", slot)
	}
	last := s.Now()
	agent.Stop()
	if n := l.Node("main"); n.State != "offline" || n.Latest.Before(last) {
		t.Errorf("after SIGTERM the node is %s and covered to %s, not to %s", n.State, n.Latest, last)
	}
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

func TestStopWithABacklogWarnsAndClaimsOnlyWhatIsStored(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	slow, proxy := l.Proxied()
	agent := slow.Agent(s)
	l.AwaitLive("main", agent)
	l.AwaitCovered(s.Enter(10))

	passing, pass := context.WithCancel(t.Context())
	defer pass()
	proxy.Set(func(r *http.Request) harness.Fault {
		if outageUploadsWAL(r) {
			<-passing.Done()
		}
		return harness.Pass
	})
	for range 10 {
		s.Enter(10)
		s.SQL("SELECT pg_switch_wal()")
	}
	last := s.Enter(10)
	agent.Signal(syscall.SIGTERM)
	agent.AwaitLog("stopping before the server's last WAL is stored")
	pass()
	wantSuccess(l, agent)
	c := l.Recover("fork", "--to", "latest")
	if !c.TargetTime.Before(last) {
		t.Errorf("it claims %s, which the agent never reached", c.TargetTime)
	}
	c.Main().WantLedger(s.LedgerAt(c.TargetTime))

	l.AwaitLive("main", l.Agent(s))
	l.Recover("fork", "--to", "now").Main().WantLedger(s.Ledger())
}

// A backup that starts together with an agent can win the lease, and nobody
// holds it for a moment afterwards.
func TestRecoveriesWaitForAnAgentThatFollowsABackup(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"pitr", "--before-drop", "ledger"}, {"fork", "--to", "now"}} {
		t.Run(args[0], func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			s := l.Server("main")
			s.CreateLedger()
			l.Backup(s)
			s.Enter(10)
			want := s.Ledger()
			if args[0] == "pitr" {
				s.SQL("DROP TABLE ledger")
			}
			asked := func() string {
				text, err := os.ReadFile(l.Keys("/request")[0])
				harness.Check(t, err)
				return string(text)
			}
			before := asked()
			p := l.Start(append(args, "--dir", l.Path("copy"), "--json")...)
			harness.Eventually(t, "the request", func() bool { return p.Ended() || asked() != before })
			l.Agent(s, "--ship-interval", "1h")
			wantSuccess(l, p)
			l.Adopt(p).Main().WantLedger(want)
		})
	}
}

func TestIdleNodeStoresNothingButCoverage(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "autovacuum = off")
	start := s.LSN()
	l.AwaitCovered(s.Now().Add(time.Second))
	objects := len(l.Keys("/"))
	l.AwaitCovered(s.Now().Add(3 * time.Second))
	// The server logs its running transactions once after any activity.
	if now := len(l.Keys("/")); now > objects+1 || s.LSN() > start+1000 {
		t.Errorf("%d objects became %d, and the WAL went from %s to %s", objects, now, start, s.LSN())
	}
}

// A clean shutdown waits for the agent, which must not make it wait an hour.
func TestAgentOutlivesItsServer(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	agent := l.Agent(s, "--ship-interval", "1h", "--lease-ttl", "2s")
	l.AwaitLive("main", agent)
	for _, stop := range []func(){s.Stop, s.Crash} {
		s.Enter(1)
		want := s.Ledger()
		s.Await("SELECT bool_and(sent_lsn = pg_current_wal_flush_lsn()) FROM pg_stat_replication WHERE state = 'streaming'", "t")
		logged := len(agent.Stderr())
		stop()
		harness.Eventually(t, "the agent to make way", func() bool { return strings.Contains(agent.Stderr()[logged:], "making way") })
		c := l.Recover("fork", "--to", "latest")
		c.Main().WantLedger(want)
		c.Remove()
		s.Start()
		l.AwaitLive("main", agent)
	}
}

// The WAL is all there, and PostgreSQL refuses to replay it.
func TestSpellOfMinimalWALSplitsTheWindow(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main", "wal_keep_size = 200MB")
	s.CreateLedger()
	agent := l.Protect(s)[0]
	before, want := s.Enter(10), s.Ledger()
	l.AwaitCovered(before)
	agent.Stop()
	s.Await("SELECT bool_or(active) FROM pg_replication_slots", "f")
	s.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
	s.Restart("wal_level = minimal", "max_wal_senders = 0")
	during := s.Enter(10)
	s.Restart("wal_level = replica", "max_wal_senders = 10")

	mirror := l.Path("mirror")
	agent = l.Agent(s, "--mirror", mirror)
	agent.AwaitLog("the server ran with wal_level = minimal")
	agent.AwaitLog("the backup is stored")
	after := s.Enter(10)
	for _, l := range []*harness.Lab{l, l.With("TIDEMARK_REPO=" + mirror)} {
		harness.Eventually(t, "two windows", func() bool {
			p := l.Run("status", "--json")
			return p.Status == 0 && len(harness.Decode[status.Formation](p).Earlier) == 1
		})
		l.AwaitCovered(after)
		l.Fails(1, "falls in a gap", "pitr", "--target-time", plan.Stamp(during), "--dry-run")
		l.Must("verify", "--deep")
	}
	l.At(before).Main().WantLedger(want)
	l.At(l.Status().Earlier[0].To).Main().WantLedger(want)
	l.Recover("fork").Main().WantLedger(s.Ledger())
	listDrops(l)
}

func TestOtherSegmentSizesPastFourGiB(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	for megabytes, first := range map[int]string{1: "000000010000000000000FFE", 64: "00000001000000000000003E"} {
		t.Run(fmt.Sprint(megabytes, "MB"), func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			s := l.ServerWith("main", harness.Setup{InitDB: []string{fmt.Sprint("--wal-segsize=", megabytes)}})
			s.Stop()
			s.Tool("pg_resetwal", "-l", first, "-D", s.Dir)
			s.Start()
			s.CreateLedger()
			agent := l.Protect(s)[0]
			s.SQL("SELECT pg_logical_emit_message(true, 'a record of many segments or units', repeat('x', 20 << 20))")
			target, want := s.Enter(1), s.Ledger()
			agent.Kill()
			s.SQL("SELECT pg_switch_wal()")
			s.Enter(1)
			l.Protect(s)

			c := l.Recover("fork")
			if c.Main().WantLedger(s.Ledger()); c.Plan.Nodes[0].Start >= 1<<32 || c.Plan.Nodes[0].Stop < 1<<32 {
				t.Errorf("the replay did not cross 4 GiB: %s", c.Process)
			}
			l.At(target).Main().WantLedger(want)
		})
	}
}

func TestWarnsBeforeTheSlotIsLost(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--wal-segsize=1"}, Settings: []string{"max_slot_wal_keep_size = 40MB"}})
	s.CreateLedger()
	writer, proxy := l.Proxied()
	agent := writer.Agent(s)
	l.AwaitLive("main", agent)
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/wal/") {
			return harness.Fail503
		}
		return harness.Pass
	})
	s.SQL("SELECT pg_logical_emit_message(true, 'filler', repeat('x', 30 << 20))")
	harness.Eventually(t, "the warning", func() bool { return strings.Contains(l.Must("status").Stdout(), "max_slot_wal_keep_size") })
	proxy.Set(nil)
	l.AwaitCovered(s.Enter(1))
	harness.Eventually(t, "the warning to go", func() bool { return len(l.Node("main").Problems) == 0 })
}

func TestArchivesFromAStandby(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	primary := l.Server("main")
	primary.CreateLedger()
	testStandby(l, primary)
}

func testStandby(l *harness.Lab, primary *harness.Server) {
	primary.Enter(1)
	standby := primary.Standby("wal_receiver_timeout = 2s")
	l.AwaitLive("main", l.Agent(primary, "--source", anyOf(primary, standby)+"?target_session_attrs=standby"))
	primary.Want("SELECT count(*) FROM pg_replication_slots", "0")
	l.At(*l.Status().Earliest).Main().WantLedger(primary.Ledger()) // all of it while idle
	primary.Enter(1)
	l.Recover("fork").Main().WantLedger(primary.Ledger())

	// A standby that has lost its primary knows nothing of the present.
	standby.SQL("ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
	standby.Await("SELECT count(*) FROM pg_stat_wal_receiver", "0")
	unseen := primary.Enter(1)
	harness.Eventually(l, "the agent to notice", func() bool { return len(l.Node("main").Problems) > 0 })
	if latest := l.Status().Latest; !latest.Before(unseen) {
		l.Fatalf("the window reaches %s, past a commit that the standby lacks", latest)
	}
}

func TestOneWriterAtATime(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main", "wal_sender_timeout = 8s")
	s.CreateLedger()
	start := func(options ...string) *harness.Process {
		return l.Agent(s, append(options, "--lease-ttl", "8s", "--lease-renew", "500ms")...)
	}
	generation := 0
	wantWriter := func(agent *harness.Process, how string) {
		t.Helper()
		l.AwaitLive("main", agent)
		n := l.Node("main")
		if int(n.Agent.Generation) <= generation || string(n.Agent.Start) != how {
			t.Fatalf("after generation %d, want a %s start: %+v", generation, how, n.Agent)
		}
		generation = int(n.Agent.Generation)
	}
	first := start()
	wantWriter(first, "normal")
	load := s.Write()

	second := start()
	host, _ := os.Hostname()
	second.AwaitLog(fmt.Sprintf("on %s, pid %d, until 20", host, first.PID()))
	first.Signal(syscall.SIGSTOP)
	wantWriter(second, "after_crash")
	first.Signal(syscall.SIGCONT)
	first.AwaitLog("waiting as a spare")
	first.Stop()

	third := start("--force-takeover")
	wantWriter(third, "forced")
	second.AwaitLog("waiting as a spare")
	if out := l.Must("status").Stdout(); !strings.Contains(out, "forced takeover") {
		t.Errorf("status does not show the takeover:\n%s", out)
	}
	third.Stop()
	wantWriter(second, "normal")

	load.Stop()
	c := l.Recover("fork")
	c.Main().WantLedger(s.Ledger())
	l.Must("verify", "--deep")
}

func TestStoreThatIgnoresConditionsIsDetected(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	writer, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.Header.Get("If-None-Match") != "" || r.Header.Get("If-Match") != "" {
			return harness.Unconditional
		}
		return harness.Pass
	})
	agent := writer.Agent(s)
	agent.AwaitLog("ignores conditional writes")
	l.AwaitLive("main", agent)
	writer.Agent(s).AwaitLog("waiting as a spare")
	s.Enter(1)
	l.Recover("fork").Main().WantLedger(s.Ledger())
}

// A commit waits while the store is down, and is in the archive once it returns.
func TestSyncHoldsCommitsUntilTheyAreStored(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	writer, proxy := l.Proxied()
	agent := writer.Agent(s, "--sync", "--ship-interval", "1h")
	agent.AwaitLog("protects no commit until synchronous_standby_names")
	l.AwaitLive("main", agent)
	soakMakeSynchronous(s)

	var refused atomic.Int32
	proxy.Set(func(r *http.Request) harness.Fault {
		if strings.Contains(r.URL.Path, "/wal/") {
			refused.Add(1)
		}
		return harness.Fail503
	})
	acknowledged := make(chan error, 1)
	go func() {
		_, err := s.Try("SET synchronous_commit = remote_write", "INSERT INTO ledger DEFAULT VALUES")
		acknowledged <- err
	}()
	s.Await("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'", "1")
	harness.Eventually(t, "several attempts", func() bool { return refused.Load() > 5 })
	if len(acknowledged) > 0 {
		t.Fatal("the commit was acknowledged while the store was down")
	}
	proxy.Set(nil)
	harness.Check(t, <-acknowledged)

	want := s.Ledger()
	agent.Kill()
	s.Destroy()
	l.Recover("restore").Main().WantLedger(want)
}

// The middle standby is cut off, and goes on sending keepalives downstream.
func TestCascadingStandbyClaimsNoCoverageItLacks(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	primary := l.ServerWith("main", harness.Setup{InitDB: []string{"--wal-segsize=64"}})
	primary.CreateLedger()
	primary.SQL("SELECT pg_logical_emit_message(true, 'into the second unit', repeat('x', 20 << 20))")
	middle := primary.Standby()
	last := middle.Standby("wal_receiver_timeout = 2s")
	l.AwaitLive("main", l.Agent(last))
	primary.Enter(1)
	l.Recover("fork").Main().WantLedger(primary.Ledger())

	middle.SQL("ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
	middle.Await("SELECT count(*) FROM pg_stat_wal_receiver", "0")
	unseen := primary.Enter(1)
	harness.Eventually(t, "the agent to notice", func() bool { return len(l.Node("main").Problems) > 0 })
	if latest := l.Status().Latest; !latest.Before(unseen) {
		t.Fatalf("the window reaches %s, past a commit that the standby lacks", latest)
	}
}

func TestNoSlotStaysOnAHostThatWasLeft(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	primary := l.Server("main")
	standby := primary.Standby()
	l.AwaitLive("main", l.Agent(primary, "--source", anyOf(primary, standby)))
	primary.Stop()
	standby.Await("SELECT count(*) FROM pg_replication_slots", "1")
	primary.Start()
	standby.Await("SELECT count(*) FROM pg_replication_slots", "0")
	l.AwaitCovered(primary.Now())
}

func TestShutdownDoesNotWaitForAStoreThatIsDown(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--wal-segsize=1"}})
	s.CreateLedger()
	writer, proxy := l.Proxied()
	l.AwaitLive("main", writer.Agent(s, "--store-patience", "1h"))
	proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
	s.Enter(20_000)
	s.Stop()
	s.Start()
	proxy.Set(nil)
	l.AwaitCovered(s.Enter(1))
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

// One node is lost, and the other goes on being archived.
func TestSyncFormationKeepsEveryAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	lost, other := l.Server("lost"), l.Server("other")
	lost.CreateLedger()
	lost.Restart("synchronous_standby_names = tidemark")
	agent := l.Agent(lost, "--sync", "--ship-interval", "1h")
	l.AwaitLive("lost", agent)
	survivor := l.Agent(other)
	l.AwaitLive("other", survivor)
	l.Recover("fork").Remove()
	lost.Enter(5)
	want := lost.Ledger()
	agent.Kill()
	lost.Destroy()
	other.SQL("CREATE TABLE later AS SELECT 1")
	survivor.Stop()

	c := l.Recover("restore")
	c.Node("lost").WantLedger(want)
	c.Node("other").Want("TABLE later", "1")
}

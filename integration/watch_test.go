package integration

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func watchArgs(standby *harness.Server, options ...string) []string {
	return append([]string{"watch", "--node", standby.Name, "--pgdata", standby.Dir, "--check-interval", "200ms", "--check-failures", "3", "--lease-ttl", "1h", "--json"}, options...)
}

func startWatch(l *harness.Lab, standby *harness.Server, options ...string) *harness.Process {
	l.Helper()
	p := l.Start(watchArgs(standby, options...)...)
	p.AwaitLog("watching")
	return p
}

// killAtWrite runs a watcher to its end, or until it is about to write the
// failover's record for the nth time.
func killAtWrite(l *harness.Lab, nth int, args []string) *harness.Process {
	l.Helper()
	watch := crashStart(l, crashPoint{kill: true, nth: nth, kind: "PUT N.failovers.N"}, func(l *harness.Lab) *harness.Process { return l.Start(args...) }).victim
	watch.Wait()
	return watch
}

// awaitReplacement waits until a new standby streams from a promoted one.
func awaitReplacement(promoted *harness.Server) {
	promoted.Await("SELECT count(*) FROM pg_stat_replication WHERE application_name <> 'tidemark' AND state = 'streaming'", "1")
}

func wantSuccess(l *harness.Lab, p *harness.Process) {
	l.Helper()
	if p.Wait() != 0 {
		l.Fatalf("%s", p)
	}
}

// acknowledged commits rows until the server is gone, and returns their ids.
func acknowledged(l *harness.Lab, s *harness.Server, then func()) (ids []string) {
	var mu sync.Mutex
	var clients sync.WaitGroup
	for range 4 {
		conn, err := s.Connect(l.Context())
		harness.Check(l, err)
		clients.Go(func() {
			for {
				results, err := conn.Exec(l.Context(), "INSERT INTO ledger DEFAULT VALUES RETURNING id").ReadAll()
				if err != nil {
					return
				}
				mu.Lock()
				ids = append(ids, string(results[0].Rows[0][0]))
				mu.Unlock()
			}
		})
	}
	harness.Eventually(l, "commits", func() bool { mu.Lock(); defer mu.Unlock(); return len(ids) > 200 })
	then()
	clients.Wait()
	return ids
}

func TestFailoverLosesNoAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	host := harness.StartSSH(l)
	old := proofServer(l)
	agent := l.Agent(old, "--sync")
	l.AwaitLive("main", agent)
	soakMakeSynchronous(old)
	harness.Eventually(t, "synchronous commits", func() bool { return l.Node("main").Sync })
	before := old.Enter(10)
	atBefore := old.Ledger()
	// This standby has only the archive, and is behind it.
	standby := buildStandby(l, old, "--delay", "1h", "--set", "synchronous_standby_names=tidemark")
	l.Agent(standby, "--sync")
	hooks, third := l.Path("hooks"), l.Path("third")
	watch := startWatch(l, standby, "--primary", old.DSN, "--fence-command", "echo fence $FAILOVER_OLD_PORT >> "+hooks,
		"--on-promote", "echo promoted $FAILOVER_NEW_PORT >> "+hooks, "--replacement", host.URL+third, "--ssh-command", host.Command)

	ids := acknowledged(l, old, func() { proofKill(l, old); agent.Kill() })
	wantSuccess(l, watch)
	standby.Want(fmt.Sprintf("SELECT pg_is_in_recovery(), count(*) FROM ledger WHERE id IN (%s)", strings.Join(ids, ",")), fmt.Sprint("f|", len(ids)))
	if ran, _ := os.ReadFile(hooks); string(ran) != fmt.Sprintf("fence %d\npromoted %d\n", old.Port, standby.Port) {
		t.Errorf("the hooks wrote %q", ran)
	}
	after := standby.Enter(10)
	awaitReplacement(standby)
	l.At(before).Main().WantLedger(atBefore)
	l.At(after).Main().WantLedger(standby.Ledger())

	// The old primary comes back, is kept out, and becomes a standby.
	old.Start()
	old.SQL("SET synchronous_commit = local", "INSERT INTO ledger DEFAULT VALUES")
	l.Fails(1, "which a failover or a restore replaced", "agent", "--source", old.DSN)
	old.Stop()
	standby.Enter(1)
	awaitLedger(l.Recover("restore", "--standby", "--delta", "--pgdata", old.Dir, "--primary", standby.DSN).Main(), standby)
	if steps := slices.DeleteFunc(auditTrail(l), func(line string) bool { return line != "failover main" }); len(steps) != 8 {
		t.Errorf("the audit trail has %d steps: %s", len(steps), l.Run("audit"))
	}
}

func TestWatcherHoldsBack(t *testing.T) {
	t.Parallel()
	l, s, agent := proofProtected(t)
	standby := buildStandby(l, s, "--primary", s.DSN)
	l.Fails(2, "--no-fence", watchArgs(standby)...)
	l.Fails(2, "is not a port", watchArgs(standby, "--no-fence", "--address", "db2:x")...)
	l.Fails(2, "own directory", watchArgs(standby, "--no-fence", "--replacement", standby.Dir)...)
	l.Fails(1, "is a primary", watchArgs(s, "--no-fence")...)

	// Only the watcher is cut off.
	behind, proxy := l.Proxied()
	nowhere := pg.URL("127.0.0.1", harness.FreePorts(1), "postgres", "postgres")
	watch := startWatch(behind, standby, "--primary", nowhere, "--fence-command", "echo no power switch; exit 3", "--store-patience", "200ms")
	watch.AwaitLog("this watcher that is cut off")
	s.Write() // and the standby must have heard of that before the agent's word is gone
	standby.Await(fmt.Sprintf("SELECT last_msg_receipt_time > '%s' FROM pg_stat_wal_receiver", plan.Stamp(s.Now())), "t")
	agent.Stop()
	watch.AwaitLog("still hearing from its primary")

	l.Must("maintenance", "--for", "1h")
	watch.AwaitLog("in maintenance")
	proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
	watch.AwaitLog("the repository cannot be reached")
	cutOff(standby)
	l.Must("maintenance", "--end")
	proxy.Set(nil)
	if watch.Wait() != 1 || !strings.Contains(watch.Stderr(), "no power switch; nothing was promoted") {
		t.Fatalf("%s", watch)
	}
	standby.Want("SELECT pg_is_in_recovery()", "t")
	l.AwaitLive("main", l.Agent(s))
}

func TestOfTwoWatchersOnePromotes(t *testing.T) {
	t.Parallel()
	l, s, _ := proofProtected(t)
	var standbys []*harness.Server
	var watches []*harness.Process
	fenced := l.Path("fenced")
	for range 2 {
		standby := buildStandby(l, s, "--primary", s.DSN, "--set", "wal_retrieve_retry_interval=500ms")
		standbys, watches = append(standbys, standby), append(watches, startWatch(l, standby, "--fence-command", "echo $FAILOVER_OLD_PORT > "+fenced))
	}
	for _, standby := range standbys {
		l.Agent(standby)
	}
	l.AwaitCovered(s.Enter(10))
	s.Stop() // after a crash the loser could be ahead of the winner, and unable to follow
	harness.Eventually(t, "a failover", func() bool { return watches[0].Ended() || watches[1].Ended() })
	if watches[1].Ended() {
		slices.Reverse(watches)
		slices.Reverse(standbys)
	}
	wantSuccess(l, watches[0])
	standbys[0].Enter(1)
	awaitLedger(standbys[1], standbys[0])
	standbys[1].Want("SELECT pg_is_in_recovery()", "t")

	// The other now watches the new primary.
	// It takes no comfort from the old one, should that come back.
	watches[1].AwaitLog("the node has a new primary")
	s.Start()
	want := standbys[0].Ledger()
	standbys[0].Crash()
	wantSuccess(l, watches[1])
	standbys[1].WantLedger(want)
	if port, _ := os.ReadFile(fenced); string(port) != fmt.Sprintln(standbys[0].Port) {
		t.Errorf("it fenced port %q, and the primary was on %d", port, standbys[0].Port)
	}
}

func TestStandbyOnAnAbandonedTimelineIsNotPromoted(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, agent, standby := followed(t)
	target := s.Enter(1)
	s.Enter(20000)
	awaitLedger(standby, s)
	watch := startWatch(l, standby, "--primary", s.DSN, "--fence-command", "exit 1")
	l.Must("maintenance", "--for", "1h")
	agent.Stop()
	s.Crash()

	// The standby is past the end of the new timeline, and has none of it.
	restored := l.Recover("restore", "--target-time", plan.Stamp(target)).Main()
	agent = l.Agent(restored)
	l.AwaitCovered(restored.Enter(1))
	agent.Stop()
	restored.Crash()
	l.Must("maintenance", "--end")
	watch.AwaitLog("not failing over: the standby is at")
	l.Fails(1, "cannot follow the node's timeline 2", watchArgs(standby, "--primary", restored.DSN, "--no-fence")...)
	standby.Want("SELECT pg_is_in_recovery()", "t")
}

func TestFailoverFromASilentPrimary(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, agent := proofProtected(t)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	t.Cleanup(func() { _ = silent.Close() })
	conninfo := "postgresql://postgres@" + silent.Addr().String()
	standby := buildStandby(l, s, "--primary", conninfo)
	// From here on the standby waits for an answer, and leaves the archive alone.
	conn, err := silent.Accept()
	harness.Check(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	s.Enter(10)
	want := s.Ledger()
	agent.Stop()
	s.Crash()

	l.Agent(standby)
	l.Must(watchArgs(standby, "--primary", s.DSN, "--fence-command", "true")...)
	standby.WantLedger(want)
	standby.Await("SHOW primary_conninfo", conninfo+"?tcp_user_timeout=15000")
}

func TestFailoverIsNotPickedUpAfterARestore(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, agent, standby := followed(t)
	agent.Stop()
	s.Crash()

	// It is killed once the standby is promoted, before that is recorded or archived.
	args := watchArgs(standby, "--primary", s.DSN, "--fence-command", "true")
	killAtWrite(l, 5, args)
	standby.Want("SELECT pg_is_in_recovery()", "f")
	restored := l.Recover("restore").Main()
	l.Agent(restored)
	l.AwaitCovered(restored.Enter(1))
	l.Fails(1, "has since gone on with another primary", args...)
}

func TestFailoverIsPickedUpAfterEveryStep(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, agent, standby := followed(t)
	s.Enter(10)
	want := s.Ledger()
	agent.Stop()
	s.Crash()

	// Each run is killed as it is about to record one step more than the last.
	third := l.Path("third")
	args := watchArgs(standby, "--primary", s.DSN, "--no-fence", "--on-promote", "true", "--replacement", third)
	var last repo.Failover
	for runs, writes, refused := 0, 2, false; ; runs++ {
		watch := killAtWrite(l, writes, args)
		if watch.Status == 0 {
			if last = harness.Decode[repo.Failover](watch); runs < 9 {
				t.Fatalf("it was killed only %d times", runs)
			}
			break
		} else if watch.Status != -1 {
			t.Fatalf("%s", watch)
		}
		// Until the standby is committed to, each run starts over.
		if writes++; standby.SQL("SELECT pg_is_in_recovery()") == "f" {
			if writes = 3; !refused {
				refused = true
				s.Start()
				l.Fails(1, "has been failed over", "agent", "--source", s.DSN)
				s.Crash()
				l.Agent(standby)
			}
		}
	}
	standby.WantLedger(want)
	if len(last.Done) != 9 {
		t.Errorf("it did %v", last.Done)
	}
	awaitReplacement(standby)
	proofRecover(l, standby, standby.Enter(1))
}

func TestCitusNodesFailOver(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := standbyLabOnDisk(t)
	var servers []*harness.Server
	for _, name := range []string{"coordinator", "worker1", "worker2"} {
		servers = append(servers, citusNode(l, name, harness.Setup{Settings: []string{"citus.metadata_sync_retry_interval = 200ms"}}))
	}
	openBank(servers[0], servers[1:]...)
	l.Protect(servers...)
	for _, i := range []int{1, 0} {
		load := citusTransfers(t, servers, 4)
		standby := buildStandby(l, servers[i], "--primary", servers[i].DSN)
		l.Agent(standby)
		watch := startWatch(l, standby, "--fence-command", "true")
		load.Stop()
		standby.Await(fmt.Sprintf("SELECT pg_last_wal_receive_lsn() >= '%s'", servers[i].SQL("SELECT pg_current_wal_flush_lsn()")), "t")
		servers[i].Crash()
		wantSuccess(l, watch)
		servers[i] = standby
		for _, s := range servers {
			s.Await(sumBank, wholeBank)
		}
		servers[0].SQL(fmt.Sprintf("ALTER TABLE account ADD note%d text", i))
	}
	wantWholeBank(l.Recover("fork"), "postgres")
}

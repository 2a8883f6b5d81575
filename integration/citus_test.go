package integration

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// citusNode starts a server with Citus in the given databases.
func citusNode(l *harness.Lab, name string, setup harness.Setup, databases ...string) *harness.Server {
	l.Helper()
	in := harness.Install(l, 0)
	found, _ := filepath.Glob(filepath.Join(in.Bin, "..", "lib*", "citus.so"))
	if len(found) == 0 {
		harness.SkipLoudly(l, "Citus is not installed for PostgreSQL %d, so nothing ran on real Citus", in.Version)
	}
	setup.Settings = append([]string{
		"shared_preload_libraries = 'citus'", "wal_level = logical", "citus.shard_count = 4", "max_worker_processes = 20",
		"citus.enable_statistics_collection = off",
	}, setup.Settings...)
	s := l.ServerWith(name, setup)
	// Newer minor releases of PostgreSQL want to be told of the plugin that a split uses.
	if s.Int("SELECT count(*) FROM pg_settings WHERE name = 'output_plugin_libraries'") > 0 {
		s.SQL("ALTER SYSTEM SET output_plugin_libraries = pgoutput, citus", "SELECT pg_reload_conf()")
	}
	for _, database := range append(databases, "postgres") {
		if database != "postgres" {
			s.SQL("CREATE DATABASE " + database)
		}
		s.On(database).SQL("CREATE EXTENSION citus")
	}
	return s
}

func addWorker(coordinator, worker *harness.Server) {
	coordinator.SQL(fmt.Sprintf("SELECT citus_add_node('127.0.0.1', %d)", worker.Port))
}

const citusAccounts = 400

// openBank makes a cluster of the servers, with accounts spread over it.
func openBank(coordinator *harness.Server, workers ...*harness.Server) {
	coordinator.SQL(fmt.Sprintf("SELECT citus_set_coordinator_host('127.0.0.1', %d)", coordinator.Port))
	for _, w := range workers {
		addWorker(coordinator, w)
	}
	coordinator.SQL("CREATE TABLE account (id int PRIMARY KEY, balance bigint)", "SELECT create_distributed_table('account', 'id')",
		fmt.Sprintf("INSERT INTO account SELECT n, %d FROM generate_series(1, %d) n", opening, citusAccounts))
}

// citusTransfers moves money through every node. Each client has its own accounts.
func citusTransfers(t *testing.T, servers []*harness.Server, clients int) *harness.Load {
	t.Helper()
	return harness.StartLoad(t, servers, clients, 10*time.Millisecond, func(client, _ int, r *rand.Rand, exec harness.Exec) error {
		share := citusAccounts / clients
		pair := r.Perm(share)
		return exec(r.IntN(len(servers)), "BEGIN; UPDATE account SET balance = balance - %[1]d WHERE id = %[2]d; UPDATE account SET balance = balance + %[1]d WHERE id = %[3]d; COMMIT",
			1+r.IntN(50), 1+client*share+pair[0], 1+client*share+pair[1])
	})
}

var wholeBank = fmt.Sprintf("%d|%d", citusAccounts, citusAccounts*opening)

const sumBank = "SELECT count(*), sum(balance) FROM account"

// wantWholeBank checks through every node of the copy.
func wantWholeBank(c *harness.Copy, database string) {
	var ports []string
	for _, s := range c.Servers {
		ports = append(ports, fmt.Sprint(s.Port))
	}
	for _, s := range c.Servers {
		s = s.On(database)
		s.Want("SELECT count(*) FROM pg_prepared_xacts", "0")
		s.Want(fmt.Sprintf("SELECT count(*) FROM pg_dist_node WHERE nodeport NOT IN (%s)", strings.Join(ports, ", ")), "0")
		s.Want(sumBank, wholeBank)
	}
}

// The full run is the one whose figures the docs give.
func TestCitusTransfersUnderSkew(t *testing.T) {
	t.Parallel()
	for _, skew := range harness.Pick([]time.Duration{250 * time.Millisecond}, []time.Duration{250 * time.Millisecond, 5 * time.Second}) {
		t.Run(skew.String(), func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnDisk)
			var servers []*harness.Server
			for i, name := range []string{"coordinator", "worker1", "worker2"} {
				servers = append(servers, citusNode(l, name, harness.Setup{
					Skew:     aheadOfHost(-skew) + []time.Duration{0, -skew, skew}[i],
					Settings: []string{"wal_compression = " + []string{"pglz", "lz4", "zstd"}[i], "citus.recover_2pc_interval = 2s"},
				}))
			}
			openBank(servers[0], servers[1:]...)
			load := citusTransfers(t, servers, 8)
			agents := l.Protect(servers...)
			// After a checkpoint, the first decision on each page is in its image.
			for end := servers[2].Now().Add(harness.Pick(time.Second, 10*time.Second)); servers[1].Now().Before(end); load.Await(100) {
				for _, s := range servers {
					s.SQL("CHECKPOINT")
				}
			}
			now := l.Recover("fork", "--to", "now")
			wantWholeBank(now, "postgres")
			now.Remove()
			load.Stop()
			for i, agent := range agents {
				agent.Stop()
				servers[i].Stop()
			}

			window, r := l.Status(), harness.Rand(t)
			var settled, sameTimeRight, sameTimeClean int
			var furthest float64
			runs := harness.Pick(3, 50)
			for run := range runs {
				target := harness.Between(r, *window.Earliest, *window.Latest)
				if run == 0 {
					target = *window.Earliest
				}
				c := l.At(target)
				wantWholeBank(c, "postgres")
				for _, n := range c.Plan.Nodes {
					settled, furthest = settled+n.Count(cut.MustCommit)+n.Count(cut.MustRollBack), max(furthest, n.MovedSeconds)
				}
				c.Remove()
				if harness.Full() {
					// Each node alone has a window on its own clock.
					right, clean := sameTimestamp(l, servers, harness.Between(r, window.Earliest.Add(skew), window.Latest.Add(-skew)))
					sameTimeRight, sameTimeClean = sameTimeRight+right, sameTimeClean+clean
				}
			}
			t.Logf("skew ±%s, %d transfers: the cut conserved the total in %d of %d, settled %d transactions and moved a stop by at most %.2fs",
				skew, load.Done.Load(), runs, runs, settled, furthest)
			if harness.Full() {
				t.Logf("skew ±%s: one timestamp for all conserved it in %d of %d, and left nothing in doubt in %d", skew, sameTimeRight, runs, sameTimeClean)
			}
		})
	}
}

// sameTimestamp recovers each node by itself to one time, and settles what is in
// doubt as Citus would. It returns 1 for a right total, and 1 if nothing was in doubt.
func sameTimestamp(l *harness.Lab, sources []*harness.Server, target time.Time) (right, clean int) {
	var nodes []*harness.Server
	var decided []string
	for _, s := range sources {
		// Without Citus loaded, nothing here can reach the source's addresses.
		n := l.Recover("restore", "--node", s.Name, "--pgdata", l.Path("alone"), "--target-time", plan.Stamp(target), "--set", "shared_preload_libraries=").Main()
		defer n.Destroy()
		nodes, decided = append(nodes, n), append(decided, strings.Fields(n.SQL("SELECT gid FROM pg_dist_transaction"))...)
	}
	var total int64
	clean = 1
	for _, n := range nodes {
		for gid := range strings.FieldsSeq(n.SQL("SELECT gid FROM pg_prepared_xacts")) {
			clean = 0
			n.SQL(fmt.Sprintf("%s PREPARED '%s'", map[bool]string{true: "COMMIT", false: "ROLLBACK"}[slices.Contains(decided, gid)], gid))
		}
		for shard := range strings.FieldsSeq(n.SQL(`SELECT relname FROM pg_class WHERE relname ~ '^account_\d+$'`)) {
			total += n.Int("SELECT coalesce(sum(balance), 0) FROM " + shard)
		}
	}
	if total == citusAccounts*opening {
		right = 1
	}
	return right, clean
}

// tripwire stops the servers and takes their ports, and fails the test if
// anything connects to one.
func tripwire(t *testing.T, servers ...*harness.Server) {
	t.Helper()
	for _, s := range servers {
		s.Stop()
	}
	for _, s := range servers {
		listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", s.Port))
		harness.Check(t, err)
		done := make(chan struct{})
		t.Cleanup(func() {
			_ = listener.Close()
			<-done
		})
		go func() {
			defer close(done)
			if conn, err := listener.Accept(); err == nil {
				t.Errorf("something connected to the source's %s", s.Name)
				_ = conn.Close()
			}
		}()
	}
}

func TestCitusFeatures(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	var servers []*harness.Server
	for _, name := range []string{"coordinator", "worker1", "worker2"} {
		servers = append(servers, citusNode(l, name, harness.Setup{Settings: []string{"citus.recover_2pc_interval = -1"}}, "second"))
	}
	coordinator := servers[0]
	openBank(coordinator, servers[1], servers[2])
	// The second database numbers its workers the other way round.
	second := []*harness.Server{coordinator.On("second"), servers[2].On("second"), servers[1].On("second")}
	openBank(second[0], second[1:]...)
	agents := l.Protect(servers...)
	if role := l.Node("worker2").Role; role != "worker" || l.Node("coordinator").Role != "coordinator" {
		t.Errorf("worker2 is a %q", role)
	}

	load := citusTransfers(t, second, 2)
	coordinator.SQL("CREATE TABLE currency (code text)", "SELECT create_reference_table('currency')",
		`COPY currency FROM PROGRAM 'echo EUR; echo USD'`, "ALTER TABLE account ADD note text")
	second[0].SQL("VACUUM FULL pg_dist_transaction")
	load.Await(50)
	coordinator.SQL("SELECT citus_create_restore_point('agreed')")
	servers[1].SQL("INSERT INTO currency VALUES ('JPY')")
	load.Await(50)
	midway := coordinator.Now()
	load.Await(50)
	load.Stop()
	// Nothing decided this one, and Citus's own recovery is off.
	servers[1].SQL("BEGIN; SELECT txid_current(); PREPARE TRANSACTION 'citus_0_1_1_0'")
	end := coordinator.Now()
	for _, agent := range agents {
		agent.Stop()
	}
	tripwire(t, servers...)

	named := l.Recover("pitr", "--target-name", "agreed")
	wantWholeBank(named, "second")
	named.Node("worker2").Want("SELECT count(*) FROM currency", "2")
	named.Remove()
	mid := l.At(midway)
	wantWholeBank(mid, "second")
	mid.Remove()

	c := l.At(end)
	wantWholeBank(c, "postgres")
	c.Node("coordinator").SQL("ALTER TABLE account ADD other int", "UPDATE account SET note = 'copy'", "SELECT recover_prepared_transactions()")
	c.Node("worker2").Want("SELECT count(*) FROM currency", "3")
	if n := c.Plan.Nodes[1].Count(cut.MustRollBack); n != 1 {
		t.Errorf("%d transactions were rolled back on worker1", n)
	}

	// The copy may not take its source's place, and can have one of its own.
	l.Fails(1, "must not archive into its source's place", "agent", "--node", "worker1", "--source", c.Node("worker1").DSN)
	own := l.With("TIDEMARK_FORMATION=analytics")
	own.Protect(c.Servers...)
	again := own.Recover("fork")
	again.Node("worker1").Want("SELECT count(*) FROM account WHERE note = 'copy'", fmt.Sprint(citusAccounts))
}

func TestCitusMembership(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	coordinator, first, second := citusNode(l, "coordinator", harness.Setup{}), citusNode(l, "worker1", harness.Setup{}), citusNode(l, "worker2", harness.Setup{})
	openBank(coordinator, first)
	agents := l.Protect(coordinator, first)
	load := citusTransfers(t, []*harness.Server{coordinator}, 2)
	wantNodes := func(c *harness.Copy, want string) {
		t.Helper()
		var names []string
		for _, s := range c.Servers {
			names = append(names, s.Name)
		}
		if got := strings.Join(names, " "); got != want {
			t.Fatalf("the copy has %s, not %s: %s", got, want, c.Process)
		}
		wantWholeBank(c, "postgres")
		c.Remove()
	}

	alone := coordinator.Now()
	addWorker(coordinator, second)
	unprotected, address := coordinator.Now(), fmt.Sprint("127.0.0.1:", second.Port)
	harness.Eventually(t, "status to show the worker", func() bool { return strings.Contains(l.Must("status").Stdout(), address) })
	for _, moment := range []string{"now", "latest"} {
		l.Fails(1, address, "fork", "--to", moment, "--dir", l.Path("copy"))
	}
	l.Must("pitr", "--target-time", plan.Stamp(*l.Status().Latest), "--dry-run")
	agents = append(agents, l.Protect(second)...)
	l.Fails(1, "node worker2", "pitr", "--target-time", plan.Stamp(unprotected), "--dir", l.Path("copy"))

	var joined time.Time
	harness.Eventually(t, "a window with the new worker", func() bool {
		s := l.Status()
		joined = coordinator.Now()
		return s.Earliest.After(unprotected) && s.Earliest.Before(*s.Latest)
	})

	// The move is held at its catch-up, where its subscription exists.
	ctx := t.Context()
	blocker, err := coordinator.Connect(ctx)
	harness.Check(t, err)
	_, err = blocker.Exec(ctx, "SELECT pg_advisory_lock(44000, 55152)").ReadAll()
	harness.Check(t, err)
	coordinator.SQL("ALTER SYSTEM SET citus.running_under_citus_test_suite = on", "SELECT pg_reload_conf()")
	coordinator.Await("SHOW citus.running_under_citus_test_suite", "on")
	coordinator.SQL(fmt.Sprintf("SELECT citus_set_node_property('127.0.0.1', %d, 'shouldhaveshards', false)", first.Port), "SELECT citus_rebalance_start()")
	second.Await("SELECT count(*) > 0 FROM pg_subscription", "t")
	load.Await(20)
	moving := coordinator.Now()
	harness.Check(t, blocker.Close(ctx))
	coordinator.Await("SELECT string_agg(state::text, ',') FROM pg_dist_background_job", "finished")
	moved := coordinator.Now()

	coordinator.SQL(fmt.Sprintf("SELECT citus_remove_node('127.0.0.1', %d)", first.Port))
	removed := coordinator.Now()
	agents[1].Stop()
	load.Await(20)
	wantNodes(l.Recover("fork"), "coordinator worker2")
	load.Stop()
	if s := l.Status(); s.Earliest.After(joined) || len(s.Unprotected) > 0 || len(s.Problems) > 0 {
		t.Errorf("the window does not span the changes since %s: %s", joined, l.Must("status").Stdout())
	}

	agents[0].Stop()
	agents[2].Stop()
	tripwire(t, coordinator, first, second)
	during := l.At(moving, "--set", "citus.defer_shard_delete_interval=-1") // or Citus cleans up before the test looks
	during.Node("coordinator").Want("SELECT state FROM pg_dist_background_job", "cancelled")
	during.Node("worker2").Want("SELECT bool_or(subenabled) FROM pg_subscription", "f")
	during.Node("coordinator").SQL("CALL citus_cleanup_orphaned_resources()")
	wantNodes(during, "coordinator worker1 worker2")
	wantNodes(l.At(alone), "coordinator worker1")
	wantNodes(l.At(moved), "coordinator worker1 worker2")
	wantNodes(l.At(removed), "coordinator worker2")
	partial := l.At(unprotected, "--without", "worker2")
	partial.Node("coordinator").Want(sumBank, wholeBank)

	l.Must("verify")
	harness.Check(t, os.Remove(l.Keys("/rosters/")[1]))
	if p := l.Fails(1, "1 damaged object", "verify"); !strings.Contains(p.Stdout(), "records of the Citus membership are missing") {
		t.Errorf("the lost roster is not named: %s", p)
	}
}

// An orchestrator runs each node of a saved plan by itself.
func TestCitusPlanRunsOneNodeAtATime(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := []*harness.Server{citusNode(l, "coordinator", harness.Setup{}), citusNode(l, "worker1", harness.Setup{Skew: -time.Second})}
	openBank(servers[0], servers[1])
	load := citusTransfers(t, servers, 2)
	l.Protect(servers...)
	saved := l.Path("plan")
	harness.Check(t, os.WriteFile(saved, []byte(l.Must("fork", "--dry-run", "--json").Stdout()), 0o600))
	load.Stop()

	l.Fails(1, "the same --port", "fork", "--plan", saved, "--node", "worker1", "--pgdata", l.Path("node"))
	port, whole := fmt.Sprint(harness.FreePorts(2)), &harness.Copy{}
	for _, s := range servers {
		whole.Servers = append(whole.Servers, l.Recover("fork", "--plan", saved, "--node", s.Name, "--pgdata", l.Path("node"), "--port", port).Main())
	}
	wantWholeBank(whole, "postgres")

	// The same formation, with its worker on another host.
	host := harness.StartSSH(l)
	wantWholeBank(l.Recover("fork", "--host", "worker1="+host.URL+l.Path("far"), "--ssh-command", host.Command), "postgres")
}

package integration

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// aheadOfHost is how far to set a coordinator's clock ahead so that no worker's is behind
// the host's. Under faketime, PostgreSQL 15's background workers keep the host's time, and
// a commit that is stamped later than its neighbours would stop its node early.
func aheadOfHost(skews ...time.Duration) time.Duration { return max(0, -slices.Min(skews)) }

// citusCluster starts a coordinator, and a worker for each skew from it, with the bank.
func citusCluster(l *harness.Lab, databases []string, skews ...time.Duration) []*harness.Server {
	l.Helper()
	settings := []string{"citus.defer_shard_delete_interval = -1", "citus.metadata_sync_retry_interval = 200ms"}
	servers := []*harness.Server{citusNode(l, "coordinator", harness.Setup{Skew: aheadOfHost(skews...), Settings: settings}, databases...)}
	for i, skew := range skews {
		servers = append(servers, citusNode(l, fmt.Sprint("worker", i+1), harness.Setup{Skew: servers[0].Skew + skew, Settings: settings}, databases...))
	}
	openBank(servers[0], servers[1:]...)
	return servers
}

// protectCluster waits until the window reaches the present on the coordinator's clock.
func protectCluster(l *harness.Lab, servers []*harness.Server, options ...string) (agents []*harness.Process) {
	l.Helper()
	for _, s := range servers {
		agents = append(agents, l.Agent(s, options...))
	}
	for i, s := range servers {
		l.AwaitLive(s.Name, agents[i])
	}
	harness.Eventually(l, "a window", func() bool {
		s := l.Status()
		return s.Earliest != nil && s.Latest.After(*s.Earliest)
	})
	return agents
}

func wantOffsets(l *harness.Lab, p *plan.Plan, servers []*harness.Server, within time.Duration) {
	l.Helper()
	for i, n := range p.Nodes {
		skew := servers[i].Skew - servers[0].Skew
		if off := math.Abs(n.ClockOffset - skew.Seconds()); p.Clock != "coordinator" || off > within.Seconds() || off > n.ClockError+1e-6 {
			l.Errorf("node %s is %s ahead, and the plan has %vs, to within %vs", n.Name, skew, n.ClockOffset, n.ClockError)
		}
	}
}

func TestCitusBeforeAMistakeInOnePhase(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	servers := citusCluster(l, nil, -5*time.Second, 5*time.Second)
	s := servers[0]
	s.SQL("SET citus.enable_schema_based_sharding = on", "CREATE SCHEMA a", "CREATE SCHEMA b", "CREATE TABLE a.items (id int)", "CREATE TABLE b.items (id int)",
		"CREATE TABLE public.notes AS SELECT generate_series(1, 2000)")
	protectCluster(l, servers)
	before := func(xid any) *harness.Copy {
		t.Helper()
		c := l.Recover("pitr", "--before-xid", fmt.Sprint(xid), "--node", "coordinator")
		wantOffsets(l, c.Plan, servers, 20*time.Millisecond)
		return c
	}

	// Each of these is on one worker, and each statement follows the last at once.
	s.SQL("INSERT INTO a.items SELECT generate_series(1, 5)", "TRUNCATE a.items", "INSERT INTO a.items SELECT generate_series(1, 7)", "TRUNCATE a.items",
		"INSERT INTO b.items SELECT generate_series(1, 9)", "TRUNCATE b.items")
	listed := listDrops(l)
	wantDrops(l, listed, "postgres TRUNCATE a.items", "postgres TRUNCATE a.items", "postgres TRUNCATE b.items")
	for i, want := range []string{"5|0", "7|0", "0|9"} {
		if i == 1 || !testing.Short() {
			c := before(listed[i].XID)
			c.Node("coordinator").Want("SELECT (SELECT count(*) FROM a.items), (SELECT count(*) FROM b.items)", want)
			c.Remove()
		}
	}

	// Nothing shows this part. The transfer before it must not drag the cut back.
	s.SQL("BEGIN; INSERT INTO notes VALUES (0); UPDATE account SET balance = balance; COMMIT")
	xid := s.SQL("BEGIN; DELETE FROM notes; UPDATE account SET balance = 0 WHERE id = 1; SELECT txid_current(); COMMIT")
	c := before(xid)
	wantWholeBank(c, "postgres")
	c.Node("coordinator").Want("SELECT count(*) FROM notes", "2001")
	if !strings.Contains(strings.Join(c.Plan.Notes, "\n"), "in one phase") {
		t.Errorf("%s", c.Process)
	}
}

// The workers' agents cannot reach the coordinator, and go by the store's clock.
func TestCitusOneClockWithoutTheCoordinator(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, nil, -5*time.Second)
	servers[1].SQL("SET citus.enable_ddl_propagation = off", "CREATE ROLE local SUPERUSER LOGIN")
	servers[1].DSN = strings.Replace(servers[1].DSN, "postgres@", "local@", 1)
	protectCluster(l, servers)[1].AwaitLog("cannot read the coordinator's clock")
	wantOffsets(l, l.Recover("fork", "--dry-run").Plan, servers, 20*time.Millisecond)
	window := l.Status()
	l.At(*window.Earliest, "--dry-run")
	l.At(*window.Latest, "--dry-run")

	alone := l.Must("restore", "--node", "worker1", "--pgdata", l.Path("alone"), "--target-time", plan.Stamp(*l.Node("worker1").Latest), "--dry-run")
	if !strings.Contains(alone.Stdout(), "reads the time on its own clock") {
		t.Errorf("%s", alone)
	}
}

func TestCitusSequencesAreAheadOfTheRows(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, nil, -time.Second)
	s := servers[0]
	s.SQL("CREATE SEQUENCE down INCREMENT -1", `CREATE TABLE "the events" (id bigserial PRIMARY KEY, small serial, own bigint GENERATED BY DEFAULT AS IDENTITY, down bigint DEFAULT nextval('down'))`,
		`SELECT create_distributed_table('"the events"', 'id')`)
	agents := protectCluster(l, servers)
	insert := func(through *harness.Server, rows int) {
		for range rows {
			through.SQL(`INSERT INTO "the events" (small, down) VALUES (DEFAULT, DEFAULT)`)
		}
	}
	wantAhead := func(c *harness.Copy, rows string) {
		t.Helper()
		c.Node("coordinator").Want(`SELECT count(*) FROM "the events"`, rows)
		insert(c.Node("coordinator"), 1)
		c.Node("coordinator").Want(`SELECT count(DISTINCT id) = count(*), count(DISTINCT small) = count(*), count(DISTINCT own) = count(*), count(DISTINCT down) = count(*) FROM "the events"`, "t|t|t|t")
		if next := c.Node("coordinator").Int(`SELECT nextval('"the events_id_seq"')`); next > 1000 {
			t.Errorf("the coordinator's sequence is at %d", next)
		}
	}
	servers[1].SQL(`INSERT INTO "the events" (small, down) VALUES (0, 0)`) // from the worker's own range
	insert(s, 1)
	early := s.LSN()
	insert(s, 70)
	end := s.Now()
	l.AwaitCovered(end)

	// The coordinator stops early. No flag gives an LSN and a time, so the plan is made here.
	saved := harness.Decode[savedPlan](l.Must("pitr", "--target-time", plan.Stamp(end), "--dry-run", "--json"))
	saved.Plan = planFor(l, plan.Request{Target: target.BeforeLSN{LSN: early, Node: "coordinator", OthersAt: end}})
	wantAhead(l.Recover("pitr", "--plan", saved.write(l)), "72")

	// Its archive ends early, so only the rows can tell.
	for _, s := range servers {
		s.SQL("ALTER SYSTEM SET synchronous_standby_names = 'tidemark'", "SELECT pg_reload_conf()")
	}
	harness.Eventually(t, "synchronous nodes", func() bool { return l.Node("coordinator").Sync && l.Node("worker1").Sync })
	agents[0].Kill()
	s.SQL("ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()")
	insert(s, 70)
	l.Backup(servers[1])
	wantAhead(l.Recover("fork", "--to", "latest"), "142")
}

// The full run is the one whose figures the docs give.
func TestCitusStopsAreTogether(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	for _, skew := range harness.Pick([]time.Duration{5 * time.Second}, []time.Duration{250 * time.Millisecond, 5 * time.Second}) {
		t.Run(skew.String(), func(t *testing.T) {
			l := harness.New(t, harness.OnS3)
			servers := citusCluster(l, []string{"second"}, -skew, skew)
			s := servers[0]
			// The second database has another coordinator.
			second := []*harness.Server{servers[1].On("second"), servers[2].On("second"), s.On("second")}
			openBank(second[0], second[1:]...)
			s.SQL("CREATE TABLE receipts (n int)", "CREATE TABLE visits (id int PRIMARY KEY, n int)", "SELECT create_distributed_table('visits', 'id', colocate_with => 'none')",
				"INSERT INTO visits SELECT generate_series(1, 100), 0")
			agents := protectCluster(l, servers)

			// Citus 13.2 itself can lose a write that goes through a worker while its shard
			// moves, so the database with the moves is written through its coordinator.
			loads := []*harness.Load{citusTransfers(t, servers[:1], 2), citusTransfers(t, second, 4), onePhaseVisits(t, s)}
			from := s.Now()
			for move := range harness.Pick(2, 8) {
				loads[2].Await(50)
				s.SQL(fmt.Sprintf(`SELECT citus_move_shard_placement(shardid, '127.0.0.1', nodeport, '127.0.0.1', %d - nodeport, '%s')
					FROM citus_shards WHERE table_name = 'account'::regclass ORDER BY shardid LIMIT 1`, servers[1].Port+servers[2].Port, []string{"force_logical", "block_writes"}[move%2]),
					"CALL citus_cleanup_orphaned_resources()")
			}
			to := s.Now()
			for _, load := range loads {
				load.Stop()
			}
			s.Want(sumBank, wholeBank)
			second[0].Want(sumBank, wholeBank)
			l.AwaitCovered(s.Now())
			for i, agent := range agents {
				agent.Stop()
				servers[i].Stop()
			}

			var m stopFigures
			random := harness.Rand(t)
			for range harness.Pick(3, 50) {
				c := l.At(harness.Between(random, from, to))
				wantWholeBank(c, "postgres")
				wantWholeBank(c, "second")
				wantOffsets(l, c.Plan, servers, 20*time.Millisecond)
				wantNoLeftovers(c)
				m.add(c, servers)
				c.Remove()
			}
			t.Logf("skew ±%s, %.0f one-phase transactions a second: %s", skew, float64(loads[2].Done.Load())/to.Sub(from).Seconds(), m)
		})
	}
}

// onePhaseVisits writes to the coordinator and to one shard in each transaction.
func onePhaseVisits(t *testing.T, coordinator *harness.Server) *harness.Load {
	t.Helper()
	return harness.StartLoad(t, []*harness.Server{coordinator}, 2, 10*time.Millisecond, func(_, _ int, r *rand.Rand, exec harness.Exec) error {
		return exec(0, "BEGIN; INSERT INTO receipts VALUES (1); UPDATE visits SET n = n + 1 WHERE id = %d; COMMIT", 1+r.IntN(100))
	})
}

// stopFigures sums up how far apart the nodes of several recoveries stopped.
type stopFigures struct {
	clockErrors, spreads []float64 // in milliseconds
	halves               []float64 // one-phase transactions that are on one node only
}

func (m *stopFigures) add(c *harness.Copy, sources []*harness.Server) {
	var clockError float64
	var stops []float64 // from the target, in true time
	for i, n := range c.Plan.Nodes {
		off := n.ClockOffset - (sources[i].Skew - sources[0].Skew).Seconds()
		clockError = max(clockError, math.Abs(off))
		stops = append(stops, off-n.MovedSeconds)
	}
	m.clockErrors = append(m.clockErrors, 1000*clockError)
	m.spreads = append(m.spreads, 1000*(slices.Max(stops)-slices.Min(stops)))
	m.halves = append(m.halves, float64(c.Node("coordinator").Int("SELECT abs((SELECT count(*) FROM receipts) - (SELECT sum(n) FROM visits))")))
}

func (m stopFigures) String() string {
	describe := func(values []float64) string {
		sorted := slices.Sorted(slices.Values(values))
		return fmt.Sprintf("median %.1f, most %.1f", sorted[len(sorted)/2], sorted[len(sorted)-1])
	}
	split := len(slices.DeleteFunc(slices.Clone(m.halves), func(n float64) bool { return n == 0 }))
	return fmt.Sprintf("clock error in ms: %s; stops apart in ms: %s; transactions on one node only: %s, and any in %d of %d",
		describe(m.clockErrors), describe(m.spreads), describe(m.halves), split, len(m.halves))
}

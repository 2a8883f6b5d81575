package integration

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// These tests run PostgreSQL's and Citus's own regression SQL under agents, and compare recoveries with dumps. What
// the scripts print does not matter, and many of their statements are meant to fail.

// reachesOut matches the scripts that would run programs, connect elsewhere or change the servers themselves.
var reachesOut = regexp.MustCompile(`(?im)^\\!|\bPROGRAM\b|CONNECTION '|ALTER SYSTEM|dblink|postgres_fdw`)

// suiteScripts returns the scripts of the suite whose directory a variable names, by their names.
func suiteScripts(t *testing.T, variable string) (dir string, scripts map[string]string) {
	t.Helper()
	dir = os.Getenv(variable)
	paths, _ := filepath.Glob(filepath.Join(dir, "sql", "*.sql"))
	if dir == "" || len(paths) == 0 {
		harness.SkipLoudly(t, "a regression suite; %s names the directory that has its sql directory", variable)
	}
	scripts = map[string]string{}
	for _, path := range paths {
		text, err := os.ReadFile(path)
		harness.Check(t, err)
		if !reachesOut.Match(text) {
			scripts[strings.TrimSuffix(filepath.Base(path), ".sql")] = string(text)
		}
	}
	return dir, scripts
}

// runSuiteScript feeds a script to psql, and ends whatever it has left open.
func runSuiteScript(l *harness.Lab, s *harness.Server, dir, script string, variables ...string) {
	l.Helper()
	ctx, cancel := context.WithTimeout(l.Context(), 2*time.Minute)
	defer cancel()
	args := []string{"--no-psqlrc", "--quiet", "--host", "127.0.0.1", "--port", fmt.Sprint(s.Port), "--username", "postgres", "--dbname", "regression"}
	for _, variable := range variables {
		args = append(args, "--variable", variable)
	}
	cmd := s.Command(ctx, "psql", args...)
	cmd.Dir = l.Mkdir("script")
	cmd.Env = append(cmd.Env, "PG_ABS_SRCDIR="+dir, "PG_ABS_BUILDDIR="+cmd.Dir, "PGOPTIONS=-c statement_timeout=20s")
	cmd.Stdin = strings.NewReader(script)
	_ = cmd.Run()
	s.SQL("SELECT pg_terminate_backend(pid, 20000) FROM pg_stat_activity WHERE application_name = 'psql'")
}

func regressionDSN(s *harness.Server) string {
	return fmt.Sprintf("host=127.0.0.1 port=%d user=postgres dbname=regression", s.Port)
}

// unstableLines matches what a recovery need not give back: a sequence's exact position, and a dump's random key.
var unstableLines = regexp.MustCompile(`^(SELECT pg_catalog\.setval\(|\\(un)?restrict )`)

// dumpLines returns a dump of the regression database as sorted lines, since shards answer in any order.
func dumpLines(s *harness.Server, options ...string) []string {
	text := s.Tool("pg_dump", append([]string{"--no-unlogged-table-data", "--no-sync", "--dbname", regressionDSN(s)}, options...)...)
	return slices.Sorted(slices.Values(slices.DeleteFunc(strings.Split(text, "\n"), unstableLines.MatchString)))
}

func wantLines(l *harness.Lab, what string, got, want []string) {
	l.Helper()
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			l.Errorf("%s has %d lines and should have %d; they part at %.300q and %.300q", what, len(got), len(want), got[i:min(i+1, len(got))], want[i:min(i+1, len(want))])
			return
		}
	}
}

// suitePoint is a moment between two scripts, with what the source had then.
type suitePoint struct {
	after string
	time  time.Time
	dump  []string
	// table is one that has rows, and rows is its dump.
	table string
	rows  []string
}

func takePoint(s *harness.Server, r *rand.Rand, after string) suitePoint {
	p := suitePoint{after: after, dump: dumpLines(s)}
	tables := strings.Fields(s.On("regression").SQL(`SELECT n.nspname || '.' || relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE relkind = 'r' AND relpersistence = 'p' AND c.oid > 16384 AND n.nspname || relname ~ '^[a-z0-9_]+$' AND n.nspname !~ '^(pg_|columnar|citus)' ORDER BY c.oid DESC LIMIT 40`))
	if len(tables) > 0 {
		p.table = tables[r.IntN(len(tables))]
		p.rows = dumpLines(s, "--data-only", "--table", p.table)
	}
	p.time = s.Now()
	return p
}

// recoverPoints recovers each point whole or instantly, in turn, and one table of it alone.
func recoverPoints(l *harness.Lab, points []suitePoint, node string) {
	l.Helper()
	for i, p := range points {
		options := [][]string{nil, {"--instant", "--no-fill"}, {"--instant"}}[i%3]
		c := l.At(p.time, append([]string{"--name", "whole"}, options...)...)
		wantLines(l, fmt.Sprintf("the copy %q after %s", options, p.after), dumpLines(c.Node(node)), p.dump)
		for _, s := range c.Servers {
			s.On("regression").SQL("SET citus.enable_ddl_propagation = off", "CREATE EXTENSION IF NOT EXISTS amcheck")
			s.Tool("pg_amcheck", "--heapallindexed", regressionDSN(s))
		}
		l.Must("forks", "delete", "whole", "--yes")
		if p.table != "" {
			c = l.At(p.time, "--name", "part", "--only", "regression."+p.table)
			wantLines(l, fmt.Sprintf("%s alone after %s", p.table, p.after), dumpLines(c.Node(node), "--data-only", "--table", p.table), p.rows)
			l.Must("forks", "delete", "part", "--yes")
		}
	}
}

func TestPostgreSQLsRegressionSuite(t *testing.T) {
	t.Parallel()
	dir, scripts := suiteScripts(t, "TIDEMARK_TEST_REGRESS")
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	r := harness.Rand(t)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{
		"max_prepared_transactions = 10", "max_locks_per_transaction = 512", "autovacuum_naptime = 2s",
	}})
	s.SQL("CREATE DATABASE regression")
	s.Tool("pgbench", "--initialize", "--quiet", regressionDSN(s))
	agent := l.Agent(s, "--backup-after-wal", "24MiB")
	l.AwaitLive("main", agent)

	// The scripts that make the others' tables and functions go first.
	rank := func(name string) int {
		return slices.IndexFunc([]bool{name == "test_setup", strings.HasPrefix(name, "create_"), true}, func(is bool) bool { return is })
	}
	names := slices.Sorted(maps.Keys(scripts))
	r.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	slices.SortStableFunc(names, func(a, b string) int { return cmp.Compare(rank(a), rank(b)) })
	names = names[:min(len(names), harness.Pick(50, len(names)))]
	var points []suitePoint
	for i, name := range names {
		bench := l.Launch(s.Command(t.Context(), "pgbench", "--no-vacuum", "--transactions", "50", regressionDSN(s)))
		runSuiteScript(l, s, dir, scripts[name])
		bench.Wait()
		if i%10 == 9 || i == len(names)-1 {
			points = append(points, takePoint(s, r, name))
		}
	}
	recoverPoints(l, points, "main")
	l.Must("drill", "--cross-check")
	listDrops(l)
	backups := l.Node("main").Backups
	tracked := slices.DeleteFunc(slices.Clone(backups), func(b status.Backup) bool { return b.Read >= b.Size })
	if len(tracked) == 0 {
		t.Errorf("no backup was a tracked one: %+v", backups)
	}
	// This reads every page, and fails if the tracking has missed one.
	l.Backup(s, "--read-all")
	t.Logf("%d scripts, %d backups of which %d tracked, %d points, the last with %d lines", len(names), len(backups), len(tracked), len(points), len(points[len(points)-1].dump))
}

var (
	// changesCluster matches those of Citus's scripts that count on its own ports, or manage nodes, databases or roles' logins.
	changesCluster = regexp.MustCompile(`(?i)5432\b|5763\d|follower_|proxy_port|906\d\b|_node\(|_to_node\b|mitm|pg_dist_node\b|coordinator_host|(CREATE|ALTER|DROP) (DATABASE|EXTENSION)|pg_reload_conf|conninfo|authinfo|poolinfo|(UPDATE|DELETE FROM|INSERT INTO|TRUNCATE) (pg_catalog\.)?pg_`)
	ownSchema      = regexp.MustCompile(`(?im)^CREATE SCHEMA`)
	lastCleanUp    = regexp.MustCompile(`(?ims)\A(.*)^DROP SCHEMA`)
)

func TestCitusRegressionSuite(t *testing.T) {
	t.Parallel()
	dir, scripts := suiteScripts(t, "TIDEMARK_TEST_CITUS_REGRESS")
	l := harness.New(t, harness.OnDisk)
	needFUSE(l)
	r := harness.Rand(t)
	var servers []*harness.Server
	for _, name := range []string{"coordinator", "worker1", "worker2"} {
		setup := harness.Setup{Settings: []string{"max_locks_per_transaction = 512", "max_connections = 100", "wal_keep_size = 256MB"}}
		servers = append(servers, citusNode(l, name, setup, "regression"))
	}
	standby := servers[2].Standby()
	coordinator := servers[0].On("regression")
	openBank(coordinator, servers[1:]...)
	coordinator.SQL(createFilled("moving", "", 1000), "SELECT create_distributed_table('moving', 'id', colocate_with => 'none', shard_count => 7)")
	var agents []*harness.Process
	for _, s := range servers {
		agents = append(agents, l.Agent(s, "--backup-after-wal", "16MiB"))
		l.AwaitLive(s.Name, agents[len(agents)-1])
	}

	names := slices.DeleteFunc(slices.Sorted(maps.Keys(scripts)), func(name string) bool {
		return changesCluster.MatchString(scripts[name]) || !ownSchema.MatchString(scripts[name]) || !lastCleanUp.MatchString(scripts[name])
	})
	r.Shuffle(len(names), func(i, j int) { names[i], names[j] = names[j], names[i] })
	names = names[:min(len(names), harness.Pick(8, 60))]
	var points []suitePoint
	for i, name := range names {
		// Each script's tables stay, and get the shard numbers that Citus would give them.
		script := regexp.MustCompile(`(?im)^.*(next_shard_id|next_placement_id|id_seq RESTART).*$`).ReplaceAllString(lastCleanUp.FindStringSubmatch(scripts[name])[1], "")
		runSuiteScript(l, servers[0], dir, script, "abs_srcdir="+dir, "temp_dir=./",
			"master_host=127.0.0.1", "worker_1_host=127.0.0.1", "worker_2_host=127.0.0.1", "public_worker_1_host=127.0.0.1", "public_worker_2_host=127.0.0.1",
			fmt.Sprint("master_port=", servers[0].Port),
			fmt.Sprint("worker_1_port=", servers[1].Port), fmt.Sprint("worker_2_port=", servers[2].Port))
		switch {
		case i == len(names)/2:
			standby.Await(fmt.Sprintf("SELECT pg_last_wal_replay_lsn() >= '%s'", servers[2].LSN()), "t")
			agents[2].Stop()
			servers[2].Stop()
			standby.Promote()
			coordinator.SQL(fmt.Sprintf("SELECT citus_update_node(nodeid, nodename, %d) FROM pg_dist_node WHERE nodeport = %d", standby.Port, servers[2].Port))
			coordinator.Await("SELECT bool_and(metadatasynced) FROM pg_dist_node", "t")
			servers[2] = standby
			l.AwaitLive(standby.Name, l.Agent(standby, "--backup-after-wal", "16MiB"))
		case i%2 == 0:
			coordinator.SQL(`SELECT citus_move_shard_placement(shardid, p.nodename, p.nodeport, n.nodename, n.nodeport, 'force_logical')
				FROM pg_dist_shard JOIN pg_dist_shard_placement p USING (shardid) JOIN pg_dist_node n ON n.nodeport <> p.nodeport AND groupid > 0
				WHERE logicalrelid = 'moving'::regclass ORDER BY shardid LIMIT 1`)
		default:
			coordinator.SQL(`SELECT citus_split_shard_by_split_points(shardid, ARRAY[((shardminvalue::int8 + shardmaxvalue::int8) / 2)::text],
				(SELECT array_agg(nodeid) FROM pg_dist_node WHERE groupid > 0), 'block_writes')
				FROM pg_dist_shard WHERE logicalrelid = 'moving'::regclass ORDER BY shardid LIMIT 1`)
		}
		if i%harness.Pick(3, 5) == 2 || i == len(names)-1 {
			points = append(points, takePoint(servers[0], r, name))
		}
	}
	recoverPoints(l, points, "coordinator")
	t.Logf("%d scripts, %d points, the last with %d lines: %q", len(names), len(points), len(points[len(points)-1].dump), names)
}

package integration

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// savedPlan is the output of --dry-run --json.
type savedPlan recovery.Result

func (p savedPlan) write(l *harness.Lab) string {
	l.Helper()
	path := l.Path("plan")
	harness.Check(l, os.WriteFile(path, must(json.Marshal(p)), 0o600))
	return path
}

// planFor plans what no option can ask for, from a repository in a directory.
func planFor(l *harness.Lab, r plan.Request) *plan.Plan {
	l.Helper()
	opened := must(repo.Open(l.Context(), store.NewDir(l.Repo)))
	return must(plan.Make(l.Context(), must(catalog.LoadFormation(l.Context(), opened.Formation("default"))), r))
}

// wantNoLeftovers has Citus clean up, after which nothing of a move or split may remain.
func wantNoLeftovers(c *harness.Copy) {
	c.Node("coordinator").SQL("CALL citus_cleanup_orphaned_resources()")
	for _, s := range c.Servers {
		s.Want(`SET citus.override_table_visibility = off; SET citus.show_shards_for_app_name_prefixes = '*';
			SELECT relname FROM pg_class WHERE relkind = 'r' AND relname ~ '_1\d{5}$' AND substring(relname FROM '_(1\d{5})$')::int8 NOT IN
				(SELECT shardid FROM pg_dist_placement JOIN pg_dist_local_group USING (groupid))
			UNION ALL SELECT subname FROM pg_subscription UNION ALL SELECT pubname FROM pg_publication
			UNION ALL SELECT rolname FROM pg_roles WHERE rolname LIKE 'citus\_shard%'`, "")
	}
}

// The coordinator stops before a move and a split, and the workers in the middle of them.
func TestCitusCleansUpWhatItHasNoRecordOf(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, nil, 0, 0)
	s := servers[0]
	servers[2].SQL("CREATE TABLE account_202601 (LIKE account)") // which is a user's
	protectCluster(l, servers)
	shard := s.SQL(fmt.Sprintf("SELECT min(shardid) FROM citus_shards WHERE nodeport = %d", servers[1].Port))
	saved := harness.Decode[savedPlan](l.Must("fork", "--dry-run", "--json"))
	for _, operation := range []string{
		fmt.Sprintf("SELECT citus_move_shard_placement(%s, '127.0.0.1', %d, '127.0.0.1', %d, 'force_logical')", shard, servers[1].Port, servers[2].Port),
		fmt.Sprintf(`SELECT citus_split_shard_by_split_points(shardid, ARRAY[(shardminvalue::int + 1000)::text], ARRAY[2, 3], 'force_logical') FROM pg_dist_shard WHERE shardid = %s`, shard),
	} {
		// A writer's lock holds the operation at its last step.
		blocker := must(s.Connect(t.Context()))
		must(blocker.Exec(t.Context(), fmt.Sprintf("BEGIN; SELECT lock_shard_metadata(5, ARRAY[%s])", shard)).ReadAll())
		before := s.LSN()
		ended := make(chan error, 1)
		go func() {
			_, err := s.Try(operation)
			ended <- err
		}()
		servers[2].Await("SELECT count(*) > 0 FROM pg_subscription", "t")
		during := s.Now()
		l.AwaitCovered(during)
		s.SQL("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE 'SELECT citus\\_%shard%' AND pid <> pg_backend_pid()")
		if <-ended == nil {
			t.Fatal("the operation was not held up")
		}
		harness.Check(t, blocker.Close(t.Context()))
		s.SQL("CALL citus_cleanup_orphaned_resources()")

		saved.Plan = planFor(l, plan.Request{Target: target.BeforeLSN{LSN: before, Node: "coordinator", OthersAt: during}})
		c := l.Recover("pitr", "--plan", saved.write(l))
		if notes := strings.Join(c.Nodes[0].Notes, "\n"); !strings.Contains(notes, "public.account_1") {
			t.Errorf("%s", c.Process)
		}
		wantNoLeftovers(c)
		wantWholeBank(c, "postgres")
		c.Node("worker2").SQL("TABLE account_202601")
		c.Remove()
	}
	wantDrops(l, listDrops(l))
}

func TestCitusHousekeepingIsNoLoss(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, nil, -time.Second, time.Second)
	s := servers[0]
	s.SQL("CREATE EXTENSION IF NOT EXISTS citus_columnar")
	long := strings.Repeat("long_", 12)
	for _, name := range []string{"kept", "loaded", "attached", "single", "swapped", long} {
		s.SQL(fmt.Sprintf("CREATE TABLE %[1]s (id int PRIMARY KEY); INSERT INTO %[1]s SELECT generate_series(1, 3000)", name))
	}
	s.SQL("CREATE TABLE parts (id int, day int) PARTITION BY LIST (day)", "CREATE TABLE parts_1 PARTITION OF parts FOR VALUES IN (1)", "SELECT create_distributed_table('parts', 'id')",
		"CREATE SCHEMA tenant", "CREATE TABLE tenant.items AS SELECT generate_series(1, 3000) AS id")
	protectCluster(l, servers)

	worker := fmt.Sprintf("'127.0.0.1', %d", servers[1].Port)
	for _, statement := range []string{
		"SELECT create_reference_table('kept')", "SELECT truncate_local_data_after_distributing_table('kept')",
		"BEGIN; SELECT create_distributed_table('loaded', 'id'); SELECT truncate_local_data_after_distributing_table('loaded'); COMMIT",
		"SELECT alter_distributed_table('loaded', shard_count => 3, cascade_to_colocated => false)", "SELECT alter_distributed_table('parts', shard_count => 2, cascade_to_colocated => true)",
		"SELECT undistribute_table('loaded')", "SELECT alter_table_set_access_method('loaded', 'columnar')", "SELECT alter_table_set_access_method('loaded', 'heap')",
		"ALTER TABLE attached ADD CONSTRAINT tied FOREIGN KEY (id) REFERENCES kept", "ALTER TABLE attached DROP CONSTRAINT tied",
		"SELECT create_distributed_table_concurrently('" + long + "', 'id')", "SELECT alter_distributed_table('" + long + "', shard_count => 5, cascade_to_colocated => false)",
		"SELECT citus_schema_distribute('tenant')", "SELECT citus_schema_undistribute('tenant')", "SELECT create_distributed_table('single', NULL)",
		"SELECT isolate_tenant_to_new_shard('account', 5, 'CASCADE', shard_transfer_mode => 'block_writes')", "CALL citus_cleanup_orphaned_resources()",
		"SELECT start_metadata_sync_to_node(" + worker + ")", "SELECT stop_metadata_sync_to_node(" + worker + ")",
	} {
		s.SQL(statement)
	}
	for range 2 {
		s.SQL("SET citus.metadata_sync_mode = nontransactional", "SELECT start_metadata_sync_to_node("+worker+")")
	}
	wantDrops(l, listDrops(l))

	// Each of these is one line, whichever node it goes through.
	s.SQL("DELETE FROM kept WHERE id > 1")
	servers[2].SQL("TRUNCATE single")
	servers[1].SQL("TRUNCATE " + long)
	s.SQL("BEGIN; CREATE TABLE swapped_2 (id int); DROP TABLE swapped; ALTER TABLE swapped_2 RENAME TO swapped; COMMIT",
		fmt.Sprintf("INSERT INTO account VALUES (0, %d)", opening), "DROP TABLE account")
	wantDrops(l, listDrops(l), "postgres DELETE public.kept 2999", "postgres TRUNCATE public.single", "postgres TRUNCATE public."+long,
		"postgres DROP TABLE public.swapped", "postgres DROP TABLE public.account")
	l.Recover("pitr", "--before-drop", "account").Node("coordinator").Want("SELECT count(*) FROM account", fmt.Sprint(citusAccounts+1))
	l.Recover("pitr", "--before-drop", "single").Node("coordinator").Want("SELECT count(*), (SELECT count(*) FROM kept) FROM single", "3000|1")
}

func TestCitusDatabasesStandAlone(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, []string{"dropped", "renamed", "unseen", "reversed"}, time.Second)
	s, w := servers[0], servers[1]
	for _, name := range []string{"dropped", "renamed", "unseen"} {
		openBank(s.On(name), w.On(name))
	}
	w.SQL("DROP DATABASE unseen WITH (FORCE)") // before any agent has seen it
	protectCluster(l, servers)
	before := s.Now()
	l.Recover("fork", "--dry-run") // which has the agents read the metadata

	w.SQL("DROP DATABASE dropped WITH (FORCE)")
	harness.Eventually(t, "the renaming", func() bool {
		_, err := s.Try("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'renamed'", "ALTER DATABASE renamed RENAME TO other")
		return err == nil
	})
	openBank(w.On("reversed"), s.On("reversed"))
	c := l.Recover("fork")
	wantWholeBank(c, "postgres")
	wantWholeBank(c, "reversed")
	if notes := strings.Join(c.Nodes[0].Notes, "\n"); strings.Count(notes, "did not have that database") != 3 {
		t.Errorf("%s", c.Process)
	}
	c.Remove()
	if status := l.Status(); status.Earliest == nil || status.Earliest.After(before) || len(status.Problems) > 0 {
		t.Errorf("%s", l.Must("status").Stdout())
	}
	wantWholeBank(l.At(before), "dropped")

	// A drill checks each database through its own coordinator.
	s.SQL("DROP DATABASE dropped WITH (FORCE)", "DROP DATABASE other WITH (FORCE)", "DROP DATABASE unseen WITH (FORCE)")
	wantDrops(l, listDrops(l), "dropped DROP DATABASE dropped", "other DROP DATABASE other", "unseen DROP DATABASE unseen")
	s.SQL("CREATE EXTENSION IF NOT EXISTS citus_columnar", "CREATE TABLE facts (id int PRIMARY KEY) USING columnar", "SELECT create_distributed_table('facts', 'id')", "INSERT INTO facts SELECT generate_series(1, 500)")
	out := l.Must("drill", "--dir", l.Dir, "--target-time", plan.Stamp(s.Now()), "--check-database", "reversed", "--check", sumBank).Stdout()
	if strings.Count(out, "Citus placements: ok") != 2 || strings.Count(out, sumBank) != 1 || !strings.Contains(out, "worker1: "+sumBank) {
		t.Errorf("the drill says\n%s", out)
	}
}

func TestCitusFailsOverToASecondary(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	for at, name := range []string{"coordinator", "worker"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := standbyLabOnDisk(t)
			servers := citusCluster(l, nil, 0, 0)
			agents := protectCluster(l, servers)
			old := servers[at]
			standby := buildStandby(l, old, "--primary", old.DSN)
			servers[0].SQL(fmt.Sprintf("SELECT citus_add_secondary_node('127.0.0.1', %d, '127.0.0.1', %d)", standby.Port, old.Port))
			standby.Await("SELECT count(*) FROM pg_dist_node", "4")
			l.Agent(standby)
			old.Stop()
			agents[at].Stop()
			wantSuccess(l, startWatch(l, standby, "--no-fence"))

			servers[at] = standby
			for _, s := range servers {
				s.Await("SELECT count(*) FROM pg_dist_node", "3")
				s.Want(sumBank, wholeBank)
			}
			servers[0].Await("SELECT bool_and(metadatasynced) FROM pg_dist_node", "t")
			servers[0].SQL("ALTER TABLE account ADD note text")
			wantWholeBank(l.Recover("fork"), "postgres")
		})
	}
}

func TestCitusCopyLogsInToItself(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	servers := citusCluster(l, nil, 0)
	servers[0].SQL("CREATE ROLE app LOGIN PASSWORD 'secret'", "GRANT SELECT ON account TO app")
	for _, s := range servers {
		s.SQL("INSERT INTO pg_dist_authinfo SELECT nodeid, 'app', 'password=secret' FROM pg_dist_node")
		rules := "host all app 127.0.0.1/32 scram-sha-256\nhost all,replication all 127.0.0.1/32 trust\n"
		harness.Check(t, harness.User.WriteFile(s.Dir+"/pg_hba.conf", []byte(rules)))
		s.Restart()
	}
	protectCluster(l, servers)
	l.Recover("fork").Node("worker1").SQL("SET ROLE app", "SELECT citus_table_size('account')")
	l.Recover("fork", "--set", "citus.local_hostname=127.0.0.1").Node("worker1").Want("SHOW citus.local_hostname", "127.0.0.1")
}

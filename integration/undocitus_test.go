package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/integration/harness"
)

// citusShop has a table of every kind that Citus has.
var citusShop = []string{
	"CREATE TABLE kinds (id serial PRIMARY KEY, name text UNIQUE)", "SELECT create_reference_table('kinds')",
	"CREATE TABLE customers (id bigserial PRIMARY KEY, kind int REFERENCES kinds, name text, seen timestamptz DEFAULT '2020-01-01')", "SELECT create_distributed_table('customers', 'id', shard_count => 5)",
	"CREATE TABLE orders (customer bigint, id int, total int, PRIMARY KEY (customer, id))", "SELECT create_distributed_table('orders', 'customer', colocate_with => 'customers')",
	"ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers ON DELETE CASCADE", "CREATE INDEX ON orders (total)",
	"CREATE TABLE single (id int PRIMARY KEY, v text)", "SELECT create_distributed_table('single', NULL)",
	"CREATE TABLE loose (id int, v json)", "SELECT create_distributed_table('loose', 'id', colocate_with => 'none', shard_count => 3)",
	"CREATE TABLE log (id int, day int, v text, PRIMARY KEY (id, day)) PARTITION BY RANGE (day)", "CREATE TABLE log_a PARTITION OF log FOR VALUES FROM (0) TO (5)",
	"CREATE TABLE log_b PARTITION OF log FOR VALUES FROM (5) TO (10)", "SELECT create_distributed_table('log', 'id')",
	"CREATE TABLE plain (id int PRIMARY KEY, v int)", "CREATE VIEW names AS SELECT name FROM customers", "CREATE ROLE clerk", "GRANT SELECT ON customers, names TO clerk",
	"CREATE TABLE managed (id int PRIMARY KEY, v int)", "SELECT citus_add_local_table_to_metadata('managed')", "INSERT INTO managed VALUES (1, 1), (2, 2)",
	"CREATE SCHEMA tenant", "CREATE TABLE tenant.t (id int PRIMARY KEY)", "SELECT citus_schema_distribute('tenant')",
	"CREATE EXTENSION IF NOT EXISTS citus_columnar", "CREATE TABLE facts (id int, v int) USING columnar", "SELECT create_distributed_table('facts', 'id')",
	"INSERT INTO kinds (name) VALUES ('a'), ('b'), ('unused')", "INSERT INTO customers (kind, name) SELECT 1 + g % 2, 'c' || g FROM generate_series(1, 600) g",
	"INSERT INTO orders SELECT 1 + g % 600, g, g FROM generate_series(1, 3000) g", "INSERT INTO single SELECT g, g FROM generate_series(1, 1500) g",
	"INSERT INTO loose SELECT g % 10, '[1]' FROM generate_series(1, 50) g", "INSERT INTO log SELECT g, g % 10, g FROM generate_series(1, 100) g",
	"INSERT INTO plain VALUES (1, 1)", "INSERT INTO tenant.t VALUES (1)", "INSERT INTO facts SELECT g, g FROM generate_series(1, 100) g",
}

func citusFormation(l *harness.Lab) []*harness.Server {
	var servers []*harness.Server
	for _, name := range []string{"coordinator", "worker1", "worker2"} {
		servers = append(servers, citusNode(l, name, harness.Setup{Settings: []string{"timezone = 'Asia/Tokyo'"}}))
	}
	servers[0].SQL(fmt.Sprintf("SELECT citus_set_coordinator_host('127.0.0.1', %d)", servers[0].Port))
	addWorker(servers[0], servers[1])
	addWorker(servers[0], servers[2])
	servers[0].SQL(citusShop...)
	l.Protect(servers...)
	return servers
}

// distributionQuery says how each table is distributed, and with which others.
const distributionQuery = `SELECT string_agg(concat_ws(' ', table_name, citus_table_type, distribution_column, shard_count,
	(SELECT min(table_name::text) FROM citus_tables o WHERE o.colocation_id = t.colocation_id)), E'\n' ORDER BY table_name::text) FROM citus_tables t`

func TestCitusUndo(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	servers := citusFormation(l)
	s := servers[0]
	distribution := s.SQL(distributionQuery)
	cases := []undoCase{
		{name: "a distributed table", mistake: "DROP TABLE customers CASCADE", options: []string{"customers"}},
		{name: "a delete that cascades", mistake: "DELETE FROM customers WHERE id <= 300"},
		{name: "a single shard's rows", mistake: "UPDATE single SET v = ''", options: []string{"single"}},
	}
	if !testing.Short() {
		cases = append(cases, []undoCase{
			{name: "a reference table", mistake: "DROP TABLE kinds CASCADE"},
			{name: "a single-shard table", mistake: "DROP TABLE single"},
			{name: "a table of its own group", mistake: "DROP TABLE loose, facts, managed"},
			{name: "a partition", mistake: "DROP TABLE log_a"},
			{name: "a partitioned table", mistake: "DROP TABLE log"},
			{name: "a distributed schema", mistake: "DROP SCHEMA tenant CASCADE"},
			{name: "a truncation", mistake: "TRUNCATE kinds, facts, single CASCADE"},
			{name: "columns", mistake: "ALTER TABLE kinds DROP name; ALTER TABLE orders DROP total; ALTER TABLE loose DROP v; ALTER TABLE single DROP v"},
			{name: "all kinds of rows", mistake: "UPDATE kinds SET name = name || 'x'; UPDATE customers SET seen = now(); UPDATE loose SET v = '2' WHERE id < 5; DELETE FROM log; UPDATE plain SET v = 0; UPDATE managed SET v = 0; INSERT INTO kinds VALUES (9)"},
			{
				name: "a column with later rows", mistake: "ALTER TABLE customers DROP seen", later: "INSERT INTO customers (name) VALUES ('new')",
				query: "SELECT count(*), count(seen) FROM customers", want: "601|601",
			},
			{
				name: "conflicts", mistake: "DELETE FROM orders WHERE customer > 590; UPDATE orders SET total = 0 WHERE customer < 9",
				later: "DELETE FROM customers WHERE id = 600; UPDATE orders SET total = -1 WHERE customer = 2 AND id = 1", conflict: "total changed again",
				query: "SELECT count(*), count(*) FILTER (WHERE total = id) FROM orders", want: "2995|2994",
			},
			{name: "swapped values", mistake: "UPDATE kinds SET name = 'x' WHERE id = 1; UPDATE kinds SET name = 'a' WHERE id = 2; UPDATE kinds SET name = 'b' WHERE id = 1"},
			{name: "a single shard, in one phase", mistake: "TRUNCATE tenant.t"},
			{name: "rows put aside", mistake: "UPDATE log SET v = ''", options: []string{"--into", "aside"}, query: "SELECT sum(v::int) FROM aside.log", want: "5050"},
		}...)
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			l := l.In(t)
			s := s.In(l)
			c.run(l, s)
			s.Want(distributionQuery, distribution)
			if len(c.options) == 1 {
				wantUndo(l, tidemark.AlreadyUndone, undoOn(s, c.options...))
			}
			for _, worker := range servers[1:] {
				worker.In(l).Want("SELECT (SELECT count(*) FROM pg_prepared_xacts), (SELECT sum(total) FROM orders)", "0|"+s.SQL("SELECT sum(total) FROM orders"))
			}
		})
	}
	l.Fails(1, "give it the coordinator", undoOn(servers[1], "--xid", commitMistake(s, "TRUNCATE orders"), "--node", s.Name)...)
}

func TestCitusOnly(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := citusFormation(l)[0]
	s.SQL("UPDATE orders SET total = total + 1", "UPDATE customers SET name = ''")
	c := l.Recover("fork", "--only", "orders", "--only", "kinds", "--only", "log_a", "--only", "single")
	sums := "SELECT (SELECT sum(total) FROM orders), (SELECT count(*) FROM kinds), (SELECT sum(id) FROM log_a), (SELECT count(*) FROM single)"
	for _, node := range c.Servers {
		node.Want(sums, s.SQL(sums))
		node.Want(relationsQuery, "kinds kinds_id_seq log_a orders single")
		node.Want("SELECT string_agg(table_name::text, ' ' ORDER BY table_name::text) FROM citus_tables", "kinds log_a orders single")
		if _, err := node.Try("TABLE customers"); err == nil || !strings.Contains(err.Error(), "does not exist") {
			t.Errorf("customers on %s: %v", node.Name, err)
		}
	}
	c.Node("coordinator").SQL("INSERT INTO orders VALUES (1, -1, 0)", "CREATE TABLE fresh (id int)", "SELECT create_distributed_table('fresh', 'id')", "SELECT rebalance_table_shards()")
}

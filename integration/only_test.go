package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/restore"
)

const relationsQuery = `SELECT string_agg(oid::regclass::text, ' ' ORDER BY oid::regclass::text) FROM pg_class
	WHERE relkind IN ('r', 'p', 'm', 'v', 'S') AND oid >= 16384 AND relnamespace::regnamespace::text !~ '^(pg_|columnar)' AND relname !~ '^citus_'`

func TestOnly(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	testOnly(l, l.Server("main", "max_prepared_transactions = 2"))
}

func testOnly(l *harness.Lab, s *harness.Server) {
	s.SQL("CREATE DATABASE shop", "CREATE DATABASE other", fmt.Sprintf("CREATE TABLESPACE elsewhere LOCATION '%s'", l.Mkdir("space")))
	shop := s.On("shop")
	shop.SQL(shopSchema, "ALTER TABLE orders ADD body text", "UPDATE orders SET body = (SELECT string_agg(md5(g::text), '') FROM generate_series(id, 500) g)",
		"CREATE TABLE big TABLESPACE elsewhere AS SELECT g AS id, md5(g::text) AS v FROM generate_series(1, 300000) g", "CREATE INDEX ON big (id)",
		"CREATE VIEW names AS SELECT name FROM customers", "CREATE SCHEMA logs",
		"CREATE TABLE logs.log (day int PRIMARY KEY) PARTITION BY RANGE (day)", "CREATE TABLE logs.log_1 PARTITION OF logs.log FOR VALUES FROM (0) TO (10)",
		"CREATE TABLE logs.log_2 PARTITION OF logs.log DEFAULT", "INSERT INTO logs.log SELECT generate_series(0, 19)",
		"CREATE TABLE shape (a int)", "CREATE TABLE allowed (id int)", "INSERT INTO allowed VALUES (1)",
		`CREATE TABLE "Odd.Name" (id int, s shape)`, `CREATE POLICY p ON "Odd.Name" AS RESTRICTIVE USING (id IN (TABLE allowed))`)
	s.On("other").SQL("CREATE TABLE t AS SELECT 1 AS v")
	l.Protect(s)

	// Every kind of change that replay could trip on, for tables that are left out and for those that are not.
	shop.SQL("VACUUM FREEZE big", "UPDATE big SET v = '' WHERE id % 50 = 0", "DELETE FROM big WHERE id > 200000", "VACUUM big",
		"VACUUM FULL orders", "ALTER TABLE orders SET TABLESPACE elsewhere", "UPDATE orders SET total = total + 1", "VACUUM FULL pg_class", "VACUUM FULL pg_depend", "VACUUM FULL pg_type",
		"CREATE INDEX ON orders (total)", "CREATE UNLOGGED TABLE cache AS SELECT 1")
	strategy := " STRATEGY FILE_COPY"
	if s.Version < 15 {
		strategy = ""
	}
	s.SQL("CREATE DATABASE copied TEMPLATE shop" + strategy)
	s.On("copied").SQL("INSERT INTO customers (name) VALUES ('copied')")
	s.On("other").SQL("BEGIN", "INSERT INTO t VALUES (2)", "PREPARE TRANSACTION 'left'")
	digest := "SELECT md5(string_agg(o::text, '' ORDER BY id)) FROM orders o"
	databases := "SELECT string_agg(datname, ' ' ORDER BY datname) FROM pg_database WHERE NOT datistemplate"

	c := l.Recover("fork", "--only", "shop.public.orders", "--only", "shop.logs.log_1", "--only", `shop.public."Odd.Name"`)
	part := c.Main().On("shop")
	part.Want(relationsQuery, `"Odd.Name" allowed logs.log_1 orders orders_id_seq shape`)
	part.Want(digest, shop.SQL(digest))
	part.Want("SELECT count(*), (TABLE allowed), (SELECT count(*) FROM pg_policy) FROM logs.log_1", "10|1|1")
	part.Want(databases, "postgres shop")
	part.SQL("INSERT INTO orders (customer) VALUES (99)", "VACUUM FREEZE", "CREATE DATABASE fresh")
	part.Tool("pg_amcheck", "--all", "--install-missing", "--heapallindexed", "-h", "127.0.0.1", "-p", fmt.Sprint(part.Port), "-U", "postgres")
	for _, words := range []string{"public.customers", "orders_customer_fkey", "logs.log_1 as a child of logs.log", "other", "left"} {
		if !slices.ContainsFunc(c.Nodes[0].Differences, func(d restore.Difference) bool {
			return d.Kind == restore.LeftOut && strings.Contains(d.Message, words)
		}) {
			l.Errorf("the differences do not name %s: %+v", words, c.Nodes[0].Differences)
		}
	}
	c.Remove()

	// The table is in the backup only as a file of the database's template.
	c = l.Recover("fork", "--only", "copied.public.names", "--only", "copied.logs", "--only", "other")
	c.Main().Want(databases, "copied other postgres")
	c.Main().On("copied").Want(relationsQuery, "customers customers_id_seq logs.log logs.log_1 logs.log_2 names")
	c.Main().On("copied").Want("SELECT count(*), (SELECT count(*) FROM logs.log) FROM names", "6|20")
	c.Main().On("other").Want("TABLE t", "1")
	c.Remove()

	s.On("other").SQL("ROLLBACK PREPARED 'left'")
	shop.SQL("DROP TABLE big")
	c = l.Recover("pitr", "--before-drop", "big", "--only", "shop.public.big")
	c.Main().On("shop").Want("SELECT count(*), count(*) FILTER (WHERE v = '') FROM big", "200000|4000")
	l.Fails(1, "did you mean orders?", "fork", "--only", "ordres", "--dir", l.Path("copy"))
	l.Fails(2, "--only", "fork", "--only", "", "--dir", l.Path("copy"))
}

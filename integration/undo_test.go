package integration

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/integration/harness"
)

// undoCase is a mistake in a database of its own.
type undoCase struct {
	name string
	// setup and later are split at blank lines, for statements that cannot be in a transaction.
	setup, mistake, later string
	// options follow --xid, unless they start with a name.
	options []string

	// Unless there is a query, the dump must be as before the mistake.
	query, want string
	// conflict and refusal are in the output of a first run, which must change nothing. After a
	// conflict, a second run skips it.
	conflict, refusal string
	// note is in the notes.
	note string
	// needs is the oldest version that it works on.
	needs int
}

const shopSchema = `CREATE TABLE customers (id serial PRIMARY KEY, name text UNIQUE, vip bool DEFAULT false);
	CREATE TABLE orders (id serial PRIMARY KEY, customer int REFERENCES customers, total int CHECK (total >= 0));
	INSERT INTO customers (name) SELECT 'c' || g FROM generate_series(1, 5) g;
	INSERT INTO orders (customer, total) SELECT g, 10 * g FROM generate_series(1, 5) g;`

// bareNames has a function that finds another only by the search path.
const bareNames = `CREATE FUNCTION g(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT lower($1)'; CREATE FUNCTION f(text) RETURNS text IMMUTABLE LANGUAGE sql AS 'SELECT g($1)';
	CREATE TABLE t (id int PRIMARY KEY, v text CHECK (f(v) <> '')); INSERT INTO t VALUES (1, 'a');
	DO $$ BEGIN IF current_setting('server_version_num')::int < 170000 THEN CREATE UNIQUE INDEX ON t (f(v)); END IF; END $$`

const ordersQuery = "SELECT string_agg(concat_ws(':', id, customer, total), ' ' ORDER BY id) FROM orders"

var rowCases = []undoCase{
	{
		name: "one value of a row changed again", setup: shopSchema, mistake: "UPDATE orders SET total = 0, customer = 1", later: "UPDATE orders SET total = 99 WHERE id = 2",
		conflict: "public.orders (id)=(2): total changed again", query: ordersQuery, want: "1:1:10 2:2:99 3:3:30 4:4:40 5:5:50",
	},
	{
		name: "a parent deleted since", setup: shopSchema, mistake: "DELETE FROM orders", later: "DELETE FROM customers WHERE id = 3",
		conflict: "(id)=(3): the row of public.customers", query: ordersQuery, want: "1:1:10 2:2:20 4:4:40 5:5:50",
	},
	{
		name: "a child added since", setup: shopSchema, mistake: "INSERT INTO customers VALUES (6, 'c6'), (7, 'c7')", later: "INSERT INTO orders VALUES (6, 6, 0)",
		conflict: "(id)=(6): rows of public.orders refer to it", query: "SELECT max(id) FROM customers", want: "6",
	},
	{
		name: "a conflict that leads to another", setup: shopSchema, mistake: "TRUNCATE customers CASCADE", later: "INSERT INTO customers (name) VALUES ('c2')",
		conflict: "unique index customers_name_key", query: ordersQuery, want: "1:1:10 3:3:30 4:4:40 5:5:50",
	},
	{
		name: "keys used again after a restart", setup: shopSchema, mistake: "TRUNCATE orders RESTART IDENTITY", later: "INSERT INTO orders (customer, total) VALUES (5, 1)",
		conflict: "orders_pkey", query: "SELECT nextval('orders_id_seq') > 5, (" + ordersQuery + ")", want: "t|1:5:1 2:2:20 3:3:30 4:4:40 5:5:50",
	},
	{
		name: "a check added since", setup: shopSchema, mistake: "DELETE FROM orders", later: "ALTER TABLE orders ADD CHECK (total < 30)",
		conflict: "would break the constraint", query: ordersQuery, want: "1:1:10 2:2:20",
	},
	{
		name: "keys that moved up by one", setup: "CREATE TABLE t (id int PRIMARY KEY DEFERRABLE, v text); INSERT INTO t SELECT g, 'same' FROM generate_series(1, 3) g",
		mistake: "UPDATE t SET id = id + 1", later: "UPDATE t SET v = 'first' WHERE id = 2",
		query: "SELECT string_agg(id || v, ' ' ORDER BY id) FROM t", want: "1first 2same 3same",
	},
	{name: "swapped unique values", setup: shopSchema, mistake: "UPDATE customers SET name = 'x' WHERE id = 1; UPDATE customers SET name = 'c1' WHERE id = 2; UPDATE customers SET name = 'c2' WHERE id = 1"},
	{name: "a new identity", setup: "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, v int); INSERT INTO t (v) VALUES (1), (2)", mistake: "UPDATE t SET id = DEFAULT"},
	{name: "an upsert", setup: shopSchema, mistake: "INSERT INTO orders SELECT g, 1, 0 FROM generate_series(4, 8) g ON CONFLICT (id) DO UPDATE SET total = 1"},
	{name: "one row updated very often", setup: shopSchema, mistake: "DO $$ BEGIN FOR i IN 1..3000 LOOP UPDATE orders SET total = i WHERE id = 1; END LOOP; END $$"},
	{name: "truncated and loaded again", setup: shopSchema, mistake: "TRUNCATE orders; INSERT INTO orders VALUES (1, 1, 10), (2, 2, 0), (9, 1, 0)"},
	{
		name: "equal rows without a key", setup: "CREATE TABLE t (v json); INSERT INTO t VALUES ('1'), ('1'), ('2'), ('0'), (NULL)", mistake: "UPDATE t SET v = '0' WHERE v::text = '1' OR v IS NULL",
		later: "INSERT INTO t VALUES ('0')", query: "SELECT string_agg(coalesce(v::text, '-'), '' ORDER BY v::text) FROM t", want: "00112-",
	},
	{
		name: "a row without a key changed again", setup: "CREATE TABLE t (a int, b int); INSERT INTO t VALUES (1, 1), (2, 2)", mistake: "UPDATE t SET b = 0", later: "UPDATE t SET a = 3 WHERE a = 2",
		conflict: "has no key", query: "SELECT string_agg(t::text, '' ORDER BY a) FROM t", want: "(1,1)(3,0)",
	},
	{
		name: "renamed, widened and rewritten since", setup: shopSchema, mistake: "UPDATE orders SET total = 0",
		later: "ALTER TABLE orders RENAME total TO sum; ALTER TABLE orders ALTER sum TYPE bigint, ADD total int; ALTER TABLE orders RENAME TO sales\n\nVACUUM FULL",
		query: "SELECT sum(sum), count(total) FROM sales", want: "150|0", note: "was integer and is bigint now",
	},
	{name: "narrowed since", setup: shopSchema, mistake: "UPDATE customers SET name = id", later: "ALTER TABLE customers ALTER name TYPE varchar(1)", refusal: "old values would not be the same"},
	{
		name: "later work in a newer column", setup: shopSchema, mistake: "INSERT INTO orders VALUES (6, 1, 0), (7, 1, 0)", later: "ALTER TABLE orders ADD paid bool DEFAULT false; UPDATE orders SET paid = true WHERE id = 7",
		conflict: "(id)=(7): paid changed again", query: "SELECT count(*), max(id) FROM orders", want: "6|7",
	},
	{
		name: "triggers and rules that fire in a replica",
		setup: shopSchema + `CREATE TABLE fired (what text); CREATE FUNCTION fire() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.fired VALUES (TG_NAME); RETURN NULL; END $$;
			CREATE FUNCTION fire_event() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.fired VALUES (TG_TAG); END $$;
			CREATE TRIGGER a AFTER INSERT ON orders EXECUTE FUNCTION fire(); CREATE TRIGGER b AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION fire();
			CREATE RULE c AS ON INSERT TO orders DO INSTEAD INSERT INTO fired VALUES ('rule');
			ALTER TABLE orders ENABLE ALWAYS TRIGGER a, ENABLE REPLICA TRIGGER b, ENABLE ALWAYS RULE c;
			CREATE EVENT TRIGGER d ON ddl_command_end EXECUTE FUNCTION fire_event(); ALTER EVENT TRIGGER d ENABLE ALWAYS`,
		mistake: "DELETE FROM orders",
	},
	{
		name: "a deferrable exclusion", setup: "CREATE TABLE t (r int4range, EXCLUDE USING gist (r WITH &&) DEFERRABLE INITIALLY DEFERRED); INSERT INTO t VALUES ('[1,5)')",
		mistake: "DELETE FROM t", later: "INSERT INTO t VALUES ('[2,3)')", refusal: "exclusion constraint",
	},
	{
		name: "a key whose operators are an extension's", setup: "CREATE EXTENSION ltree; CREATE TABLE t (p ltree PRIMARY KEY, up ltree REFERENCES t, v int); INSERT INTO t VALUES ('a', NULL, 1), ('a.b', 'a', 2), ('a.c', 'a', 3)",
		mistake: "DELETE FROM t WHERE v = 3; UPDATE t SET v = 0",
	},
	{
		name: "rows of an extension's table", setup: shopSchema + "CREATE EXTENSION ltree; ALTER EXTENSION ltree ADD TABLE orders", mistake: "TRUNCATE orders",
	},
	{
		name: "large objects that went with their rows",
		setup: `CREATE EXTENSION lo; CREATE TABLE t (id int PRIMARY KEY, body lo); CREATE TRIGGER m BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION lo_manage(body);
			INSERT INTO t VALUES (1, lo_from_bytea(4242, repeat('ab', 9000)::bytea)); ALTER LARGE OBJECT 4242 OWNER TO clerk; COMMENT ON LARGE OBJECT 4242 IS 'it'`,
		mistake: "DELETE FROM t", query: "SELECT length(lo_get(body)), lomowner::regrole, obj_description(body, 'pg_largeobject') FROM t JOIN pg_largeobject_metadata ON oid = body", want: "18000|clerk|it",
	},
	{
		name: "rows that moved to another partition", mistake: "UPDATE t SET state = 'b'", later: "UPDATE t SET v = 9 WHERE id = 1", options: []string{"--skip-conflicts"}, refusal: "moved rows between partitions",
		setup: "CREATE TABLE t (id int, state text, v int, PRIMARY KEY (id, state)) PARTITION BY LIST (state); CREATE TABLE a PARTITION OF t FOR VALUES IN ('a'); CREATE TABLE b PARTITION OF t DEFAULT; INSERT INTO t VALUES (1, 'a', 1), (2, 'a', 2)",
	},
	{name: "a check that relies on the search path", setup: bareNames, mistake: "DELETE FROM t; INSERT INTO t VALUES (2, 'b')"},
	{
		name: "values converted since", setup: shopSchema, mistake: "DELETE FROM orders WHERE id = 1", later: "ALTER TABLE orders ALTER total TYPE int USING total * 100",
		query: "SELECT min(total) FROM orders", want: "10", note: "whatever a USING clause did",
	},
	{
		name: "a label given to another value since", setup: "CREATE TYPE e AS ENUM ('a'); CREATE TABLE t (v e[]); INSERT INTO t VALUES ('{a}')", mistake: "DELETE FROM t",
		later: "ALTER TYPE e RENAME VALUE 'a' TO 'old'; ALTER TYPE e ADD VALUE 'a'", refusal: "'a' of public.e",
	},
	{name: "a sequence set back", setup: shopSchema, mistake: "DELETE FROM orders; SELECT setval('orders_id_seq', 1, false)", note: "public.orders_id_seq is behind"},
	{name: "rows beside a revocation", setup: shopSchema + "GRANT SELECT ON orders TO clerk", mistake: "DELETE FROM orders; REVOKE SELECT ON orders FROM clerk", refusal: "altered privileges on TABLE orders"},
	{name: "rows beside a grant", setup: shopSchema, mistake: "DELETE FROM orders; GRANT SELECT ON orders TO clerk", query: "SELECT count(*) FROM orders", want: "5", note: "privileges on TABLE orders"},
	{name: "a table dropped since", setup: shopSchema, mistake: "DELETE FROM orders", later: "DROP TABLE orders", refusal: "it has been dropped since"},
	{name: "nothing lost", mistake: "CREATE TABLE t (v int); INSERT INTO t VALUES (1)", refusal: "dropped nothing"},
	{
		name: "old rows put aside", setup: shopSchema + "ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO clerk", mistake: "UPDATE orders SET total = 0 WHERE id < 3", options: []string{"--into", `Old "rows"`},
		query: `SELECT sum(total), (SELECT sum(total) FROM orders), has_table_privilege('clerk', min(tableoid), 'SELECT') FROM "Old ""rows""".orders`, want: "30|120|f",
	},
}

var objectCases = []undoCase{
	{
		name: "a schema with all sorts in it", options: []string{"app"}, mistake: "DROP SCHEMA app CASCADE",
		setup: `CREATE SCHEMA app AUTHORIZATION clerk; CREATE TYPE app.mood AS ENUM ('a', 'b'); CREATE TYPE app.span AS RANGE (subtype = float8); CREATE DOMAIN app.code AS text NOT NULL CHECK (VALUE <> ';');
			CREATE COLLATION app.plain FROM "C"; CREATE SEQUENCE app.tickets START 100; SELECT nextval('app.tickets');
			CREATE FUNCTION app.twice(int) RETURNS int IMMUTABLE SECURITY DEFINER BEGIN ATOMIC SELECT 1; SELECT 2 * $1; END; ALTER FUNCTION app.twice OWNER TO clerk; REVOKE ALL ON FUNCTION app.twice FROM PUBLIC;
			CREATE AGGREGATE app.total(int) (sfunc = int4pl, stype = int); CREATE OPERATOR app.## (rightarg = int, function = app.twice);
			CREATE TABLE app."a
			b" (id int PRIMARY KEY, m app.mood, c app.code COLLATE app.plain, s app.span, d int GENERATED ALWAYS AS (app.twice(id)) STORED) WITH (fillfactor = 70);
			INSERT INTO app."a
			b" VALUES (1, 'b', 'x', '[1,2)'); CREATE TABLE app.nothing (); INSERT INTO app.nothing DEFAULT VALUES;
			CREATE VIEW app.grouped AS SELECT id, m FROM app."a
			b" GROUP BY id; CREATE MATERIALIZED VIEW app.kept AS TABLE app.grouped; CREATE UNIQUE INDEX ON app.kept (id); CREATE MATERIALIZED VIEW app.unfilled AS SELECT 1 WITH NO DATA;
			CREATE RULE r AS ON INSERT TO app.grouped DO INSTEAD (SELECT ';'; SELECT 2);
			CREATE TABLE outside (id int PRIMARY KEY DEFAULT nextval('app.tickets') CHECK (app.twice(id) > 0), m app.mood); INSERT INTO outside (m) VALUES ('a');
			ALTER DEFAULT PRIVILEGES IN SCHEMA app GRANT SELECT ON TABLES TO clerk; ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO clerk`,
	},
	{name: "public, made again at once", setup: shopSchema, mistake: "DROP SCHEMA public CASCADE; CREATE SCHEMA public", query: ordersQuery, want: "1:1:10 2:2:20 3:3:30 4:4:40 5:5:50", note: "has been made again"},
	{
		name: "an extension with a table", mistake: "DROP EXTENSION ltree CASCADE",
		setup: "CREATE EXTENSION ltree; CREATE TABLE own (id serial PRIMARY KEY, v text); INSERT INTO own (v) VALUES ('kept'); ALTER EXTENSION ltree ADD TABLE own; CREATE TABLE t (id int PRIMARY KEY, p ltree); INSERT INTO t VALUES (1, 'a.b')",
	},
	{
		name: "a partition with partitions, beside a default", options: []string{"log_1"}, mistake: "DROP TABLE log_1",
		setup: shopSchema + `CREATE TABLE log (day int, id int REFERENCES customers, PRIMARY KEY (day, id)) PARTITION BY RANGE (day); CREATE INDEX ON log (id);
			CREATE TABLE log_1 PARTITION OF log FOR VALUES FROM (0) TO (9) PARTITION BY HASH (id); CREATE TABLE log_rest PARTITION OF log DEFAULT;
			CREATE TABLE log_1a PARTITION OF log_1 FOR VALUES WITH (MODULUS 2, REMAINDER 0); CREATE TABLE log_1b PARTITION OF log_1 FOR VALUES WITH (MODULUS 2, REMAINDER 1);
			INSERT INTO log SELECT g, 1 + g % 5 FROM generate_series(0, 20) g`,
	},
	{
		name: "a foreign key broken since", setup: shopSchema, mistake: "DROP TABLE orders", later: "DELETE FROM customers WHERE id = 3", conflict: "orders_customer_fkey",
		query: "SELECT (SELECT count(*) FROM orders), convalidated FROM pg_constraint WHERE contype = 'f'", want: "5|f", note: "is NOT VALID",
	},
	{
		name: "a view made again since", setup: shopSchema + "CREATE VIEW v AS TABLE orders; GRANT SELECT ON v TO clerk", mistake: "DROP TABLE orders CASCADE", later: "CREATE VIEW v AS SELECT 1",
		conflict: "view public.v: its name is in use", query: "SELECT count(*), has_table_privilege('clerk', 'v', 'SELECT') FROM orders", want: "5|f",
	},
	{
		name: "a referred table replaced since", setup: shopSchema, mistake: "DROP TABLE orders", later: "ALTER TABLE customers RENAME TO clients; CREATE TABLE customers (id int UNIQUE)", refusal: "renamed since",
	},
	{name: "an owner dropped since", setup: shopSchema + "CREATE ROLE gone; ALTER TABLE orders OWNER TO gone", mistake: "DROP TABLE orders", later: "DROP ROLE gone", refusal: `role "gone" does not exist`},
	{name: "a drop beside a change of type", setup: shopSchema, mistake: "DROP TABLE orders; ALTER TABLE customers ALTER id TYPE bigint", refusal: "the transaction altered table public.customers"},
	{name: "a drop beside a change of name", setup: shopSchema, mistake: "ALTER TABLE customers DROP name; ALTER TABLE customers RENAME vip TO star", refusal: "altered table public.customers"},
	{
		name: "a migration", setup: shopSchema, mistake: "CREATE TABLE sales AS TABLE orders; DROP TABLE orders; DELETE FROM customers WHERE id = 1",
		query: "SELECT count(*), (SELECT count(*) FROM sales) FROM orders JOIN customers c ON c.id = customer", want: "5|5", note: "also made these, which stay: table public.sales",
	},
	{
		name: "an unlogged table", setup: "CREATE UNLOGGED TABLE t (v int); INSERT INTO t VALUES (1)", mistake: "DROP TABLE t", conflict: "it is unlogged", query: "SELECT count(*) FROM t", want: "0",
	},
	{
		name: "an identity column that was the key", setup: "CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY (START 10) PRIMARY KEY, v text); INSERT INTO t (v) VALUES ('a'), ('a'), ('b')",
		mistake: "ALTER TABLE t DROP id", later: "INSERT INTO t VALUES ('c')", options: []string{"t.id"},
		query: "INSERT INTO t (v) VALUES ('d'); SELECT string_agg(v, '' ORDER BY id), sum(id) FILTER (WHERE v < 'c') FROM t", want: "aabcd|33",
	},
	{
		name: "a column that may not be null", setup: "CREATE TABLE t (id int PRIMARY KEY, v int NOT NULL); INSERT INTO t VALUES (1, 1)", mistake: "ALTER TABLE t DROP v", later: "INSERT INTO t VALUES (2)",
		conflict: "column public.t.v: it cannot be NOT NULL", query: "SELECT count(*), sum(v) FROM t", want: "2|1",
	},
	{
		name: "a column with nulls, a default and a newer partition", mistake: "ALTER TABLE t DROP v",
		setup: "CREATE TABLE t (id int PRIMARY KEY, v int DEFAULT 7) PARTITION BY LIST (id); CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1, 2, 3); INSERT INTO t VALUES (1, 1), (2, NULL)",
		later: "CREATE TABLE t2 PARTITION OF t DEFAULT; INSERT INTO t VALUES (3), (4)", query: "SELECT string_agg(t::text, '' ORDER BY id) FROM t", want: "(1,1)(2,)(3,7)(4,7)",
	},
	{
		name: "rows and a column without a key", setup: "CREATE TABLE t (a int, b int, c int); INSERT INTO t VALUES (1, 1, 1), (2, 2, 2), (3, 3, 3)", mistake: "DELETE FROM t WHERE a = 3; ALTER TABLE t DROP c",
		later: "UPDATE t SET b = 9 WHERE a = 1", conflict: "it has no key", query: "SELECT count(*), sum(c) FROM t", want: "3|5",
	},
	{name: "an index that relies on the search path", setup: bareNames, mistake: "DROP TABLE t"},
	{name: "a role renamed since", setup: shopSchema + "CREATE ROLE app; GRANT SELECT ON orders TO app", mistake: "DROP TABLE orders", later: "ALTER ROLE app RENAME TO old; CREATE ROLE app", refusal: "app to old"},
	{
		name: "a grantee dropped since", setup: "CREATE ROLE caller; CREATE FUNCTION f() RETURNS int SECURITY DEFINER RETURN 1; REVOKE ALL ON FUNCTION f FROM PUBLIC; GRANT ALL ON FUNCTION f TO caller",
		mistake: "DROP FUNCTION f", later: "DROP ROLE caller", conflict: `"caller" does not exist`, query: "SELECT has_function_privilege('clerk', 'f()', 'EXECUTE')", want: "f",
	},
	{
		name: "a restrictive policy that cannot come back", setup: shopSchema + "CREATE TABLE allowed (id int); CREATE POLICY p ON orders AS RESTRICTIVE USING (id IN (TABLE allowed))",
		mistake: "DROP TABLE orders", later: "DROP TABLE allowed", options: []string{"--skip-conflicts"}, refusal: "policy p on public.orders cannot be put back",
	},
	{
		name: "a view that its owner refreshes by a grant", mistake: "DROP TABLE orders CASCADE", query: "TABLE m", want: "2",
		setup: shopSchema + `GRANT SELECT ON orders TO clerk; ALTER TABLE orders ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON orders USING (id < 3);
			CREATE MATERIALIZED VIEW m AS SELECT count(*) FROM orders; ALTER MATERIALIZED VIEW m OWNER TO clerk`,
	},
	{
		name: "a partition whose parent has gained a column", setup: "CREATE TABLE t (id int PRIMARY KEY) PARTITION BY LIST (id); CREATE TABLE t1 PARTITION OF t DEFAULT; INSERT INTO t VALUES (1)", mistake: "DROP TABLE t1",
		later: "ALTER TABLE t ADD v text NOT NULL DEFAULT 'x' CHECK (v <> ''); CREATE INDEX ON t (v)", query: "TABLE t", want: "1|x", note: "has gained since",
	},
	{
		name: "a child that is older than its parent's column", setup: "CREATE TABLE p (a int); CREATE TABLE c (x int) INHERITS (p); ALTER TABLE p ADD b int; INSERT INTO c VALUES (1, 2, 3)", mistake: "DROP TABLE c",
		note: "not all in the old order",
	},
	{
		name: "a column of a parent alone", setup: "CREATE TABLE p (id int PRIMARY KEY, v int); CREATE TABLE c () INHERITS (p); INSERT INTO p VALUES (1, 1); INSERT INTO c VALUES (2, 2)", mistake: "ALTER TABLE ONLY p DROP v",
		query: "SELECT sum(v) FROM p", want: "3",
	},
	{name: "an index beside a change of name", setup: shopSchema + "CREATE INDEX i ON customers (name)", mistake: "DROP INDEX i; ALTER TABLE customers RENAME vip TO star", refusal: "altered table public.customers"},
	{name: "a column whose name is in use", setup: shopSchema, mistake: "ALTER TABLE orders DROP total", later: "ALTER TABLE orders ADD total int", refusal: "in use again"},
	{name: "a virtual column", needs: 18, setup: "CREATE TABLE t (a int CONSTRAINT known NOT NULL, id int PRIMARY KEY, b int GENERATED ALWAYS AS (a * 2)); INSERT INTO t VALUES (1, 1)", mistake: "ALTER TABLE t DROP a CASCADE"},
	{
		name: "a dropped type put aside", setup: "CREATE TYPE e AS ENUM ('x'); CREATE TABLE t (v e) PARTITION BY LIST (v); CREATE TABLE t1 PARTITION OF t DEFAULT; INSERT INTO t VALUES ('x')",
		mistake: "DROP TABLE t; DROP TYPE e", options: []string{"--into", "public"}, query: "SELECT v, pg_typeof(v) FROM t", want: "x|text", note: "is text",
	},
}

func TestUndoRows(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	testUndoCases(t, l, l.Server("main"), rowCases)
}

func TestUndoObjects(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	testUndoCases(t, l, l.Server("main"), objectCases)
}

func runScript(s *harness.Server, script string) {
	if script != "" {
		s.SQL(strings.Split(script, "\n\n")...)
	}
}

// commitMistake runs statements in a transaction, and returns its number.
func commitMistake(s *harness.Server, statements string) string {
	// Citus takes only one change of a definition in a message.
	each := strings.Split(strings.ReplaceAll(statements, "; ALTER", "\n\nALTER"), "\n\n")
	return s.SQL(slices.Concat([]string{"BEGIN"}, each, []string{"SELECT pg_current_xact_id()", "COMMIT"})...)
}

func testUndoCases(t *testing.T, l *harness.Lab, s *harness.Server, cases []undoCase) {
	s.SQL("CREATE ROLE clerk")
	cases = slices.DeleteFunc(slices.Clone(cases), func(c undoCase) bool { return c.needs > int(s.Version) })
	for i, c := range cases {
		s.SQL(fmt.Sprint("CREATE DATABASE case", i))
		runScript(s.On(fmt.Sprint("case", i)), c.setup)
	}
	l.Protect(s)
	for i, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			l := l.In(t)
			c.run(l, s.In(l).On(fmt.Sprint("case", i)))
		})
	}
}

// run makes the mistake in a database that is set up, and undoes it.
func (c undoCase) run(l *harness.Lab, s *harness.Server) {
	var before []string
	if c.query == "" {
		before = canonicalDump(s)
	}
	args := append([]string{"--xid", commitMistake(s, c.mistake), "--node", s.Name}, c.options...)
	if len(c.options) > 0 && !strings.HasPrefix(c.options[0], "-") {
		args = c.options
	}
	args = slices.Concat([]string{"undo", "--source", s.DSN, "--yes"}, args)
	runScript(s, c.later)

	if says := cmp.Or(c.conflict, c.refusal); says != "" {
		damaged := canonicalDump(s)
		if p := l.Run(args...); p.Status != 1 || !strings.Contains(p.Stdout()+p.Stderr(), says) {
			l.Fatalf("want status 1 and %q, but %s", says, p)
		}
		wantDump(s, damaged)
		if c.refusal != "" {
			return
		}
		args = append(args, "--skip-conflicts")
	}
	result := harness.Decode[tidemark.Undo](l.Must(append(args, "--json")...))
	if result.State != tidemark.Undone || (result.ConflictCount > 0) != (c.conflict != "") || !strings.Contains(strings.Join(result.Notes, "\n"), c.note) {
		l.Fatalf("got %+v", result)
	}
	if c.query == "" {
		wantDump(s, before)
	} else {
		s.Want(c.query, c.want)
	}
}

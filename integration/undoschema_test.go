package integration

import (
	"fmt"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file makes the random schemas and mistakes of TestUndoTwins.

// randomTable has the columns id, parent and note, and some random ones.
type randomTable struct {
	name    string
	columns []randomColumn
	// rows is how many it starts with, and parentRows how many the table that it refers to does.
	rows, parentRows int
	partitions       []string

	keyed, referred, hasChildren bool
	// counts is set if a trigger counts each row's updates in it.
	counts bool
}

// randomColumn has a value as an expression of the number g, unless it is generated.
type randomColumn struct{ name, definition, value string }

var columnKinds = []randomColumn{
	{"", "text", `'it''s \ "' || g || E'\t\n{},é'`},
	{"", "text", "CASE WHEN g % 7 = 0 THEN (SELECT string_agg(md5((g + i)::text), '') FROM generate_series(1, 300) i) END"},
	{"", "int NOT NULL DEFAULT 5", "g % 4"},
	{"", "bigint UNIQUE", "g * 1000"},
	{"", "numeric", "round(g / 7.0, g % 4)"},
	{"", "float8", "CASE WHEN g % 9 = 0 THEN 'NaN' ELSE 1 / (g + 0.3)::float8 END"},
	{"", "bytea", `decode(md5(g::text), 'hex') || '\x005c'::bytea`},
	{"", "json", `('{"a":  ' || g || ', "a": null}')::json`},
	{"", "jsonb", "jsonb_build_object('k', g)"},
	{"", "point", "point(g, g / 3.0)"},
	{"", "mood DEFAULT 'so so'", "(enum_range(NULL::mood))[g % 4]"},
	{"", "positive CHECK (%s <> 13013)", "g"},
	{"", "pair", "CASE WHEN g % 3 > 0 THEN ROW(nullif(g % 3, 1), NULL)::pair END"},
	{"", "text[]", "ARRAY[g::text, NULL, 'NULL', '']"},
	{"", "timestamptz DEFAULT '2020-01-01'", "'2024-03-31 00:59:59.5+00'::timestamptz + g * interval '1 hour'"},
	{"", "interval", "make_interval(months => -g, days => g)"},
	{"", "bool", "g % 2 = 0"},
	{"", `char(6) COLLATE "C"`, "g::text"},
	{"", "money", "g::numeric::money"},
	{"", "int GENERATED ALWAYS AS (id * 2 + coalesce(length(note), 0)) STORED", ""},
}

// insert returns the statement that adds the rows with some ids, with all values or with few.
func (t *randomTable) insert(from, to int, full bool) string {
	names := "id, parent, note"
	values := fmt.Sprintf("g, 1 + g %% %d, 'note ' || g %% 5", max(1, t.parentRows))
	for _, c := range t.columns {
		if full && c.value != "" {
			names += ", " + c.name
			values += ", " + c.value
		}
	}
	return fmt.Sprintf("INSERT INTO %s (%s) OVERRIDING SYSTEM VALUE SELECT %s FROM generate_series(%d, %d) g", t.name, names, values, from, to)
}

func (w *twins) chance(oneIn int) bool { return w.IntN(oneIn) == 0 }

// randomName returns a name that is sometimes hard to quote.
func (w *twins) randomName(stem string, number int) string {
	return pg.QuoteIdent(fmt.Sprintf(pick(w, []string{"%s%d", "%s%d", `%s "%d"; --`, "Größe.%s %d", "%s'%d$$"}), stem, number))
}

func (w *twins) makeSchema() {
	w.both(`CREATE SCHEMA "Other One"; GRANT USAGE ON SCHEMA "Other One" TO "The Owner";
		CREATE TYPE mood AS ENUM ('bad', 'so so', 'good'); CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b text);
		CREATE TABLE history (what text, id int);
		CREATE FUNCTION keep_history() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN INSERT INTO public.history VALUES (TG_OP, coalesce(NEW.id, OLD.id)); RETURN NULL; END $$;
		CREATE FUNCTION count_update() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.updates = OLD.updates + 1; RETURN NEW; END $$`)
	for i := range 2 + w.IntN(4) {
		t := w.makeTable(i)
		w.furnish(t, i)
		w.tables = append(w.tables, t)
	}
	if w.chance(3) {
		w.both("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO clerk")
	}
}

// makeTable makes and fills a table, which may be partitioned or have a child.
func (w *twins) makeTable(i int) *randomTable {
	schema := pick(w, []string{"public.", "public.", `"Other One".`})
	t := &randomTable{name: schema + w.randomName("t", i), rows: 5 + w.IntN(120), keyed: !w.chance(4), counts: w.chance(5)}
	partitioned := w.chance(4)
	inherited := !partitioned && w.chance(6)
	definition := "id int, parent int, note text, updates int DEFAULT 0"
	if t.keyed {
		definition = strings.Replace(definition, "id int", pick(w, []string{
			"id serial PRIMARY KEY", "id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY", "id int NOT NULL UNIQUE", "id bigserial PRIMARY KEY",
		}), 1)
	}
	for j := range 1 + w.IntN(5) {
		c := pick(w, columnKinds)
		c.name = w.randomName("c", j)
		if !partitioned || !strings.Contains(c.definition, "UNIQUE") {
			t.columns = append(t.columns, c)
			definition += ", " + c.name + " " + strings.ReplaceAll(c.definition, "%s", c.name)
		}
	}
	parents := slices.DeleteFunc(slices.Clone(w.tables), func(other *randomTable) bool { return !other.keyed })
	if len(parents) > 0 && !w.chance(3) {
		parent := pick(w, parents)
		parent.referred = true
		t.parentRows = parent.rows
		definition += fmt.Sprintf(", FOREIGN KEY (parent) REFERENCES %s (id) %s", parent.name,
			pick(w, []string{"ON DELETE CASCADE ON UPDATE CASCADE", "ON DELETE SET NULL", "DEFERRABLE INITIALLY DEFERRED"}))
	}
	t.hasChildren = partitioned || inherited
	if !partitioned {
		w.both("CREATE TABLE %s (%s)", t.name, definition)
	} else {
		w.both("CREATE TABLE %s (%s) PARTITION BY RANGE (id)", t.name, definition)
		for j, bounds := range []string{"(0) TO (20)", "(20) TO (520)", "(520) TO (MAXVALUE)"} {
			t.partitions = append(t.partitions, schema+w.randomName("part", 10*i+j))
			w.both("CREATE TABLE %s PARTITION OF %s FOR VALUES FROM %s", t.partitions[j], t.name, bounds)
		}
	}
	w.both("%s", t.insert(1, t.rows, true))
	if !t.keyed {
		// Some rows are there twice.
		w.ifAlike("%s", t.insert(1, 4, true))
	}
	if inherited {
		child := *t
		child.name = schema + w.randomName("child", i)
		w.both("CREATE TABLE %s (extra int DEFAULT 1) INHERITS (%s)", child.name, t.name)
		w.both("%s", child.insert(200, 220, true))
		t.partitions = []string{child.name}
	}
	w.both("SELECT setval(s, %d) FROM pg_get_serial_sequence(%s, 'id') s", t.rows, pg.QuoteLiteral(t.name))
	return t
}

// furnish gives a table some of what applications put around theirs.
func (w *twins) furnish(t *randomTable, i int) {
	column := "note"
	if len(t.columns) > 0 {
		column = pick(w, t.columns).name
	}
	view := "public." + w.randomName("view", i)
	if t.counts {
		w.both("CREATE TRIGGER count_update BEFORE UPDATE ON %s FOR EACH ROW EXECUTE FUNCTION count_update()", t.name)
	}
	for _, statement := range []string{
		"CREATE INDEX ON %[1]s (lower(note)) WHERE id > 3",
		"CREATE INDEX ON %[1]s (parent) INCLUDE (%[2]s)",
		"CREATE TRIGGER keep_history AFTER INSERT OR UPDATE OR DELETE ON %[1]s FOR EACH ROW EXECUTE FUNCTION keep_history()",
		"ALTER TABLE %[1]s ENABLE ALWAYS TRIGGER keep_history",
		"ALTER TABLE %[1]s ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY mine ON %[1]s TO clerk USING (num_nulls(%[2]s) = 0)",
		"GRANT SELECT, UPDATE (%[2]s) ON %[1]s TO clerk",
		`ALTER TABLE %[1]s OWNER TO "The Owner"`,
		"COMMENT ON TABLE %[1]s IS 'it''s; one'; COMMENT ON COLUMN %[1]s.%[2]s IS 'two'",
		"ALTER TABLE %[1]s ALTER COLUMN %[2]s SET STATISTICS 50",
		"CREATE STATISTICS stats%[4]d ON id, parent FROM %[1]s",
		"CREATE VIEW %[3]s AS SELECT id, %[2]s FROM %[1]s; GRANT SELECT ON %[3]s TO clerk; CREATE VIEW over%[4]d AS SELECT id FROM %[3]s",
	} {
		if w.chance(3) && w.ifAlike(statement, t.name, column, view, i) && strings.HasPrefix(statement, "CREATE VIEW") {
			w.views = append(w.views, view)
		}
	}
	if w.chance(5) {
		w.both("CREATE PUBLICATION feed%d FOR TABLE %s WITH (publish = 'insert')", i, t.name)
	}
}

// mistake returns the statements of a transaction, which may fail or change nothing.
func (w *twins) mistake() string {
	t := pick(w, w.tables)
	c := randomColumn{"note", "", "'x'"}
	if len(t.columns) > 0 {
		c = pick(w, t.columns)
	}
	where := pick(w, []string{"", "", " WHERE id % 3 = 0", " WHERE id < 10"})
	update := fmt.Sprintf("UPDATE %s SET %s = (SELECT %s FROM (SELECT id::int + 3000 AS g) n)%s", t.name, c.name, c.value, where)
	switch w.IntN(14) {
	case 0, 1:
		return "DROP TABLE " + t.name + " CASCADE"
	case 2:
		return "DROP SCHEMA " + pick(w, []string{"public", `"Other One"`}) + " CASCADE"
	case 3:
		return "DROP TABLE " + pick(w, append(t.partitions, t.name+", "+pick(w, w.tables).name)) + " CASCADE"
	case 4:
		return "DROP " + pick(w, []string{"VIEW " + pick(w, append(w.views, "none")), "TYPE mood", "FUNCTION keep_history"}) + " CASCADE"
	case 5, 6:
		return "TRUNCATE " + t.name + pick(w, []string{"", " RESTART IDENTITY"}) + " CASCADE"
	case 7, 8:
		return "ALTER TABLE " + t.name + " DROP COLUMN " + c.name + " CASCADE"
	case 9:
		return "DELETE FROM " + t.name + where
	case 10, 11:
		return update
	case 12:
		return "UPDATE " + t.name + " SET id = id + 500" + where
	}
	return strings.Join([]string{
		update, "SAVEPOINT a", "UPDATE " + t.name + " SET note = 'kept' WHERE id % 2 = 0", "SAVEPOINT b", "UPDATE " + t.name + " SET note = 'rolled back'", "ROLLBACK TO b",
		t.insert(1000, 1005, true), "DELETE FROM " + t.name + " WHERE id IN (4, 5, 1001)", t.insert(4, 4, false),
	}, "; ")
}

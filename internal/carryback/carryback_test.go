package carryback

import (
	"os"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/restore"
)

// loss is the loss of a table of the schema public, on the worker.
func loss(kind schema.Kind, table string, edits ...func(*drops.Event)) drops.Event {
	e := drops.Event{Node: "worker", Label: "public." + table}
	e.Kind = kind
	e.Database = "shop"
	e.Name = schema.Name{Schema: "public", Table: table}
	for _, edit := range edits {
		edit(&e)
	}
	return e
}

func distributed(e *drops.Event) { e.Distributed = true }
func withSchema(e *drops.Event)  { e.WithSchema = true }

// copyBefore is a running copy of a coordinator and a worker.
func copyBefore(undone ...drops.Event) *recovery.Result {
	return &recovery.Result{
		State:  recovery.Active,
		Undone: undone,
		Nodes: []restore.Result{
			{Name: "coordinator", Host: "127.0.0.1", Port: 6000, User: "u", SourceHost: "127.0.0.2", SourcePort: 5000},
			{Name: "worker", Host: "127.0.0.1", Port: 6001, User: "u", SourceHost: "127.0.0.3", SourcePort: 5001},
		},
		Plan: &plan.Plan{Nodes: []plan.Node{
			{Name: "coordinator", NodeGroups: []catalog.NodeGroup{{Database: "shop", Group: 0}}},
			{Name: "worker", NodeGroups: []catalog.NodeGroup{{Database: "shop", Group: 1}, {Database: "other", Group: 0}}},
		}},
	}
}

func noSource(repo.NodeName) string { return "" }

func TestTheCommandForATable(t *testing.T) {
	const want = `(pg_dump -t public.orders postgresql://u@127.0.0.1:6001/shop && echo 'COMMIT;') | ` +
		`psql -v ON_ERROR_STOP=1 -c 'BEGIN; CREATE TABLE "public"."orders" (); ROLLBACK' -c BEGIN -f - 'host=127.0.0.3 port=5001 user=u dbname=shop'`
	if got := Commands(copyBefore(loss(schema.DropTable, "orders")), noSource); len(got) != 1 || got[0] != want {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestCommands(t *testing.T) {
	type events = []drops.Event
	for _, c := range []struct {
		name   string
		undone events
		want   []string // a part of each command
	}{
		{"two tables", events{loss(schema.DropTable, "a"), loss(schema.DropTable, "b")}, []string{"pg_dump -t public.a -t public.b postgresql:"}},
		{"a table and a view", events{loss(schema.DropTable, "a"), loss(schema.DropView, "b")}, []string{"-t public.a postgresql:", "-t public.b postgresql:"}},
		{"two databases", events{loss(schema.DropTable, "a"), loss(schema.DropTable, "a", func(e *drops.Event) { e.Database = "other" })}, []string{"dbname=shop", "dbname=other"}},
		{"a schema", events{loss(schema.DropTable, "a", withSchema), loss(schema.DropFunction, "", withSchema)}, []string{"pg_dump -n public postgresql:"}},
		{"a database", events{loss(schema.DropDatabase, "")}, []string{"--create postgresql://u@127.0.0.1:6001/shop | psql -v ON_ERROR_STOP=1 'host=127.0.0.3 port=5001 user=u dbname=postgres'"}},
		{"a distributed table", events{loss(schema.DropTable, "a", distributed)}, []string{"127.0.0.1:6000/shop"}},
		{"another encoding", events{loss(schema.DropTable, "a", func(e *drops.Event) { e.Recoded = true })}, []string{"client_encoding=UTF8"}},
		{"an odd name", events{loss(schema.DropTable, `$a* "b'`)}, []string{`-t 'public."$a* ""b'\''"' `}},

		// A dump of any of these would put rows into a live table, or could not be aimed.
		{"rows", events{loss(schema.Truncate, "a"), loss(schema.Delete, "a"), loss(schema.Update, "a")}, nil},
		{"a column", events{loss(schema.DropColumn, "a")}, nil},
		{"a partition beside a table", events{loss(schema.DropTable, "a"), loss(schema.DropTable, "b", func(e *drops.Event) { e.Partition = true })}, nil},
		{"an unknown table", events{loss(schema.DropTable, "")}, nil},
		{"an unknown database", events{loss(schema.DropDatabase, "", func(e *drops.Event) { e.Database = "" })}, nil},
		{"a node that was left out", events{loss(schema.DropTable, "a", func(e *drops.Event) { e.Node = "gone" })}, nil},
		{"a plain commit", events{loss(schema.Commit, "")}, nil},
	} {
		got := Commands(copyBefore(c.undone...), noSource)
		if len(got) != len(c.want) {
			t.Errorf("%s: got %q", c.name, got)
			continue
		}
		for i, part := range c.want {
			if !strings.Contains(got[i], part) {
				t.Errorf("%s: %s lacks %s", c.name, got[i], part)
			}
		}
	}
}

func TestAPlanHasNoCommands(t *testing.T) {
	r := copyBefore(loss(schema.DropTable, "a"))
	r.State = recovery.Planned
	if got := Commands(r, noSource); got != nil {
		t.Errorf("got %q", got)
	}
}

func TestLiveServer(t *testing.T) {
	here, err := os.Hostname()
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct{ host, source, want string }{
		{"127.0.0.1", "", "host=localhost port=5000"},
		{"/run/a", "", "port=5000"},
		{"/run/a", "host=127.0.0.9 port=7000 password=sesame", "host=127.0.0.9 port=7000"},
	} {
		node := restore.Result{Host: c.host, Socket: "/run/a", User: "u", SourceHost: here, SourcePort: 5000}
		if got := liveServer(node, c.source, "a b"); got != c.want+" user=u dbname='a b'" {
			t.Errorf("%+v gives %s", c, got)
		}
	}
}

func TestPrint(t *testing.T) {
	var many []drops.Event
	for _, name := range "abcdefghijk" {
		many = append(many, loss(schema.Truncate, string(name)))
	}
	for says, undone := range map[string][]drops.Event{
		"public.a as before the DELETE. Compare":        {loss(schema.Delete, "a")},
		"public.a as before the DROP COLUMN; take what": {loss(schema.DropColumn, "a")},
		"public.j, more as before the TRUNCATE":         many,
		"public.a comes back as a local table":          {loss(schema.DropTable, "a", distributed)},
		"pointed at the live server:\n(pg_dump":         {loss(schema.DropTable, "a")},
	} {
		var out strings.Builder
		Print(&out, undone, Commands(copyBefore(undone...), noSource))
		if !strings.Contains(out.String(), says) {
			t.Errorf("%q lacks %q", &out, says)
		}
	}
}

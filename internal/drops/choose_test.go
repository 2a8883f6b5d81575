package drops

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

var noon = time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)

// eventAt returns a loss in app.public. One number serves as its transaction, its
// position, and its time in seconds after noon.
func eventAt(node repo.NodeName, n int, kind schema.Kind, table string, changes ...func(*Event)) Event {
	e := Event{Time: noon.Add(time.Duration(n) * time.Second), Node: node, XID: wal.XID(n), LSN: wal.LSN(n), Timeline: 1}
	e.Loss = schema.Loss{Kind: kind, Table: schema.Table{Database: "app", Name: schema.Name{Schema: "public", Table: table}}}
	e.before = []plan.Position{{Node: node, LSN: e.LSN}}
	for _, change := range changes {
		change(&e)
	}
	e.Label = label(e.Loss)
	return e
}

func object(name string) func(*Event) { return func(e *Event) { e.Object = name } }
func distributed(e *Event)            { e.Distributed = true }

func TestChoose(t *testing.T) {
	drop := eventAt("a", 10, schema.DropTable, "orders")
	view := eventAt("a", 11, schema.DropView, "orders")
	deletion := eventAt("a", 12, schema.Delete, "orders")
	column := eventAt("a", 13, schema.DropColumn, "orders", object("note"))
	capital := eventAt("a", 14, schema.DropTable, "Orders")
	partitioned := eventAt("a", 15, schema.DropTable, "events", func(e *Event) { e.Partitions = []schema.Name{{Schema: "public", Table: "january"}} })
	soon := eventAt("b", 69, schema.DropTable, "orders")
	late := eventAt("b", 70, schema.DropTable, "orders")
	otherTimeline := eventAt("a", 10, schema.DropTable, "orders", func(e *Event) { e.Timeline = 2 })
	orders := Query{Name: "orders"}

	for _, c := range []struct {
		name   string
		query  Query
		events []Event
		want   string // the chosen transactions, or a part of the error
	}{
		{"a table's drop comes first", orders, []Event{drop, view, deletion, column}, "[10]"},
		{"then any other drop", orders, []Event{view, deletion, column}, "[11]"},
		{"then a change of rows", orders, []Event{deletion, column}, "[12]"},
		{"last a column", orders, []Event{column}, "[13]"},
		{"a column by its own name", Query{Name: "orders.note"}, []Event{drop, column}, "[13]"},
		{"the full name", Query{Name: "app.public.orders"}, []Event{drop}, "[10]"},
		{"another schema", Query{Name: "billing.orders"}, []Event{drop}, "did you mean public.orders?"},
		{"the exact case beats any rank", orders, []Event{deletion, capital}, "[12]"},
		{"any case, failing that", orders, []Event{capital}, "[14]"},
		{"a quoted name", Query{Name: `public."Orders"`}, []Event{drop, capital}, "[14]"},
		{"a partition", Query{Name: "january"}, []Event{partitioned}, "[15]"},
		{"a name in Latin-1", Query{Name: "café"}, []Event{eventAt("a", 16, schema.Truncate, "caf\xe9")}, "[16]"},
		{"a script that went from node to node", orders, []Event{drop, soon}, "[10 69]"},
		{"two nodes a minute apart", orders, []Event{drop, late}, "--before-xid 70 --node b for"},
		{"one node of them", Query{Name: "orders", Node: "b"}, []Event{drop, late}, "[70]"},
		{"one number on two nodes", Query{XID: 10}, []Event{drop, eventAt("b", 10, schema.DropTable, "orders")}, "several"},
		{"two timelines", orders, []Event{drop, otherTimeline}, "--before-xid 10 --timeline 2 for"},
		{"one timeline of them", Query{XID: 10, Timeline: 2}, []Event{drop, otherTimeline}, "[10]"},
		{"nothing at all", orders, nil, "or anything else"},
	} {
		chosen, err := c.query.Choose(c.events)
		var xids []wal.XID
		for _, e := range chosen {
			xids = append(xids, e.XID)
		}
		if got := fmt.Sprint(xids, err); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %s, want %s", c.name, got, c.want)
		}
	}
}

func TestALaterLossOfTheSameNameIsPointedOut(t *testing.T) {
	chosen := eventAt("a", 10, schema.Truncate, "orders")
	for rows, want := range map[int64]int{1: 0, wal.BulkRows: 1} {
		later := eventAt("a", 20, schema.Delete, "orders", func(e *Event) { e.Rows = rows })
		if notes := (Query{Name: "orders"}).passedOver([]Event{chosen, later}, chosen); len(notes) != want {
			t.Errorf("after a delete of %d rows, the notes are %q", rows, notes)
		}
	}
}

func TestBeforeKeepsEachNodesEarliestStop(t *testing.T) {
	got := Before([]Event{
		{before: []plan.Position{{Node: "a", LSN: 20, Untied: true}, {Node: "b", LSN: 5}}},
		{before: []plan.Position{{Node: "a", LSN: 10}, {Node: "b", LSN: 6}}},
	})
	if want := []plan.Position{{Node: "a", LSN: 10, Untied: true}, {Node: "b", LSN: 5}}; !slices.Equal(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestLabelsAndPatterns(t *testing.T) {
	for want, e := range map[string]Event{
		"app":                     eventAt("a", 1, schema.DropDatabase, ""),
		"public":                  eventAt("a", 1, schema.DropSchema, ""),
		`public."a ""b"""`:        eventAt("a", 1, schema.DropTable, `a "b"`),
		"public.orders.note":      eventAt("a", 1, schema.DropColumn, "orders", object("note")),
		"public.orders_pkey":      eventAt("a", 1, schema.DropIndex, "orders", object("orders_pkey")),
		"orders (schema unknown)": eventAt("a", 1, schema.DropTable, "orders", func(e *Event) { e.Schema = "" }),
	} {
		if e.Label != want {
			t.Errorf("the label is %s, want %s", e.Label, want)
		}
	}
	if got := eventAt("a", 1, schema.DropTable, "\x1b[2J").Label; strings.Contains(got, "\x1b") {
		t.Errorf("the label %q has a control character", got)
	}
	e := eventAt("a", 1, schema.DropTable, "a*", func(e *Event) { e.Partitions = []schema.Name{{Table: "january"}} })
	if got, want := e.Patterns(), []string{`public."a*"`, "*.january"}; !slices.Equal(got, want) {
		t.Errorf("the patterns are %q, want %q", got, want)
	}
}

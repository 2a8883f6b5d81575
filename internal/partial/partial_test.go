package partial

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	public  wal.OID = 2200
	sales   wal.OID = 17000
	catalog wal.OID = 11

	extensionCatalog wal.OID = 3079
	defaultCatalog   wal.OID = 2604
	ruleCatalog      wal.OID = 2618

	// fileOffset keeps a relation's file apart from its OID, as after a rewrite.
	fileOffset = 100_000
)

// database builds the catalogs of one.
type database struct {
	*schema.Database
	last wal.OID
}

func newDatabase(oid wal.OID, name string) *database {
	return &database{last: 20000, Database: &schema.Database{
		OID: oid, Name: name, Schemas: map[wal.OID]string{catalog: "pg_catalog", public: "public", sales: "sales"},
		Relations: map[wal.OID]*schema.Relation{}, Shards: map[schema.ShardID]wal.OID{},
	}}
}

func (d *database) object(catalog wal.OID) schema.Object {
	d.last++
	return schema.Object{Catalog: catalog, OID: d.last}
}

func (d *database) relation(kind byte, in wal.OID, name string) schema.Object {
	o := d.object(wal.ClassCatalog)
	d.Relations[o.OID] = &schema.Relation{OID: o.OID, Schema: in, Name: name, Kind: kind, Files: []wal.OID{o.OID + fileOffset}}
	return o
}

func (d *database) table(name string) schema.Object { return d.relation('r', public, name) }

// depend adds a row to pg_depend, and returns the object that depends.
func (d *database) depend(o schema.Object, kind byte, on schema.Object) schema.Object {
	d.Dependencies = append(d.Dependencies, schema.Dependency{Object: o, On: on, Kind: kind})
	return o
}

// fetched lists the relations whose files a part fetches.
func (d *database) fetched(p *plan.Partial) string {
	var names []string
	for _, r := range d.Relations {
		if p.Fetches(wal.Relation{Database: d.OID, File: r.Files[0]}) {
			names = append(names, r.Name)
		}
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// expect checks that a part fetches and keeps just some relations.
func (d *database) expect(t rapid.TB, p *plan.Partial, want string) {
	t.Helper()
	if got := d.fetched(p); got != want {
		t.Errorf("it fetches %q of %s, want %q", got, d.Name, want)
	}
	for _, r := range d.Relations {
		if kept := p.Database(d.OID).Keeps(r.OID); kept != slices.Contains(strings.Fields(want), r.Name) {
			t.Errorf("whether it keeps %s is %t, and it should keep %q", r.Name, kept, want)
		}
	}
}

func node(databases ...*database) Node {
	var n Node
	for _, d := range databases {
		n.Databases = append(n.Databases, d.Database)
	}
	return n
}

func choose(t rapid.TB, names string, nodes ...Node) []*plan.Partial {
	t.Helper()
	parts, _, err := ByNames(strings.Fields(names), nodes)
	if err != nil {
		t.Fatal(err)
	}
	return parts
}

// shop has the dependencies that PostgreSQL records for each kind of object.
func shop() (d *database, orders schema.Object) {
	d = newDatabase(16384, "app")
	customers := d.table("customers")
	customerKey := d.depend(d.object(constraintCatalog), 'a', customers)
	customerIndex := d.depend(d.relation('i', public, "customers_pkey"), 'i', customerKey)

	orders = d.table("orders")
	toast := d.depend(d.relation('t', 99, "toast"), 'i', orders)
	d.depend(d.relation('i', 99, "toast_index"), 'a', toast)
	d.depend(d.relation('i', public, "orders_at"), 'a', orders)
	d.depend(d.relation('S', public, "orders_id_seq"), 'a', orders)
	foreignKey := d.depend(d.object(constraintCatalog), 'a', orders)
	d.depend(foreignKey, 'n', customers)
	d.depend(foreignKey, 'n', customerIndex)

	columnDefault := d.depend(d.object(defaultCatalog), 'a', d.table("tickets"))
	d.depend(columnDefault, 'n', d.relation('S', public, "numbers"))

	rule := d.depend(d.object(ruleCatalog), 'i', d.relation('v', public, "names"))
	d.depend(rule, 'n', customers)

	events := d.relation('p', public, "events")
	d.depend(d.table("events_new"), 'a', events)
	d.depend(d.relation('r', sales, "events_old"), 'a', events)
	d.depend(d.table("child"), 'n', d.table("parent"))

	rowType := d.depend(d.object(typeCatalog), 'i', d.table("address"))
	arrayType := d.depend(d.object(typeCatalog), 'i', rowType)
	d.depend(d.table("routes"), 'n', arrayType)

	d.relation('m', sales, "totals")
	return d, orders
}

func TestWhatComesWithARelation(t *testing.T) {
	for names, want := range map[string]string{
		"orders":         "orders orders_at orders_id_seq toast toast_index",
		"customers":      "customers customers_pkey",
		"tickets":        "numbers tickets",
		"numbers":        "numbers",
		"names":          "customers customers_pkey names",
		"events":         "events events_new events_old",
		"events_new":     "events_new",
		"parent":         "child parent",
		"child":          "child",
		"routes":         "address routes",
		"address":        "address",
		"sales":          "events_old totals",
		"totals numbers": "numbers totals",
	} {
		t.Run(names, func(t *testing.T) {
			d, _ := shop()
			d.expect(t, choose(t, names, node(d))[0], want)
		})
	}
}

func TestTheTablesOfExtensionsAlwaysCome(t *testing.T) {
	d, _ := shop()
	d.depend(d.table("spatial_ref_sys"), 'e', d.object(extensionCatalog))
	d.expect(t, choose(t, "child", node(d))[0], "child spatial_ref_sys")
}

func TestANameMeansAllThatItFits(t *testing.T) {
	app := newDatabase(16384, "app")
	app.table("orders")
	app.table("Orders")
	app.relation('r', sales, "orders")
	app.relation('i', public, "orders_pkey")
	other := newDatabase(16385, "sales")
	other.table("orders")
	nodes := []Node{node(newDatabase(1, "template1"), app, other), node(app)}
	for text, want := range map[string]string{
		"orders":            "app.public.orders, app.sales.orders, sales.public.orders",
		"Orders":            "app.public.Orders",
		"APP.public.ORDERS": "app.public.Orders, app.public.orders",
		"sales.orders":      "app.sales.orders, sales.public.orders",
		"sales":             "database sales, schema app.sales, schema sales.sales",
		"app.sales":         "schema app.sales",
		"app":               "database app",
	} {
		_, meant, err := ByNames([]string{text}, nodes)
		if got := strings.Join(meant, ", "); got != want || err != nil {
			t.Errorf("%s means %q (%v), want %q", text, got, err, want)
		}
	}
	for text, says := range map[string]string{"ordrs": "did you mean orders?", "orders_pkey": `"orders_pkey" at the target`} {
		if _, _, err := ByNames([]string{"app", text}, nodes); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%s: got %v, want %q", text, err, says)
		}
	}
}

func TestWhichDatabasesStay(t *testing.T) {
	template := newDatabase(4, "template0")
	postgres := newDatabase(5, "postgres")
	app := newDatabase(16384, "app")
	other := newDatabase(16385, "other")
	for _, d := range []*database{template, postgres, app, other} {
		d.table("notes")
	}
	other.depend(other.table("spatial_ref_sys"), 'e', other.object(extensionCatalog))
	prepared := node(other, app, postgres, template)
	prepared.Prepared = true
	parts := choose(t, "app", node(other, app, postgres, template), prepared)
	for i, p := range parts {
		template.expect(t, p, "notes")
		postgres.expect(t, p, "")
		app.expect(t, p, "notes")
		other.expect(t, p, "")
		for _, d := range []*database{template, postgres, app, other} {
			if stays := p.Database(d.OID).Stays; stays != (d != other) {
				t.Errorf("node %d: whether %s stays is %t", i, d.Name, stays)
			}
		}
	}
	class := wal.Relation{Database: other.OID, File: wal.ClassCatalog}
	if parts[0].Fetches(class) || !parts[1].Fetches(class) {
		t.Error("another database's catalogs must be fetched just where a transaction may be prepared")
	}
}

func TestEveryFileOfCatalogsAndKeptTablesIsFetched(t *testing.T) {
	d := newDatabase(16384, "app")
	d.Mapped = []wal.OID{wal.AttributeCatalog, 30001}
	d.Relations[wal.DependCatalog] = &schema.Relation{OID: wal.DependCatalog, Schema: catalog, Name: "pg_depend", Kind: 'r', Files: []wal.OID{30002}}
	d.Relations[wal.LargeObjectCatalog] = &schema.Relation{OID: wal.LargeObjectCatalog, Schema: catalog, Name: "pg_largeobject", Kind: 'r', Files: []wal.OID{wal.LargeObjectCatalog}}
	orders := d.table("orders").OID
	d.Relations[orders].Files = []wal.OID{30004, 30003}

	want := []wal.OID{wal.LargeObjectCatalog, 30001, 30002, 30003, 30004}
	if got := choose(t, "orders", node(d))[0].Database(d.OID).Files; !slices.Equal(got, want) {
		t.Errorf("by name it fetches %v, want %v", got, want)
	}
	if got := ToRead(d.Database, []wal.OID{orders}, false).Database(d.OID).Files; !slices.Equal(got, want[1:]) {
		t.Errorf("to read it fetches %v, want %v", got, want[1:])
	}
}

func TestADatabaseMadeSinceTheBackupNeedsItsTemplatesFiles(t *testing.T) {
	seed, _ := shop()
	seed.OID = 16390
	seed.Name = "seed"
	app, _ := shop()
	const dropped = 16391
	app.Templates = []wal.OID{seed.OID, dropped}
	for _, n := range []Node{node(seed, app), node(app, seed)} {
		p := choose(t, "app.public.tickets", n)[0]
		if got := seed.fetched(p); got != "numbers tickets" || !slices.Equal(p.Database(dropped).Files, p.Database(app.OID).Files) {
			t.Errorf("it fetches %q of the first template, and %v of the second", got, p.Database(dropped).Files)
		}
		if p.Database(seed.OID).Stays || p.Database(dropped).Stays {
			t.Error("a template stays")
		}

		// What the copy needs of a template does not stay in the template.
		entry := choose(t, "app seed.public.child", n)[0].Database(seed.OID)
		if !entry.AllFiles || entry.AllRelations || len(entry.Relations) != 1 || !entry.Stays {
			t.Errorf("a template that is named too has %+v", entry)
		}
	}
}

func TestADistributedTableComesWithItsShardsOnEveryNode(t *testing.T) {
	coordinator := newDatabase(16384, "app")
	worker := newDatabase(16500, "app")
	worker.last = 40000
	for _, d := range []*database{coordinator, worker} {
		orders := d.table("orders").OID
		d.Shards = map[schema.ShardID]wal.OID{101: orders, 102: orders, 103: d.table("items").OID}
	}
	worker.depend(worker.relation('i', public, "key_101"), 'a', worker.table("orders_101"))
	worker.table("items_103")
	// This worker lacks Citus's catalogs, and has the same number in another database.
	bare := newDatabase(16600, "app")
	bare.table("orders_102")
	unrelated := newDatabase(5, "postgres")
	unrelated.table("log_102")

	parts := choose(t, "orders", node(bare, unrelated), node(worker), node(coordinator))
	bare.expect(t, parts[0], "orders_102")
	unrelated.expect(t, parts[0], "")
	worker.expect(t, parts[1], "key_101 orders orders_101")
	coordinator.expect(t, parts[2], "orders")

	// Only the coordinator has the view.
	view := coordinator.relation('v', public, "report")
	rule := coordinator.depend(coordinator.object(ruleCatalog), 'i', view)
	coordinator.depend(rule, 'n', schema.Object{Catalog: wal.ClassCatalog, OID: coordinator.Shards[103]})
	parts = choose(t, "report", node(worker), node(coordinator))
	worker.expect(t, parts[0], "items items_103")
	coordinator.expect(t, parts[1], "items report")
}

func TestToReadTakesOnlyWhatHoldsTheRows(t *testing.T) {
	d, orders := shop()
	d.relation('r', catalog, "pg_dist_shard")
	p := ToRead(d.Database, []wal.OID{orders.OID}, false)
	d.expect(t, p, "orders orders_at pg_dist_shard toast toast_index")
	if len(p.Databases) != 1 || !p.Databases[0].Stays {
		t.Errorf("got %+v", p)
	}
	if whole := ToRead(d.Database, nil, true).Database(d.OID); !whole.AllFiles || !whole.AllRelations {
		t.Errorf("the whole database is %+v", whole)
	}
}

func TestViewsBringJustWhatTheyReadEvenInCycles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const count = 8
		d := newDatabase(16384, "app")
		var views []schema.Object
		for i := range count {
			views = append(views, d.relation('m', public, fmt.Sprint("v", i)))
		}
		reads := rapid.SliceOfN(rapid.SliceOfN(rapid.IntRange(0, count-1), 0, 2), count, count).Draw(t, "reads")
		for i, view := range views {
			rule := d.depend(d.object(ruleCatalog), 'i', view)
			for _, other := range reads[i] {
				d.depend(rule, 'n', views[other])
			}
		}
		d.Dependencies = rapid.Permutation(d.Dependencies).Draw(t, "order")

		want := map[string]bool{}
		var visit func(int)
		visit = func(i int) {
			if name := fmt.Sprint("v", i); !want[name] {
				want[name] = true
				for _, other := range reads[i] {
					visit(other)
				}
			}
		}
		visit(count - 1)
		d.expect(t, choose(t, "v7", node(d))[0], strings.Join(slices.Sorted(maps.Keys(want)), " "))
	})
}

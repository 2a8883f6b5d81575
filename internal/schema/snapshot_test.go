package schema

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// withOrders returns a server that has pg_depend and a table.
func withOrders() (s *schematest.Server, orders rel) {
	s = schematest.NewServer(17)
	s.Run(func(tx *tx) {
		tx.CreateCatalog(wal.DependCatalog, "pg_depend")
		orders = tx.Table("orders")
	})
	return s, orders
}

func followDependencies(t *testing.T, s *schematest.Server) *follower {
	backup := s.Backup()
	tracker, err := LoadWithDependencies(t.Context(), s.Version, backup)
	if err != nil {
		t.Fatal(err)
	}
	return &follower{tracker, t, s, backup.At}
}

// app applies the new WAL, and returns the first database.
func (f *follower) app() *Database {
	f.catchUp()
	return f.Databases()[0]
}

func TestASnapshotHasWhatIsCommitted(t *testing.T) {
	s, orders := withOrders()
	f := follow(t, s)
	var sales wal.OID
	var view, dropped, aborted, temporary rel
	s.Run(func(tx *tx) {
		sales = tx.Schema("sales")
		view = tx.Create(rel{Name: "totals", Schema: sales, Kind: 'v'})
		dropped = tx.Table("dropped")
		temporary = tx.Create(rel{Name: "scratch", Temporary: true})
	})
	s.Run(func(tx *tx) {
		orders = tx.Rewrite(orders)
		tx.Drop(dropped)
	})
	failed := s.Begin()
	aborted = failed.Table("aborted")
	failed.Truncate(orders)
	failed.Abort()

	d := f.app()
	if d.OID != schematest.Database || d.Name != "app" || d.Schemas[sales] != "sales" || len(d.Templates) != 0 {
		t.Errorf("got %+v", d)
	}
	if r := d.Relations[orders.OID]; r.Name != "orders" || r.Kind != 'r' || !slices.Equal(r.Files, []wal.OID{orders.File}) {
		t.Errorf("the table is %+v, and its file is %d", r, orders.File)
	}
	if r := d.Relations[view.OID]; r.Schema != sales || r.Kind != 'v' || len(r.Files) != 0 {
		t.Errorf("the view is %+v", r)
	}
	for _, absent := range []rel{dropped, aborted, temporary} {
		if d.Relations[absent.OID] != nil {
			t.Errorf("it has %s", absent.Name)
		}
	}
}

func TestASnapshotHasTheFilesOfTransactionsThatMayYetCommit(t *testing.T) {
	s, orders := withOrders()
	early := follow(t, s)
	open := s.Begin()
	changed := open.Truncate(orders)
	changed.Name = "renamed"
	open.Alter(changed)
	fresh := open.Table("fresh")
	open.Prepare("pending")

	for what, f := range map[string]*follower{"in the WAL": early, "in the backup": follow(t, s)} {
		d := f.app()
		if r := d.Relations[orders.OID]; r.Name != "orders" || !slices.Equal(r.Files, []wal.OID{orders.File, changed.File}) {
			t.Errorf("%s: got %+v", what, r)
		}
		if d.Relations[fresh.OID] == nil {
			t.Errorf("%s: the new table is missing", what)
		}
	}
}

func TestASnapshotHasTheDependenciesThatMayHold(t *testing.T) {
	s, orders := withOrders()
	add := func(tx *tx, name string, kind byte) rel {
		c := tx.Table(name)
		tx.Depend(c, kind, orders)
		return c
	}
	var removed, going rel
	s.Run(func(tx *tx) {
		add(tx, "old", 'a')
		removed = add(tx, "removed", 'a')
		going = add(tx, "going", 'a')
	})
	f := followDependencies(t, s)
	without := follow(t, s)
	s.Run(func(tx *tx) {
		add(tx, "new", 'i')
		tx.DropDependency(removed, orders)
	})
	failed := s.Begin()
	add(failed, "aborted", 'a')
	failed.Abort()
	open := s.Begin()
	add(open, "coming", 'n')
	open.DropDependency(going, orders)

	d := f.app()
	var got []string
	for _, dependency := range d.Dependencies {
		r := d.Relations[dependency.Object.OID]
		if r == nil || dependency.Object.Catalog != wal.ClassCatalog || dependency.On != (Object{wal.ClassCatalog, orders.OID}) {
			t.Fatalf("got %+v", dependency)
		}
		got = append(got, fmt.Sprintf("%s:%c", r.Name, dependency.Kind))
	}
	slices.Sort(got)
	if want := "coming:n going:a new:i old:a"; strings.Join(got, " ") != want {
		t.Errorf("got %v, want %s", got, want)
	}
	if got := without.app().Dependencies; len(got) != 0 {
		t.Errorf("a Tracker that does not follow them has %v", got)
	}
}

func TestASnapshotTracesADatabaseToTheBackup(t *testing.T) {
	s, orders := withOrders()
	f := follow(t, s)
	var first, second wal.OID
	s.Run(func(tx *tx) { first = tx.CopyDatabase("first", schematest.Database) })
	s.Run(func(tx *tx) { second = tx.CopyDatabase("second", first) })
	s.Run(func(tx *tx) { tx.DropDatabase(first) })
	s.Run(func(tx *tx) { tx.Drop(orders) })
	f.catchUp()

	all := f.Databases()
	if len(all) != 2 || all[0].Relations[orders.OID] != nil {
		t.Fatalf("got %+v", all)
	}
	if d := all[1]; d.OID != second || !slices.Equal(d.Templates, []wal.OID{schematest.Database, first}) || d.Relations[orders.OID] == nil {
		t.Errorf("got %+v", d)
	}
}

func TestASnapshotKnowsTheShards(t *testing.T) {
	s, orders := withOrders()
	var shard rel
	s.Run(func(tx *tx) { shard = tx.Shard(tx.Table("pg_dist_shard"), orders, 102008) })
	d := follow(t, s).app()
	if d.Shards[102008] != orders.OID || d.Relations[shard.OID].Shard() != 102008 || d.Relations[orders.OID].Shard() != 0 {
		t.Errorf("got the shards %v", d.Shards)
	}
}

func TestEndangered(t *testing.T) {
	for what, c := range map[string]struct {
		statement func(*tx, rel)
		want      bool
	}{
		"drop":          {func(tx *tx, r rel) { tx.Drop(r) }, true},
		"truncate":      {func(tx *tx, r rel) { tx.Truncate(r) }, true},
		"rewrite":       {func(tx *tx, r rel) { tx.Rewrite(r) }, true},
		"drop column":   {func(tx *tx, r rel) { tx.DropColumn(r, 1, "note") }, true},
		"savepoint":     {func(outer *tx, r rel) { outer.Savepoint(func(tx *tx) { tx.Drop(r) }) }, true},
		"rename column": {func(tx *tx, r rel) { tx.RenameColumn(r, 1, "note", "remark") }, false},
		"alter":         {func(tx *tx, r rel) { tx.Alter(r) }, false},
		"index":         {func(tx *tx, r rel) { tx.Index(r, "orders_at") }, false},
		"rows":          {func(tx *tx, r rel) { tx.Insert(r.File, waltest.Words(1)) }, false},
	} {
		s, orders := withOrders()
		var bystander rel
		s.Run(func(tx *tx) {
			tx.Column(orders, 1, "note")
			bystander = tx.Table("bystander")
		})
		f := follow(t, s)
		s.Begin().Drop(bystander)
		open := s.Begin()
		c.statement(open, orders)
		f.catchUp()

		got := f.Endangered(append(open.Ending.Subs, open.XID))[schematest.Database]
		if slices.Contains(got, orders.OID) != c.want || slices.Contains(got, bystander.OID) {
			t.Errorf("%s of %d endangers %v", what, orders.OID, got)
		}
	}
}

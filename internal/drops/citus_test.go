package drops

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestJoinCitus(t *testing.T) {
	const first, second wal.GID = "citus_0_1_2_0", "citus_0_1_2_1"
	shard := func(e *Event) { e.Shard = true }
	onWorker := func(e *Event) { e.onWorker = true }
	uncertain := func(e *Event) { e.uncertainty = time.Second }
	inCitus := func(e *Event) { e.inCitus = true }
	prepared := func(gid wal.GID) func(*Event) { return func(e *Event) { e.gid = gid } }
	decides := func(gids ...wal.GID) func(*Event) { return func(e *Event) { e.decided = gids } }
	rows := func(id schema.ShardID, n int64) func(*Event) {
		return func(e *Event) {
			e.Rows = n
			e.shards = map[schema.ShardID]int64{id: n}
		}
	}
	on := func(node repo.NodeName, n int, kind schema.Kind, changes ...func(*Event)) Event {
		return eventAt(node, n, kind, "users", append(changes, distributed)...)
	}

	for _, c := range []struct {
		name       string
		events     []Event
		incomplete bool
		want       string // each event with its stops; a ? marks one that is untied
	}{
		{name: "a drop in two phases", want: "DROP TABLE c@10 w1@11 w2@12", events: []Event{
			on("c", 10, schema.DropTable, decides(first, second)),
			on("w1", 11, schema.DropTable, shard, prepared(first)),
			on("w1", 11, schema.DropTable, onWorker, prepared(first)),
			on("w2", 12, schema.DropTable, shard, prepared(second)),
		}},
		{name: "two truncations in one phase", want: "TRUNCATE c@11 w1@10; TRUNCATE c@13 w1@12", events: []Event{
			on("w1", 10, schema.Truncate, shard), on("c", 11, schema.Truncate),
			on("w1", 12, schema.Truncate, shard, uncertain), on("c", 13, schema.Truncate),
		}},
		{name: "a shard that went too long before", want: "DROP TABLE c@71?", events: []Event{
			on("w1", 10, schema.DropTable, shard), on("c", 71, schema.DropTable),
		}},
		{name: "a shard that went afterwards", want: "DROP TABLE c@10?", events: []Event{
			on("c", 10, schema.DropTable), on("w1", 11, schema.DropTable, shard),
		}},
		{name: "afterwards only by an uncertain clock", want: "DROP TABLE c@10 w1@11", events: []Event{
			on("c", 10, schema.DropTable), on("w1", 11, schema.DropTable, shard, uncertain),
		}},
		{name: "shards on the coordinator", want: "TRUNCATE c@10?", events: []Event{
			on("c", 10, schema.Truncate), on("c", 10, schema.Truncate, shard),
		}},
		{name: "a shard move", events: []Event{on("w1", 10, schema.DropTable, shard)}},
		{name: "a metadata sync", events: []Event{on("w1", 10, schema.DropTable, onWorker), on("w1", 10, schema.DropView)}},
		{name: "a truncation of local data only", events: []Event{on("c", 10, schema.Truncate)}},
		{name: "the same, where a node is not covered", incomplete: true, want: "TRUNCATE c@10?", events: []Event{on("c", 10, schema.Truncate)}},
		{name: "a delete from two shards", want: "DELETE 30 w1@11 w2@12", events: []Event{
			on("w1", 11, schema.Delete, prepared(first), rows(1, 10)), on("w2", 12, schema.Delete, prepared(second), rows(2, 20)),
		}},
		{name: "a delete from a reference table", want: "DELETE 10 c@10 w1@11", events: []Event{
			on("c", 10, schema.Delete, decides(first), rows(1, 10)), on("w1", 11, schema.Delete, prepared(first), rows(1, 10)),
		}},
		{name: "a database on each node, and on one again", want: "DROP DATABASE c@10 w1@11; DROP DATABASE c@12", events: []Event{
			on("c", 10, schema.DropDatabase, inCitus), on("w1", 11, schema.DropDatabase, inCitus), on("c", 12, schema.DropDatabase, inCitus),
		}},
		{name: "Citus's temporary database", events: []Event{
			on("c", 10, schema.DropDatabase, func(e *Event) { e.Database = "citus_temp_database_1_2" }),
		}},
	} {
		complete := catalog.Periods{{To: catalog.Forever}}
		if c.incomplete {
			complete = nil
		}
		var lines []string
		for _, e := range joinCitus(&catalog.Formation{Clock: new(catalog.Node)}, complete, c.events) {
			line := string(e.Kind)
			if e.Rows > 0 {
				line += fmt.Sprint(" ", e.Rows)
			}
			for _, stop := range Before([]Event{e}) {
				line += fmt.Sprintf(" %s@%d", stop.Node, stop.LSN)
				if stop.Untied {
					line += "?"
				}
			}
			lines = append(lines, line)
		}
		if got := strings.Join(lines, "; "); got != c.want {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func TestACoordinatorsDecisionsAreReadFromItsWAL(t *testing.T) {
	a := newArchived(t)
	decisions := a.table("pg_dist_transaction", 0)
	orders := a.table("orders", 0)
	countries := a.table("countries", wal.BulkRows)
	a.backup()
	decide := func(tx *tx, gid string) {
		const group = "\x01\x00\x00\x00"
		tx.Insert(decisions.File, append([]byte(group), append([]byte{byte(len(gid)+1)<<1 | 1}, gid...)...))
	}
	a.Run(func(tx *tx) {
		tx.Drop(orders)
		decide(tx, "citus_0_1_1_0")
	})
	a.Run(func(tx *tx) {
		tx.DeleteRows(countries, 0, wal.BulkRows)
		decide(tx, "citus_0_1_2_0")
	})
	must(t, a.system.Memberships().Record("1").Set(t.Context(), repo.Membership{
		Timeline: 1, Databases: []repo.CitusDatabase{{Name: "app", Members: []repo.Member{{Group: 0}, {Group: 1}}}},
	}))
	events := find(t, a.ship(), Options{MinRows: wal.BulkRows}).Events
	expect(t, events, "DROP TABLE public.orders; DELETE public.countries 1000")
	for i, want := range []wal.GID{"citus_0_1_1_0", "citus_0_1_2_0"} {
		if e := events[i]; len(e.decided) != 1 || e.decided[0] != want || e.before[0].Untied || e.onWorker {
			t.Errorf("got %+v, want it tied to %s", e, want)
		}
	}
}

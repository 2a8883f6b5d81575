package schema

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

type (
	tx  = schematest.Tx
	rel = schematest.Class
)

// follower is a Tracker that began with a backup of an imitated server.
type follower struct {
	*Tracker
	t      rapid.TB
	server *schematest.Server
	next   wal.LSN
}

func follow(t rapid.TB, s *schematest.Server) *follower {
	backup := s.Backup()
	tracker, err := Load(context.Background(), s.Version, backup)
	if err != nil {
		t.Fatal(err)
	}
	return &follower{tracker, t, s, backup.At}
}

// catchUp applies the new WAL, and describes what was lost in it.
func (f *follower) catchUp() string {
	var lost []string
	err := f.server.Replay(f.next, func(r *wal.Record) error {
		losses, err := f.Apply(r)
		for _, l := range losses {
			lost = append(lost, describeLoss(l))
		}
		return err
	})
	if err != nil {
		f.t.Fatal(err)
	}
	f.next = f.server.End()
	slices.Sort(lost)
	return strings.Join(lost, "; ")
}

func (f *follower) expect(want string) {
	f.t.Helper()
	if got := f.catchUp(); got != want {
		f.t.Fatalf("lost %q, want %q", got, want)
	}
}

func describeLoss(l Loss) string {
	path := slices.DeleteFunc([]string{l.Database, l.Schema, l.Table.Table, l.Object}, func(s string) bool { return s == "" })
	text := strings.TrimSpace(fmt.Sprint(l.Kind, " ", strings.Join(path, ".")))
	for _, p := range l.Partitions {
		text += " +" + p.Table
	}
	flags := map[string]bool{"distributed": l.Distributed, "partition": l.Partition, "shard": l.Shard, "with schema": l.WithSchema}
	for _, flag := range slices.Sorted(maps.Keys(flags)) {
		if flags[flag] {
			text += " (" + flag + ")"
		}
	}
	return text
}

// shop is a database with one of each kind of object.
type shop struct {
	*schematest.Server
	orders, index, sequence, view, scratch rel
	events, january, february              rel // a partitioned table
	distShard, users, shard                rel // Citus's
	invoices                               rel // in the schema billing
	billing, session, function, procedure  wal.OID
}

func newShop(version wal.Version) *shop {
	s := &shop{Server: schematest.NewServer(version)}
	s.Run(func(tx *tx) {
		s.orders = tx.Table("orders")
		tx.Column(s.orders, 1, "id")
		tx.Column(s.orders, 2, "note")
		s.index = tx.Index(s.orders, "orders_pkey")
		s.sequence = tx.Create(rel{Name: "orders_id_seq", Kind: 'S'})
		s.view = tx.Create(rel{Name: "recent", Kind: 'v'})
		s.events = tx.Create(rel{Name: "events", Kind: 'p'})
		s.january = tx.Create(rel{Name: "january", Parent: s.events.OID})
		s.february = tx.Create(rel{Name: "february", Parent: s.events.OID})
		tx.Column(s.events, 1, "kind")
		tx.Column(s.january, 1, "kind")
		s.billing = tx.Schema("billing")
		s.invoices = tx.Create(rel{Name: "invoices", Schema: s.billing})
		s.session = tx.Schema("pg_temp_3")
		s.scratch = tx.Create(rel{Name: "scratch", Schema: s.session, Temporary: true})
		s.function = tx.Function("total", 'f')
		s.procedure = tx.Function("close_day", 'p')
		s.distShard = tx.Create(rel{Name: "pg_dist_shard", Schema: systemSchema})
		s.users = tx.Table("users")
		s.shard = tx.Shard(s.distShard, s.users, 102008)
	})
	return s
}

func renamed(c rel, name string) rel {
	c.Name = name
	return c
}

func TestWhatACommitLoses(t *testing.T) {
	for _, c := range []struct {
		name string
		run  func(*shop, *tx)
		want string
	}{
		{"drop, with what belongs to the table", func(s *shop, tx *tx) { tx.Drop(s.index, s.sequence, s.orders) }, "DROP TABLE app.public.orders"},
		{"truncate", func(s *shop, tx *tx) { tx.Truncate(s.orders) }, "TRUNCATE app.public.orders"},
		{"rewrite", func(s *shop, tx *tx) { tx.Rewrite(s.orders) }, ""},
		{"rewrite and truncate", func(s *shop, tx *tx) { tx.Truncate(tx.Rewrite(s.orders)) }, "TRUNCATE app.public.orders"},
		{"truncate and rewrite", func(s *shop, tx *tx) { tx.Rewrite(tx.Truncate(s.orders)) }, "TRUNCATE app.public.orders"},
		{"truncate of a file that is new in the transaction", func(s *shop, tx *tx) {
			const mainFork = 1
			file := tx.Rewrite(s.orders).File
			s.Add(wal.RmgrStorage, 0x20, tx.XID, waltest.Main(waltest.Words(0, wal.DefaultTablespace, schematest.Database, file, mainFork)))
		}, "TRUNCATE app.public.orders"},
		{"set tablespace", func(s *shop, tx *tx) {
			s.orders.Tablespace = 30000
			s.orders.File = s.NewOID()
			tx.Alter(s.orders)
		}, ""},
		{"swap of files, as by pg_repack", func(s *shop, tx *tx) {
			s.orders.File, s.invoices.File = s.invoices.File, s.orders.File
			tx.Alter(s.orders)
			tx.Alter(s.invoices)
		}, ""},
		{"rename", func(s *shop, tx *tx) { tx.Alter(renamed(s.orders, "old")) }, ""},
		{"rename and drop", func(s *shop, tx *tx) {
			tx.Alter(renamed(s.orders, "old"))
			tx.Drop(s.orders)
		}, "DROP TABLE app.public.orders"},
		{"drop and create again", func(s *shop, tx *tx) {
			tx.Drop(s.orders)
			tx.Table("orders")
		}, "DROP TABLE app.public.orders"},
		{"create and drop", func(_ *shop, tx *tx) { tx.Drop(tx.Table("staging")) }, ""},
		{"temporary table and schema", func(s *shop, tx *tx) {
			tx.Drop(s.scratch)
			tx.DropSchema(s.session)
		}, ""},
		{"released savepoint", func(s *shop, top *tx) { top.Savepoint(func(sub *tx) { sub.Drop(s.orders) }) }, "DROP TABLE app.public.orders"},
		{"savepoint that is rolled back", func(s *shop, top *tx) {
			top.Table("other")
			sub := s.Begin()
			sub.Drop(s.orders)
			sub.Abort()
		}, ""},

		{"drop of a partitioned table", func(s *shop, tx *tx) { tx.Drop(s.january, s.february, s.events) }, "DROP TABLE app.public.events +february +january"},
		{"drop of one partition", func(s *shop, tx *tx) { tx.Drop(s.january) }, "DROP TABLE app.public.january (partition)"},
		{"truncate of one partition", func(s *shop, tx *tx) { tx.Truncate(s.january) }, "TRUNCATE app.public.january (partition)"},
		{"truncate of every partition", func(s *shop, tx *tx) {
			tx.Truncate(s.january)
			tx.Truncate(s.february)
		}, "TRUNCATE app.public.events +february +january"},

		{"schema", func(s *shop, tx *tx) {
			tx.Drop(s.invoices)
			tx.DropSchema(s.billing)
		}, "DROP SCHEMA app.billing (with schema); DROP TABLE app.billing.invoices (with schema)"},
		{"renamed schema", func(s *shop, tx *tx) { tx.RenameSchema(s.billing, "money") }, ""},
		{"database", func(_ *shop, tx *tx) { tx.DropDatabase(schematest.Database) }, "DROP DATABASE app"},
		{"column, with its sequence", func(s *shop, tx *tx) {
			tx.DropColumn(s.orders, 1, "id")
			tx.Drop(s.sequence)
		}, "DROP COLUMN app.public.orders.id"},
		{"one column renamed and another dropped", func(s *shop, tx *tx) {
			tx.RenameColumn(s.orders, 1, "id", "key")
			tx.DropColumn(s.orders, 2, "note")
		}, "DROP COLUMN app.public.orders.note"},
		{"column of a partitioned table", func(s *shop, tx *tx) {
			tx.DropColumn(s.january, 1, "kind")
			tx.DropColumn(s.events, 1, "kind")
		}, "DROP COLUMN app.public.events.kind"},
		{"index", func(s *shop, tx *tx) { tx.Drop(s.index) }, "DROP INDEX app.public.orders.orders_pkey"},
		{"sequence", func(s *shop, tx *tx) { tx.Drop(s.sequence) }, "DROP SEQUENCE app.public.orders_id_seq"},
		{"view", func(s *shop, tx *tx) { tx.Drop(s.view) }, "DROP VIEW app.public.recent"},
		{"view and function that are made again", func(s *shop, tx *tx) {
			tx.Drop(s.view)
			tx.Create(s.view)
			tx.DropFunction(s.function)
			tx.Function("total", 'f')
		}, ""},
		{"function and procedure", func(s *shop, tx *tx) {
			tx.DropFunction(s.function)
			tx.DropFunction(s.procedure)
		}, "DROP FUNCTION app.public.total; DROP PROCEDURE app.public.close_day"},

		{"drop of a shard", func(s *shop, tx *tx) { tx.Drop(s.shard) }, "DROP TABLE app.public.users (distributed) (shard)"},
		{"truncate of a shard", func(s *shop, tx *tx) { tx.Truncate(s.shard) }, "TRUNCATE app.public.users (distributed) (shard)"},
		{"drop of a distributed table", func(s *shop, tx *tx) { tx.Drop(s.users) }, "DROP TABLE app.public.users (distributed)"},
		{"table that Citus replaces by a copy", func(s *shop, tx *tx) {
			replacement := tx.Table(fmt.Sprint("users_", hashName("users")))
			tx.Drop(s.users)
			tx.Alter(renamed(replacement, "users"))
		}, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			for version := wal.OldestVersion; version <= wal.NewestVersion; version++ {
				s := newShop(version)
				f := follow(t, s.Server)
				s.Run(func(tx *tx) { c.run(s, tx) })
				if got := f.catchUp(); got != c.want {
					t.Errorf("PostgreSQL %d: lost %q, want %q", version, got, c.want)
				}
			}
			s := newShop(17)
			f := follow(t, s.Server)
			rolledBack := s.Begin()
			c.run(s, rolledBack)
			rolledBack.Abort()
			f.expect("")
		})
	}
}

func TestAPreparedDropCountsOnlyWhenItCommits(t *testing.T) {
	s := newShop(17)
	f := follow(t, s.Server)
	drop := s.Begin()
	drop.Drop(s.orders)
	drop.Prepare("gid")
	f.expect("")
	drop.Commit()
	f.expect("DROP TABLE app.public.orders")
}

func TestADropThatWasOpenDuringTheBackupIsFound(t *testing.T) {
	s := newShop(17)
	open := s.Begin()
	open.Drop(s.orders)
	open.Truncate(s.invoices)
	f := follow(t, s.Server)
	open.Commit()
	f.expect("DROP TABLE app.public.orders; TRUNCATE app.billing.invoices")
}

func TestBusyLastsUntilTheTransactionOrTheServerEnds(t *testing.T) {
	for name, end := range map[string]func(*shop, *tx){
		"commit": func(_ *shop, tx *tx) { tx.Commit() },
		"abort":  func(_ *shop, tx *tx) { tx.Abort() },
		"crash":  func(s *shop, _ *tx) { s.Restart() },
	} {
		s := newShop(17)
		f := follow(t, s.Server)
		open := s.Begin()
		open.Table("new")
		f.expect("")
		before := f.Busy()
		end(s, open)
		f.expect("")
		if !before || f.Busy() {
			t.Errorf("busy before the %s: %v, and after it: %v", name, before, f.Busy())
		}
	}
}

func TestADropOfATableThatTheBackupLacksIsUnknown(t *testing.T) {
	s := schematest.NewServer(17)
	f := follow(t, s)
	var table, view rel
	s.Run(func(tx *tx) {
		table = tx.Table("unseen")
		view = tx.Create(rel{Name: "view", Kind: 'v'})
	})
	f.next = s.End()
	s.Run(func(tx *tx) { tx.Drop(view) })
	f.expect("")
	s.Run(func(tx *tx) { tx.Drop(table) })
	f.expect("UNKNOWN")
}

func TestAPageImageTakesThePlaceOfWhatTheBackupLacks(t *testing.T) {
	s := schematest.NewServer(17)
	f := follow(t, s)
	var table rel
	s.Run(func(tx *tx) { table = tx.Table("torn") })
	f.next = s.End()
	s.Image(0, schematest.Relation(wal.ClassCatalog), 0, s.Page(wal.ClassCatalog, 0))
	s.Run(func(tx *tx) { tx.Drop(table) })
	f.expect("DROP TABLE app.public.torn")
}

func TestOnlyTheIndexesOfMaintenanceAreLeftOut(t *testing.T) {
	for name, want := range map[string]string{
		"orders_pkey_ccold": "", "orders_pkey_ccnew2": "", "index_20001": "",
		"index_of_notes": "DROP INDEX app.public.orders.index_of_notes",
	} {
		s := newShop(17)
		var index rel
		s.Run(func(tx *tx) { index = tx.Index(s.orders, name) })
		f := follow(t, s.Server)
		s.Run(func(tx *tx) { tx.Drop(index) })
		f.expect(want)
	}
}

func TestATableThatOnlyLooksLikeAShardIsAUsers(t *testing.T) {
	for name, want := range map[string]string{
		"users_102009":  "DROP TABLE app.public.users (distributed) (shard)", // of a split that failed
		"users_2024":    "DROP TABLE app.public.users_2024",
		"users_200000":  "DROP TABLE app.public.users_200000",
		"orders_102008": "DROP TABLE app.public.orders_102008",
		"orders_102009": "DROP TABLE app.public.orders_102009",
	} {
		s := newShop(17)
		var table rel
		s.Run(func(tx *tx) { table = tx.Table(name) })
		f := follow(t, s.Server)
		s.Run(func(tx *tx) { tx.Drop(table) })
		f.expect(want)
	}
}

func TestNamesAreReadInTheDatabasesEncoding(t *testing.T) {
	const latin1, koi8r, sqlASCII = 8, 22, 0
	for encoding, want := range map[uint32]string{latin1: "é", koi8r: "И", sqlASCII: "\xe9"} {
		s := schematest.NewServer(17)
		var table rel
		s.Run(func(tx *tx) {
			tx.Update(wal.DatabaseCatalog, waltest.Words(schematest.Database), schematest.DatabaseRow(schematest.Database, "app", encoding))
			table = tx.Table("\xe9")
		})
		owner, _ := follow(t, s).Owner(schematest.Database, table.File)
		if owner.Table.Table != want || owner.Recoded != (encoding != sqlASCII) {
			t.Errorf("encoding %d: got %+v, want the name %q", encoding, owner, want)
		}
	}
}

func TestANewDatabaseHasItsTemplatesTables(t *testing.T) {
	const clone = 40000
	s := newShop(17)
	f := follow(t, s.Server)
	s.Run(func(tx *tx) {
		tx.Insert(wal.DatabaseCatalog, schematest.DatabaseRow(clone, "clone", 6))
		s.Add(wal.RmgrDatabase, 0, tx.XID, waltest.Main(waltest.Words(clone, wal.DefaultTablespace, schematest.Database, wal.DefaultTablespace)))
	})
	s.Run(func(tx *tx) { tx.Drop(s.orders) })
	f.expect("DROP TABLE app.public.orders")
	if owner, known := f.Owner(clone, s.orders.File); !known || owner.Database != "clone" || owner.Table.Table != "orders" {
		t.Errorf("the clone's file belongs to %+v", owner)
	}
}

func TestMovedFollowsTheRelationMap(t *testing.T) {
	s := newShop(17)
	f := follow(t, s.Server)
	for _, file := range []wal.OID{wal.ClassCatalog, 50000} {
		s.Add(wal.RmgrRelmap, 0, 0, waltest.Main(waltest.Words(schematest.Database, 0, 0, 0, 1, wal.ClassCatalog, file)))
		f.expect("")
		if want := file != wal.ClassCatalog; f.Moved() != want {
			t.Errorf("with pg_class in file %d, Moved is %v", file, f.Moved())
		}
	}
}

func TestOwnersAndFamilies(t *testing.T) {
	s := newShop(17)
	f := follow(t, s.Server)
	for _, c := range []struct {
		file           rel
		table          string
		part, internal bool
		shard          ShardID
		family         []wal.OID
	}{
		{file: s.orders, table: "orders", family: []wal.OID{s.orders.File}},
		{file: s.january, table: "events", part: true, family: []wal.OID{s.january.File, s.february.File}},
		{file: s.shard, table: "users", part: true, shard: 102008, family: []wal.OID{s.users.File, s.shard.File}},
		{file: s.distShard, table: "pg_dist_shard", internal: true, family: []wal.OID{s.distShard.File}},
	} {
		o, known := f.Owner(schematest.Database, c.file.File)
		if !known || o.Table.Table != c.table || o.Part != c.part || o.Internal != c.internal || o.Shard != c.shard {
			t.Errorf("%s belongs to %+v", c.file.Name, o)
		}
		if got := slices.Sorted(slices.Values(f.Family(schematest.Database, c.file.File))); !slices.Equal(got, c.family) {
			t.Errorf("%s has the family %v, want %v", c.file.Name, got, c.family)
		}
	}
}

func TestRowCounts(t *testing.T) {
	s := newShop(17)
	s.Run(func(tx *tx) {
		tx.InsertRows(s.orders, 0, 40)
		tx.InsertRows(s.invoices, 0, wal.SmallPages*schematest.RowsPerPage+1)
	})
	s.Run(func(tx *tx) { tx.DeleteRows(s.orders, 0, 5) })
	open := s.Begin()
	open.DeleteRows(s.orders, 5, 8)
	open.InsertRows(s.orders, 40, 50)
	f := follow(t, s.Server)
	if rows, whole := f.RowsInBackup(schematest.Database, s.orders.File); rows != 35 || !whole {
		t.Errorf("the small table has %d rows (whole: %v), want 35", rows, whole)
	}
	if _, whole := f.RowsInBackup(schematest.Database, s.invoices.File); whole {
		t.Error("the large table counts as small")
	}
	s.orders.Rows = 35
	s.Run(func(tx *tx) { s.orders = tx.Rewrite(s.orders) })
	f.expect("")
	if rows := f.Inherited(schematest.Database, s.orders.File); rows != 35 {
		t.Errorf("the rewritten file starts with %d rows, want 35", rows)
	}
}

// Whatever the history, and wherever in it the backup falls, the tracker reports exactly the
// tables that were dropped or truncated, and knows whose each file is.
func TestTheTrackerAgreesWithAModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := schematest.NewServer(wal.Version(rapid.IntRange(14, 18).Draw(t, "version")))
		f := follow(t, s)
		tables := map[wal.OID]rel{}
		for range rapid.IntRange(1, 15).Draw(t, "transactions") {
			tx := s.Begin()
			after := maps.Clone(tables)
			lost := map[wal.OID]Kind{}
			for range rapid.IntRange(1, 5).Draw(t, "statements") {
				statement := rapid.SampledFrom([]string{"create", "drop", "truncate", "rewrite", "rename", "backup"}).Draw(t, "statement")
				if statement == "create" || len(after) == 0 {
					c := tx.Table(fmt.Sprint("t", s.NewOID()))
					after[c.OID] = c
					continue
				}
				c := after[rapid.SampledFrom(slices.Sorted(maps.Keys(after))).Draw(t, "table")]
				switch statement {
				case "drop":
					tx.Drop(c)
					delete(after, c.OID)
					lost[c.OID] = DropTable
				case "truncate":
					after[c.OID] = tx.Truncate(c)
					lost[c.OID] = Truncate
				case "rewrite":
					after[c.OID] = tx.Rewrite(c)
				case "rename":
					after[c.OID] = renamed(c, fmt.Sprint("t", s.NewOID()))
					tx.Alter(after[c.OID])
				default:
					f = follow(t, s)
				}
			}
			var want []string
			if rapid.IntRange(0, 3).Draw(t, "outcome") == 0 {
				tx.Abort()
			} else {
				tx.Commit()
				for oid, kind := range lost {
					if before, existed := tables[oid]; existed {
						want = append(want, fmt.Sprint(kind, " app.public.", before.Name))
					}
				}
				tables = after
			}
			slices.Sort(want)
			f.expect(strings.Join(want, "; "))
			for _, c := range tables {
				if owner, _ := f.Owner(schematest.Database, c.File); owner.Table.Table != c.Name {
					t.Fatalf("file %d belongs to %q, want %q", c.File, owner.Table.Table, c.Name)
				}
			}
		}
	})
}

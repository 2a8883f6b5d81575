package plan

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestWhichFilesAPartialRecoveryFetches(t *testing.T) {
	n := Node{Partial: &Partial{Databases: []PartialDatabase{
		{OID: 4, AllFiles: true},
		{OID: 5, Files: []wal.OID{wal.LargeObjectCatalog}},
		{OID: 16384, Files: []wal.OID{20000, 4_000_000_000}},
	}}}
	for path, want := range map[repo.Path]bool{
		"global/1262":                true,
		"global/30000":               true,
		"pg_xact/0000":               true,
		"base/4/30000":               true,
		"base/4/2613":                true,
		"base/5/2613":                true,
		"base/5/20000":               false,
		"base/16384/1259":            true,
		"base/16384/16383":           true,
		"base/16384/16384":           false,
		"base/16384/2613":            false,
		"base/16384/2683":            false,
		"base/16384/20000":           true,
		"base/16384/20000.1":         true,
		"base/16384/20000_init":      true,
		"base/16384/4000000000":      true,
		"base/16384/20001":           false,
		"base/16384/20001.12":        false,
		"base/16384/20001_fsm.1":     false,
		"base/16384/pg_filenode.map": true,
		"base/16385":                 true,
		"base/16385/PG_VERSION":      true,
		"base/16385/1259":            false,
		"other/base/16385/1259":      true,
		"pg_tblspc/17000/PG_17_202406281/16384/20000":   true,
		"pg_tblspc/17000/PG_17_202406281/16384/20001.1": false,
	} {
		if got := n.Fetches(path); got != want {
			t.Errorf("%s: got %t", path, got)
		}
		if !(Node{}).Fetches(path) {
			t.Errorf("a whole recovery leaves out %s", path)
		}
	}
	if !n.Partial.Fetches(wal.Relation{Tablespace: wal.SharedTablespace, File: 30000}) {
		t.Error("a shared catalog is not replayed")
	}
}

func TestAPartialFindsItsDatabasesAndRelationsAtAnyOID(t *testing.T) {
	oid := rapid.SampledFrom([]wal.OID{1, 5, 16384, 1<<31 - 1, 1 << 31, 1<<31 + 16384, 1<<32 - 1})
	rapid.Check(t, func(t *rapid.T) {
		listed := rapid.MapOf(oid, rapid.Just(true)).Draw(t, "listed")
		oids := slices.Sorted(maps.Keys(listed))
		var p Partial
		for _, database := range oids {
			p.Databases = append(p.Databases, PartialDatabase{OID: database, Relations: oids})
		}
		database := oid.Draw(t, "database")
		relation := oid.Draw(t, "relation")
		d := p.Database(database)
		if (d.OID == database) != listed[database] || d.Keeps(relation) != (listed[database] && listed[relation]) {
			t.Fatalf("got %+v", d)
		}
		d.AllRelations = true
		if !d.Keeps(relation) {
			t.Fatal("a whole database loses a relation")
		}
	})
}

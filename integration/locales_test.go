package integration

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file tests recoveries on a host that sorts text otherwise than the source's. The
// catalogs are edited to say what they would after a move from such a host.

func TestIndexesOfAnotherCollationAreNamedOrRebuilt(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	testCollations(l, l.Server("main"))
}

func testCollations(l *harness.Lab, s *harness.Server) {
	if s.Int("SELECT count(*) FROM pg_collation WHERE collprovider = 'i'") == 0 {
		harness.SkipLoudly(l, "collations on PostgreSQL %s, whose build has no ICU", s.SQL("SHOW server_version"))
	}
	s.SQL("CREATE DATABASE shop TEMPLATE template0 ENCODING 'UTF8' LOCALE 'C'")
	s.On("shop").SQL("CREATE COLLATION names (provider = icu, locale = 'und')",
		"CREATE TABLE people AS SELECT (translate(md5(n::text), 'abc', 'A_å')) COLLATE names AS name, n FROM generate_series(1, 3000) n",
		"CREATE INDEX \"by\nname\" ON people (name)", "CREATE INDEX early ON people (n) WHERE name < 'b'", "CREATE INDEX by_number ON people (n)",
		"CREATE TABLE letters (name text COLLATE names) PARTITION BY RANGE (name)", "CREATE UNLOGGED TABLE carts AS SELECT 1",
		// Danish puts å last, so the indexes are now in the wrong order.
		fmt.Sprintf("UPDATE pg_collation SET collversion = '58.0', %s = 'da' WHERE collname = 'names'", icuLocaleColumn(s)))
	l.Backup(s)
	found := func(c *harness.Copy) string {
		return c.Main().On("shop").SQL("SET enable_seqscan = off", "SELECT count(*) FROM people p WHERE (SELECT count(*) FROM people WHERE name = p.name) > 0")
	}

	c := l.Recover("fork", "--to", "latest")
	wantDifference(l, c, restore.UnloggedEmpty, "public.carts")
	wantDifference(l, c, restore.CollationDiffers, "public.letters")
	if d := wantDifference(l, c, restore.CollationDiffers, "public.early"); !slices.Equal(d.Names, []string{"public.by\nname", "public.early"}) || found(c) == "3000" {
		l.Errorf("%s lookups find their row, and the difference is %+v", found(c), d)
	}
	c = l.Recover("fork", "--to", "latest", "--reindex")
	if d := wantDifference(l, c, restore.CollationDiffers, "public.early"); !strings.Contains(d.Message, "were rebuilt") || found(c) != "3000" {
		l.Errorf("%s lookups find their row, and the difference is %+v", found(c), d)
	}
	c.Main().On("shop").Want("SELECT collversion = pg_collation_actual_version(oid) FROM pg_collation WHERE collname = 'names'", "t")
}

func icuLocaleColumn(s *harness.Server) string {
	switch {
	case s.Version < 15:
		return "collctype = 'da', collcollate"
	case s.Version < 17:
		return "colliculocale"
	}
	return "colllocale"
}

func TestDatabasesWhoseLocaleIsMissing(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	testLocales(l, s)
}

func testLocales(l *harness.Lab, s *harness.Server) {
	s.Enter(100)
	s.SQL("CREATE DATABASE legacy", "CREATE DATABASE broken")
	s.On("legacy").SQL("CREATE TABLE words (word text PRIMARY KEY)", "INSERT INTO words VALUES ('a'), ('B')",
		"CREATE TABLE documents (body jsonb PRIMARY KEY)", "CREATE TABLE nested (inside words PRIMARY KEY)")
	s.SQL("UPDATE pg_database SET datcollate = 'xx_YY.UTF-8' WHERE datname IN ('legacy', 'template1')", "CHECKPOINT")
	harness.Check(l, harness.User.WriteFile(s.Dir+"/base/"+s.SQL("SELECT oid FROM pg_database WHERE datname = 'broken'")+"/PG_VERSION", []byte("9.6\n")))
	agent := l.Protect(s)[0]
	want := s.Ledger()

	c := l.Recover("fork")
	c.Main().WantLedger(want)
	wantDifference(l, c, restore.LocaleMissing, "legacy")
	wantDifference(l, c, restore.DatabaseClosed, "broken")
	c.Main().Want("SELECT string_agg(datname, ' ' ORDER BY datname) FROM pg_database WHERE datallowconn", "postgres")
	if !strings.Contains(c.Process.Stderr(), "lacks the locale xx_YY.UTF-8, which database legacy") {
		l.Errorf("the plan does not foresee it: %s", c.Process.Stderr())
	}
	l.Fails(1, "incompatible", "drill", "--dir", l.Dir)
	c = l.Recover("fork", "--reindex")
	for _, index := range []string{"words_pkey", "documents_pkey", "nested_pkey"} {
		wantDifference(l, c, restore.CollationDiffers, "public."+index)
	}
	c.Main().On("legacy").Want("SELECT count(*) FROM words WHERE word = 'B'", "1")

	// With no database that opens, a copy takes another locale by itself, and a restore asks.
	s.SQL("UPDATE pg_database SET datcollate = 'xx_YY.UTF-8', datctype = 'zz_ZZ.UTF-8'")
	agent.Stop()
	s.Destroy()
	l.Recover("fork", "--to", "latest").Main().WantLedger(want)
	dir := l.Path("pg")
	l.Fails(1, "pass --reindex", "restore", "--dir", dir)
	c = l.Recover("restore", "--dir", dir, "--reindex")
	c.Main().WantLedger(want)
	if !strings.Contains(c.Process.Stderr(), "an earlier run") {
		l.Errorf("it has replayed again: %s", c.Process)
	}
}

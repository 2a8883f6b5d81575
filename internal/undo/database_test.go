package undo

import (
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pgdump"
)

func TestADatabaseIsMadeClosedAndGetsItsNameBeforeItsSettings(t *testing.T) {
	const quoted = `"my; ""shop"""`
	entries := []pgdump.Entry{
		{Kind: "ENCODING", Create: "SET client_encoding = 'UTF8';\n"},
		{Kind: "COMMENT", Tag: "DATABASE " + quoted, Create: "COMMENT ON DATABASE " + quoted + " IS 'a;b';\n"},
		{Kind: "DATABASE", Owner: "The Owner", Create: "CREATE DATABASE " + quoted + " WITH TEMPLATE = template0 LOCALE = 'C';\n"},
		{Kind: "DATABASE PROPERTIES", Create: "ALTER DATABASE " + quoted + " CONNECTION LIMIT = 5;\nALTER DATABASE " + quoted + " SET work_mem TO '8MB';\n"},
		{Kind: "ACL", Tag: "DATABASE " + quoted, Create: "REVOKE CONNECT ON DATABASE " + quoted + " FROM PUBLIC;\n"},
		{Kind: "TABLE", Tag: "DATABASE x", Create: `CREATE TABLE public."DATABASE x" ();`},
		{Kind: "ACL", Tag: `TABLE "DATABASE x"`, Create: `GRANT SELECT ON TABLE public."DATABASE x" TO PUBLIC;`},
	}
	create, finish := databaseStatements(entries, quoted, "tidemark_undo_28")
	if want := "CREATE DATABASE tidemark_undo_28 WITH TEMPLATE = template0 LOCALE = 'C' CONNECTION LIMIT = 0"; create != want {
		t.Errorf("got %s", create)
	}
	var got []string
	for i, s := range finish {
		got = append(got, s.statements...)
		if s.essential != (i == 0) {
			t.Errorf("whether %s is essential is %t", s.what, s.essential)
		}
	}
	want := []string{
		"ALTER DATABASE tidemark_undo_28 RENAME TO " + quoted,
		"ALTER DATABASE " + quoted + " CONNECTION LIMIT = -1",
		"ALTER DATABASE " + quoted + ` OWNER TO "The Owner"`,
		"COMMENT ON DATABASE " + quoted + " IS 'a;b'",
		"ALTER DATABASE " + quoted + " CONNECTION LIMIT = 5",
		"ALTER DATABASE " + quoted + " SET work_mem TO '8MB'",
		"REVOKE CONNECT ON DATABASE " + quoted + " FROM PUBLIC",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	if entries[0].Kind != "ENCODING" || entries[len(entries)-1].Kind != "ACL" {
		t.Error("the entries have changed, and the database is still to be filled from them")
	}
}

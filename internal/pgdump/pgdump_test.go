package pgdump

import (
	"bytes"
	"errors"
	"io"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// versions are those of pg_dump that made an archive of testdata/shop.sql.
var versions = []string{"15", "18"}

func archive(tb testing.TB, version string) []byte {
	tb.Helper()
	data, err := os.ReadFile("testdata/shop-" + version + ".dump")
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

// onEachArchive runs a test with the entries of each archive.
func onEachArchive(t *testing.T, test func(*testing.T, []Entry)) {
	for _, version := range versions {
		t.Run(version, func(t *testing.T) {
			entries, err := Read(iotest.OneByteReader(bytes.NewReader(archive(t, version))))
			if err != nil {
				t.Fatal(err)
			}
			test(t, entries)
		})
	}
}

func find(t *testing.T, entries []Entry, kind, tag string) Entry {
	t.Helper()
	at := slices.IndexFunc(entries, func(e Entry) bool { return e.Kind == kind && e.Tag == tag })
	if at < 0 {
		t.Fatalf("there is no %s %s", kind, tag)
	}
	return entries[at]
}

func TestReadListsWhatPgRestoreDoes(t *testing.T) {
	type listed struct {
		section                  Section
		kind, schema, tag, owner string
	}
	want := []listed{
		{PreData, "ENCODING", "", "ENCODING", ""},
		{PreData, "STDSTRINGS", "", "STDSTRINGS", ""},
		{PreData, "SEARCHPATH", "", "SEARCHPATH", ""},
		{PreData, "DATABASE", "", "shop", "postgres"},
		{PreData, "DATABASE PROPERTIES", "", "shop", "postgres"},
		{PreData, "SCHEMA", "", "Odd; schema", "postgres"},
		{PreData, "FUNCTION", "public", "atomic()", "postgres"},
		{PreData, "TABLE", "Odd; schema", `größe "x"`, "postgres"},
		{PreData, "TABLE", "public", "orders", "The Owner"},
		{NoSection, "COMMENT", "public", "TABLE orders", "The Owner"},
		{NoSection, "ACL", "public", "TABLE orders", "The Owner"},
		{PreData, "VIEW", "public", "notes", "postgres"},
		{Data, "TABLE DATA", "Odd; schema", `größe "x"`, "postgres"},
		{Data, "TABLE DATA", "public", "orders", "The Owner"},
		{PostData, "CONSTRAINT", "public", "orders orders_pkey", "The Owner"},
		{PostData, "RULE", "public", "notes twice", "postgres"},
		{PostData, "FK CONSTRAINT", "Odd; schema", `größe "x" größe "x"_id_fkey`, "postgres"},
	}
	onEachArchive(t, func(t *testing.T, entries []Entry) {
		var got []listed
		for _, e := range entries {
			got = append(got, listed{e.Section, e.Kind, e.Schema, e.Tag, e.Owner})
		}
		if !slices.Equal(got, want) {
			t.Errorf("got  %v\nwant %v", got, want)
		}
	})
}

func TestReadFillsEveryField(t *testing.T) {
	onEachArchive(t, func(t *testing.T, entries []Entry) {
		orders := find(t, entries, "TABLE", "orders")
		want := Entry{
			ID: orders.ID, Catalog: 1259, OID: 16387, Kind: "TABLE", Tag: "orders", Schema: "public", Section: PreData,
			Create: "CREATE TABLE public.orders (\n    id integer NOT NULL,\n    note text DEFAULT 'a;b''c\\'::text\n);\n",
			Drop:   "DROP TABLE public.orders;\n", AccessMethod: "heap", Owner: "The Owner",
		}
		if !reflect.DeepEqual(orders, want) {
			t.Errorf("got  %+v\nwant %+v", orders, want)
		}
		needs := []ID{orders.ID, find(t, entries, "TABLE", `größe "x"`).ID, find(t, entries, "CONSTRAINT", "orders orders_pkey").ID}
		if got := entries[len(entries)-1].Needs; !slices.Equal(got, needs) {
			t.Errorf("the foreign key needs %v, want %v", got, needs)
		}
	})
}

func TestRealDefinitionsSplitIntoTheirStatements(t *testing.T) {
	onEachArchive(t, func(t *testing.T, entries []Entry) {
		for _, e := range entries {
			want := 1
			switch {
			case e.Section == Data:
				want = 0
			case e.Kind == "TABLE" && e.Tag != "orders":
				want = 2 // The second sets its replica identity.
			}
			if got := e.Statements(); len(got) != want {
				t.Errorf("%s %s has the statements %q, want %d", e.Kind, e.Tag, got, want)
			}
		}
	})
}

func TestAnArchiveThatIsCutShortNeverLosesEntriesSilently(t *testing.T) {
	for _, version := range versions {
		data := archive(t, version)
		whole, _ := Read(bytes.NewReader(data))
		// The rows follow the table of contents, and are not read.
		for size := 0; ; size += 1 + size/100 {
			entries, err := Read(bytes.NewReader(data[:min(size, len(data))]))
			if errors.Is(err, io.ErrUnexpectedEOF) && entries == nil && size < len(data) {
				continue
			}
			if err != nil || !reflect.DeepEqual(entries, whole) {
				t.Fatalf("%d bytes of version %s gave %d entries and %v", size, version, len(entries), err)
			}
			break
		}
	}
}

func TestReadRefusesWhatItDoesNotKnow(t *testing.T) {
	data := archive(t, "18")
	name := bytes.Index(data, []byte("shop"))
	for _, c := range []struct {
		what string
		at   int
		to   byte
		says string
	}{
		{"magic", 0, 'X', "not in the custom format"},
		{"major version", 5, 2, "its version is 2.16"},
		{"old version", 6, 13, "its version is 1.13"},
		{"new version", 6, 17, "its version is 1.17"},
		{"size of a number", 8, 8, "not in the custom format"},
		{"directory format", 10, 5, "not in the custom format"},
		{"huge text", name - 1, 0x7F, "the limit is"},
		{"OID", bytes.Index(data, []byte("16387")), 'x', "invalid syntax"},
	} {
		changed := slices.Clone(data)
		changed[c.at] = c.to
		if _, err := Read(bytes.NewReader(changed)); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: got %v, want %q", c.what, err, c.says)
		}
	}
}

func TestReadPassesOnTheReadersError(t *testing.T) {
	broken := errors.New("broken pipe")
	_, err := Read(io.MultiReader(bytes.NewReader(archive(t, "15")[:1000]), iotest.ErrReader(broken)))
	if !errors.Is(err, broken) {
		t.Errorf("got %v", err)
	}
}

func FuzzRead(f *testing.F) {
	for _, version := range versions {
		f.Add(archive(f, version))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, err := Read(bytes.NewReader(data))
		if err != nil && entries != nil {
			t.Errorf("%d entries came with %v", len(entries), err)
		}
	})
}

package pgdump

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

var scripts = map[string][]string{
	"":                                   nil,
	" ;\n; -- only; a comment":           nil,
	"a;\n\nb;\n":                         {"a", "b"},
	"a; b":                               {"a", "b"},
	"a ';'; b":                           {"a ';'", "b"},
	"a 'it''s;'; b":                      {"a 'it''s;'", "b"},
	`a '\'; b`:                           {`a '\'`, "b"},
	`a E'\';'; b`:                        {`a E'\';'`, "b"},
	`a e'\\'; b`:                         {`a e'\\'`, "b"},
	`a LIKE'\'; b ''`:                    {`a LIKE'\'`, "b ''"},
	`a ";""'"; b`:                        {`a ";""'"`, "b"},
	"a $$;'$$; b":                        {"a $$;'$$", "b"},
	"a $x$ $$; $x$; b":                   {"a $x$ $$; $x$", "b"},
	"a$x$; b$x$":                         {"a$x$", "b$x$"},
	"a $1; b $2":                         {"a $1", "b $2"},
	"a $$ never; closed":                 {"a $$ never; closed"},
	"a (b; (c); d); e":                   {"a (b; (c); d)", "e"},
	"a '('; b":                           {"a '('", "b"},
	"-- it's; so\na; -- the end; really": {"-- it's; so\na"},
	"a 'one\n;two'; b":                   {"a 'one\n;two'", "b"},
}

func TestStatements(t *testing.T) {
	for script, want := range scripts {
		if got := (Entry{Kind: "TABLE", Create: script}).Statements(); !slices.Equal(got, want) {
			t.Errorf("%q: got %q, want %q", script, got, want)
		}
	}
}

func TestARoutineIsOneStatement(t *testing.T) {
	for _, kind := range []string{"FUNCTION", "PROCEDURE"} {
		e := Entry{Kind: kind, Create: "CREATE " + kind + " f() BEGIN ATOMIC SELECT 1; SELECT 2; END"}
		if got := e.Statements(); !slices.Equal(got, []string{e.Create}) {
			t.Errorf("got %q", got)
		}
	}
}

// quotedText draws an awkward text, and hides it in one of the ways that SQL has.
func quotedText(t *rapid.T) string {
	text := rapid.StringOf(rapid.SampledFrom([]rune(";'\"\\$()-\n Eö"))).Draw(t, "text")
	return rapid.SampledFrom([]string{
		"'" + strings.ReplaceAll(text, "'", "''") + "'",
		"E'" + strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(text) + "'",
		`"` + strings.ReplaceAll(text, `"`, `""`) + `"`,
		"$body$" + text + "$body$",
		"-- " + strings.ReplaceAll(text, "\n", "") + "\nword",
		"(one; two)",
	}).Draw(t, "quoted")
}

func TestNoNameOrValueEndsAStatement(t *testing.T) {
	statement := rapid.Map(rapid.SliceOfN(rapid.Custom(quotedText), 1, 4), func(parts []string) string { return strings.Join(parts, " ") })
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(statement, 1, 4).Draw(t, "statements")
		if got := (Entry{Create: strings.Join(want, ";\n") + ";\n"}).Statements(); !slices.Equal(got, want) {
			t.Fatalf("got %q", got)
		}
	})
}

func FuzzStatements(f *testing.F) {
	for script := range scripts {
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script string) {
		rest := script
		for _, statement := range (Entry{Create: script}).Statements() {
			var found bool
			_, rest, found = strings.Cut(rest, statement)
			if !found {
				t.Fatalf("%q is not the next part of %q", statement, script)
			}
		}
	})
}

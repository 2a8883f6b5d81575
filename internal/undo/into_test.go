package undo

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

func TestUnquoted(t *testing.T) {
	for name, want := range map[string]string{
		"orders":          "orders",
		"public.orders":   "orders",
		`"a.b".orders`:    "orders",
		`public."a.b"`:    "a.b",
		`public."""hi"""`: `"hi"`,
	} {
		if got := unquoted(name); got != want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestUnquotedReversesQuoting(t *testing.T) {
	part := rapid.StringOfN(rapid.SampledFrom([]rune(`aA."' ö`)), 1, 6, -1)
	rapid.Check(t, func(t *rapid.T) {
		want := part.Draw(t, "table")
		if got := unquoted(pg.QuoteIdent(part.Draw(t, "schema")) + "." + pg.QuoteIdent(want)); got != want {
			t.Fatalf("got %q", got)
		}
	})
}

package partial

import (
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestWhatANameMeans(t *testing.T) {
	for _, c := range []struct {
		text, path     string
		exact, loosely bool
	}{
		{"orders", "app/public/orders", true, true},
		{"public.orders", "app/public/orders", true, true},
		{"app.public.orders", "app/public/orders", true, true},
		{`"app"."public"."orders"`, "app/public/orders", true, true},
		{"Public.ORDERS", "app/public/orders", false, true},
		{"a.b", "app/public/a.b", true, true},
		{`public."a.b"`, "app/public/a.b", true, true},
		{`"say ""hi"""`, `app/public/say "hi"`, true, true},
		{`say "hi"`, `app/public/say "hi"`, true, true},
		{`"a.b"`, "app/a/b", false, false},
		{"app.orders", "app/public/orders", false, false},
		{"public", "app/public/orders", false, false},
		{"more.app.public.orders", "app/public/orders", false, false},
		{"orders.", "app/public/orders", false, false},
		{"", "app", false, false},
	} {
		n := parseName(c.text)
		path := strings.Split(c.path, "/")
		if n.means(true, path...) != c.exact || n.means(false, path...) != c.loosely {
			t.Errorf("%q for %s: want %t exactly and %t loosely", c.text, c.path, c.exact, c.loosely)
		}
	}
}

func TestAnyQuotedNameParsesBack(t *testing.T) {
	part := rapid.StringOfN(rapid.SampledFrom([]rune(`aA." ö`)), 1, 6, -1)
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(part, 1, 3).Draw(t, "parts")
		var quoted []string
		for _, p := range want {
			quoted = append(quoted, `"`+strings.ReplaceAll(p, `"`, `""`)+`"`)
		}
		if got := parseName(strings.Join(quoted, ".")).parts; !slices.Equal(got, want) {
			t.Fatalf("got %q", got)
		}
	})
}

package human

import (
	"strings"
	"testing"
)

func TestFirstFew(t *testing.T) {
	for names, want := range map[string]string{
		"":                        "",
		"a b c d e f g h i j":     "a, b, c, d, e, f, g, h, i, j",
		"a b c d e f g h i j k l": "a, b, c, d, e, f, g, h, i, j and 2 more",
		"a b\x1b":                 "a, " + Printable("b\x1b"),
	} {
		if got := FirstFew(strings.Fields(names)); got != want {
			t.Errorf("%q gives %q, want %q", names, got, want)
		}
	}
}

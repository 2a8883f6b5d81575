package manual

import "testing"

func TestMarkdownEscapes(t *testing.T) {
	if got, want := markdownText("--dry-run, `a --b *` or <c>*"), "`--dry-run`, `a --b *` or \\<c>\\*"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

package recovery

import (
	"os/exec"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

func TestParseHost(t *testing.T) {
	for text, want := range map[string]Host{
		"ssh://db1":                     {Name: "db1"},
		"ssh://ann@db1:2222/srv/a%20b/": {User: "ann", Name: "db1", Port: "2222", Dir: "/srv/a b"},
		"ssh://[::1]:22":                {Name: "::1", Port: "22"},
	} {
		for _, text := range []string{text, want.String()} {
			if got, err := ParseHost(text); err != nil || got != want {
				t.Errorf("%q: got %#v, %v", text, got, err)
			}
		}
	}
	for _, text := range []string{"", "db1", "ann@db1:/srv", "http://db1", "ssh://", "ssh://-v", "ssh://ann:word@db1", "ssh://db1:x", "ssh://db1/a?b"} {
		if got, err := ParseHost(text); err == nil {
			t.Errorf("%q was read as %#v", text, got)
		}
	}
}

func TestShellQuoteMakesOneWord(t *testing.T) {
	for _, text := range []string{"", "/usr/bin/tidemark", "a b", "it's", "a$HOME.x", "a`echo`b", "a;b", "*", "~", "a\nb", `a\"b`, "#"} {
		out, err := exec.CommandContext(t.Context(), "/bin/sh", "-c", "set -- "+pg.ShellQuote(text)+`; printf %s "$#:$1"`).Output()
		if err != nil || string(out) != "1:"+text {
			t.Errorf("%q came back as %q, %v", text, out, err)
		}
	}
}

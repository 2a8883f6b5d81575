package shell

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/restore"
)

func TestWord(t *testing.T) {
	for word, want := range map[string]string{
		"/srv/a-1":   "/srv/a-1",
		"":           "''",
		"$HOME":      "'$HOME'",
		"it's":       `'it'\''s'`,
		"größe":      "'größe'",
		"a\tb":       `$'a\011b'`,
		"\x1b[1m'\\": `$'\033[1m\047\134'`,
	} {
		if got := Word(word); got != want {
			t.Errorf("%q gives %s, want %s", word, got, want)
		}
	}
}

func TestNamesStayTextInAShell(t *testing.T) {
	bash, err := exec.LookPath("bash")
	if err != nil {
		t.Skip("bash is not installed")
	}
	dir := t.TempDir()
	piece := rapid.SampledFrom([]string{"a", "7", " ", "'", `"`, `\`, "$HOME", "$(echo x)", "`echo x`", ";", "#", "*", "~", "{a,b}", "\n", "\t", "\r", "\x1b", "\u009b", "\xff", "ß"})
	name := rapid.Map(rapid.SliceOfN(piece, 0, 6), func(pieces []string) string { return strings.Join(pieces, "") })
	rapid.Check(t, func(t *rapid.T) {
		names := rapid.SliceOfN(name, 1, 8).Draw(t, "names")
		line := Words(names)
		if human.Harmless(line) != line || strings.ContainsAny(line, "\n\t") {
			t.Fatalf("%q cannot be shown on one line", line)
		}
		cmd := exec.Command(bash, "-c", `printf '%s\0' `+line)
		cmd.Dir = dir
		out, err := cmd.Output()
		if want := strings.Join(names, "\x00") + "\x00"; err != nil || string(out) != want {
			t.Fatalf("bash reads %s as %q, %v", line, out, err)
		}
	})
}

func TestCommandsForANode(t *testing.T) {
	asOwner := ""
	if os.Geteuid() == 0 {
		asOwner = "runuser -u 'the owner' -- "
	}
	overSocket := restore.Result{Host: "/run/a", Socket: "/run/a", DSN: "port=1 user=u", OSUser: "the owner", PGBin: "/pg 17", PGData: "/a b"}
	overTCP := overSocket
	overTCP.Host = "127.0.0.1"
	for _, c := range []struct{ got, want string }{
		{Psql(overSocket), asOwner + "psql 'port=1 user=u'"},
		{Psql(overTCP), "psql 'port=1 user=u'"},
		{PGCtl(overTCP), asOwner + "'/pg 17/pg_ctl' -D '/a b'"},
	} {
		if c.got != c.want {
			t.Errorf("got %s, want %s", c.got, c.want)
		}
	}
}

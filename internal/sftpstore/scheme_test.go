package sftpstore

import (
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestURLs(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	for text, want := range map[string]struct{ url, root string }{
		"SFTP://me@Vault:22/srv/pg/":                {"sftp://me@vault/srv/pg", "/srv/pg"},
		"sftp://me@vault:/srv/pg":                   {"sftp://me@vault/srv/pg", "/srv/pg"},
		"sftp://me@[::1]:2222/~/pg":                 {"sftp://me@[::1]:2222/~/pg", "pg"},
		"sftp://me@corp@vault/my backups/a%3Fb":     {"sftp://me%40corp@vault/my%20backups/a%3Fb", "/my backups/a?b"},
		"sftp://me@vault/pg?known-hosts=k&identity": {"sftp://me@vault/pg?known-hosts=" + dir + "/k", "/pg"},
	} {
		l, err := store.Locate(text, store.Defaults{})
		c, _ := parse(text)
		if name, _, _ := strings.Cut(want.url, "?"); err != nil || l.URL != want.url || l.Name != name || c.root() != want.root {
			t.Errorf("%s is %s, named %s, at %s (%v)", text, l.URL, l.Name, c.root(), err)
		}
	}
}

func TestBadURLs(t *testing.T) {
	for text, says := range map[string]string{
		"sftp://me:s3cret@vault/pg":                passwordVariable,
		"sftp://me:12/s3cret@vault/pg":             passwordVariable,
		"sftp://me:s3cret?#@vault/pg":              passwordVariable,
		"sftp://me@corp:12/s3cret@vault/pg":        passwordVariable,
		"sftp://me@vault/pg?password=s3cret":       "no setting",
		"sftp://me@vault:s3cret/pg":                "write it as",
		"sftp://me@vault":                          "write it as",
		"sftp://me@vault/~":                        "write it as",
		"sftp:/vault/pg":                           "write it as",
		"sftp://me@-oProxy/pg":                     "write it as",
		"sftp://me@vault/a/../b":                   "write it as",
		"sftp://me@vault/a%1b":                     "write it as",
		"sftp://me@vault:65536/pg":                 "port",
		"sftp://me@vault/pg?identity=~/.ssh/id":    "whole path",
		"sftp://me@vault/pg?known_hosts=/k":        `"known-hosts"`,
		"sftp://me@h/" + strings.Repeat("a", 5000): "at most",
	} {
		if _, err := store.Locate(text, store.Defaults{}); err == nil || !strings.Contains(err.Error(), says) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%.60s gives %v", text, err)
		}
	}
}

// A location's URL must lead to the same place again.
func FuzzURL(f *testing.F) {
	for _, rest := range []string{"me@vault/pg", "vault:2222/~/a b?identity=/k%26", "a%3Ab@[::1]/x%40y", "me@vault:2222/a%40b"} {
		f.Add(rest)
	}
	f.Fuzz(func(t *testing.T, rest string) {
		first, err := parse("sftp://" + rest)
		if err != nil || len(rest) > maxURL/4 {
			return
		}
		l, _ := locate("sftp://"+rest, store.Defaults{})
		if again, err := parse(l.URL); err != nil || again != first {
			t.Errorf("%+v is written as %s, and read as %+v (%v)", first, l.URL, again, err)
		}
	})
}

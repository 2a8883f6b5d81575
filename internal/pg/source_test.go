package pg

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestParseSourceNeverQuotesAPassword(t *testing.T) {
	for _, text := range []string{
		"password=hunter2 port=x", "password='hunter2", "password=a hunter2", "hunter2", "host=127.0.0.1 password=hunter2 sslmode=odd",
		"postgres://u:hunter2@127.0.0.1:x/d", "postgres://u:hunter2%zz@127.0.0.1/d", "postgres://u:hunter2/x@127.0.0.1/d",
		"postgres://u:hunter2@[::1/d", "postgres://127.0.0.1/d?password=hunter2&connect_timeout=x", "postgre://u:hunter2@127.0.0.1",
	} {
		if _, err := ParseSource(text); err == nil || strings.Contains(err.Error(), "hunter2") || !strings.Contains(err.Error(), "--source") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestEachHostIsConfiguredAlone(t *testing.T) {
	for _, text := range []string{
		"host=127.0.0.1,::1 port=1,2 password='a b' target_session_attrs=standby",
		"postgres://u:a%20b@127.0.0.1:1,[::1]:2/d?target_session_attrs=standby",
	} {
		s, err := ParseSource(text)
		if err != nil {
			t.Fatal(err)
		}
		if hosts := fmt.Sprint(s.Hosts()); hosts != "[127.0.0.1:1 [::1]:2]" || !s.standby || !s.strict {
			t.Fatalf("%q: got %s, standby %t, strict %t", text, hosts, s.standby, s.strict)
		}
		c, err := s.Hosts()[1].config(`it's a\db&x`)
		if err != nil || c.Host != "::1" || c.Port != 2 || c.Database != `it's a\db&x` || c.Password != "a b" || c.ValidateConnect != nil {
			t.Errorf("%q: got %+v, %v", text, c, err)
		}
	}
}

func TestURLReadsBack(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "::1", "/run/a b&c%"} {
		for _, name := range []string{"postgres", "a b@c:d/e?f#g%+"} {
			text := URL(host, 5433, name, name)
			if c, err := pgconn.ParseConfig(text); err != nil || c.Host != host || c.Port != 5433 || c.User != name || c.Database != name {
				t.Errorf("%s reads as %+v, %v", text, c, err)
			}
		}
	}
}

func TestQuoteLiteral(t *testing.T) {
	var all []byte
	for b := range 255 {
		all = append(all, byte(b+1), '7')
	}
	quoted := QuoteLiteral(string(all))
	inner := quoted[2 : len(quoted)-1]
	// Go reads octal escapes as PostgreSQL does.
	back, err := strconv.Unquote(`"` + strings.ReplaceAll(inner, `"`, `\"`) + `"`)
	if err != nil || back != string(all) || quoted != "E'"+inner+"'" || strings.ContainsFunc(inner, func(r rune) bool { return r == '\'' || r < ' ' || r > '~' }) {
		t.Errorf("got %s, %v", quoted, err)
	}
}

func TestParseVersion(t *testing.T) {
	for text, want := range map[string]wal.Version{"19beta1": 19, "18rc1": 18, "17devel": 17, "15.8 (Debian 15.8-1)": 15, "14\n": 14, "": 0} {
		if got := ParseVersion(text); got != want {
			t.Errorf("%q: got %d, want %d", text, got, want)
		}
	}
}

package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/status"
)

type runningConsole struct {
	*harness.Process
	URL, Token string
	lab        *harness.Lab
}

func startConsole(l *harness.Lab, options ...string) runningConsole {
	l.Helper()
	c := runningConsole{lab: l}
	p := l.Start(append([]string{"console", "--listen", "127.0.0.1:0", "--json"}, options...)...)
	harness.Eventually(l, "the console's URL", func() bool {
		if p.Ended() {
			l.Fatalf("%s", p)
		}
		return json.Unmarshal([]byte(p.Stdout()), &c) == nil
	})
	c.Process = p
	return c
}

func (c runningConsole) address() string {
	address, _, _ := strings.Cut(c.URL, "#")
	return address
}

func askConsole[T any](c runningConsole, want int, method, path, body string) (answer T) {
	c.lab.Helper()
	request, err := http.NewRequest(method, c.address()+"api/"+path, strings.NewReader(body))
	harness.Check(c.lab, err)
	request.Header.Set("Authorization", "Bearer "+c.Token)
	response, err := http.DefaultClient.Do(request)
	harness.Check(c.lab, err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != want || json.Unmarshal(data, &answer) != nil {
		c.lab.Fatalf("%s %s: want %d, got %s, %v: %s", method, path, want, response.Status, err, data)
	}
	return answer
}

// awaitFork returns the one server of a fork, once it is made.
func awaitFork(l *harness.Lab, name string) *harness.Server {
	l.Helper()
	return l.Adopt(l.Must("forks", "status", name, "--wait", "--json")).Main()
}

func TestConsolePage(t *testing.T) {
	t.Parallel()
	const markup = `<img src=x onerror=document.title='owned'>`
	l, s, _ := protected(t, harness.OnDisk)
	b := l.Browser()
	s.SQL(`CREATE TABLE "`+markup+`" AS SELECT generate_series(1, 42) n`, `DROP TABLE "`+markup+`"`)
	window := l.AwaitCovered(s.Now())
	dir := l.Mkdir("forks")
	c := startConsole(l.With("TIDEMARK_TOKEN=a+token&with=signs%"), "--dir", dir)

	b.Open(c.address())
	b.AwaitText("#login", "needs its token")
	b.Type("#token", "guess")
	b.Enter()
	b.AwaitText("#login", "refused")
	if page := b.Eval("document.body.textContent"); strings.Contains(page, l.Repo) || strings.Contains(page, "onerror") {
		t.Fatalf("without the token, the page has: %s", page)
	}

	b.Open(c.URL)
	b.AwaitText("#summary", window.Earliest.Add(time.Second-1).UTC().Format(time.DateTime))
	b.AwaitText("#timeline", "main live")
	b.Await("['.window', '.covered', '.backup'].every(mark => document.querySelector('#timeline ' + mark))")
	b.AwaitText("#drops", markup)
	b.AwaitText("#drops", "tidemark undo --xid")
	if hash := b.Eval("location.hash"); hash != "" {
		t.Errorf("the address bar still has %s", hash)
	}

	b.Click("[value=time]")
	b.Await("!document.querySelector('#submit').disabled")
	for text, objection := range map[string]string{
		plan.Stamp(window.Earliest.Add(-time.Microsecond)): "cannot be recovered",
		"2999-01-01 00:00":               "cannot be recovered",
		"2026-02-30 10:00:00":            "not a date and time that exists",
		"Thu, 1 Jan 2026 10:00:00 +0100": "cannot be recovered",
	} {
		b.Type("#time", plan.Stamp(*window.Earliest))
		b.Await("!document.querySelector('#submit').disabled")
		b.Type("#time", text)
		b.AwaitText("#objection", objection)
		b.Enter()
		if b.Eval("document.querySelector('#submit').disabled") != "true" {
			t.Errorf("%s can be submitted", text)
		}
	}
	b.Click("#timeline .track") // which takes the nearest time that can be recovered
	b.Await("!document.querySelector('#submit').disabled")

	b.Click("#timeline button.drop")
	b.AwaitText("#explain", markup)
	name := b.Eval("document.querySelector('#name').value")
	b.Click("#submit")
	b.AwaitText("#forks", "ACTIVE")
	copied := awaitFork(l, name)
	copied.Want(`SELECT count(*) FROM "`+markup+`"`, "42")
	b.AwaitText("#forks", copied.DSN)
	if all := askConsole[map[string][]lifecycle.Fork](c, http.StatusOK, "GET", "forks", "")["forks"]; len(all) != 1 || copied.Dir != filepath.Join(dir, name, "main") {
		t.Fatalf("want one fork, in %s: %+v", dir, all)
	}
	if got := b.Eval("[document.title, document.querySelectorAll('main img').length]"); got != "default · Tidemark,0" {
		t.Errorf("the table's name was taken for markup: %s", got)
	}
	b.Resize(360, 700)
	b.Await("document.documentElement.scrollWidth <= 360")

	b.Click("[data-delete]")
	b.AwaitText("#confirm", "Delete "+name)
	b.Click("#keep")
	copied.Want("SELECT 1", "1")
	b.Click("[data-delete]")
	b.Click("#delete")
	b.AwaitText("#forks", "There are no forks")
	harness.Eventually(t, "the fork's directory to go", func() bool {
		left, err := os.ReadDir(dir)
		return err == nil && len(left) == 0
	})

	c.Stop()
	b.AwaitText("#notices", "Out of date")
	b.Open(startConsole(l).URL)
	b.AwaitText("#read-only", "--dir")
	b.Await("document.querySelector('#submit').matches(':disabled')")
}

func TestConsoleAPI(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnS3)
	l.Fails(2, "ssh -L", "console", "--listen", "0.0.0.0:0")
	l.Fails(1, "no formation", "console", "--listen", "127.0.0.1:0", "--formation", "other")
	ledger, before := s.Ledger(), s.Now()
	s.SQL("CREATE TABLE doomed AS SELECT 1", "DROP TABLE doomed")
	window := l.AwaitCovered(s.Now())
	dir := l.Path("forks")
	c := startConsole(l, "--dir", dir, "--set", "work_mem=7MB")

	if got := askConsole[status.Formation](c, http.StatusOK, "GET", "status", ""); !got.Earliest.Equal(*window.Earliest) || got.Latest.Before(*window.Latest) {
		t.Errorf("the console has %+v, and status %+v", got.Window, window.Window)
	}
	for _, test := range []struct {
		since string
		want  int
	}{{plan.Stamp(s.Now()), 0}, {"", 1}, {"all", 1}, {plan.Stamp(s.Now()), 0}} {
		if got := askConsole[drops.Report](c, http.StatusOK, "GET", "drops?since="+test.since, ""); len(got.Events) != test.want {
			t.Errorf("since %q: want %d drops, got %+v", test.since, test.want, got)
		}
	}

	at := func(t time.Time) string {
		return fmt.Sprintf(`{"name": "past", "target_time": %q, "ttl": "1h"}`, plan.Stamp(t))
	}
	outside := askConsole[struct{ Windows catalog.Periods }](c, http.StatusUnprocessableEntity, "POST", "forks", at(window.Earliest.Add(-time.Microsecond)))
	if !outside.Windows.Contains(before) {
		t.Errorf("the refusal has the windows %v", outside.Windows)
	}
	if f := askConsole[lifecycle.Fork](c, http.StatusAccepted, "POST", "forks", at(before)); f.Expires == nil {
		t.Errorf("the fork has no time to live: %+v", f)
	}
	askConsole[any](c, http.StatusConflict, "POST", "forks", at(before))
	c.Stop() // which the fork outlives
	copied := awaitFork(l, "past")
	copied.WantLedger(ledger)
	copied.Want("SHOW work_mem", "7MB")

	stranger := startConsole(l, "--state-dir", l.Path("state"))
	harness.Eventually(t, "the fork to be seen from elsewhere", func() bool {
		all := askConsole[struct{ Forks []lifecycle.Fork }](stranger, http.StatusOK, "GET", "forks", "").Forks
		return len(all) == 1 && all[0].Elsewhere
	})
	askConsole[any](stranger, http.StatusConflict, "DELETE", "forks/past", "")

	c = startConsole(l, "--dir", dir)
	if f := askConsole[lifecycle.Fork](c, http.StatusOK, "DELETE", "forks/past", ""); f.State != lifecycle.Disabled {
		t.Errorf("the deleted fork is %s", f.State)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("the fork left %v, %v", left, err)
	}
}

func TestConsoleMakesAnInstantFork(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk)
	needFUSE(l)
	b := l.Browser()
	c := startConsole(l, "--dir", l.Mkdir("forks"))
	askConsole[any](c, http.StatusBadRequest, "POST", "forks", `{"to": "now", "no_fill": true}`)
	b.Open(c.URL)
	b.Await("!document.querySelector('#submit').disabled")
	b.Eval("document.querySelector('#opens').value = 'no-fill'")
	b.Type("#name", "look")
	b.Enter()
	b.AwaitText("#forks", "fetching only what is asked for")
	l.Must("forks", "stop", "look")
	b.AwaitText("#forks", "tidemark forks start look")
	l.Must("forks", "start", "look", "--fill")
	b.AwaitText("#forks", "no longer needs the repository")
	awaitFork(l, "look").WantLedger(s.Ledger())
}

package console

import (
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const testToken = "open-sesame"

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testConsole has an empty repository, and jobs that die as soon as they start.
func testConsole(t *testing.T) *console {
	t.Helper()
	dir := t.TempDir()
	_, err := repo.Create(t.Context(), store.NewDir(dir))
	check(t, err)
	program, err := exec.LookPath("true")
	check(t, err)
	log := slog.New(slog.DiscardHandler)
	return consoleOf(t, dir, "shop", Options{
		Log: log, Token: testToken, Dir: t.TempDir(), Order: lifecycle.Order{Limit: 2},
		Forks: &lifecycle.Manager{Dir: t.TempDir(), Program: program, Log: log},
	})
}

func consoleOf(t *testing.T, dir string, formation repo.FormationName, o Options) *console {
	t.Helper()
	var err error
	o.Repository, err = tidemark.Open(t.Context(), tidemark.Config{Repository: dir, Formation: formation})
	check(t, err)
	c, err := newConsole(t.Context(), o)
	check(t, err)
	return c
}

// ask sends a request with the token, and then any headers as "Name: value".
func ask(c *console, method, path, body string, headers ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(method, "http://127.0.0.1:8432"+path, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+testToken)
	for _, header := range headers {
		if name, value, _ := strings.Cut(header, ": "); name == "Host" {
			r.Host = value
		} else {
			r.Header.Set(name, value)
		}
	}
	w := httptest.NewRecorder()
	c.handler().ServeHTTP(w, r)
	return w
}

func wantError(t *testing.T, w *httptest.ResponseRecorder, code int, says string) {
	t.Helper()
	var answer struct{ Error string }
	if err := json.Unmarshal(w.Body.Bytes(), &answer); err != nil || w.Code != code || !strings.Contains(answer.Error, says) {
		t.Errorf("want %d and %q, got %d: %s", code, says, w.Code, w.Body)
	}
}

func wantEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("%s has %v, %v", dir, left, err)
	}
}

func TestWrongRoutes(t *testing.T) {
	c := testConsole(t)
	wantError(t, ask(c, "GET", "/api/backups", ""), http.StatusNotFound, "has no")
	wantError(t, ask(c, "PUT", "/api/forks", ""), http.StatusMethodNotAllowed, "GET, POST")
	wantError(t, ask(c, "GET", "/api/forks/none", ""), http.StatusNotFound, "no fork")
	wantError(t, ask(c, "GET", "/api/drops?since=yesterday", ""), http.StatusBadRequest, "such as 3d")
	wantError(t, ask(c, "GET", "/api/status", ""), http.StatusBadGateway, "holds nothing yet")
}

func TestBadRequestsMakeNothing(t *testing.T) {
	c := testConsole(t)
	for body, says := range map[string]string{
		``:                                   "cannot read the body",
		`null`:                               "exactly one of",
		`{"name": "a"}`:                      "exactly one of",
		`{"to": "now", "before_xid": 700}`:   "exactly one of",
		`{"to": "now"} {}`:                   "something follows",
		`{"to": "now", "dir": "/elsewhere"}`: `unknown field "dir"`,
		`{"to": ""}`:                         "now or latest",
		`{"to": "now", "node": "main"}`:      "leave them out",
		`{"to": "now", "ttl": "0s"}`:         "a second or more",
		`{"to": "now", "name": ".."}`:        "cannot name a fork",
		`{"to": "now", "name": "a/../../b"}`: "cannot name a fork",
		`{"to": "now", "name": "<b>"}`:       "cannot name a fork",
		`{"before_xid": 0}`:                  "not a transaction's number",
		`{"before_xid": 700, "node": "../"}`: "cannot name a node",

		`{"target_time": ""}`:                     "is not a time",
		`{"target_time": "03/04/2026 13:05"}`:     "ambiguous",
		`{"target_time": "0001-01-01T00:00:00Z"}`: "that exists",
	} {
		wantError(t, ask(c, "POST", "/api/forks", body), http.StatusBadRequest, says)
	}
	wantError(t, ask(c, "POST", "/api/forks", `{"to": "now"}`+strings.Repeat(" ", maxBody)), http.StatusRequestEntityTooLarge, "over")
	wantEmpty(t, c.Dir)
	c.Dir = ""
	wantError(t, ask(c, "POST", "/api/forks", `{"to": "now"}`), http.StatusForbidden, "--dir")
	wantEmpty(t, c.Forks.Dir)
}

func TestForksStayInTheDirectory(t *testing.T) {
	c, outside := testConsole(t), t.TempDir()
	check(t, os.Symlink(outside, filepath.Join(c.Dir, "link")))
	check(t, os.Symlink(filepath.Join(outside, "absent"), filepath.Join(c.Dir, "dangling")))
	check(t, os.Mkdir(filepath.Join(c.Dir, "nested"), 0o755))
	check(t, os.Symlink(outside, filepath.Join(c.Dir, "nested", "main")))
	for _, name := range []string{"link", "dangling", "nested"} {
		wantError(t, ask(c, "POST", "/api/forks", `{"to": "latest", "name": "`+name+`"}`), http.StatusConflict, "exists already")
	}
	wantEmpty(t, outside)
	wantEmpty(t, c.Forks.Dir)

	if w := ask(c, "POST", "/api/forks", `{"to": "latest", "name": "copy"}`); w.Code != http.StatusAccepted {
		t.Fatalf("%d: %s", w.Code, w.Body)
	}
	if os.Symlink(outside, filepath.Join(c.Dir, "copy")) == nil {
		t.Error("a link could still be put in the place of an accepted fork")
	}
}

func TestOtherFormationsForksAreOutOfReach(t *testing.T) {
	c := testConsole(t)
	other := consoleOf(t, c.formation.Repo.String(), "billing", c.Options)
	ask(other, "POST", "/api/forks", `{"to": "latest", "name": "copy"}`)
	for _, name := range []string{"copy", other.Forks.List(other.ours)[0].ID} {
		wantError(t, ask(c, "DELETE", "/api/forks/"+name, ""), http.StatusNotFound, "no fork")
	}
	if w := ask(other, "DELETE", "/api/forks/copy", ""); w.Code != http.StatusOK {
		t.Errorf("%d: %s", w.Code, w.Body)
	}
	wantEmpty(t, c.Dir)
}

func TestReconcilesAtTheStartAndEveryFiveMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := testConsole(t)
		c.Forks.Program = filepath.Join(t.TempDir(), "absent") // so each fork fails at once
		leftover := func(name string) string {
			ask(c, "POST", "/api/forks", `{"to": "latest", "name": "`+name+`"}`)
			return filepath.Join(c.Forks.Dir, "forks", c.Forks.List(c.ours)[0].ID)
		}
		exists := func(path string) bool {
			synctest.Wait()
			_, err := os.Stat(path)
			return err == nil
		}
		const remembered = 7 * 24 * time.Hour // after which reconciling removes a record
		old := leftover("old")
		time.Sleep(remembered + time.Second)
		go c.keepReconciling(t.Context(), reconcileEvery)
		if exists(old) {
			t.Fatal("nothing was reconciled at the start")
		}
		time.Sleep(time.Second)
		next := leftover("next")
		if time.Sleep(remembered); !exists(next) {
			t.Fatal("the record went before its time")
		}
		if time.Sleep(5 * time.Minute); exists(next) {
			t.Fatal("nothing was reconciled in five minutes")
		}
	})
}

package integration

import (
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/carryback"
)

func TestOutputsPointToUndo(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.SQL("CREATE TABLE orders AS SELECT generate_series(1, 10) AS id")
	l.Protect(s)
	s.SQL("DROP TABLE orders")

	listing := l.Must("drops").Stdout()
	line := regexp.MustCompile(`tidemark undo --xid \d+ --repo .* --dry-run`).FindString(listing)
	if line == "" {
		t.Fatalf("there is no command in\n%s", listing)
	}
	if p := l.Must("pitr", "--before-drop", "orders", "--dir", l.Path("copy")); !strings.Contains(p.Stdout(), line) {
		t.Errorf("there is no %q in %s", line, p)
	}
	answer := askConsole[struct{ Undo []carryback.UndoCommand }](startConsole(l), http.StatusOK, "GET", "drops", "")
	if len(answer.Undo) != 1 || answer.Undo[0].Command != line {
		t.Errorf("the console has %+v, and not %q", answer.Undo, line)
	}

	paste := func(line string) {
		t.Helper()
		cmd := l.Command()
		cmd.Path = must(exec.LookPath("bash"))
		cmd.Args = []string{"bash", "-c", `PATH=$0:$PATH; ` + line, filepath.Dir(harness.Binary(t))}
		wantSuccess(l, l.Launch(cmd))
	}
	paste(line)
	s.Want("SELECT to_regclass('orders')", "")
	paste(strings.Replace(line, "--dry-run", "--yes", 1))
	s.Want("SELECT count(*) FROM orders", "10")
}

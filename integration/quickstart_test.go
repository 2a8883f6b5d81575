package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

func TestQuickStart(t *testing.T) {
	t.Parallel()
	readme, err := os.ReadFile("../README.md")
	harness.Check(t, err)
	_, script, _ := strings.Cut(string(readme), "## Quick start")
	_, script, _ = strings.Cut(script, "```sh\n")
	script, _, _ = strings.Cut(script, "```")

	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.Tool("pg_dump", "--version")
	// Only the copy's port is changed, to one that is free.
	script = "trap 'kill $!; wait' EXIT\n" + strings.ReplaceAll(script, "6543", fmt.Sprint(harness.FreePorts(1)))
	cmd := exec.Command("bash", "-e", "-o", "pipefail", "-c", script)
	cmd.Dir, cmd.SysProcAttr = l.Dir, harness.User.Command(t.Context(), "true").SysProcAttr
	cmd.Env = slices.Concat(l.Env, []string{"PGHOST=127.0.0.1", "PGUSER=postgres", fmt.Sprint("PGPORT=", s.Port),
		"PATH=" + strings.Join([]string{filepath.Dir(harness.Binary(t)), s.Bin, os.Getenv("PATH")}, ":")})
	wantSuccess(l, l.Launch(cmd))
	s.Want("SELECT count(*) FROM orders", "1000")
	if _, err := os.Stat(filepath.Join(l.Dir, "before")); err == nil {
		t.Error("the copy is still there")
	}
}

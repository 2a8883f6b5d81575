package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// inForeground starts a recovery with --foreground, and returns its servers once it has printed them.
func inForeground(l *harness.Lab, args ...string) *harness.Copy {
	l.Helper()
	p := l.Start(append(args, "--foreground", "--json", "--dir", l.Path("copy"))...)
	p.AwaitLog("staying in the foreground")
	harness.Eventually(l, "the result", func() bool { return strings.HasSuffix(p.Stdout(), "\n}\n") })
	return l.Adopt(p)
}

// wantEnd waits for a foreground command, which must leave one document and no server.
func wantEnd(l *harness.Lab, c *harness.Copy, status int, says string) {
	l.Helper()
	if c.Process.Wait() != status || !strings.Contains(c.Process.Stderr(), says) {
		l.Fatalf("want status %d and %q, but %s", status, says, c.Process)
	}
	for _, s := range l.Adopt(c.Process).Servers {
		if pid, _ := pg.Postmaster(s.Dir); pid != 0 {
			l.Errorf("node %s still runs", s.Name)
		}
	}
}

func TestForegroundEndsWithItsServers(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	l.Protect(l.Server("a"), l.Server("b"))

	c := inForeground(l, "fork")
	c.Node("a").Crash()
	wantEnd(l, c, 1, "the server of node a has ended")

	c = inForeground(l, "fork")
	l.Must("forks", "stop", c.Name)
	wantEnd(l, c, 0, "stopped by another command")
}

func TestForegroundInstantFork(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	if err := lazyfs.Check(); err != nil {
		harness.SkipLoudly(t, "instant forks, because %v", err)
	}
	l := harness.New(t, harness.OnDisk)
	source := l.Server("main")
	source.SQL("CREATE TABLE t AS SELECT generate_series(1, 10000) AS v", "CREATE TABLE never_read AS SELECT generate_series(1, 300000)")
	l.Protect(source)

	c := inForeground(l, "fork", "--instant", "--no-fill")
	c.Main().SQL("DELETE FROM t WHERE v > 10")
	c.Process.Signal(syscall.SIGTERM)
	wantEnd(l, c, 0, "database system is shut down")
	if mounts := instant.Mounts(c.Main().Dir); len(mounts) > 0 {
		t.Errorf("%q are still mounted", mounts)
	}
	again := l.Start("forks", "start", c.Name, "--foreground")
	again.AwaitLog("staying in the foreground")
	c.Main().Want("SELECT count(*) FROM t", "10")
	harness.Check(t, instant.Kill(t.Context(), c.Main().Dir))
	if again.Wait() != 1 || !strings.Contains(again.Stderr(), "the daemon of node main has died") {
		t.Errorf("%s", again)
	}

	c = inForeground(l, "fork", "--instant", "--no-fill", "--ttl", "1s")
	wantEnd(l, c, 0, "its time to live was up")
	if _, err := os.Stat(c.Main().Dir); err == nil || len(instant.Mounts(c.Main().Dir)) > 0 {
		t.Errorf("%s is still there", c.Main().Dir)
	}
}

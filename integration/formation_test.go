package integration

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// protected returns a lab with one server that has a ledger and an agent.
func protected(t *testing.T, store harness.Store, settings ...string) (*harness.Lab, *harness.Server, *harness.Process) {
	t.Helper()
	l := harness.New(t, store)
	s := l.Server("main", settings...)
	s.CreateLedger()
	s.Enter(100)
	return l, s, l.Protect(s)[0]
}

// Two nodes are written to throughout, and the third is idle.
func TestFormationUnderLoad(t *testing.T) {
	t.Parallel()
	harness.OnBothStores(t, func(t *testing.T, l *harness.Lab) {
		if l.Repo == l.Objects { // a directory
			harness.Long(t)
		}
		servers := []*harness.Server{l.Server("idle"), l.Server("worker1"), l.Server("worker10")}
		for _, s := range servers {
			s.CreateLedger()
			s.Enter(10)
		}
		loads := []*harness.Load{servers[1].Write(), servers[2].Write()}
		agents := l.Protect(servers...)
		check := func(c *harness.Copy, at time.Time) {
			t.Helper()
			if len(c.Servers) != len(servers) || c.State != "ACTIVE" {
				t.Fatalf("%s", c.Process)
			}
			for _, s := range servers {
				c.Node(s.Name).WantLedger(s.LedgerAt(at))
			}
			c.Remove()
		}

		loads[0].Await(200)
		called := servers[0].Now()
		now := l.Recover("fork", "--to", "now")
		if now.TargetTime.Before(called) {
			t.Fatalf("the fork is of %s, before it was asked for at %s", now.TargetTime, called)
		}
		check(now, now.TargetTime)

		l.Backup(servers[1])
		servers[2].SQL("SELECT pg_switch_wal()")
		loads[1].Await(200)
		window := l.AwaitCovered(servers[0].Now())
		r := harness.Rand(t)
		for _, target := range []time.Time{*window.Earliest, harness.Between(r, *window.Earliest, *window.Latest), *window.Latest} {
			check(l.At(target), target)
		}
		latest := l.Recover("fork", "--to", "latest")
		if latest.TargetTime.Before(*window.Latest) {
			t.Fatalf("latest is %s, and the window reached %s", latest.TargetTime, window.Latest)
		}
		check(latest, latest.TargetTime)

		var final []string
		for _, load := range loads {
			load.Stop()
		}
		for i, s := range servers {
			final = append(final, s.Ledger())
			agents[i].Stop()
			s.Destroy()
		}
		port := harness.FreePorts(3)
		restored := l.Recover("restore", "--port", fmt.Sprint(port))
		for i, s := range restored.Servers {
			if s.WantLedger(final[i]); s.Port != port+i {
				t.Errorf("node %s has port %d, want %d", s.Name, s.Port, port+i)
			}
		}
	})
}

// The interval is an hour, so only the request can have brought the rows. The
// commit does not wait for the disk, and the server's clock is behind.
func TestForkNowAsksTheAgent(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.ServerWith("main", harness.Setup{Skew: -time.Hour, Settings: []string{"synchronous_commit = off"}})
	s.CreateLedger()
	l.AwaitLive("main", l.Agent(s, "--ship-interval", "1h"))
	s.Enter(1)
	l.Recover("fork", "--to", "now").Main().WantLedger(s.Ledger())

	recent := s.Enter(1)
	want := s.Ledger()
	s.SQL("DROP TABLE ledger")
	l.At(recent).Main().WantLedger(want)
}

func TestForkNowWithReadOnlyCredentials(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.CreateLedger()
	agent := l.Agent(s, "--ship-interval", "4s")
	l.AwaitLive("main", agent)
	reader, proxy := l.Proxied()
	proxy.Set(harness.ReadOnly)
	s.Enter(10)
	c := reader.Recover("fork", "--to", "now")
	if c.Main().WantLedger(s.Ledger()); !strings.Contains(c.Process.Stderr(), "read-only") {
		t.Errorf("it does not say why it waits: %s", c.Process)
	}

	agent.Stop()
	reader.Fails(1, "no running agent", "fork", "--to", "now", "--dir", l.Path("copy"))
}

func TestDryRunDownloadsAndMakesNothing(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnS3)
	target := s.Enter(10)
	l.AwaitCovered(target)
	reader, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, "/000000") && harness.Reads(r, "/data/") {
			t.Errorf("it read %s", r.URL.Path)
		}
		return harness.Pass
	})
	dir := l.Path("copy")
	out := reader.Must("pitr", "--target-time", plan.Stamp(target), "--dir", dir, "--dry-run").Stdout()
	if backup := l.Node("main").Backups[0].ID; !strings.Contains(out, string(backup)) || !strings.Contains(out, plan.Stamp(target)) {
		t.Errorf("the plan lacks the backup or the time:\n%s", out)
	}
	if _, err := os.Stat(dir); err == nil {
		t.Error("it made the directory")
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	p := harness.New(t, harness.OnDisk).Must("demo")
	for _, want := range []string{"$ tidemark fork --to now", "$ tidemark undo orders", "the later one is still there", "$ tidemark pitr --target-time", "the recovered copy has 60001 rows"} {
		if !strings.Contains(p.Stdout(), want) {
			t.Errorf("it does not show %q: %s", want, p)
		}
	}
	dir := regexp.MustCompile(`/tmp/tidemark-demo-\d+`).FindString(p.Stdout())
	if _, err := os.Stat(dir); dir == "" || err == nil {
		t.Errorf("its directory %q is still there", dir)
	}
}

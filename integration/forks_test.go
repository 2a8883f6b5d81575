package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func forkStatus(l *harness.Lab, name string, options ...string) lifecycle.Fork {
	l.Helper()
	return harness.Decode[lifecycle.Fork](l.Run(append([]string{"forks", "status", name, "--json"}, options...)...))
}

func awaitDownload(l *harness.Lab, name string) lifecycle.Fork {
	l.Helper()
	var f lifecycle.Fork
	harness.Eventually(l, "the download of "+name, func() bool {
		f = forkStatus(l, name)
		return f.State == lifecycle.Cloning && len(f.Nodes[0].Phases) > 0
	})
	return f
}

func wantGone(l *harness.Lab, paths ...string) {
	l.Helper()
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			l.Fatalf("%s is still there", path)
		}
	}
}

// gated returns the lab with read-only access, and with its downloads of packs
// held up until the returned function is called.
func gated(l *harness.Lab) (*harness.Lab, func()) {
	behind, proxy := l.Proxied()
	open := make(chan struct{})
	release := sync.OnceFunc(func() { close(open) })
	l.Cleanup(release)
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, "/data/") && harness.Reads(r, "/000000") {
			select {
			case <-open:
			case <-r.Context().Done():
			}
		}
		return harness.ReadOnly(r)
	})
	return behind.With("TIDEMARK_STORE_TIMEOUT=10m"), release
}

func auditTrail(l *harness.Lab) []string {
	l.Helper()
	var lines []string
	for _, r := range harness.Decode[struct{ Records []repo.Audit }](l.Must("audit", "--json")).Records {
		if lines = append(lines, fmt.Sprint(r.Action, " ", r.Subject)); r.User == "" || r.Host == "" || r.Time.IsZero() || r.Detail == "" {
			l.Errorf("a record is incomplete: %+v", r)
		}
	}
	return lines
}

func TestForkLifecycleWithReadOnlyAccess(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	agent.Stop()
	reader, release := gated(l)
	dirs := map[string]string{}
	start := func(name string, options ...string) []string {
		dirs[name] = l.Path(name)
		return append([]string{"fork", "--to", "latest", "--name", name, "--dir", dirs[name], "--json"}, options...)
	}
	if f := harness.Decode[lifecycle.Fork](reader.Must(start("one", "--detach")...)); !f.State.Making() || f.Parent.Formation != "default" || f.Target != "latest" {
		t.Fatalf("%+v", f)
	}
	two := reader.Start(start("two")...)
	awaitDownload(l, "one")
	awaitDownload(l, "two")
	reader.Fails(1, "--wait", start("three")...)
	reader.Must(start("three", "--wait", "--detach")...)
	if f := forkStatus(l, "three"); f.State != lifecycle.Creating {
		t.Fatalf("the third did not wait: %+v", f)
	}
	reader.Fails(1, `the name "one" is taken`, "fork", "--name", "one", "--wait", "--dir", l.Path("again"))

	// Deleting one that is cloning cancels it, and lets the third begin.
	reader.Fails(1, "nothing was deleted", "forks", "delete", "two")
	reader.Must("forks", "delete", "two", "--yes")
	if two.Wait() != 1 || !strings.Contains(two.Stderr(), "deleted while") {
		t.Errorf("%s", two)
	}
	wantGone(l, dirs["two"])
	awaitDownload(l, "three")

	release()
	one := forkStatus(l, "one", "--wait")
	if phases := one.Nodes[0].Phases; one.State != lifecycle.Active || len(phases) != 4 || phases[0].Done != phases[0].Total || phases[1].Seconds <= 0 {
		t.Fatalf("%+v", one)
	}
	l.Must("forks", "status", "three", "--wait")
	if got, want := auditTrail(l), []string{"delete two", "fork one", "fork three", "fork two"}; !slices.Equal(slices.Sorted(slices.Values(got)), want) {
		t.Errorf("the audit trail is %q", got)
	}

	// A fork outlives its parent, and deleting it spares what it did not make.
	want := s.Ledger()
	s.Destroy()
	harness.Check(t, os.RemoveAll(l.Objects))
	copied := *s
	copied.DSN = one.Nodes[0].DSN
	copied.WantLedger(want)
	neighbour := filepath.Join(dirs["one"], "notes.txt")
	harness.Check(t, os.WriteFile(neighbour, nil, 0o600))
	asked := l.Command("forks", "delete", "one")
	asked.Stdin = strings.NewReader("y\n")
	if p := l.Launch(asked); p.Wait() != 0 {
		t.Fatalf("%s", p)
	}
	if _, err := copied.Try("SELECT 1"); err == nil {
		t.Error("its server still runs")
	}
	wantGone(l, one.Nodes[0].PGData)
	harness.Check(t, os.Remove(neighbour))

	// Something else now lives where the third was.
	third := forkStatus(l, "three").Nodes[0].PGData
	harness.Check(t, pg.Stop(t.Context(), third, syscall.SIGQUIT))
	harness.Check(t, os.RemoveAll(third))
	harness.Check(t, os.MkdirAll(third+"/precious", 0o700))
	if out := l.Must("forks", "delete", "three", "--yes").Stdout(); !strings.Contains(out, "left as it is") {
		t.Errorf("it says %s", out)
	}
	harness.Check(t, os.Remove(third+"/precious"))
	for _, f := range harness.Decode[struct{ Forks []lifecycle.Fork }](l.Must("forks", "list", "--json")).Forks {
		if f.State != lifecycle.Disabled {
			t.Errorf("%+v", f)
		}
	}
	l.Fails(1, `did you mean "three"`, "forks", "status", "thre")
}

func TestReconcile(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	agent.Stop()
	reader, release := gated(l)
	reader = reader.With("TIDEMARK_MAX_CREATING=9")
	jobs, dirs := map[string]*harness.Process{}, map[string]string{}
	for _, name := range []string{"killed", "slow", "stuck"} {
		dirs[name] = l.Path(name)
		jobs[name] = reader.Start("fork", "--to", "latest", "--name", name, "--dir", dirs[name])
		awaitDownload(l, name)
	}
	jobs["killed"].Kill()
	l.Fails(1, "forks reconcile", "forks", "status", "killed", "--wait")
	done := map[string]lifecycle.Remedy{}
	reconcile := func(options ...string) {
		for _, o := range harness.Decode[struct{ Actions []lifecycle.Outcome }](reader.Must(append([]string{"forks", "reconcile", "--json"}, options...)...)).Actions {
			done[o.Name] = o.Remedy
		}
	}
	jobs["stuck"].Signal(syscall.SIGSTOP)
	if reconcile(); len(done) != 1 || done["killed"] != lifecycle.Resumed {
		t.Fatalf("it did %v", done)
	}
	harness.Eventually(t, "the stuck job to be failed", func() bool { reconcile("--stuck-after", "8s"); return done["stuck"] != "" })
	if f := forkStatus(l, "stuck"); len(done) != 2 || f.State != lifecycle.CreateFailed || !strings.Contains(f.Error, "stuck") || jobs["stuck"].Wait() != -1 {
		t.Fatalf("it did %v, and left %+v", done, f)
	}
	wantGone(l, dirs["stuck"])

	release()
	for _, name := range []string{"killed", "slow"} {
		copied := *s
		copied.DSN = forkStatus(l, name, "--wait").Nodes[0].DSN
		copied.WantLedger(s.Ledger())
	}

	// This deletion is killed while it waits for a server that cannot stop.
	postmaster, _ := pg.Postmaster(dirs["slow"] + "/main")
	harness.Check(t, syscall.Kill(postmaster, syscall.SIGSTOP))
	deletion := l.Start("forks", "delete", "slow", "--yes")
	harness.Eventually(t, "the deletion", func() bool { _, err := os.Stat(dirs["slow"] + "/main/.tidemark/unfinished"); return err == nil })
	deletion.Kill()
	harness.Check(t, syscall.Kill(postmaster, syscall.SIGCONT))
	if f := forkStatus(l, "slow"); f.State != lifecycle.Disabling || !f.Orphaned {
		t.Fatalf("%+v", f)
	}
	if reconcile(); done["slow"] != lifecycle.Deleted || forkStatus(l, "slow").State != lifecycle.Disabled {
		t.Fatalf("it did %v", done)
	}
	wantGone(l, dirs["slow"])
}

func TestForkOnTwoHostsExpires(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	host := harness.StartSSH(l)
	servers := []*harness.Server{l.Server("near"), l.Server("far")}
	servers[0].SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")), "CREATE TABLE placed TABLESPACE space AS SELECT 1")
	l.Protect(servers...)
	near, far, space := l.Path("near"), l.Path("far"), l.Path("mapped")
	args := []string{"fork", "--name", "copy", "--dir", near, "--host", "far=" + host.URL + far, "--ssh-command", host.Command,
		"--tablespace", "near:" + servers[0].SQL("SELECT oid FROM pg_tablespace WHERE spcname = 'space'") + "=" + space}
	c := l.Recover(args...)

	colleague := l.With("HOME=" + l.Mkdir("home"))
	if f := forkStatus(colleague, "copy"); !f.Elsewhere || f.State != lifecycle.Active {
		t.Errorf("another user sees %+v", f)
	}
	colleague.Fails(1, "delete it there", "forks", "delete", "copy", "--yes")
	l.Must("forks", "delete", "copy", "--yes")
	wantGone(l, near, far, space)
	if _, err := c.Node("far").Try("SELECT 1"); err == nil {
		t.Error("the far server still runs")
	}
	colleague.Fails(1, "there is no fork", "forks", "status", "copy")

	l.Recover(append(args, "--ttl", "1s")...)
	harness.Eventually(t, "its time to be up", func() bool { return forkStatus(l, "copy").State == lifecycle.Disabled })
	wantGone(l, near, far, space)
	servers[0].Want("SELECT * FROM placed", "1")
}

func TestAuditOfRestoresExpiriesAndTakeovers(t *testing.T) {
	t.Parallel()
	l, s, first := protected(t, harness.OnDisk)
	second := l.Agent(s, "--force-takeover")
	l.AwaitLive("main", second)
	first.Stop()
	expiryAge(l, s)
	l.Must("expire", "--retention", "1s")
	second.Stop()
	s.Destroy()
	l.Recover("restore", "--name", "rescue")
	if got, want := auditTrail(l), []string{"takeover main", "expire main", "restore rescue"}; !slices.Equal(got, want) {
		t.Errorf("the audit trail is %q", got)
	}

	old := filepath.Join(filepath.Dir(l.Keys("/audit/")[0]), "20200101T000000Z-aaaaaa")
	harness.Check(t, os.WriteFile(old, nil, 0o600))
	if l.Must("expire"); len(l.Keys("/audit/")) != 3 {
		t.Errorf("after expiry there are %v", l.Keys("/audit/"))
	}
}

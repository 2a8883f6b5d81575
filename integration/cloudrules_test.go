package integration

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
)

func TestGooglesLimitOnRewrites(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := newCloudLab(t, harness.StartFakeGCS(t).OneWriteASecond(t))
	s := proofServer(l)
	agent := l.Protect(s)[0]
	s.Enter(3000)
	l.Recover("fork", "--to", "now").Main().WantLedger(s.Ledger())
	agent.Stop()
	if strings.Contains(agent.Stderr(), "level=WARN") {
		t.Errorf("%s", agent)
	}
	archiveByCommand(l, s)
	for range 3 {
		s.Enter(10)
		s.SQL("SELECT pg_switch_wal()")
		awaitArchived(s)
	}
	s.Want("SELECT failed_count FROM pg_stat_archiver", "0")
	l.Recover("restore").Main().WantLedger(s.Ledger())
}

func TestAnImmutableAzureContainer(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := newCloudLab(t, harness.StartAzurite(t).Immutable(t, 48*time.Hour))
	s := proofServer(l)
	agent := l.Protect(s)[0]
	expiryAge(l, s)
	if p := l.Must("expire", "--retention", "1s"); !strings.Contains(p.Stdout(), "under a lock") {
		t.Errorf("%s", p)
	}
	l.Backup(s)
	s.Enter(100)
	l.Recover("fork").Main().WantLedger(s.Ledger())
	if f := finding(l, "object lock"); f.Level != doctor.OK || !strings.Contains(f.Message, "protects recoveries back to") {
		t.Errorf("doctor says %+v", f)
	}
	l.Must("verify", "--deep")
	if strings.Contains(agent.Stderr(), "level=WARN") {
		t.Errorf("%s", agent)
	}

	// Records that cannot be deleted stop counting all the same.
	l.Must("maintenance", "--for", "1h")
	l.Must("maintenance", "--end")
	agent.Stop()
	l.Must("expire", "--retire", "main")
	l.Protect(s)
	if n := l.Node("main"); !n.Member || n.Maintenance != nil {
		t.Errorf("the node is %+v", n)
	}
	l.Recover("fork", "--name", "gone")
	l.Must("forks", "delete", "gone", "--yes")
	if p := l.Must("forks", "list", "--state-dir", l.Path("elsewhere")); strings.Count(p.Stdout(), "ACTIVE") != 1 || strings.Contains(p.Stdout(), "gone") {
		t.Errorf("%s", p)
	}
}

// A write whose answer is lost is repeated, and then conflicts with itself.
func TestCloudsOverABadNetwork(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	onClouds(t, func(t *testing.T, cloud harness.Cloud) {
		var proxy *harness.Proxy
		switch c := cloud.(type) {
		case harness.Azurite:
			proxy = harness.NewProxy(t, c.URL)
			cloud = harness.Azurite{URL: proxy.URL}
		case harness.FakeGCS:
			proxy = harness.NewProxy(t, c.URL)
			cloud = harness.FakeGCS{URL: proxy.URL}
		}
		l := newCloudLab(t, cloud)
		faults := map[int64]harness.Fault{0: harness.LoseReply, 3: harness.CutBody, 6: harness.Fail503, 8: harness.Reset}
		var requests atomic.Int64
		proxy.Set(func(*http.Request) harness.Fault { return faults[requests.Add(1)%11] })
		mainJob(l, true)
	})
}

// Neither the other host nor a standby has any variable of the store's.
func TestCloudCredentialsAreLent(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	onClouds(t, func(t *testing.T, cloud harness.Cloud) {
		l := newCloudLab(t, cloud)
		needFUSE(l)
		host := harness.StartSSH(l)
		s := proofServer(l)
		s.Append("pg_hba.conf", "host all all 127.0.0.0/8 trust")
		l.Protect(s)
		standby := buildStandby(l, s)
		s.Enter(100)
		c := l.Recover("fork", "--instant", "--no-fill", "--ssh-command", host.Command, "--host", "main="+host.URL+l.Path("far"))
		c.Main().WantLedger(s.Ledger())
		s.SQL("SELECT pg_switch_wal()")
		standby.Await("SELECT count(*) FROM ledger", "100")
	})
}

package integration

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/status"
)

func minioBucket(t *testing.T, kind harness.BucketKind) harness.Bucket {
	t.Helper()
	return harness.StartProduct(t, harness.MinIO).MakeBucket(t, kind)
}

func proxied(l *harness.Lab, b harness.Bucket) (*harness.Lab, *harness.Proxy) {
	proxy := harness.NewProxy(l, b.Server.URL)
	return l.With("AWS_ENDPOINT_URL=" + proxy.URL), proxy
}

func TestAsOfReadsWhatWasOverwrittenAndDeleted(t *testing.T) {
	t.Parallel()
	b := minioBucket(t, harness.Plain)
	l := b.Lab()
	s := proofServer(l)
	agent := l.Protect(s)[0]
	l.Fails(1, "keeps no earlier versions", "status", "--as-of", "1 second ago")
	l.Fails(1, "keeps no earlier versions", "status", "--as-of", "1 second ago", "--repo", l.Mkdir("plain"))

	b.KeepVersions() // under the running agent
	s.Enter(100)
	s.SQL("CREATE TABLE doomed AS SELECT 1", "DROP TABLE doomed")
	ledger := s.Ledger()
	l.AwaitCovered(s.Now())
	asOf := lastMoment(l)
	l.AwaitCovered(s.Enter(100))
	l.Fails(1, "is alive", "restore", "--as-of", asOf, "--dir", l.Path("second"))
	agent.Stop()

	for _, v := range b.Versions() {
		_, err := b.Server.Client().PutObject(t.Context(), &s3.PutObjectInput{Bucket: &b.ID, Key: v.Key, Body: strings.NewReader("ransom")})
		harness.Check(t, err)
	}
	l.Fails(1, "damaged", "status")
	l.Recover("fork", "--as-of", asOf).Main().WantLedger(ledger)
	b.Hide()
	written := len(b.Versions())
	l.Recover("pitr", "--before-drop", "doomed", "--as-of", asOf).Main().Want("TABLE doomed", "1")
	l.Must("verify", "--deep", "--as-of", asOf)
	l.Must("drill", "--dir", l.Dir, "--as-of", asOf)
	if past := harness.Decode[status.Formation](l.Must("status", "--json", "--as-of", asOf)); plan.Stamp(past.AsOf) != asOf || past.Latest.After(past.AsOf) {
		t.Errorf("as of %s the status is %+v", asOf, past)
	}
	if len(b.Versions()) != written {
		t.Error("reading the past has written to the bucket")
	}

	l.Fails(1, "no repository", "status", "--as-of", "1 day ago")
	l.Fails(2, "in the future", "status", "--as-of", "2999-01-01 00:00")
	l.Fails(2, "--to latest", "fork", "--to", "now", "--as-of", asOf, "--dry-run")
	l.Fails(2, "--standby", "restore", "--standby", "--pgdata", l.Path("standby"), "--as-of", asOf)
	l.Fails(2, "no option --as-of", "expire", "--as-of", asOf)
}

func TestPushesLeaveNoVersionsOfTheLease(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	b := minioBucket(t, harness.Versioned)
	l := b.Lab()
	s := proofServer(l)
	archiveByCommand(l, s)
	agent := l.Agent(s, "--no-slot")
	l.AwaitLive(s.Name, agent)
	agent.Stop()
	for range 6 {
		s.Enter(10)
		s.SQL("SELECT pg_switch_wal()")
		awaitArchived(s)
	}
	leases := 0
	for _, v := range b.Versions() {
		if strings.HasSuffix(*v.Key, "/lease") {
			leases++
		}
	}
	if leases > 4 {
		t.Errorf("the lease has %d versions", leases)
	}
	l.Must("verify")
	proofEnds(l, s)
}

func TestALeaseThatCannotBeRenewedShows(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	behind, proxy := l.Proxied()
	address := fmt.Sprint("127.0.0.1:", harness.FreePorts(1))
	agent := behind.Agent(s, "--listen", address, "--lease-ttl", "3s")
	l.AwaitLive(s.Name, agent)
	health := func(want int, says string) {
		t.Helper()
		harness.Eventually(t, "/healthz", func() bool {
			code, body := httpGet("http://" + address + "/healthz")
			return code == want && strings.Contains(body, says)
		})
	}
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.Header.Get("If-Match") != "" {
			return harness.Conflict
		}
		return harness.Pass
	})
	health(http.StatusServiceUnavailable, "the lease has not been renewed")
	agent.AwaitLog("refuses a conditional write")
	if metric(address, `failures_total.*task="lease"`) < 1 || metric(address, "lease_age_seconds") < 3 {
		t.Error("the metrics do not show it")
	}
	if f := finding(behind, "conditional writes"); f.Level != doctor.Failure {
		t.Errorf("doctor says %+v", f)
	}
	proxy.Set(nil)
	health(http.StatusOK, "live")
}

func TestAMirrorLocksWholeBackups(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	b := minioBucket(t, harness.Locked)
	inMirror := b.Lab()
	l := inMirror.With("TIDEMARK_REPO="+inMirror.Path("first"), "TIDEMARK_MIRROR="+inMirror.Repo)
	s := proofServer(l)
	s.Enter(1000)
	l.Backup(s)
	b.Retain(1)
	s.Enter(1)
	l.Backup(s)
	asOf := lastMoment(inMirror)
	b.Wipe()
	inMirror.Recover("fork", "--as-of", asOf).Main().WantLedger(s.Ledger())
}

func TestBackupsAreLockedWithoutTheRightToLengthenALock(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	b := minioBucket(t, harness.Locked)
	l := b.Lab()
	s := proofServer(l)
	s.Enter(1000)
	l.Backup(s)
	b.Retain(1)
	behind, proxy := proxied(l, b)
	var denied atomic.Value
	proxy.Set(func(r *http.Request) harness.Fault {
		if r.URL.Query().Has(denied.Load().(string)) {
			return harness.Deny
		}
		return harness.Pass
	})
	for _, c := range []struct{ request, warning string }{
		{"object-lock", "s3:GetBucketObjectLockConfiguration"},
		{"retention", "uploaded again"},
	} {
		denied.Store(c.request)
		if p := behind.Must("backup", "--source", s.DSN); !strings.Contains(p.Stderr(), c.warning) || finding(behind, "object lock").Level != doctor.Warning {
			t.Errorf("without the right to %s: %s", c.request, p)
		}
	}
	asOf := lastMoment(l)
	b.Wipe()
	l.Recover("fork", "--as-of", asOf).Main().WantLedger(s.Ledger())
}

// Each of these makes a directory that has only delete markers.
func TestWhatWasDeletedFromAVersionedBucketIsNotListed(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	b := minioBucket(t, harness.Versioned)
	l := b.Lab()
	s, gone := proofServer(l), l.Server("gone")
	l.Protect(s, gone)[1].Stop()
	l.Must("expire", "--retire", "gone")
	harness.Eventually(t, "the node to expire", func() bool {
		l.Must("expire", "--retention", "1s", "--node", "gone")
		return l.Node("gone").System == 0
	})
	l.Must("verify")

	for _, v := range b.Versions() {
		if strings.Contains(*v.Key, "/nodes/gone/") {
			_, err := b.Server.Client().DeleteObject(t.Context(), &s3.DeleteObjectInput{Bucket: &b.ID, Key: v.Key})
			harness.Check(t, err)
		}
	}
	if now := l.Status(); len(now.Nodes) != 1 || now.Latest == nil {
		t.Errorf("%s", l.Run("status"))
	}
}

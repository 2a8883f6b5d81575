package integration

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/s3store"
)

// onProducts runs a test on each make of S3 server, or on MinIO alone in a short run.
func onProducts(t *testing.T, test func(t *testing.T, server *harness.S3Server)) {
	t.Helper()
	for _, product := range []harness.Product{harness.Versity, harness.MinIO, harness.SeaweedFS, harness.Ceph} {
		t.Run(string(product), func(t *testing.T) {
			if product != harness.MinIO {
				harness.Long(t)
			}
			test(t, harness.StartProduct(t, product))
		})
	}
}

func hasConditions(server *harness.S3Server, kind harness.BucketKind) bool {
	return server.Product != harness.Ceph || kind == harness.Plain
}

// hasLocks is false for versitygw, whose default retention counts from when it was set.
func hasLocks(server *harness.S3Server) bool { return server.Product != harness.Versity }

func openBucket(t *testing.T, b harness.Bucket) store.Store {
	t.Helper()
	for _, variable := range harness.AWSEnv(b.Server.URL) {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	s, err := s3store.Open(t.Context(), s3store.Config{Bucket: b.ID, Prefix: "some/prefix", Endpoint: b.Server.URL})
	harness.Check(t, err)
	return &store.Retry{Store: s, Timeout: time.Minute, Patience: 10 * time.Second, Log: slog.New(slog.DiscardHandler)}
}

func TestStoreContractOnEveryProduct(t *testing.T) {
	onProducts(t, func(t *testing.T, server *harness.S3Server) {
		for _, kind := range []harness.BucketKind{harness.Plain, harness.Versioned} {
			t.Run(string(kind), func(t *testing.T) {
				var except []string
				if !hasConditions(server, kind) {
					except = []string{"Absent", "Match", "RacingWriters"}
				}
				storetest.Conformance(t, func(t *testing.T) store.Store { return openBucket(t, server.MakeBucket(t, kind)) }, except...)
			})
		}
		t.Run("versions", func(t *testing.T) {
			storetest.Versions(t, openBucket(t, server.MakeBucket(t, harness.Versioned)))
		})
		if hasLocks(server) {
			t.Run("locks", func(t *testing.T) {
				b := server.MakeBucket(t, harness.Locked)
				storetest.Locks(t, openBucket(t, b), b.Retain)
			})
		}
	})
}

func TestMainJobOnEveryProduct(t *testing.T) {
	t.Parallel()
	onProducts(t, func(t *testing.T, server *harness.S3Server) {
		for _, kind := range []harness.BucketKind{harness.Plain, harness.Versioned} {
			t.Run(string(kind), func(t *testing.T) { mainJob(server.MakeBucket(t, kind).Lab(), hasConditions(server, kind)) })
		}
		if hasLocks(server) {
			t.Run("locked", func(t *testing.T) { survivesAWipe(server.MakeBucket(t, harness.Locked)) })
		}
	})
}

// mainJob archives through a crash and a restart of the agent, expires and recovers.
func mainJob(l *harness.Lab, conditions bool) {
	s := proofServer(l)
	agent := l.Protect(s)[0]
	for _, end := range []func(*harness.Process){(*harness.Process).Kill, (*harness.Process).Stop} {
		s.Enter(100)
		end(agent)
		s.Enter(100)
		agent = l.Agent(s, "--lease-ttl", "3s")
		l.AwaitLive(s.Name, agent)
	}
	expiryAge(l, s)
	if l.Must("expire", "--retention", "1s"); len(l.Node("main").Backups) != 1 {
		l.Errorf("the backups are %+v", l.Node("main").Backups)
	}
	l.Backup(s)
	before, ledger := s.Enter(100), s.Ledger()
	s.Enter(100)
	l.Recover("fork").Main().WantLedger(s.Ledger())
	l.At(before).Main().WantLedger(ledger)
	l.Must("verify", "--deep")
	if f := finding(l, "conditional writes"); (f.Level == doctor.OK) != conditions || f.Level == doctor.Failure || strings.Contains(agent.Stderr(), "cannot renew") {
		l.Errorf("doctor says %+v, and %s", f, agent)
	}
}

func finding(l *harness.Lab, check string) doctor.Finding {
	l.Helper()
	p := l.Run("doctor", "--json")
	for _, f := range harness.Decode[struct{ Findings []doctor.Finding }](p).Findings {
		if f.Check == check {
			return f
		}
	}
	l.Fatalf("there is no finding %q: %s", check, p)
	return doctor.Finding{}
}

// survivesAWipe removes every version that has no lock. What was stored before the bucket
// had a default retention stands for what is so old that its lock has ended.
func survivesAWipe(b harness.Bucket) {
	l := b.Lab()
	key := l.Path("key")
	l.Must("key", "generate", "--out", key)
	l = l.With("TIDEMARK_KEY_FILE=" + key)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	l.AwaitCovered(s.Enter(1000))
	s.Stop()
	agent.Stop()
	s = l.Recover("restore").Main() // so that there is a history file
	agent = l.Protect(s)[0]
	l.Backup(s)

	b.Retain(30)
	if f := finding(l, "object lock"); f.Level != doctor.Warning || !strings.Contains(f.Message, "can be deleted") {
		l.Errorf("doctor says %+v", f)
	}
	s.Enter(10)
	backup := l.Backup(s) // which builds on packs that have no lock
	if f := finding(l, "object lock"); f.Level != doctor.OK || !strings.Contains(f.Message, backup.Finished.UTC().Add(time.Second).Format(time.RFC3339)) {
		l.Errorf("doctor says %+v of a backup that ended at %s", f, backup.Finished)
	}
	l.AwaitCovered(s.Enter(10))
	agent.Stop()
	asOf := lastMoment(l)

	b.Wipe()
	l.Fails(1, "no repository", "status")
	l.Recover("restore", "--as-of", asOf).Main().WantLedger(s.Ledger())
	l.At(backup.Finished, "--as-of", asOf).Main().Want("SELECT count(*) FROM ledger", "1010")
	l.Must("verify", "--deep", "--as-of", asOf)
}

// lastMoment returns a time for --as-of that is after all that is stored, and before
// whatever comes next, also on a store that tells times only to the second.
func lastMoment(l *harness.Lab) string {
	l.Helper()
	next := time.Now().Truncate(time.Second).Add(time.Second)
	harness.Eventually(l, "the next second", func() bool { return !l.Status().Time.Before(next) })
	return plan.Stamp(next.Add(-time.Microsecond))
}

package integration

import (
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/retention"
)

// expiryAge takes a backup that shares nothing, and waits until a retention of a
// second needs none before it.
func expiryAge(l *harness.Lab, s *harness.Server) status.Backup {
	l.Helper()
	s.Enter(100)
	s.SQL("SELECT pg_switch_wal()")
	b := l.Backup(s, "--full")
	l.AwaitCovered(b.Finished)
	// Expiry goes by the store's clock, which each run reads anew, to the second.
	harness.Eventually(l, "the backup to age", func() bool {
		plans := harness.Decode[struct{ Nodes []retention.Report }](l.Must("expire", "--retention", "1s", "--dry-run", "--json"))
		return plans.Nodes[0].Start.Truncate(time.Second).Add(-time.Second).After(b.Finished)
	})
	return b
}

// expiryHoldUp starts a command, and returns once it is waiting at a request.
func expiryHoldUp(l *harness.Lab, at func(*http.Request) bool, args ...string) (p *harness.Process, release func()) {
	l.Helper()
	behind, proxy := l.Proxied()
	var waiting atomic.Bool
	released := make(chan struct{})
	release = sync.OnceFunc(func() { close(released) })
	l.Cleanup(release)
	proxy.Set(func(r *http.Request) harness.Fault {
		if at(r) {
			waiting.Store(true)
			<-released
		}
		return harness.Pass
	})
	p = behind.Start(args...)
	harness.Eventually(l, "the request", func() bool { return waiting.Load() || p.Ended() })
	if !waiting.Load() {
		l.Fatalf("it never made the request: %s", p)
	}
	return p, release
}

func TestExpireKilledMidway(t *testing.T) {
	t.Parallel()
	l, s, _ := proofProtected(t)
	old := l.Node("main").Backups[0]
	kept := expiryAge(l, s)

	trap := crashStart(l, crashPoint{kill: true, after: true, nth: 1, kind: "DELETE N.backups.N"}, func(l *harness.Lab) *harness.Process {
		return l.Start("expire", "--retention", "1s")
	})
	if trap.victim.Wait() != -1 || len(l.Keys("/backups/"+string(old.ID))) > 0 || len(l.Keys("/data/"+string(old.ID))) == 0 {
		t.Fatalf("it was not killed between a record and its data: %s", trap.victim)
	}
	if windows := proofEnds(l, s); len(windows) != 1 || !windows[0].From.Equal(kept.Finished) {
		t.Fatalf("the window is %v, and should begin at %s", windows, kept.Finished)
	}
	l.Must("expire", "--retention", "1s")
	if left := l.Keys("/data/" + string(old.ID)); len(left) > 0 {
		t.Errorf("the rerun left %v", left)
	}
	l.Must("verify", "--deep")
	proofEnds(l, s)
}

// Both depend on a backup that the window has left behind: the recovery reads
// it, and the new backup points into its packs.
func TestExpireBesideABackupAndARecovery(t *testing.T) {
	t.Parallel()
	l, s, _ := proofProtected(t)
	overtake := func() {
		t.Helper()
		expiryAge(l, s)
		l.Must("expire", "--retention", "1s")
	}

	old, target := l.Node("main").Backups[0], s.Enter(100)
	l.AwaitCovered(s.Enter(1))
	recovery, release := expiryHoldUp(l, func(r *http.Request) bool { return harness.Reads(r, string(old.ID)+"/000000") },
		"pitr", "--target-time", plan.Stamp(target), "--dir", l.Path("copy"), "--json")
	overtake()
	if release(); recovery.Wait() != 0 {
		t.Fatalf("%s", recovery)
	}
	l.Adopt(recovery).Main().WantLedger(s.LedgerAt(target))
	if l.Must("expire", "--retention", "1s"); len(l.Keys(string(old.ID))) > 0 {
		t.Fatalf("backup %s outlived the recovery, so nothing but the window kept it", old.ID)
	}

	s.Enter(100)
	backup, release := expiryHoldUp(l, func(r *http.Request) bool {
		return r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "/manifest")
	}, "backup", "--source", s.DSN, "--json")
	overtake()
	if release(); backup.Wait() != 0 {
		t.Fatalf("%s", backup)
	}
	b := harness.Decode[status.Backup](backup)
	if b.Stored > b.Size/20 {
		t.Fatalf("the backup shares too little for expiry to have been a danger: %+v", b)
	}
	l.Must("verify", "--deep")
	l.AwaitCovered(b.Finished)
	for _, w := range proofEnds(l, s) {
		if w.Contains(b.Finished) {
			proofRecover(l, s, b.Finished)
			return
		}
	}
	t.Fatalf("the backup is outside the window: %s", l.Run("status"))
}

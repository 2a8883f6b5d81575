package integration

import (
	"os"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func TestDrills(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	s.Enter(100)
	// The drill must get in, although the source lets no one in over a socket.
	harness.Check(t, harness.User.WriteFile(s.Dir+"/pg_hba.conf", []byte("host all,replication all 127.0.0.1/32 trust\n")))
	s.SQL("CREATE FUNCTION twist(bigint) RETURNS bigint IMMUTABLE RETURN $1", "CREATE INDEX twisted ON ledger (twist(id))")
	l.Protect(s)
	scratch := l.Mkdir("scratch")
	l = l.With("TIDEMARK_DIR=" + scratch)
	wantClean := func() {
		t.Helper()
		if left, _ := os.ReadDir(scratch); len(left) > 0 {
			t.Fatalf("the drill left %v", left)
		}
	}

	d := harness.Decode[repo.Drill](l.Must("drill", "--check", "SELECT count(*) = 100 FROM ledger", "--json"))
	now := l.Status()
	if !d.OK || len(d.Checks) != 2 || !d.Checks[0].OK || d.Target.Before(*now.Earliest) || d.RecoverySeconds <= 0 || !now.LastDrill.Time.Equal(d.Time) {
		t.Fatalf("the drill was %+v, and status has %+v", d, now.LastDrill)
	}
	wantClean()

	l.Fails(1, "did not return true", "drill", "--check", "SELECT count(*) = 99 FROM ledger")
	if out := l.Must("status").Stdout(); !strings.Contains(out, "ago: FAILED") {
		t.Errorf("status says\n%s", out)
	}
	wantClean()

	// A killed drill is cleared away by the next, which here runs on a schedule.
	reader, release := gated(l)
	killed := reader.Start("drill")
	harness.Eventually(t, "the scratch directory", func() bool { left, _ := os.ReadDir(scratch); return len(left) > 0 })
	killed.Kill()
	release()
	scheduled := l.Start("drill", "--schedule", "@every 1s")
	scheduled.AwaitLog("The drill passed")
	scheduled.Stop()
	wantClean()

	s.SQL("CREATE OR REPLACE FUNCTION twist(bigint) RETURNS bigint IMMUTABLE RETURN -$1")
	l.Fails(1, "twisted", "drill", "--target-time", plan.Stamp(s.Now()))
	wantClean()
}

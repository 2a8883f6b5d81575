package integration

import (
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// The agents of a formation are upgraded one by one, and the one that is left expires by its own rules.
func TestUpgradeFromTheFirstRelease(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	old := l.Released()
	var servers []*harness.Server
	for _, name := range []string{"early", "late"} {
		s := l.ServerWith(name, harness.Setup{InitDB: []string{"--wal-segsize=1"}})
		s.CreateLedger()
		s.SQL(createFilled("big", "", 20000))
		servers = append(servers, s)
	}
	// enter changes both servers, and returns a check that a copy has them as they are now.
	enter := func() func(*harness.Copy) {
		var ledgers []string
		for _, s := range servers {
			s.Enter(50)
			ledgers = append(ledgers, s.Ledger())
		}
		return func(c *harness.Copy) {
			t.Helper()
			for i, s := range c.Servers {
				s.WantLedger(ledgers[i])
				s.Want(digestOf("big"), servers[i].SQL(digestOf("big")))
			}
		}
	}
	agents := old.Protect(servers...)
	asWritten := enter()
	written := servers[1].Now()

	agents[0].Stop()
	l.Protect(servers[0])
	asPinned := enter()
	pinned := string(old.Backup(servers[1]).ID)
	l.Must("backups", "pin", pinned)
	asWritten(l.At(written))
	for _, s := range servers {
		old.Backup(s, "--full")
	}
	asForked := enter()
	look := l.Recover("fork", "--instant", "--no-fill", "--name", "look")

	enter()
	last := old.Backup(servers[1], "--full")
	l.Backup(servers[0], "--full")
	harness.Eventually(l, "the first release to expire something", func() bool {
		old.Must("expire", "--retention", "1s")
		return l.Status().Time.Sub(last.Finished).Seconds() > 5 && len(l.Node("late").Backups) == 3
	})
	asForked(look)
	asPinned(l.Recover("pitr", "--backup", pinned))

	agents[1].Stop()
	l.Protect(servers[1])
	l.Must("forks", "delete", "look", "--yes")
	asNow := enter()
	leaveBehind(l, servers...)
	wantNoProblem(l)
	asPinned(l.Recover("pitr", "--backup", pinned))
	asNow(l.Recover("fork"))
	// The first release can still recover from what this one has written.
	asNow(old.Recover("fork"))
}

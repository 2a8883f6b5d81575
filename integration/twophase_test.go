package integration

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

const (
	accounts = 8 // one for each client, so that none waits for another
	opening  = 1000
)

// bank is three plain servers with skewed clocks, and money on each.
func bank(t *testing.T, l *harness.Lab, skews ...time.Duration) []*harness.Server {
	t.Helper()
	var servers []*harness.Server
	for i, skew := range skews {
		s := l.ServerWith(fmt.Sprint("node", i), harness.Setup{Skew: skew, Settings: []string{"max_prepared_transactions = 20"}})
		s.SQL(fmt.Sprintf("CREATE TABLE account AS SELECT n AS id, %d AS balance FROM generate_series(0, %d) n", opening, accounts))
		servers = append(servers, s)
	}
	return servers
}

func prepareSQL(account, amount int, gid string) string {
	return fmt.Sprintf("BEGIN; UPDATE account SET balance = balance + %d WHERE id = %d; PREPARE TRANSACTION '%s'", amount, account, gid)
}

// transfers moves money between random pairs by two-phase commit, and aborts some.
func transfers(t *testing.T, servers []*harness.Server) *harness.Load {
	t.Helper()
	return harness.StartLoad(t, servers, 4, 5*time.Millisecond, func(client, n int, r *rand.Rand, exec harness.Exec) error {
		pair, amount, gid := r.Perm(len(servers))[:2], 1+r.IntN(50), fmt.Sprintf("transfer %d/%d", client, n)
		verb := "COMMIT"
		if r.IntN(10) == 0 {
			verb = "ROLLBACK"
		}
		return errors.Join(
			exec(pair[0], "%s", prepareSQL(client, -amount, gid)), exec(pair[1], "%s", prepareSQL(client, amount, gid)),
			exec(pair[0], "%s PREPARED '%s'", verb, gid), exec(pair[1], "%s PREPARED '%s'", verb, gid))
	})
}

// wantConserved checks the total, and that all that is still prepared is reported.
func wantConserved(t *testing.T, c *harness.Copy) {
	t.Helper()
	var total int64
	for i, s := range c.Servers {
		total += s.Int("SELECT sum(balance) FROM account")
		s.Want("SELECT count(*) FROM pg_prepared_xacts", fmt.Sprint(len(c.Nodes[i].Prepared)))
	}
	if want := int64(len(c.Servers) * (accounts + 1) * opening); total != want {
		t.Fatalf("the total is %d, not %d: %s", total, want, c.Process)
	}
}

func TestTransfersAreAtomicWhateverTheClocks(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	servers := bank(t, l, 0, -250*time.Millisecond, 3*time.Second)
	load := transfers(t, servers)
	agents := l.Protect(servers...)
	window := l.AwaitCovered(servers[2].Now())

	r, moved := harness.Rand(t), 0
	targets := []time.Time{*window.Earliest, *window.Latest}
	for range harness.Pick(3, 30) {
		targets = append(targets, harness.Between(r, *window.Earliest, *window.Latest))
	}
	now := l.Recover("fork", "--to", "now")
	wantConserved(t, now)
	now.Remove()

	// One archive ends, and the others go on.
	agents[1].Kill()
	load.Await(300)
	load.Stop()
	latest := l.Recover("fork", "--to", "latest")
	wantConserved(t, latest)
	latest.Remove()

	for _, target := range targets {
		c := l.At(target)
		wantConserved(t, c)
		for i, n := range c.Plan.Nodes {
			if n.MovedBytes > 0 {
				moved++
			}
			if newest := c.Servers[i].Time("SELECT max(pg_xact_commit_timestamp(xmin)) FROM account"); n.Count(cut.MustCommit) == 0 && newest.After(target) {
				t.Errorf("node %s has a commit of %s, after the target %s", n.Name, newest, target)
			}
		}
		c.Remove()
	}
	if moved == 0 {
		t.Error("no stop moved back, so the skew tested nothing")
	}
}

// These transactions are prepared before the first backup, and then one of them
// is committed on one node only, before the second.
func TestTransactionsThatStayPrepared(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	servers := bank(t, l, 0, 0)
	for i, amount := range []int{-5, 5} {
		servers[i].SQL(prepareSQL(0, amount, "decided"), prepareSQL(1, amount, "undecided"))
	}
	l.Protect(servers...)
	servers[0].SQL("COMMIT PREPARED 'decided'")
	committed := servers[0].Now()
	l.Backup(servers[0])
	l.AwaitCovered(committed.Add(6 * time.Second))

	c := l.Recover("fork", "--to", "now")
	wantConserved(t, c)
	c.Servers[1].Want("SELECT balance FROM account WHERE id = 0", fmt.Sprint(opening+5))
	for _, s := range c.Servers {
		s.Want("SELECT gid FROM pg_prepared_xacts", "undecided")
	}
	if plan := c.Process.Stderr(); !strings.Contains(plan, "MOVED BACK") || c.Plan.Nodes[1].Count(cut.MustCommit) != 1 {
		t.Errorf("the plan does not show what is settled:\n%s", plan)
	}
}

func TestPlainNodesJoinAndLeave(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	old, late := l.Server("old"), l.Server("late")
	old.CreateLedger()
	agent := l.Protect(old)[0]
	early := old.Enter(1)
	l.Protect(late)
	harness.Eventually(t, "the next second", func() bool { return old.Now().Truncate(time.Second).After(early) })
	fresh := l.Server("new")
	slow := l.Agent(fresh, "--max-rate", "1kB")
	slow.AwaitLog("taking a backup")
	l.Fails(1, "node new", "fork", "--to", "latest", "--dir", l.Path("copy"))
	slow.Stop()
	l.Protect(fresh)

	// The late node existed then, and the new one did not.
	l.Fails(1, "oldest backup of node late", "pitr", "--target-time", plan.Stamp(early), "--dir", l.Path("copy"))
	l.At(early, "--without", "late").Main().WantLedger(old.Ledger())

	l.Fails(1, "has a running agent", "expire", "--retire", "old")
	both := old.Enter(1)
	agent.Stop()
	l.Fails(1, "node old has no running agent", "fork", "--dir", l.Path("copy"))
	l.Must("expire", "--retire", "old")
	if c := l.Recover("fork"); len(c.Nodes) != 2 || c.Nodes[0].Name != "late" || c.Nodes[1].Name != "new" {
		t.Errorf("%s", c.Process)
	}
	l.At(both).Node("old").WantLedger(old.Ledger())
}

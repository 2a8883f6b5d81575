package integration

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// crashEverywhere runs a scenario undisturbed to learn its store operations,
// and then once for each crash point, or for a sample of them.
func crashEverywhere(t *testing.T, l *harness.Lab, s *harness.Server, sample int, scenario func(*harness.Lab, *harness.Server, crashPoint) *crashTrap) {
	t.Helper()
	start, points := time.Now(), scenario(l, s, crashPoint{}).passed()
	// A shuffle would draw another sample whenever a run has one poll more.
	seed := harness.Rand(t).Uint64()
	rank := func(p crashPoint) uint64 { return xxh3.HashStringSeed(t.Name()+p.String(), seed) }
	slices.SortFunc(points, func(a, b crashPoint) int { return cmp.Compare(rank(a), rank(b)) })
	reached, missed, want := 0, 0, harness.Pick(sample, len(points))
	for _, point := range points {
		if reached == want || t.Failed() { // a failure leaves its mess for the next point
			break
		}
		t.Run(point.String(), func(t *testing.T) {
			if l := l.In(t); scenario(l, s.In(l), point).caught() > 0 {
				reached++
			} else {
				missed++ // how often something is polled differs between runs
				t.Log("not reached")
			}
		})
	}
	t.Logf("%d of %d crash points passed in %s; %d more were not reached", reached, len(points), time.Since(start).Round(time.Second), missed)
	if missed > len(points)/3 {
		t.Error("too many points were not reached for this to prove anything")
	}
}

// crashWindowHolds checks that the window is true, and has lost nothing.
func crashWindowHolds(l *harness.Lab, s *harness.Server, before catalog.Periods) {
	l.Helper()
	after := proofEnds(l, s)
	if len(after) > 1 || len(before) > 0 && (len(after) == 0 || after[0].From.After(before[0].From) || after[0].To.Before(before[0].To)) {
		l.Fatalf("the window was %v, and is %v", before, after)
	}
}

// crashMended checks the repository after a rerun, and keeps it from growing.
func crashMended(l *harness.Lab, s *harness.Server, reaches time.Time) {
	l.Helper()
	if windows := proofWindows(l.Status()); len(windows) != 1 || windows[0].To.Before(reaches) {
		l.Fatalf("after the rerun the window is %v, and should reach %s", windows, reaches)
	}
	l.Must("verify", "--deep")
	l.Must("expire", "--retention", "1s")
	proofRecover(l, s, *l.Status().Latest)
}

// crashAgent has an agent ship a whole segment and a piece, and stop.
func crashAgent(l *harness.Lab, s *harness.Server, point crashPoint) *crashTrap {
	l.Helper()
	before := proofWindows(l.Status())
	trap := crashStart(l, point, func(l *harness.Lab) *harness.Process { return l.Agent(s) })
	trap.await(l, "the agent", func() bool { n := l.Node("main"); return n.State == "live" && n.Latest != nil })
	s.Enter(20)
	s.SQL("SELECT pg_switch_wal()")
	written := s.Enter(20)
	trap.await(l, "coverage", func() bool { n := l.Node("main"); return n.Latest != nil && !n.Latest.Before(written) })
	trap.victim.Signal(syscall.SIGTERM)
	if trap.victim.Wait() != 0 && trap.caught() == 0 {
		l.Fatalf("%s", trap.victim)
	}
	if trap.caught() > 0 {
		crashWindowHolds(l, s, before)
	}

	written = s.Enter(20)
	agent := l.Agent(s)
	l.AwaitLive("main", agent)
	agent.Stop()
	crashMended(l, s, written)
	return trap
}

// The first agent also makes the repository, the slot and the first backup.
func TestCrashPointsOfTheFirstAgent(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	s, runs := proofServer(l), 0
	crashEverywhere(t, l, s, 2, func(l *harness.Lab, s *harness.Server, point crashPoint) *crashTrap {
		s.Await("SELECT count(*) FROM pg_replication_slots WHERE active", "0")
		s.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
		runs++
		return crashAgent(l.With(fmt.Sprint("TIDEMARK_REPO=", l.Repo, runs)), s, point)
	})
}

// crashLab returns an archived server whose agent has stopped.
func crashLab(t *testing.T) (*harness.Lab, *harness.Server) {
	t.Helper()
	l, s, agent := proofProtected(t)
	s.Enter(20)
	s.SQL("SELECT pg_switch_wal()")
	s.Enter(20)
	agent.Stop()
	return l, s
}

func TestCrashPointsOfShipping(t *testing.T) {
	t.Parallel()
	l, s := crashLab(t)
	crashEverywhere(t, l, s, 2, func(l *harness.Lab, s *harness.Server, point crashPoint) *crashTrap {
		s.Enter(20) // for the agent to catch up with
		trap := crashAgent(l, s, point)
		l.Backup(s) // so that replay stays short
		return trap
	})
}

// No agent runs, so the command also takes the lease and ships the WAL.
func TestCrashPointsOfBackup(t *testing.T) {
	t.Parallel()
	l, s := crashLab(t)
	crashEverywhere(t, l, s, 3, func(l *harness.Lab, s *harness.Server, point crashPoint) *crashTrap {
		before := proofWindows(l.Status())
		s.Enter(200)
		trap := crashStart(l, point, func(l *harness.Lab) *harness.Process { return l.Start("backup", "--source", s.DSN, "--json") })
		trap.await(l, "the backup", trap.victim.Ended)
		if trap.victim.Signal(syscall.SIGTERM); trap.victim.Wait() == 0 {
			id := harness.Decode[status.Backup](trap.victim).ID
			if !slices.ContainsFunc(l.Node("main").Backups, func(b status.Backup) bool { return b.ID == id && b.Usable }) {
				l.Fatalf("the backup is of no use: %s", trap.victim)
			}
		} else if trap.caught() == 0 {
			l.Fatalf("%s", trap.victim)
		}
		if trap.caught() > 0 {
			crashWindowHolds(l, s, before)
		}
		written := s.Enter(20)
		l.Backup(s)
		crashMended(l, s, written)
		return trap
	})
}

func TestCrashPointsOfRecovery(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"pitr", "restore"} {
		t.Run(command, func(t *testing.T) {
			if t.Parallel(); command == "pitr" {
				harness.Long(t)
			}
			l, s := crashLab(t)
			before := proofWindows(l.Status())
			crashEverywhere(t, l, s, 2, func(l *harness.Lab, s *harness.Server, point crashPoint) *crashTrap {
				dir := l.Path("copy")
				args := []string{command, "--dir", dir, "--json"}
				if command == "pitr" {
					args = append(args, "--target-time", plan.Stamp(before[0].To))
				}
				trap := crashStart(l, point, func(l *harness.Lab) *harness.Process { return l.Start(args...) })
				crashRecovery(l, s, trap, dir, args)
				crashWindowHolds(l, s, before)
				return trap
			})
		})
	}
}

// crashRecovery sees a recovery through to the right data, by a rerun if need be.
func crashRecovery(l *harness.Lab, s *harness.Server, trap *crashTrap, dir string, args []string) {
	l.Helper()
	p := trap.victim
	if p.Wait() != 0 && trap.caught() == 0 {
		l.Fatalf("%s", p)
	}
	if p.Status != 0 {
		p = l.Run(args...)
	}
	if p.Status == 0 {
		c := l.Adopt(p)
		c.Main().WantLedger(s.Ledger())
		c.Remove()
		return
	}
	// Only the release of its hold follows the opening of the server, which
	// may have taken writes by now, and which a rerun must leave alone.
	if !trap.point.kill || !strings.HasPrefix(trap.point.kind, "DELETE") {
		l.Fatalf("the rerun failed: %s\nafter %s", p, trap.victim)
	}
	left := *s
	left.Dir = dir + "/main"
	lock, err := os.ReadFile(left.Dir + "/postmaster.pid")
	harness.Check(l, err)
	port, err := strconv.Atoi(strings.Split(string(lock), "\n")[3])
	harness.Check(l, err)
	left.DSN = pg.URL("127.0.0.1", port, "postgres", "postgres")
	left.WantLedger(s.Ledger())
	left.Destroy()
}

package integration

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

func TestTargetsOutsideTheWindowAreRefusedBeforeAnyDownload(t *testing.T) {
	t.Parallel()
	l, s, agent := protected(t, harness.OnS3)
	idleSince := s.Enter(1)
	l.AwaitCovered(idleSince.Add(time.Second))
	agent.Stop()
	window := l.Status()
	l.At(*window.Latest).Main().WantLedger(s.Ledger())

	reader, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, "/data/") || harness.Reads(r, "/wal/") {
			t.Errorf("it read %s", r.URL.Path)
		}
		return harness.Pass
	})
	for reason, target := range map[string]time.Time{
		"before the oldest backup": window.Earliest.Add(-time.Microsecond),
		"past the stored WAL":      window.Latest.Add(time.Microsecond),
		"in the future":            time.Now().Add(time.Hour),
	} {
		dir := l.Path("copy")
		p := reader.Fails(1, reason, "pitr", "--target-time", plan.Stamp(target), "--dir", dir)
		if !strings.Contains(p.Stderr(), plan.Stamp(*window.Earliest)) || !strings.Contains(p.Stderr(), plan.Stamp(*window.Latest)) {
			t.Errorf("the refusal lacks the window: %s", p)
		}
		if _, err := os.Stat(dir); err == nil {
			t.Errorf("it made %s", dir)
		}
	}
}

func TestTargetInsideABackupUsesTheOneBefore(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk)
	first := l.Node("main").Backups[0]
	var inside time.Time
	var want string
	wantSuccess(l, duringBackup(l, s, func() {
		inside, want = s.Enter(10), s.Ledger()
		s.Enter(10)
	}))

	c := l.At(inside)
	if c.Main().WantLedger(want); c.Plan.Nodes[0].Backup != first.ID {
		t.Errorf("it used backup %s, not %s", c.Plan.Nodes[0].Backup, first.ID)
	}
	// The ends as they are printed for people must restore too.
	l.AwaitCovered(first.Finished.Add(time.Second)) // a shorter window is not rounded
	fields := strings.Fields(l.Must("status").Stdout())
	at := slices.Index(fields, "Window")
	for _, printed := range []string{fields[at+1], fields[at+3]} {
		c := l.Recover("pitr", "--target-time", printed)
		c.Main().WantLedger(s.LedgerAt(c.TargetTime))
	}
}

func TestTargetTimeIsExactAndLocal(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "timezone = 'America/New_York'", "log_timezone = 'America/New_York'")
	s.Enter(1)
	before := s.Ledger()
	s.Enter(1)
	commit := s.Time("SELECT max(pg_xact_commit_timestamp(xmin)) FROM ledger")
	want := s.Ledger()
	s.Enter(1)

	tokyo, err := time.LoadLocation("Asia/Tokyo")
	harness.Check(t, err)
	c := l.With("TZ=Asia/Tokyo").Recover("pitr", "--target-time", commit.In(tokyo).Format(" 2006-01-02  15:04:05.000000 "))
	if c.Main().WantLedger(want); !c.TargetTime.Equal(commit) || !strings.Contains(c.Process.Stderr(), plan.Stamp(commit)) {
		t.Errorf("want %s, echoed in UTC: %s", commit, c.Process)
	}
	l.At(commit.Add(-time.Microsecond)).Main().WantLedger(before)

	l.With("TZ=Europe/Berlin").Fails(2, "daylight saving", "pitr", "--target-time", "2026-10-25 02:30", "--dir", l.Path("copy"))
	l.Fails(2, "ambiguous", "pitr", "--target-time", "03/04/2026 10:00", "--dir", l.Path("copy"))
}

func TestTargetNameAndLSN(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	l.AwaitLive("main", l.Agent(s, "--ship-interval", "1h")) // so that only asking makes it ship
	const name = `before 'the' "release"; %f`
	s.Enter(1)
	s.SQL("SELECT pg_create_restore_point($$"+name+"$$)", "SELECT pg_create_restore_point('twice')")
	atName := s.Ledger()
	s.Enter(1)
	lsn, atLSN := s.LSN(), s.Ledger()
	s.Enter(1)

	l.Recover("pitr", "--target-name", name).Main().WantLedger(atName)
	l.Recover("pitr", "--target-lsn", lsn.String()).Main().WantLedger(atLSN)
	s.SQL("SELECT pg_create_restore_point('twice')")
	s.Enter(1)
	l.Fails(1, "several restore points", "pitr", "--target-name", "twice", "--dir", l.Path("copy"))
	l.Fails(1, `it has "before`, "pitr", "--target-name", "absent", "--dir", l.Path("copy"))
	l.Fails(1, "outside what node main can reach", "pitr", "--target-lsn", "FF/0", "--dir", l.Path("copy"))
}

func TestTargetJustBeforeADrop(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "autovacuum = off")
	testDrops(l, s)
}

// testDrops aims at the last microsecond before each DROP commits. By then the
// database is marked invalid and its files are gone. Nothing else may commit,
// autovacuum included.
func testDrops(l *harness.Lab, s *harness.Server) {
	lastCommit := func() time.Time { return s.Time("SELECT timestamp FROM pg_last_committed_xact()") }
	for _, name := range []string{"quiet", "busy"} {
		s.SQL("CREATE DATABASE " + name + " CONNECTION LIMIT 7")
		s.On(name).SQL("CREATE TABLE kept AS SELECT generate_series(1, 1000) AS n")
	}
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")), "CHECKPOINT")

	s.SQL("DROP DATABASE quiet")
	c := l.At(lastCommit().Add(-time.Microsecond))
	c.Main().On("quiet").Want("SELECT sum(n) FROM kept", "500500")
	c.Main().Want("SELECT datconnlimit FROM pg_database WHERE datname = 'quiet'", "7")
	c.Remove()

	// The drop waits for a checkpoint, and meanwhile another transaction commits.
	resume := pauseCheckpointer(l, s)
	dropped := make(chan error)
	go func() {
		_, err := s.Try("DROP DATABASE busy")
		dropped <- err
	}()
	s.Await("SELECT count(*) FROM pg_stat_activity WHERE wait_event LIKE 'Checkpoint%' AND query LIKE 'DROP%'", "1")
	s.Enter(1)
	resume()
	harness.Check(l, <-dropped)
	c = l.At(lastCommit().Add(-time.Microsecond))
	c.Main().WantLedger(s.Ledger())
	c.Main().On("busy").Want("SELECT sum(n) FROM kept", "500500")
	c.Remove()

	s.SQL("DROP TABLESPACE space")
	c = l.At(lastCommit().Add(-time.Microsecond))
	c.Main().SQL("CREATE TABLE placed TABLESPACE space AS SELECT 1")
	c.Main().Want("SELECT count(*) FROM pg_database WHERE datname IN ('quiet', 'busy')", "0")
	c.Remove()
}

// While the clock was a day ahead, a commit was stamped later than every target.
func TestClockThatWasAheadForAWhile(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk)
	s.Skew = 24 * time.Hour
	s.Restart()
	l.AwaitCovered(s.Enter(1))
	s.Skew = 0
	s.Restart()
	back := s.Enter(1)
	harness.Eventually(t, "coverage on the corrected clock", func() bool {
		latest := l.Status().Latest
		return latest != nil && latest.After(back) && latest.Before(back.Add(time.Hour))
	})
	target := s.Enter(1)
	want := s.Ledger()
	s.Enter(1)
	l.At(target).Main().WantLedger(want)
}

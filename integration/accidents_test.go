package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// These accidents begin before a backup and end after it.

// cancelDrop has a DROP DATABASE mark the database and throw its unwritten pages away.
func cancelDrop(l *harness.Lab, s *harness.Server, database string) {
	l.Helper()
	resume := pauseCheckpointer(l, s)
	defer resume()
	ended := make(chan error)
	go func() {
		_, err := s.Try("DROP DATABASE " + database)
		ended <- err
	}()
	s.Await("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event LIKE 'Checkpoint%' AND query LIKE 'DROP%'", "t")
	if <-ended == nil {
		l.Fatal("the drop was not cancelled")
	}
}

func TestBackupAfterACancelledDropDatabase(t *testing.T) {
	t.Parallel()
	l, s, _ := protected(t, harness.OnDisk, "bgwriter_lru_maxpages = 0", "autovacuum = off", "shared_buffers = 32MB")
	s.SQL("CREATE DATABASE shop")
	s.On("shop").SQL("CREATE TABLE t AS SELECT generate_series(1, 500) AS id, 0 AS v", "CHECKPOINT", "UPDATE t SET v = 1")
	cancelDrop(l, s, "shop")
	stale := l.Must("backup", "--source", s.DSN)
	if !strings.Contains(stale.Stderr(), `database "shop" is invalid`) {
		t.Errorf("%s", stale)
	}
	staleID := string(l.Node("main").Backups[1].ID)
	meanwhile := s.Enter(1)
	const isInvalid = "SELECT datconnlimit = -2 FROM pg_database WHERE datname = 'shop'"
	l.Recover("fork").Main().Want(isInvalid, "t")
	l.At(meanwhile).Main().On("shop").Want("SELECT sum(v) FROM t", "500")

	s.SQL("DROP DATABASE shop")
	c := l.Recover("pitr", "--before-drop", "shop")
	c.Main().On("shop").Want("SELECT sum(v) FROM t", "500")
	c.Main().WantLedger(s.Ledger())
	c = l.Recover("pitr", "--before-drop", "shop", "--backup", staleID)
	if c.Main().Want(isInvalid, "t"); !strings.Contains(strings.Join(c.Plan.Notes, "\n"), "stays invalid") {
		t.Errorf("%s", c.Process)
	}
	if p := l.At(s.Enter(1), "--dry-run").Plan; string(p.Nodes[0].Backup) != staleID || len(p.Notes) > 0 {
		t.Errorf("once it is dropped, the plan is %+v", p)
	}
}

func TestLossesThatWerePreparedBeforeTheBackup(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l, "max_prepared_transactions = 3")
	losses := map[string]string{"dropped": "DROP TABLE dropped", "emptied": "TRUNCATE emptied"}
	for name, statement := range losses {
		s.SQL(fmt.Sprintf("CREATE TABLE %s AS SELECT generate_series(1, 500)", name), fmt.Sprintf("BEGIN; %s; PREPARE TRANSACTION '%s'", statement, name))
	}
	l.Protect(s)
	s.SQL("COMMIT PREPARED 'dropped'")
	s.Enter(5)
	s.SQL("COMMIT PREPARED 'emptied'")

	c := l.Recover("pitr", "--before-drop", "dropped").Main()
	c.Want("SET lock_timeout = '1s'; SELECT count(*) FROM dropped", "500")
	c.Want("SELECT gid FROM pg_prepared_xacts", "emptied")
	c = l.Recover("pitr", "--before-drop", "emptied").Main()
	c.Want("SET lock_timeout = '1s'; SELECT count(*) FROM emptied", "500")
	c.WantLedger(s.Ledger())
}

func TestTransactionsAcrossABackupAreListedRightly(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	space := l.Mkdir("space")
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", space))
	// What each transaction does before the backup, and after it.
	halves := [][2]string{
		{"ALTER TABLE %s ALTER id TYPE bigint", "SELECT"},
		{"CLUSTER %[1]s USING %[1]s_pkey", "ALTER TABLE %s ALTER id TYPE bigint"},
		{"ALTER TABLE %s SET TABLESPACE space", "SELECT"},
		{"TRUNCATE %s", "SELECT"},
		{"ALTER TABLE %s ALTER id TYPE bigint", "TRUNCATE %s"},
		{"TRUNCATE %s", "ALTER TABLE %s ALTER id TYPE bigint"},
	}
	var finish []func()
	for i, half := range halves {
		table := fmt.Sprint("t", i)
		s.SQL(fmt.Sprintf("CREATE TABLE %[1]s (id int PRIMARY KEY); INSERT INTO %[1]s VALUES (1)", table))
		conn := must(s.Connect(t.Context()))
		run := func(format string) {
			must(conn.Exec(t.Context(), strings.NewReplacer("%s", table, "%[1]s", table).Replace(format)).ReadAll())
		}
		run("BEGIN; " + half[0])
		finish = append(finish, func() {
			run(half[1] + "; COMMIT")
			harness.Check(t, conn.Close(t.Context()))
		})
	}
	l.Protect(s)
	for _, f := range finish {
		f()
	}
	wantDrops(l, listDrops(l), "postgres TRUNCATE public.t3", "postgres TRUNCATE public.t4", "postgres TRUNCATE public.t5")
}

// pg_dump gives only the rows of an extension's table, and no CREATE TABLE.
func TestCarryBackLeavesAnExtensionsLiveTableAlone(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, _ := protected(t, harness.OnDisk)
	s.SQL("ALTER EXTENSION plpgsql ADD TABLE ledger", "UPDATE pg_extension SET extconfig = ARRAY['ledger'::regclass], extcondition = '{\"\"}'",
		"ALTER TABLE ledger DROP CONSTRAINT ledger_pkey")
	s.SQL("BEGIN; ALTER EXTENSION plpgsql DROP TABLE ledger; DROP TABLE ledger; COMMIT")
	s.CreateLedger()
	line := carryBackLines(l.Recover("pitr", "--before-drop", "ledger"))[0]
	if err := runLine(s, line); err == nil || !strings.Contains(err.Error(), "already exists") {
		t.Errorf("the line gave %v", err)
	}
	s.Want("SELECT count(*) FROM ledger", "0")
}

// Another cluster serves for a while, and then the first one again.
func TestUpgradeThatIsRolledBack(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	old := proofServer(l)
	agent := l.Protect(old)[0]
	before, atBefore := old.Enter(1), old.Ledger()
	first := l.AwaitCovered(before).Nodes[0].Backups[0].ID
	agent.Stop()
	old.Stop()

	upgraded := proofServer(l)
	unprotected := upgraded.Enter(7)
	agent = l.Agent(upgraded)
	agent.AwaitLog("the backup is stored")
	during := upgraded.Enter(7)
	l.AwaitCovered(during)
	agent.Stop()

	old.Start()
	after := old.Enter(1)
	l.Agent(old)
	l.AwaitCovered(old.Now())
	l.At(before).Main().WantLedger(atBefore)
	l.At(during).Main().WantLedger(upgraded.Ledger())
	l.At(after).Main().WantLedger(old.Ledger())
	l.At(during, "--backup", string(first)).Main().WantLedger(atBefore)
	l.Fails(1, "another cluster may have served", "pitr", "--target-time", plan.Stamp(unprotected), "--dry-run")
}

package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// backUpWithout takes a backup for which the first page of a relation reads as zeros.
func backUpWithout(l *harness.Lab, s *harness.Server, relation string) status.Backup {
	l.Helper()
	file := filepath.Join(s.Dir, s.SQL("VACUUM FREEZE", "CHECKPOINT", fmt.Sprintf("SELECT pg_relation_filepath('%s')", relation)))
	data := must(os.ReadFile(file))
	harness.Check(l, os.WriteFile(file, append(make([]byte, 8192), data[8192:]...), 0o600))
	defer func() { harness.Check(l, os.WriteFile(file, data, 0o600)) }()
	return l.Backup(s)
}

func TestCrossCheck(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	l = l.With("TMPDIR=" + l.Mkdir("scratch"))
	s := l.Server("main", "max_prepared_transactions = 2", "autovacuum = off")
	s.CreateLedger()
	s.SQL(`CREATE DATABASE "my shop"`, "CREATE UNLOGGED TABLE passing AS SELECT 1", "CREATE MATERIALIZED VIEW later AS SELECT 1 WITH NO DATA")
	shop := s.On("my shop")
	shop.SQL(`CREATE SCHEMA "Sales"`, `CREATE TABLE "Sales".orders AS SELECT generate_series(1, 1000) AS t`)
	l.Protect(s)
	l.Fails(1, "only one backup", "drill", "--cross-check")
	if d := l.Status().LastDrill; d != nil {
		t.Errorf("it was recorded, as %+v", d)
	}

	s.Enter(500)
	s.SQL("BEGIN; LOCK ledger; DELETE FROM ledger WHERE id < 9; PREPARE TRANSACTION 'open'")
	good := l.Backup(s)
	d := harness.Decode[repo.Drill](l.Must("drill", "--cross-check", "--json"))
	if c := d.CrossCheck[0]; !d.OK || c.Newest != good.ID || c.Earlier == good.ID || c.Tables < 100 || len(d.Checks) != 2 {
		t.Fatalf("the cross-check was %+v", d)
	}
	s.SQL("COMMIT PREPARED 'open'")

	bad := backUpWithout(l, shop, `"Sales".orders`)
	s.SQL(`ALTER DATABASE "my shop" ALLOW_CONNECTIONS false`)
	p := l.Fails(1, `"Sales".orders in database my shop`, "drill", "--cross-check")
	for _, want := range []string{string(bad.ID) + " gives 774 rows", string(good.ID) + " gives 1000 rows"} {
		if !strings.Contains(p.Stdout(), want) || strings.Count(p.Stdout(), "DIFFERS") != 1 {
			t.Errorf("there is no %q in %s", want, p)
		}
	}
	s.SQL(`ALTER DATABASE "my shop" ALLOW_CONNECTIONS true`)

	// A plain drill that passes does not hide it, and a recovery tells of it.
	l.Must("drill")
	if out := l.Must("status").Stdout(); !strings.Contains(out, "a cross-check: FAILED") {
		t.Errorf("status says\n%s", out)
	}
	if p := l.Run("status", "--check"); p.Status != 1 || !strings.Contains(p.Stdout(), "the last cross-check failed") {
		t.Errorf("%s", p)
	}
	if out := l.Must("fork", "--dry-run").Stdout(); !strings.Contains(out, "give different rows") {
		t.Errorf("the plan is\n%s", out)
	}
	l.Recover("fork", "--to", "now", "--backup", string(good.ID)).Main().On("my shop").Want(`SELECT count(*) FROM "Sales".orders`, "1000")

	l.Fails(1, "has no backup", "fork", "--backup", "20200101T000000Z-000", "--dry-run")
	l.Fails(1, "both of node main", "fork", "--backup", string(good.ID), "--backup", string(bad.ID), "--dry-run")
	l.Fails(1, "does not lead to the target", "pitr", "--backup", string(bad.ID), "--target-time", plan.Stamp(good.Finished), "--dry-run")
	l.Fails(2, "--backup", "restore", "--backup", "", "--dry-run")
}

func TestCrossCheckFindsADamagedIndex(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l, s, _ := protected(t, harness.OnDisk, "autovacuum = off")
	bad := backUpWithout(l, s, "ledger_pkey")
	l.Fails(1, fmt.Sprintf("from backup %s: database postgres: public.ledger_pkey", bad.ID), "drill", "--cross-check", "--dir", l.Dir)
}

func TestAFailedReplayIsTriedFromTheBackupBefore(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	l.Protect(s)
	open, err := s.Connect(t.Context())
	harness.Check(t, err)
	xid := must(open.Exec(t.Context(), "BEGIN; SELECT lpad(upper(to_hex(txid_current())), 8, '0')").ReadAll())[1].Rows[0][0]
	// The server does not read this while it runs, and cannot start with it.
	s.Append("pg_twophase/"+string(xid), "junk")
	s.Append("pg_twophase/00000000"+string(xid), "junk") // as it is named from version 17 on
	bad := l.Backup(s)
	harness.Check(t, open.Close(t.Context()))
	s.Enter(10)

	c := l.Recover("fork")
	c.Main().WantLedger(s.Ledger())
	if !strings.Contains(strings.Join(c.Plan.Notes, "\n"), fmt.Sprintf("backup %s was given up", bad.ID)) {
		t.Errorf("%s", c.Process)
	}
	l.Fails(1, "backup "+string(bad.ID)+": replay", "fork", "--to", "now", "--backup", string(bad.ID), "--dir", l.Path("copy"))
	l.Fails(1, "only an earlier backup recovered", "drill", "--dir", l.Dir, "--target-time", plan.Stamp(s.Now()))
}

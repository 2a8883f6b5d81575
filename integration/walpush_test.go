package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// archiveByCommand has a server run wal-push, unless the returned file exists.
func archiveByCommand(l *harness.Lab, s *harness.Server) (stop string) {
	l.Helper()
	stop = l.Path("stop")
	command := fmt.Sprintf("test ! -e %s && env %s %s wal-push %%p", stop, strings.Join(l.Env, " "), harness.Binary(l))
	s.Restart("archive_mode = on", "archive_command = '"+command+"'")
	return stop
}

func awaitArchived(s *harness.Server) {
	s.Await("SELECT count(*) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready'", "0")
}

func TestArchivingByCommand(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	l.Fails(1, "archive_mode is off", "agent", "--no-slot", "--source", s.DSN)
	stop := archiveByCommand(l, s)
	agent := l.Agent(s, "--no-slot")
	l.AwaitLive("main", agent)
	s.Enter(10000) // several segments
	l.Recover("fork", "--to", "now").Main().WantLedger(s.Ledger())
	s.Want("SELECT count(*) FROM pg_replication_slots", "0")
	if awaitArchived(s); s.Int("SELECT archived_count FROM pg_stat_archiver") < 3 || s.Int("SELECT failed_count FROM pg_stat_archiver") > 0 {
		t.Fatalf("the archiver says %s: %s", s.SQL("TABLE pg_stat_archiver"), s.Log())
	}

	// With no agent, a backlog is stored ahead of its turn, and can be recovered to.
	agent.Stop()
	harness.Check(t, os.WriteFile(stop, nil, 0o644))
	middle := s.Enter(10000)
	s.SQL("CREATE TABLE doomed ()", "DROP TABLE doomed")
	last := s.Enter(10000)
	s.Enter(1)
	s.SQL("SELECT pg_switch_wal()")
	ready := strings.Fields(s.SQL("SELECT left(name, 24) FROM pg_ls_archive_statusdir() WHERE name LIKE '%.ready' ORDER BY 1"))
	push := func(name string) []string { return []string{"wal-push", filepath.Join(s.Dir, "pg_wal", name)} }
	asServer := func(l *harness.Lab, name string) {
		t.Helper()
		cmd := harness.User.Command(t.Context(), harness.Binary(t), push(name)...)
		if cmd.Env = l.Env; l.Launch(cmd).Wait() != 0 {
			t.Fatalf("%s was not pushed", name)
		}
	}
	behind, proxy := l.Proxied()
	asServer(behind, ready[0])
	requests := proxy.Requests.Load()
	if asServer(behind, ready[1]); proxy.Requests.Load() != requests {
		t.Error("the second segment had not been stored with the first")
	}
	proofRecover(l, s, middle)
	proofRecover(l, s, last)
	wantDrops(l, listDrops(l), "postgres DROP TABLE public.doomed")
	harness.Check(t, os.Remove(stop))
	s.Enter(1)
	s.SQL("SELECT pg_switch_wal()")
	awaitArchived(s)

	// It refuses other bytes, a file that is not whole, and a fork's WAL.
	elsewhere := l.Mkdir("elsewhere")
	s.Enter(1)
	name := s.SQL("SELECT pg_walfile_name(pg_switch_wal())")
	awaitArchived(s)
	data, err := os.ReadFile(filepath.Join(s.Dir, "pg_wal", name))
	harness.Check(t, err)
	data[len(data)-1] ^= 1
	for says, content := range map[string][]byte{"different WAL": data, "a whole segment has": data[:9000], "not a WAL segment": nil} {
		harness.Check(t, os.WriteFile(filepath.Join(elsewhere, name), content, 0o600))
		l.Fails(1, says, "wal-push", filepath.Join(elsewhere, name))
	}
	copied := l.Recover("fork", "--to", "latest").Main()
	l.Fails(1, "must not archive into its source's place", "wal-push", filepath.Join(copied.Dir, "pg_wal", copied.SQL("SELECT pg_walfile_name(pg_switch_wal())")))
	l.Must("verify", "--deep")

	// The archive goes on after a restore, and the slot that that made is let go.
	want := s.Ledger()
	s.Destroy()
	restored := l.Recover("restore").Main()
	restored.WantLedger(want)
	archiveByCommand(l, restored)
	restored.Enter(5000)
	restored.SQL("SELECT pg_switch_wal()")
	awaitArchived(restored)
	l.AwaitLive("main", l.Agent(restored, "--no-slot"))
	restored.Await("SELECT count(*) FROM pg_replication_slots", "0")
	restored.Enter(1)
	l.Recover("fork").Main().WantLedger(restored.Ledger())
	if log, _ := os.ReadFile(filepath.Join(restored.Dir, pg.LogFile)); strings.Contains(string(log), "tidemark:") {
		t.Errorf("wal-push complained:\n%s", log)
	}
}

func TestPushNoticesASpellOfMinimalWAL(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	harness.Check(t, harness.User.Mkdir(l.Repo))
	s := l.Server("main")
	s.CreateLedger()
	archiveByCommand(l, s)
	l.Backup(s)
	s.Enter(10)
	ledger := s.Ledger()
	// The whole spell lies within one segment, so no WAL goes unarchived.
	s.Restart("wal_level = minimal", "max_wal_senders = 0", "archive_mode = off")
	s.Enter(10)
	s.Restart("wal_level = replica", "max_wal_senders = 10", "archive_mode = on")
	after := s.Enter(10)
	s.Enter(1)
	s.SQL("SELECT pg_switch_wal()")
	awaitArchived(s)

	if state := l.Status(); len(l.Keys("/breaks/")) != 1 || !state.Latest.Before(after) || !strings.Contains(s.Log(), "a new backup is needed") {
		t.Errorf("the window ends at %s, and the server's log is\n%s", state.Latest, s.Log())
	}
	l.Recover("fork", "--to", "latest").Main().WantLedger(ledger)
	l.Backup(s)
	l.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

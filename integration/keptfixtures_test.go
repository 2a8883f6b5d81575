package integration

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// The repositories in testdata/format1-additions have the kinds of object that format 1
// has gained since its first release.

// keptFixtureContent is what such a fixture's source held.
type keptFixtureContent struct {
	// Kept has the ledger at the end of each backup that outlasts the window.
	Kept     map[repo.BackupID]string `json:"kept"`
	Released repo.BackupID            `json:"released"`
	Last     fixtureMoment            `json:"last"`
}

// writeKeptFixture archives a weekly backup, a pinned and a released one, expired WAL after them,
// lists of changed pages, a changed setting, a drill, and an instant fork with its hold.
func writeKeptFixture(l *harness.Lab, dir string) {
	content := keptFixtureContent{Kept: map[repo.BackupID]string{}}
	l = l.With("TIDEMARK_COMPRESSION=zstd")
	s := smallestServer(l)
	s.SQL("CREATE TABLE unread AS SELECT 0 FROM generate_series(1, 40000)", "VACUUM FREEZE unread", "SELECT pg_switch_wal()")
	s.Enter(20)
	agent := l.Agent(s, "--keep-weekly", "1")
	l.AwaitLive("main", agent)
	harness.Eventually(l, "the first backup to be kept", func() bool { return len(l.Status().Kept) == 1 })
	content.Kept[l.Status().Kept[0].Backup] = s.Ledger()
	pin := func() repo.BackupID {
		s.Enter(20)
		id := l.Backup(s).ID
		l.Must("backups", "pin", string(id), "--note", "a note")
		return id
	}
	content.Released = pin()
	content.Kept[pin()] = s.Ledger()
	l.Must("backups", "unpin", string(content.Released))
	s.Enter(20)
	leaveBehind(l, s)

	s.SQL("ALTER SYSTEM SET work_mem = '7MB'", "SELECT pg_reload_conf()")
	harness.Eventually(l, "a list of changed pages and the new setting", func() bool {
		s.Enter(1)
		s.SQL("SELECT pg_switch_wal()")
		return len(l.Keys("/changes/")) > 0 && len(l.Keys("/configurations/")) > 0
	})
	l.Backup(s)
	content.Last = fixtureMoment{s.Enter(20), s.Ledger()}
	l.Must("drill")
	l.Recover("fork", "--instant", "--no-fill", "--name", "look")
	if holds := l.Keys("/holds/"); len(holds) != len(content.Kept)+1 {
		l.Fatalf("the holds are %q", holds)
	}
	agent.Stop()
	saveFixture(l, dir, content)
}

func TestFixturesWithKeptBackupsAreRead(t *testing.T) {
	t.Parallel()
	writeIfAsked(t, "kept-", writeKeptFixture)
	for _, name := range []string{"kept-plain", "kept-encrypted"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, content := openFixture[keptFixtureContent](t, filepath.Join("testdata", "format1-additions", name))
			l.Must("verify", "--deep")
			if forks := l.Must("forks", "list").Stdout(); !strings.Contains(forks, "look") {
				t.Errorf("the forks are %q", forks)
			}

			// What is kept outlasts an expiry on any later day.
			l.Must("expire")
			if state := l.Status(); len(state.Kept) != len(content.Kept) || state.Keep.String() != "1 weekly" {
				t.Errorf("%s keeps %+v", state.Keep, state.Kept)
			}
			for id, ledger := range content.Kept {
				l.Recover("pitr", "--backup", string(id)).Main().WantLedger(ledger)
			}
			l.Fails(1, "has no backup", "pitr", "--backup", string(content.Released), "--dry-run")
			last := l.Recover("restore").Main()
			last.WantLedger(content.Last.Ledger)
			last.Want("SHOW work_mem", "7MB")
		})
	}
}

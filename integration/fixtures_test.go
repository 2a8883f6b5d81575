package integration

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// The repositories in testdata/format* were written by released versions. Every
// later version must read them, so they are never written again.

var newFixtures = flag.String("write-fixtures", "", "write repositories of today's format into this directory")

const fixturePassphrase = "the fixture's passphrase"

// fixtureContent is what a fixture's source held.
type fixtureContent struct {
	Moments []fixtureMoment `json:"moments"` // the last is the archive's end
	Dropped string          `json:"ledger_at_drop"`
}

type fixtureMoment struct {
	Time   time.Time `json:"time"`
	Ledger string    `json:"ledger"`
}

// smallestServer returns a server with a ledger, and without all that a fixture can spare.
func smallestServer(l *harness.Lab) *harness.Server {
	s := l.ServerWith("main", harness.Setup{Version: 15, InitDB: []string{"--wal-segsize=1", "--data-checksums"}, Settings: []string{"autovacuum = off", "wal_writer_delay = 10ms"}})
	s.SQL("UPDATE pg_database SET datistemplate = false", "DROP DATABASE template0", "DROP DATABASE template1",
		"DROP SCHEMA information_schema CASCADE", "DELETE FROM pg_description", "DELETE FROM pg_collation WHERE oid > 10000", "VACUUM FULL")
	s.CreateLedger()
	return s
}

// writeFixture archives two backups that share pages, both compressions, whole
// and open segments, a tablespace, a drop, a restore point and two timelines.
func writeFixture(l *harness.Lab, dir string) {
	var content fixtureContent
	s := smallestServer(l)
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", l.Mkdir("space")), "CREATE TABLE orders TABLESPACE space AS SELECT 7", "SELECT pg_switch_wal()")
	note := func() {
		content.Moments = append(content.Moments, fixtureMoment{s.Enter(20), s.Ledger()})
		l.AwaitCovered(s.Now())
	}
	agent := l.Agent(s, "--compression", "zstd")
	l.AwaitLive("main", agent)
	note()
	s.SQL("SELECT pg_create_restore_point('point')")
	s.Enter(5)
	content.Dropped = s.Ledger()
	s.SQL("DROP TABLE orders")
	note()
	l.Backup(s)
	note()
	agent.Stop()
	s.Crash()
	s = l.Recover("restore").Main()
	agent = l.Agent(s)
	l.AwaitLive("main", agent)
	note()
	agent.Stop()
	saveFixture(l, dir, content)
}

// saveFixture copies the lab's repository to a directory, and puts what it should hold beside that.
func saveFixture[Content any](l *harness.Lab, dir string, content Content) {
	l.Must("verify", "--deep")
	for _, path := range l.Keys("") {
		to := filepath.Join(dir, strings.TrimPrefix(path, l.Objects))
		data, err := os.ReadFile(path)
		harness.Check(l, err)
		harness.Check(l, os.MkdirAll(filepath.Dir(to), 0o755))
		harness.Check(l, os.WriteFile(to, data, 0o644))
	}
	data, _ := json.MarshalIndent(content, "", "  ")
	harness.Check(l, os.WriteFile(dir+".json", append(data, '\n'), 0o644))
}

// writeIfAsked writes a plain and an encrypted repository, whose names begin with a prefix.
func writeIfAsked(t *testing.T, prefix string, write func(l *harness.Lab, dir string)) {
	if *newFixtures == "" {
		return
	}
	harness.Check(t, os.MkdirAll(*newFixtures, 0o755))
	dir := func(name string) string {
		path := filepath.Join(*newFixtures, prefix+name)
		harness.Check(t, os.Mkdir(path, 0o755))
		return path
	}
	write(harness.New(t, harness.OnDisk), dir("plain"))
	write(harness.New(t, harness.OnDisk).With("TIDEMARK_PASSPHRASE="+fixturePassphrase), dir("encrypted"))
}

// openFixture returns a lab whose repository is a copy of a fixture, and what that should hold.
func openFixture[Content any](t *testing.T, dir string) (*harness.Lab, Content) {
	l := harness.New(t, harness.OnDisk).With("TIDEMARK_PG_BIN=" + harness.Install(t, 15).Bin)
	harness.Check(t, os.CopyFS(l.Repo, os.DirFS(dir)))
	if strings.HasSuffix(dir, "encrypted") {
		key, _ := generateKey(l)
		l.With("TIDEMARK_PASSPHRASE="+fixturePassphrase).Must("key", "add", "--new-key-file", key)
		l = l.With("TIDEMARK_KEY_FILE=" + key)
	}
	var content Content
	data, err := os.ReadFile(dir + ".json")
	harness.Check(t, err)
	harness.Check(t, json.Unmarshal(data, &content))
	return l, content
}

func TestFixturesAreRead(t *testing.T) {
	t.Parallel()
	writeIfAsked(t, "", writeFixture)
	for _, name := range []string{"format1/plain", "format1/encrypted"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := filepath.Join("testdata", name)
			l, content := openFixture[fixtureContent](t, dir)
			l.Must("verify", "--deep")
			if n := l.Node("main"); len(n.Backups) != 2 {
				t.Errorf("status shows %+v", n)
			}
			if trail := l.Must("audit").Stdout(); !strings.Contains(trail, "restore") {
				t.Errorf("the audit trail is %q", trail)
			}
			for _, m := range content.Moments {
				l.At(m.Time).Main().WantLedger(m.Ledger)
			}
			first := content.Moments[0]
			l.Recover("pitr", "--target-name", "point").Main().WantLedger(first.Ledger)
			before := l.Recover("pitr", "--before-drop", "orders", "--since", plan.Stamp(first.Time)).Main()
			before.WantLedger(content.Dropped)
			before.Want("TABLE orders", "7")

			recoverByHand(l, dir).Await("SELECT pg_is_in_recovery(), count(*), md5(string_agg(id || body, '' ORDER BY id)) FROM ledger", "f|"+content.Moments[len(content.Moments)-1].Ledger)
		})
	}
}

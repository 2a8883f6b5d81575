package integration

import (
	"fmt"
	"maps"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/recovery"
)

func ifEmpty(pgdata string, more ...string) []string {
	return append([]string{"restore", "--if-empty", "--pgdata", pgdata, fmt.Sprint("--port=", harness.FreePorts(1)), "--store-patience", "0s"}, more...)
}

func newUntil(ahead time.Duration) string {
	return "--new-until=" + time.Now().Add(ahead).Format(time.RFC3339)
}

// TestIfEmptyNeverSlipsIntoANewDatabase checks each way in which the backups could seem to be absent.
func TestIfEmptyNeverSlipsIntoANewDatabase(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	source := l.Server("main")
	l.Backup(source)
	pgdata := l.Path("pgdata")
	allowed := newUntil(time.Hour)
	elsewhere := l.Repo + "-mistyped"
	const away = "s3://spare/pg?endpoint=http://127.0.0.1:1"

	for says, options := range map[string][]string{
		"there is no repository":     {"--repo", elsewhere},
		"its formations are default": {"--formation", "mistyped"},
		"whose nodes are main":       {"--node", "mistyped"},
	} {
		l.Fails(1, says, ifEmpty(pgdata, options...)...)
		l.Fails(1, "has passed", ifEmpty(pgdata, append(options, newUntil(-time.Minute))...)...)
		l.Fails(1, "a day ahead at most", ifEmpty(pgdata, append(options, newUntil(48*time.Hour))...)...)
		l.Fails(1, says, ifEmpty(pgdata, append(options, allowed, "--standby")...)...)
		p := l.Must(ifEmpty(pgdata, append(options, allowed, "--json")...)...)
		if harness.Decode[recovery.Result](p).State != "NEW" || !strings.Contains(p.Stderr(), says) {
			t.Errorf("want a new database and a warning, but %s", p)
		}
	}

	// None of these says that there are no backups, so the permission does not apply.
	l.Fails(1, "127.0.0.1:1", ifEmpty(pgdata, allowed, "--repo", away)...)
	l.Fails(1, "bucket", ifEmpty(pgdata, allowed, "--repo", "s3://no-such/pg")...)
	l.With("AWS_SECRET_ACCESS_KEY=revoked").Fails(1, "open the repository", ifEmpty(pgdata, allowed)...)
	l.With("TIDEMARK_PASSPHRASE=of another repository").Fails(1, "not encrypted", ifEmpty(pgdata, allowed)...)
	l.Fails(1, "cannot read the key", ifEmpty(pgdata, allowed, "--repo", elsewhere, "--key-file", l.Path("missing"))...)
	l.Fails(1, "has backups", ifEmpty(pgdata, allowed, "--repo", elsewhere, "--mirror", l.Repo)...)
	l.Fails(1, "may have backups", ifEmpty(pgdata, allowed, "--repo", elsewhere, "--mirror", away)...)
	// A mirror may lack the last commits, so it is for a person to choose.
	l.Fails(1, "127.0.0.1:1", ifEmpty(pgdata, allowed, "--repo", away, "--mirror", l.Repo)...)
	if _, err := os.Stat(pgdata); err == nil {
		t.Fatalf("%s was made", pgdata)
	}

	source.Stop()
	before := harness.Snapshot(t, source.Dir)
	if p := l.Must(ifEmpty(source.Dir, "--repo", away, "--json")...); harness.Decode[recovery.Result](p).State != "HAS_DATA" {
		t.Errorf("%s", p)
	}
	if !maps.Equal(before, harness.Snapshot(t, source.Dir)) {
		t.Error("the source's files were changed")
	}
	l.Fails(1, "neither empty nor", ifEmpty(l.Dir, allowed)...)

	for _, record := range l.Keys("/backups/") {
		harness.Check(t, os.WriteFile(record, []byte("damaged"), 0o644))
	}
	if p := l.Run(ifEmpty(pgdata, allowed)...); p.Status != 1 {
		t.Errorf("a damaged backup was taken for none: %s", p)
	}
}

func TestIfEmptyDoesNotSettleForTheTimeBeforeAGap(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	source := l.Server("main")
	agent := l.Protect(source)[0]
	const write = "SELECT pg_logical_emit_message(true, 'test', 'a commit'); SELECT pg_switch_wal()"
	source.SQL(write)
	lost := source.LSN()
	source.SQL(write)
	source.SQL(write)
	l.AwaitCovered(source.Now())
	agent.Stop()
	args := ifEmpty(l.Path("pgdata"), "--dry-run")
	l.Must(args...)
	for _, object := range l.Keys(fmt.Sprintf("/wal/00000001/00000000/%02X", uint64(lost)>>24)) {
		harness.Check(t, os.Remove(object))
	}
	l.Fails(1, "makes the rest unrecoverable", args...)
}

func TestIfEmptyDoesNotFinishARestoreToAnotherMoment(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	source := l.Server("main")
	b := l.Backup(source)
	source.Stop()
	pgdata := l.Path("pgdata")
	readsPack := func(r *http.Request) bool { return strings.HasSuffix(r.URL.Path, "/000000") }
	p, _ := expiryHoldUp(l, readsPack, "restore", "--backup", string(b.ID), "--pgdata", pgdata, "--no-start")
	p.Kill()
	l.Fails(1, "run that restore again", ifEmpty(pgdata)...)
	l.Must("restore", "--backup", string(b.ID), "--pgdata", pgdata, "--no-start")
	l.Must(ifEmpty(pgdata)...)
}

func TestIfEmptyRefusesWhatSuitsOnlyOneRestore(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	for option, says := range map[string]string{
		"--target-time=5 minutes ago": "only the latest moment",
		"--backup=an-id":              "only the latest moment",
		"--timeline=2":                "only the latest moment",
		"--as-of=1 hour ago":          "only the latest moment",
		"--force":                     "second primary",
		"--delta":                     "give one of them",
		"--host=main=ssh://db/srv":    "leave --host out",
		"--new-until=tomorrow":        "a date and a time",
		"--port=":                     "its port with --port",
	} {
		l.Fails(2, says, ifEmpty(l.Path("pgdata"), option)...)
	}
}

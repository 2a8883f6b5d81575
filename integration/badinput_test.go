package integration

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"os"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// Each mistake gets one line that names the next step, and changes nothing.
func TestBadInput(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	s.SQL("CREATE ROLE plain LOGIN", "CREATE ROLE guarded LOGIN REPLICATION PASSWORD 'right'")
	harness.Check(t, harness.User.WriteFile(s.Dir+"/pg_hba.conf", []byte(
		"host replication guarded 127.0.0.1/32 scram-sha-256\nhost replication postgres,plain 127.0.0.1/32 trust\nhost all all 127.0.0.1/32 trust\n")))
	s.Restart()
	l.Backup(s)
	work := l.Mkdir("work")
	fresh, dir := "--repo="+work+"/repo", "--dir="+work+"/copy"
	as := func(user string) string { return fmt.Sprintf("--source=host=127.0.0.1 port=%d user=%s", s.Port, user) }
	nobody := fmt.Sprint("127.0.0.1:", harness.FreePorts(1))

	otherVersion := l.Mkdir("bin")
	for _, program := range []string{"postgres", "pg_ctl"} {
		harness.Check(t, os.WriteFile(otherVersion+"/"+program, []byte("#!/bin/sh\necho 'postgres (PostgreSQL) 12.1'\n"), 0o755))
	}
	config := l.Path("config")
	harness.Check(t, os.WriteFile(config, []byte("formation: default\nretension: 3d\n"), 0o600))
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	harness.Check(t, err)
	t.Cleanup(func() { _ = taken.Close() })

	before := harness.Snapshot(t, l.Objects)
	for _, c := range []struct {
		status int
		says   string
		args   []string
		env    string
	}{
		{2, `did you mean "status"`, []string{"stauts"}, ""},
		{2, "did you mean --target-time", []string{"pitr", "--target-tme", "x"}, ""},
		{2, "options follow the command", []string{"--repo", "x", "status"}, ""},
		{2, "quote a value", []string{"pitr", dir, "--target-time", "2026-01-01", "10:00"}, ""},
		{2, "name the repository", []string{"status"}, "TIDEMARK_REPO="},
		{2, "s3://bucket/prefix", []string{"status", "--repo", "ftp://bucket"}, ""},
		{2, "cannot name a node", []string{"agent", fresh, "--node", "../up"}, ""},
		{2, "at least 1s", []string{"agent", fresh, "--ship-interval", "10ms"}, ""},
		{2, "with a unit", []string{"expire", "--retention", "10"}, ""},
		{2, "not a cron schedule", []string{"agent", fresh, "--backup-schedule", "nightly"}, ""},
		{2, "not a connection string", []string{"agent", fresh, "--source", "postgres://u:hunter2@[bad"}, ""},
		{2, "name the moment", []string{"pitr", dir}, ""},
		{2, "it is empty", []string{"restore", dir, "--target-time", ""}, ""},
		{2, "choose one target", []string{"pitr", dir, "--target-name", "a", "--target-lsn", "0/1"}, ""},
		{2, "tidemark pitr", []string{"fork", dir, "--to", "yesterday"}, ""},
		{2, "with --dir", []string{"fork"}, ""},
		{2, "not the name of a setting", []string{"fork", dir, "--set", "a b=1"}, ""},
		{2, `line 2: there is no option "retension"; did you mean "retention"`, []string{"expire", "--config", config}, ""},
		{1, "check --repo", []string{"status", fresh}, ""},
		{1, "check --repo", []string{"fork", dir, "--repo", l.Repo + "/elsewhere"}, ""},
		{1, "does not exist; create it", []string{"agent", "--repo", "s3://absent/x", "--source", s.DSN}, ""},
		{1, "check AWS_ACCESS_KEY_ID", []string{"status"}, "AWS_SECRET_ACCESS_KEY=hunter2"},
		{1, "set AWS_ACCESS_KEY_ID", []string{"status"}, "AWS_ACCESS_KEY_ID="},
		{1, "check --s3-endpoint", []string{"status", "--s3-endpoint", "http://" + nobody}, ""},
		{1, "choose one of default", []string{"status", "--formation", "other"}, ""},
		{1, "its nodes are main", []string{"restore", "--node", "other", "--pgdata", work + "/data"}, ""},
		{1, "check --source", []string{"agent", fresh, "--source", "postgres://u:hunter2@" + nobody}, ""},
		{1, "ALTER ROLE \"plain\" REPLICATION", []string{"agent", fresh, as("plain")}, ""},
		{1, ".pgpass", []string{"backup", fresh, as("guarded password=hunter2")}, ""},
		{1, "to pg_hba.conf", []string{"agent", fresh, as("stranger")}, ""},
		{1, "holds postgres and pg_ctl", []string{"restore", dir, "--pg-bin", work}, ""},
		{1, "--pg-bin has PostgreSQL 12", []string{"restore", dir, "--pg-bin", otherVersion}, ""},
		{1, "choose another with --port", []string{"restore", dir, "--port", fmt.Sprint(taken.Addr().(*net.TCPAddr).Port)}, ""},
		{1, "is not a directory", []string{"restore", "--dir", config + "/x"}, ""},
	} {
		p := l.With(cmp.Or(c.env, "A=")).Run(c.args...)
		lines := strings.Split(strings.TrimSpace(p.Stderr()), "\n")
		if p.Status != c.status || !strings.Contains(lines[len(lines)-1], c.says) || strings.Count("\n"+p.Stderr(), "\ntidemark: ") != 1 || p.Stdout() != "" {
			t.Errorf("want status %d and one error with %q, but %s", c.status, c.says, p)
		}
		if strings.Contains(p.Stderr(), "hunter2") {
			t.Errorf("it shows the password: %s", p)
		}
	}
	if len(harness.Snapshot(t, work)) != 1 || !maps.Equal(before, harness.Snapshot(t, l.Objects)) {
		t.Errorf("something was written: %v", harness.Snapshot(t, work))
	}
	s.Want("SELECT count(*) FROM pg_replication_slots", "0")
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("first")
	config := l.Path("config")
	harness.Check(t, os.WriteFile(config, fmt.Appendf(nil,
		"repo: /nonexistent\nformation: file\nsource: port=1\nnodes:\n  first:\n    source: %s\n    set: {work_mem: 5MB}\n", s.DSN), 0o600))
	l = l.With("TIDEMARK_CONFIG=" + config)
	l.Must("backup", "--node", "first")
	l.Recover("fork", "--to", "latest").Main().Want("SHOW work_mem", "5MB")
	l.With("TIDEMARK_FORMATION=environment").Fails(1, `no formation "environment"`, "status")
	l.With("TIDEMARK_FORMATION=environment").Must("status", "--formation", "file")
}

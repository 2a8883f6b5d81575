package integration

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// Debian keeps the configuration outside the data directory, with an included
// directory, a system certificate, and peer and password authentication.
func TestDebianCluster(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("pg_createcluster"); err != nil {
		harness.SkipLoudly(t, "Debian's layout needs the postgresql-common package")
	}
	l := harness.New(t, harness.OnDisk)
	in := harness.Install(t, 0)
	if !strings.HasPrefix(in.Bin, "/usr/lib/postgresql/") {
		t.Skip("this version is not Debian's")
	}
	etc, data, port, version := l.Mkdir("etc"), l.Path("data"), fmt.Sprint(harness.FreePorts(1)), fmt.Sprint(in.Version)
	conf := etc + "/" + version + "/shop"
	// Everything runs as the server's user, as peer authentication wants.
	as := func(program string, args ...string) *harness.Process {
		cmd := harness.User.Command(t.Context(), program, args...)
		cmd.Env = append(slices.Clone(l.Env), "PG_CLUSTER_CONF_ROOT="+etc, "PGDATABASE=postgres")
		return l.Launch(cmd)
	}
	must := func(program string, args ...string) *harness.Process {
		t.Helper()
		p := as(program, args...)
		if p.Wait() != 0 {
			t.Fatalf("%s", p)
		}
		return p
	}
	psql := func(dsn, sql string) string {
		t.Helper()
		return strings.TrimSpace(must(in.Bin+"/psql", "-XAt", "-d", dsn, "-c", sql).Stdout())
	}

	must("pg_createcluster", version, "shop", "--datadir", data, "--port", port, "--logfile", l.Path("log"))
	harness.Check(t, harness.User.WriteFile(conf+"/conf.d/tuning.conf", []byte("work_mem = 9MB\napp.colour = 'it''s blue'\n")))
	must("pg_ctlcluster", "--skip-systemctl-redirect", version, "shop", "start")
	sockets := "/var/run/postgresql"
	if harness.User.Name != "postgres" {
		sockets = "/tmp"
	}
	source := "host=" + sockets + " port=" + port
	psql(source, "CREATE TABLE orders AS SELECT generate_series(1, 1000) n; CREATE ROLE app LOGIN PASSWORD 'secret'; GRANT SELECT ON orders TO app")
	l.AwaitLive("main", as(harness.Binary(t), "agent", "--source", source))
	before, started := harness.Snapshot(t, etc), psql(source, "SELECT pg_postmaster_start_time()")

	c := l.Recover("fork", "--to", "now")
	n := c.Nodes[0]
	psql(n.DSN, "DELETE FROM orders WHERE n > 10")
	if got := psql(n.DSN, "SELECT current_setting('work_mem'), current_setting('app.colour'), current_setting('ssl')"); got != "9MB|it's blue|"+psql(source, "SHOW ssl") {
		t.Errorf("the copy's settings are %s", got)
	}
	if got := psql(n.DSN, fmt.Sprintf(`SELECT string_agg(name, ',') FROM pg_settings
		WHERE setting LIKE '%s/%%' OR setting LIKE '%s%%' OR setting LIKE '/etc/%%' OR sourcefile NOT LIKE '%s/%%'`, etc, data, n.PGData)); got != "" {
		t.Errorf("these settings point at the source's files: %s", got)
	}
	tcp := fmt.Sprintf("host=127.0.0.1 port=%d user=app password=", n.Port)
	if got := psql(tcp+"secret", "SELECT count(*) FROM orders"); got != "10" {
		t.Errorf("the copy has %s rows", got)
	}
	if p := as(in.Bin+"/psql", "-X", "-d", tcp+"wrong", "-c", "SELECT"); p.Wait() == 0 {
		t.Error("the copy lets in a wrong password")
	}
	c.Main().Stop()

	if got := psql(source, "SELECT count(*), pg_postmaster_start_time() FROM orders"); got != "1000|"+started || !maps.Equal(before, harness.Snapshot(t, etc)) {
		t.Errorf("the source changed: %s", got)
	}
	if pidFile := psql(source, "SHOW external_pid_file"); pidFile != "" {
		if _, err := os.Stat(pidFile); err != nil {
			t.Errorf("stopping the copy removed the source's pid file: %v", err)
		}
	}
	must("pg_ctlcluster", "--skip-systemctl-redirect", version, "shop", "stop")
}

package integration

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/doctor"
)

func httpGet(url string) (int, string) {
	response, err := http.Get(url)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(body)
}

// metric returns the greatest value of a metric, or -1.
func metric(address, name string) float64 {
	_, body := httpGet("http://" + address + "/metrics")
	value := -1.0
	for _, m := range regexp.MustCompile(`(?m)^tidemark_`+name+`.*\} (\S+)$`).FindAllStringSubmatch(body, -1) {
		v, _ := strconv.ParseFloat(m[1], 64)
		value = max(value, v)
	}
	return value
}

func TestMonitoring(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	behind, proxy := l.Proxied()
	address := fmt.Sprint("127.0.0.1:", harness.FreePorts(1))
	agent := behind.Agent(s, "--listen", address, "--mirror", l.Path("mirror"), "--store-patience", "1s")
	l.AwaitLive("main", agent)
	await := func(name string, holds func(float64) bool) {
		t.Helper()
		harness.Eventually(t, name, func() bool { return holds(metric(address, name)) })
	}
	positive := func(v float64) bool { return v > 0 }
	awaitHealth := func(want int) {
		t.Helper()
		harness.Eventually(t, "/healthz", func() bool { code, _ := httpGet("http://" + address + "/healthz"); return code == want })
	}
	l.Must("verify")
	l.Must("drill", "--dir", l.Dir)
	for _, name := range []string{"verify_success", "drill_success", "window_seconds", "backup_duration_seconds", "mirror_age_seconds"} {
		await(name, positive)
	}
	for _, name := range []string{"unshipped_bytes", "slot_retained_bytes"} {
		await(name, func(v float64) bool { return v >= 0 })
	}
	awaitHealth(http.StatusOK)
	if got, want := metric(address, "backup_size_bytes"), l.Node("main").Backups[0].Size; got != float64(want) {
		t.Errorf("the backup's size is %v, and not %d", got, want)
	}
	_, scrape := httpGet("http://" + address + "/metrics")
	for _, q := range documentedQueries(t) {
		if missing := readExported(scrape).lacks(q); missing != nil {
			t.Errorf("the agent does not export %q, for %s", missing, q.expr)
		}
	}
	if out := l.Must("status", "--check").Stdout(); !strings.HasPrefix(out, "TIDEMARK OK - ") || !strings.Contains(out, " | lag=") {
		t.Errorf("the check says %s", out)
	}
	if out := l.Must("status").Stdout(); !regexp.MustCompile(`\nmain  B=+\.*\n`).MatchString(out) {
		t.Errorf("there is no time line in\n%s", out)
	}
	l.Fails(1, "", "status", "--check", "--warn-window", "1d")
	l.Fails(3, "with a unit", "status", "--check", "--crit-lag", "5")
	l.Fails(3, "no repository", "status", "--check", "--repo", l.Path("nothing"))

	// The store goes down, and the figures go on telling of the server.
	proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
	s.Enter(10000)
	await("unshipped_bytes", func(v float64) bool { return v > 2<<20 })
	await("slot_retained_bytes", func(v float64) bool { return v > 2<<20 })
	await("failures_total", positive)
	await("coverage_age_seconds", func(v float64) bool { return v > 3 })
	awaitHealth(http.StatusServiceUnavailable)
	awaitCritical := func() {
		t.Helper()
		harness.Eventually(t, "the check to be critical", func() bool { return l.Run("status", "--check", "--crit-lag", "1s").Status == 2 })
	}
	awaitCritical()

	// Planned downtime is no failure.
	proxy.Set(nil)
	awaitHealth(http.StatusOK)
	s.Stop()
	awaitHealth(http.StatusServiceUnavailable)
	awaitCritical()
	l.Must("maintenance", "--for", "2h", "--reason", "new kernel")
	awaitHealth(http.StatusOK)
	if out := l.Must("status", "--check", "--crit-lag", "1s").Stdout(); !strings.Contains(out, "in maintenance") || l.Node("main").Maintenance.Reason != "new kernel" {
		t.Errorf("the check says %s", out)
	}
	l.Must("maintenance", "--end")
	awaitCritical()
	l.Fails(1, "has no node", "maintenance", "--node", "mian", "--for", "1h")
}

// doctorFinds runs doctor, and returns the checks that were not ok, with their levels.
func doctorFinds(l *harness.Lab, status int, options ...string) []string {
	l.Helper()
	var found []string
	for _, f := range harness.Decode[struct{ Findings []doctor.Finding }](l.Fails(status, "", append([]string{"doctor", "--json"}, options...)...)).Findings {
		if f.Level != doctor.OK {
			if found = append(found, fmt.Sprint(f.Level, " ", f.Check)); f.Fix == "" {
				l.Errorf("there is no fix for %+v", f)
			}
		}
	}
	return found
}

func TestDoctor(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{"max_slot_wal_keep_size = 10GB"}})
	l = l.With("TIDEMARK_SOURCE=" + s.DSN)
	want := func(got []string, want ...string) {
		t.Helper()
		if !slices.Equal(got, want) {
			t.Errorf("it found %q, and should find %q", got, want)
		}
	}
	want(doctorFinds(l, 0), "warning repository")
	if left := l.Keys(""); len(left) > 0 {
		t.Fatalf("it left %v", left)
	}
	agent := l.Protect(s)[0]
	want(doctorFinds(l, 0))

	behind, proxy := l.Proxied()
	proxy.Set(harness.ReadOnly)
	want(doctorFinds(behind, 1), "failure store rights")
	proxy.Set(func(*http.Request) harness.Fault { return harness.Unconditional })
	want(doctorFinds(behind, 0), "warning conditional writes")
	key, _ := generateKey(l)
	want(doctorFinds(l, 1, "--key-file", key), "failure key")
	want(doctorFinds(l, 0, "--pg-bin", l.Dir, "--sync"), "warning settings", "warning server programs")
	s.SQL("CREATE ROLE plain LOGIN", "CREATE ROLE copier LOGIN REPLICATION")
	want(doctorFinds(l, 1, "--source", strings.Replace(s.DSN, "postgres@", "plain@", 1)), "failure connection")
	want(doctorFinds(l, 0, "--source", strings.Replace(s.DSN, "postgres@", "copier@", 1)), "warning privileges")

	want(doctorFinds(l, 1, "--repo", l.Path("lost"), "--mirror", l.Repo), "failure repository")

	agent.Stop()
	s.Await("SELECT count(*) FROM pg_replication_slots WHERE active", "0")
	s.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots", "SELECT pg_create_physical_replication_slot('other')")
	s.Skew = time.Minute
	s.Restart("max_replication_slots = 1", "max_wal_senders = 2")
	want(doctorFinds(l, 1), "failure settings", "failure slots", "warning clock", "failure formation")
}

func TestDoctorChecksTheArchiver(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{
		InitDB: []string{"--data-checksums"}, Settings: []string{"archive_mode = on", "archive_command = 'false'", "archive_timeout = 60"},
	})
	s.SQL("CREATE TABLE t ()", "SELECT pg_switch_wal()")
	s.Await("SELECT failed_count > 0 FROM pg_stat_archiver", "t")
	if got := doctorFinds(l, 1, "--no-slot", "--source", s.DSN); !slices.Contains(got, "warning settings") || !slices.Contains(got, "failure archiver") {
		t.Errorf("it found %q", got)
	}
}

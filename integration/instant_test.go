package integration

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

func needFUSE(l *harness.Lab) {
	l.Helper()
	if err := lazyfs.Check(); err != nil {
		harness.SkipLoudly(l, "instant forks need FUSE: %v", err)
	}
}

// fillOf returns how full the first node of a fork is.
func fillOf(l *harness.Lab, name string) instant.Fill {
	l.Helper()
	return *forkStatus(l, name).Nodes[0].Fill
}

// daemonsUnder returns the daemons and watchdogs whose data directories are below a directory.
func daemonsUnder(dir string) (pids []int) {
	commands, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range commands {
		words, _ := os.ReadFile(path)
		if (strings.Contains(string(words), instant.Command) || strings.Contains(string(words), instant.WatchdogCommand)) && strings.Contains(string(words), "\x00"+dir+"/") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, pid)
		}
	}
	return pids
}

// wantNoTrace checks that the lab has no mount, no daemon and no hold.
func wantNoTrace(l *harness.Lab) {
	l.Helper()
	harness.Eventually(l, "the daemons to end", func() bool { return daemonsUnder(l.Dir) == nil })
	mounts, err := os.ReadFile("/proc/self/mounts")
	harness.Check(l, err)
	for line := range strings.Lines(string(mounts)) {
		if strings.Contains(line, l.Dir+"/") && strings.Contains(line, "fuse") {
			l.Errorf("a mount is left: %s", line)
		}
	}
	if holds := l.Keys("/holds/"); holds != nil {
		l.Errorf("holds are left: %q", holds)
	}
}

// wantSoundFiles runs pg_amcheck, and then pg_checksums on the stopped server.
func wantSoundFiles(l *harness.Lab, s *harness.Server) {
	l.Helper()
	s.Tool("pg_amcheck", "--install-missing", "--heapallindexed", "--all", "--maintenance-db", s.DSN)
	s.Stop()
	harness.Eventually(l, "a plain directory", func() bool { return !instant.Is(s.Dir) })
	s.Tool("pg_checksums", "--check", "-D", s.Dir)
}

// wantRefusedStart starts a server by hand, which must fail with some words.
func wantRefusedStart(l *harness.Lab, s *harness.Server, words string) {
	l.Helper()
	if err := s.Cluster.Start(l.Context()); err == nil || !strings.Contains(s.Log(), words) {
		l.Fatalf("starting by hand gave %v, and %q is not in its log:\n%s", err, words, s.Log())
	}
}

func digestOf(table string) string {
	return fmt.Sprintf("SELECT count(*), sum(hashtext(t::text)) FROM %s t", table)
}

func createFilled(table, place string, rows int) string {
	return fmt.Sprintf("CREATE TABLE %s (id int PRIMARY KEY, body text) %s; INSERT INTO %[1]s SELECT i, repeat(md5(i::text), 8) FROM generate_series(1, %[3]d) i", table, place, rows)
}

func createTablespace(l *harness.Lab, s *harness.Server, name string) (location string) {
	location = l.Mkdir(name)
	s.SQL(fmt.Sprintf("CREATE TABLESPACE %s LOCATION '%s'", name, location))
	return location
}

// One encrypted fork with two tablespaces goes through its whole life.
func TestInstantFork(t *testing.T) {
	t.Parallel()
	keyless := harness.New(t, harness.OnS3)
	needFUSE(keyless)
	key, _ := generateKey(keyless)
	l := keyless.With("TIDEMARK_KEY_FILE=" + key)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums", "--allow-group-access"}, Settings: []string{"autovacuum = off"}})
	s.CreateLedger()
	createTablespace(l, s, "inside")
	outside := createTablespace(l, s, "outside")
	tables := []string{"big", "near", "far", "ledger"}
	s.SQL(createFilled("big", "", 60000), createFilled("near", "TABLESPACE inside", 10000), createFilled("far", "TABLESPACE outside", 10000), "VACUUM FREEZE")
	agent := l.Protect(s)[0]
	s.SQL("UPDATE far SET body = 'changed' WHERE id = 77")
	s.Enter(100)

	reader, proxy := l.Proxied()
	mapped := l.Path("mapped")
	c := reader.Recover("fork", "--instant", "--no-fill", "--name", "look", "--tablespace", outside+"="+mapped)
	fork := c.Main()
	want := map[string]string{}
	for _, table := range tables {
		want[table] = s.SQL(digestOf(table))
	}
	before := proxy.Requests.Load()
	fork.Want("SELECT body = repeat(md5('41234'), 8) FROM big WHERE id = 41234", "t")
	if fill := fillOf(l, "look"); proxy.Requests.Load()-before >= 10 || fill.State != instant.OnDemand || fill.Done == 0 || fill.Done > fill.Total/5 {
		t.Errorf("a lookup took %d requests, and left %+v", proxy.Requests.Load()-before, fill)
	}
	l.Fails(1, "forks start look --fill", "forks", "status", "look", "--wait-full")
	fork.SQL("UPDATE near SET body = body WHERE id < 50", "CREATE TABLE own AS SELECT 1 AS one")

	// Without its mounts it does not start, whatever its configuration.
	fork.Crash()
	l.Must("forks", "stop", "look")
	if f := forkStatus(l, "look"); !f.Stopped || *f.Nodes[0].Running || f.Nodes[0].Fill.State != instant.Unmounted || instant.DaemonPID(fork.Dir) != 0 {
		t.Errorf("%+v", f)
	}
	wantRefusedStart(l, fork, "run: tidemark forks start look")
	configuration, err := os.ReadFile(fork.Dir + "/postgresql.conf")
	harness.Check(t, err)
	harness.Check(t, harness.User.WriteFile(fork.Dir+"/postgresql.conf", []byte(strings.Replace(string(configuration), instant.GuardSetting, "", 1))))
	wantRefusedStart(l, fork, `"base/0"`)
	l.Fails(1, "instant fork", "fork", "--delta", "--name", "other", "--pgdata", fork.Dir)

	// Expiry keeps its backup's files, although no process of it runs, and lets the rest of that go.
	newest := expiryAge(l, s)
	l.Must("expire", "--retention", "1s")
	if backups := l.Node("main").Backups; len(backups) != 1 || backups[0].ID != newest.ID {
		t.Errorf("the backups are %+v", backups)
	}
	keyless.Must("forks", "start", "look")
	fork.Want(digestOf("far"), want["far"])
	l.Must("forks", "start", "look", "--fill")
	if fill := *forkStatus(l, "look", "--wait-full").Nodes[0].Fill; fill.State != instant.Full || fill.Done != fill.Total || fill.Total < 20<<20 {
		t.Fatalf("%+v", fill)
	}
	l.Must("expire", "--retention", "1s")
	if left := l.Keys("/data/" + string(c.Plan.Nodes[0].Backup)); left != nil {
		t.Errorf("the backup of a full fork has not expired: %q", left)
	}

	// Once full it needs no repository, and starts like any directory.
	agent.Stop()
	harness.Check(t, os.RemoveAll(l.Objects))
	wantSoundFiles(l, fork)
	wantNoTrace(l)
	harness.Check(t, fork.Cluster.Start(t.Context()))
	for _, table := range tables {
		fork.Want(digestOf(table), want[table])
	}
	fork.Want("TABLE own", "1")
	l.Must("forks", "delete", "look", "--yes")
	wantGone(l, fork.Dir, mapped)
}

// testInstantReplay replays and then does everything that makes, copies, cuts or removes files whose pages
// are still in the backup.
func testInstantReplay(l *harness.Lab, s *harness.Server) {
	needFUSE(l)
	for _, name := range []string{"kept", "doomed_1", "doomed_2"} {
		createTablespace(l, s, name)
	}
	s.SQL("CREATE DATABASE model")
	s.On("model").SQL(createFilled("t", "", 3000))
	fileCopy := ""
	if s.Version >= 15 {
		fileCopy = "STRATEGY file_copy"
	}
	var work [3][]string
	for n := 1; n <= 2; n++ {
		number := func(statement string) string { return strings.ReplaceAll(statement, "#", fmt.Sprint(n)) }
		for _, table := range []string{"cut_#", "emptied_#", "rewritten_#", "moved_#", "dropped_#"} {
			s.SQL(createFilled(number(table), "", 3000))
		}
		s.SQL(createFilled(number("tenant_#"), number("TABLESPACE doomed_#"), 3000), number("CREATE UNLOGGED TABLE unlogged_# (id int PRIMARY KEY)"),
			number("CREATE DATABASE mover_# TEMPLATE model"), number("CREATE DATABASE gone_# TEMPLATE model"))
		for _, statement := range []string{
			"DELETE FROM cut_# WHERE id > 1000", "VACUUM cut_#", "INSERT INTO cut_# SELECT i, 'new' FROM generate_series(5000, 9000) i",
			"TRUNCATE emptied_#", "VACUUM FULL rewritten_#", "ALTER TABLE moved_# SET TABLESPACE kept", "DROP TABLE dropped_#, tenant_#", "DROP TABLESPACE doomed_#",
			"CREATE DATABASE copy_# TEMPLATE model " + fileCopy, "ALTER DATABASE mover_# SET TABLESPACE kept", "ALTER DATABASE mover_# SET TABLESPACE pg_default",
			"DROP DATABASE gone_#", "INSERT INTO unlogged_# VALUES (1)",
		} {
			work[n] = append(work[n], number(statement))
		}
	}
	l.Protect(s)
	s.SQL(work[1]...)
	fork := l.Recover("fork", "--instant", "--no-fill", "--name", "copy").Main()
	s.SQL(work[2]...)
	fork.SQL(work[2]...)
	fork.Crash()
	harness.Check(l, instant.Kill(l.Context(), fork.Dir))
	l.Must("forks", "start", "copy")
	compare := func() {
		for n := 1; n <= 2; n++ {
			for _, table := range []string{"cut", "emptied", "rewritten", "moved"} {
				query := digestOf(fmt.Sprint(table, "_", n))
				fork.Want(query, s.SQL(query))
			}
			for _, database := range []string{"model", fmt.Sprint("copy_", n), fmt.Sprint("mover_", n)} {
				fork.On(database).Want(digestOf("t"), s.On(database).SQL(digestOf("t")))
			}
			fork.Want(fmt.Sprint("SELECT count(*) FROM unlogged_", n), "0")
		}
	}
	compare()
	l.Must("forks", "start", "copy", "--fill")
	l.Must("forks", "status", "copy", "--wait-full")
	l.Must("forks", "stop", "copy")
	wantNoTrace(l)
	l.Must("forks", "start", "copy")
	compare()
	fork.Tool("pg_amcheck", "--install-missing", "--heapallindexed", "--all", "--maintenance-db", fork.DSN)
}

func TestInstantForksLeaveNothingBehind(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	s := l.Server("main")
	s.CreateLedger()
	location := createTablespace(l, s, "space")
	s.SQL(createFilled("spaced", "TABLESPACE space", 1000))
	s.Enter(20000)
	l.Backup(s)
	dir := l.Path("copy")
	mapped := l.Path("mapped")
	args := []string{"fork", "--to", "latest", "--instant", "--no-fill", "--name", "copy", "--dir", dir, "--tablespace", location + "=" + mapped}
	wantAllGone := func() {
		t.Helper()
		wantNoTrace(l)
		wantGone(l, dir, mapped)
	}

	// A daemon may be alive, dead or hung, or have gone with its mounts at a reboot.
	for _, mishap := range []func(){
		func() {},
		func() { harness.Check(t, syscall.Kill(instant.DaemonPID(dir+"/main"), syscall.SIGKILL)) },
		func() { harness.Check(t, syscall.Kill(instant.DaemonPID(dir+"/main"), syscall.SIGSTOP)) },
		func() { reboot(l, dir+"/main") },
	} {
		l.Must(args...)
		if len(l.Keys("/holds/")) != 1 {
			t.Fatalf("the holds are %q", l.Keys("/holds/"))
		}
		mishap()
		l.Must("forks", "delete", "copy", "--yes")
		wantAllGone()
	}

	l.Must(append(args, "--ttl", "2s")...)
	harness.Eventually(t, "the time to live", func() bool { return forkStatus(l, "copy").State == lifecycle.Disabled && l.Keys("/holds/") == nil })
	wantAllGone()

	l.Fails(1, "--set", append(args, "--set", "shared_buffers=nonsense")...)
	wantAllGone()

	// A command is killed while its daemon has the mounts, and is run again.
	reader, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if strings.Contains(r.URL.Path, "/holds/") && daemonsUnder(dir) != nil {
			return harness.Stall
		}
		return harness.Pass
	})
	p := reader.Start(args...)
	harness.Eventually(t, "the mounts", func() bool { return len(instant.Mounts(dir+"/main")) == 2 })
	p.Kill()
	l.Recover(args...).Main().WantLedger(s.Ledger())
	l.Must("forks", "delete", "copy", "--yes")
	// The killed command's own hold lapses with it.
	l.Must("expire")
	wantAllGone()
}

// reboot does to a data directory what a restart of its host does, short of losing unsynced writes.
func reboot(l *harness.Lab, pgdata string) {
	l.Helper()
	harness.Check(l, instant.Kill(l.Context(), pgdata))
	harness.Check(l, pg.Stop(l.Context(), pgdata, syscall.SIGQUIT))
	for _, dir := range instant.Mounts(pgdata) {
		harness.Check(l, lazyfs.Detach(dir))
	}
}

// A server must not run on without its files, and a signal that means no harm must not fail a read.
func TestInstantForkWhenItsFilesFail(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	s := l.Server("main")
	createTablespace(l, s, "space")
	s.SQL(createFilled("slow", "", 5000), createFilled("untouched", "TABLESPACE space", 5000))
	l.Backup(s)
	reader, proxy := l.Proxied()
	fork := reader.Recover("fork", "--to", "latest", "--instant", "--no-fill", "--name", "copy").Main()

	// scan starts a query that waits for the store, which fails from now on.
	scan := func() (pid int, ended chan error) {
		proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
		before := proxy.Requests.Load()
		ended = make(chan error, 1)
		go func() {
			_, err := fork.Try(digestOf("slow"))
			ended <- err
		}()
		harness.Eventually(t, "the read", func() bool { return proxy.Requests.Load() > before })
		return int(fork.Int("SELECT pid FROM pg_stat_activity WHERE wait_event = 'DataFileRead' AND query LIKE '%slow t'")), ended
	}
	pid, ended := scan()
	fork.SQL(fmt.Sprintf("SELECT pg_cancel_backend(%d)", pid))
	if err := <-ended; err == nil {
		t.Error("the query was not cancelled")
	}
	pid, ended = scan()
	fork.SQL(fmt.Sprintf("SELECT pg_log_backend_memory_contexts(%d)", pid))
	fork.Await(fmt.Sprintf("SELECT query_start < now() - interval '3 s' FROM pg_stat_activity WHERE pid = %d", pid), "t")
	proxy.Set(nil)
	harness.Check(t, <-ended)

	for state, mishap := range map[instant.State]func(){
		instant.Broken:    func() { harness.Check(t, instant.Kill(t.Context(), fork.Dir)) },
		instant.Unmounted: func() { harness.Check(t, lazyfs.Detach(instant.Mounts(fork.Dir)[0])) },
	} {
		mishap()
		harness.Eventually(t, "the server to be stopped", func() bool {
			n := forkStatus(l, "copy").Nodes[0]
			return !*n.Running && n.Fill.State == state
		})
		l.Must("forks", "start", "copy")
	}

	// A fork that is not full can be backed up, and forked in its turn.
	second := harness.New(t, harness.OnS3)
	second.Backup(fork)
	c := second.Recover("fork", "--to", "latest", "--instant")
	c.Main().Want(digestOf("untouched"), s.SQL(digestOf("untouched")))
	if len(c.Nodes[0].Differences) > 0 {
		t.Errorf("it differs: %+v", c.Nodes[0].Differences)
	}
}

func TestInstantForkWithLimitedAccess(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	s := l.Server("main")
	s.CreateLedger()
	s.Enter(20000)
	_, mirror, _ := newMirror(t)
	l = l.With("TIDEMARK_MIRROR=" + mirror)
	agent := l.Protect(s)[0]
	awaitMirrored(l, s.Now())
	agent.Stop()

	reader, proxy := l.Proxied()
	proxy.Set(harness.ReadOnly)
	c := reader.Recover("fork", "--to", "latest", "--instant", "--no-fill")
	if notes := strings.Join(c.Nodes[0].Notes, "\n"); !strings.Contains(notes, "cannot be kept from expiring") {
		t.Errorf("the notes are %q", notes)
	}
	// The mirror gives what the first copy has lost.
	for _, key := range l.Keys("/data/") {
		harness.Check(t, os.Remove(key))
	}
	c.Main().WantLedger(s.Ledger())

	for options, says := range map[string]string{"--no-fill": "add --instant", "--instant --delta": "one of them"} {
		l.Fails(2, says, append([]string{"fork", "--dir", l.Path("copy")}, strings.Fields(options)...)...)
	}
}

func TestInstantForkWithoutFUSE(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := l.Server("main")
	l.Backup(s)
	reader, proxy := l.Proxied()
	proxy.Set(func(r *http.Request) harness.Fault {
		if harness.Reads(r, "/data/") && harness.Reads(r, "/000000") {
			t.Errorf("it downloads %s", r.URL.Path)
		}
		return harness.Pass
	})
	// This is a container that lacks the device.
	hide := []string{"--mount", "sh", "-c", `[ ! -e /dev/fuse ] || mount --bind -o nodev /dev/null /dev/fuse; "$0" "$@"`}
	dir := l.Path("copy")
	if p := contained(reader, hide, "fork", "--to", "latest", "--instant", "--dir", dir); p.Status != 1 || !strings.Contains(p.Stderr(), "--cap-add SYS_ADMIN") {
		t.Errorf("%s", p)
	}
	wantGone(l, dir)
	if p := contained(l, hide, "doctor", "--source", s.DSN); !strings.Contains(p.Stdout(), "--cap-add SYS_ADMIN") {
		t.Errorf("%s", p)
	}
}

// asOrdinaryUser runs a script as the servers' user, in a mount namespace whose FUSE device has the usual mode.
const asOrdinaryUser = `set -e
mount -t tmpfs tmpfs "$1"
mknod -m 666 "$1/fuse" c 10 229
mount --bind "$1/fuse" /dev/fuse
exec setpriv --reuid postgres --regid postgres --init-groups sh -ec "$2"`

func TestInstantForkOfAnOrdinaryUser(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	if _, err := exec.LookPath("fusermount3"); err != nil || os.Geteuid() != 0 {
		harness.SkipLoudly(l, "an ordinary user's instant fork needs the package fuse3, and root to set it up")
	}
	s := l.Server("main")
	createTablespace(l, s, "space")
	s.SQL(createFilled("spaced", "TABLESPACE space", 20000))
	l.Backup(s)
	const script = `ask() { "$BIN/psql" -h 127.0.0.1 -p "$PORT" -U postgres -Atqc "$1"; }
		run() { "$TIDEMARK" "$@" >&2; }
		run fork --to latest --instant --no-fill --name copy --pgdata "$DIR" --port "$PORT"
		grep -c "$HOME/a.*copy" /proc/self/mounts
		ask "UPDATE spaced SET body = body WHERE id < 100; CREATE TABLE own (id int)"
		run forks stop copy
		run forks start copy
		ask "$QUERY"
		run forks delete copy --yes
		run fork --to latest --instant --name copy --pgdata "$DIR" --port "$PORT"
		run forks status copy --wait-full
		run forks stop copy
		run forks start copy
		ask "$QUERY"
		grep -c "$HOME/a.*copy" /proc/self/mounts || run forks delete copy --yes`
	dir := l.Path("a copy")
	cmd := exec.Command("unshare", "--mount", "sh", "-c", asOrdinaryUser, "sh", l.Mkdir("dev"), script)
	cmd.Env = l.With("TIDEMARK="+harness.Binary(t), "BIN="+s.Bin, "DIR="+dir, fmt.Sprint("PORT=", harness.FreePorts(1)), "QUERY="+digestOf("spaced")).Env
	p := l.Launch(cmd)
	if want := fmt.Sprintf("2\n%s\n%[1]s\n0\n", s.SQL(digestOf("spaced"))); p.Wait() != 0 || p.Stdout() != want {
		t.Fatalf("want %q: %s", want, p)
	}
	wantNoTrace(l)
	wantGone(l, dir)
}

func TestInstantCitusForkOnTwoHosts(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	needFUSE(l)
	host := harness.StartSSH(l)
	servers := citusFormation(l)
	servers[0].SQL("CREATE TABLE wide (id int PRIMARY KEY, body text)", "SELECT create_distributed_table('wide', 'id')",
		"INSERT INTO wide SELECT i, repeat(md5(i::text), 8) FROM generate_series(1, 40000) i")
	for _, s := range servers {
		l.Backup(s)
	}
	servers[0].SQL("UPDATE wide SET body = 'changed' WHERE id % 5000 = 0")
	want := servers[0].SQL(digestOf("wide"))

	far := l.Path("far")
	l = l.With("TIDEMARK_SSH_COMMAND=" + host.Command)
	for _, s := range servers {
		s.Append("pg_hba.conf", "host all all 127.0.0.0/8 trust")
	}
	c := l.Recover("fork", "--instant", "--no-fill", "--name", "copy", "--host", "worker2="+host.URL+far)
	for _, n := range forkStatus(l, "copy").Nodes {
		if !*n.Running || n.Name != "coordinator" && n.Fill.State != instant.OnDemand {
			t.Errorf("%s has %+v", n.Name, n.Fill)
		}
	}

	// Reconciling restarts the node on the other host, once its daemon has died.
	harness.Check(t, instant.Kill(t.Context(), c.Node("worker2").Dir))
	if out := l.Must("forks", "reconcile").Stdout(); !strings.Contains(out, "restarted") {
		t.Errorf("it says %s", out)
	}
	l.Must("forks", "stop", "copy")
	harness.Eventually(t, "the daemons to end", func() bool { return daemonsUnder(l.Dir) == nil })
	l.Must("forks", "start", "copy")
	c.Node("coordinator").Want(digestOf("wide"), want)
	l.Must("forks", "start", "copy", "--fill")
	l.Must("forks", "status", "copy", "--wait-full")
	c.Node("coordinator").Want(digestOf("wide"), want)
	l.Must("forks", "delete", "copy", "--yes")
	wantNoTrace(l)
	wantGone(l, far)
}

func TestForksStopAndStart(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.Server("main")
	s.CreateLedger()
	s.Enter(10)
	l.Backup(s)
	// The long path has no room for a socket, which goes into a temporary directory.
	long := filepath.Join(l.Path("copy"), strings.Repeat("long", 25))
	c := l.Recover("fork", "--to", "latest", "--name", "rebooted", "--dir", long)
	rebooted := c.Main()
	stopped := l.Recover("fork", "--to", "latest", "--name", "stopped", "--no-start").Main()

	rebooted.Crash()
	harness.Check(t, os.RemoveAll(c.Nodes[0].Socket))
	if out := l.Must("forks", "list").Stdout(); !strings.Contains(out, "(not running)") || !strings.Contains(out, "(stopped)") {
		t.Errorf("the list is %s", out)
	}
	for range 2 {
		l.Must("forks", "start", "--all")
	}
	rebooted.WantLedger(s.Ledger())
	if *forkStatus(l, "stopped").Nodes[0].Running {
		t.Error("a fork that was stopped on purpose was started")
	}
	l.Must("forks", "start", "stopped")
	stopped.WantLedger(s.Ledger())
	for range 2 {
		l.Must("forks", "stop", "stopped")
	}
	if _, err := stopped.Try("SELECT 1"); err == nil {
		t.Error("it still runs")
	}

	// Its port is taken, and then its directory has something else.
	other := l.Recover("fork", "--to", "latest", "--port", fmt.Sprint(stopped.Port))
	l.Fails(1, "could not", "forks", "start", "stopped")
	other.Main().Stop()
	harness.Check(t, errors.Join(os.RemoveAll(stopped.Dir), os.Rename(other.Main().Dir, stopped.Dir)))
	l.Fails(1, "no longer holds", "forks", "start", "stopped")
	l.Fails(2, "--all", "forks", "start")
	l.Must("forks", "delete", "rebooted", "--yes")
	l.Fails(1, "DISABLED", "forks", "start", "rebooted")
}

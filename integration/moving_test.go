package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// oldTool is a backup tool that Tidemark is to replace. Its commands are lines of shell.
type oldTool struct {
	program string
	// configure returns the environment with which it keeps a server's backups in a directory.
	configure func(l *harness.Lab, s *harness.Server, repository string) []string

	archive string
	create  string
	backUp  string
	// restore rebuilds $PGDATA up to the end of the archive.
	restore string
	// trial is in the guide's commands for a trial restore.
	trial string
}

func TestMovingFromPgBackRest(t *testing.T) {
	t.Parallel()
	moveOver(t, oldTool{
		program: "pgbackrest",
		configure: func(l *harness.Lab, s *harness.Server, repository string) []string {
			work := l.Mkdir("pgbackrest")
			harness.Check(l, harness.User.WriteFile(work+"/config", fmt.Appendf(nil,
				"[global]\nrepo1-path=%s\nrepo1-retention-full=9\nrepo1-bundle=y\ncompress-type=lz4\nstart-fast=y\nlog-path=%s\nlock-path=%[2]s\nspool-path=%[2]s\n"+
					"[main]\npg1-path=%s\npg1-port=%d\npg1-socket-path=%s\npg1-user=postgres\n", repository, work, s.Dir, s.Port, l.Dir)))
			return []string{"PGBACKREST_CONFIG=" + work + "/config"}
		},
		archive: "pgbackrest --stanza=main archive-push %p",
		create:  "pgbackrest --stanza=main stanza-create",
		backUp:  "pgbackrest --stanza=main backup",
		restore: "pgbackrest --stanza=main restore",
		trial:   "pgbackrest --stanza=main restore",
	})
}

func TestMovingFromWALG(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	moveOver(t, oldTool{
		program: "wal-g",
		configure: func(_ *harness.Lab, _ *harness.Server, repository string) []string {
			return []string{"WALG_FILE_PREFIX=" + repository}
		},
		archive: "wal-g wal-push %p",
		backUp:  `wal-g backup-push "$PGDATA"`,
		restore: `mkdir -m 700 "$PGDATA"; wal-g backup-fetch "$PGDATA" LATEST; touch "$PGDATA/recovery.signal"
			echo "restore_command = 'wal-g wal-fetch %f %p'" >> "$PGDATA/postgresql.auto.conf"`,
		trial: "wal-g backup-fetch",
	})
}

// move is a server on its way from an old tool to Tidemark, by the steps of docs/moving.md.
type move struct {
	*harness.Lab
	old        oldTool
	repository string // the old tool's
	server     *harness.Server
	agent      *harness.Process
}

func moveOver(t *testing.T, old oldTool) {
	m := startWithOldTool(t, old)
	m.run(m.guide("tidemark doctor"))
	load := m.server.Write()
	m.backUpWithBoth()
	m.restoreWithBoth()
	load.Stop()
	m.wantNoArchiving(m.Recover("fork").Main())
	m.run(m.guide("tidemark drill", "14d", "1s"))
	m.loseTheServer()
	m.switchOff()
}

func startWithOldTool(t *testing.T, old oldTool) *move {
	program, err := exec.LookPath(old.program)
	if err != nil {
		harness.SkipLoudly(t, "moving over from %s, which is not on the PATH", old.program)
	}
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{Settings: []string{"wal_writer_delay = 10ms", "autovacuum = off"}})
	s.Tool("pg_ctl", "--version")
	s.CreateLedger()
	m := &move{old: old, repository: l.Mkdir("old"), server: s}
	path := strings.Join([]string{filepath.Dir(harness.Binary(t)), s.Bin, filepath.Dir(program), os.Getenv("PATH")}, ":")
	s.Env = append(old.configure(l, s, m.repository), "PATH="+path, "PGHOST="+l.Dir, fmt.Sprint("PGPORT=", s.Port), "PGUSER=postgres", "PGDATABASE=postgres")
	m.Lab = l.With(append(slices.Clone(s.Env), "TIDEMARK_SHIP_INTERVAL=1s", "TIDEMARK_BACKUP_SCHEDULE=@every 24h", "TMPDIR="+l.Dir)...)
	// Even a copy that lacks this environment would reach the old repository, if it kept the command.
	command := "env " + strings.Join(s.Env, " ") + " " + old.archive
	s.Restart("archive_mode = on", "archive_command = '"+command+"'", "log_checkpoints = on")
	m.run(old.create)
	return m
}

// guide returns the block of commands in the guide that has some words, with pairs of old and new text replaced.
func (m *move) guide(words string, replacements ...string) string {
	m.Helper()
	return strings.NewReplacer(replacements...).Replace(readGuide(m, "moving.md").take(words))
}

// start runs a script as the server's user.
func (m *move) start(script string, env ...string) *harness.Process {
	m.Helper()
	cmd := exec.Command("bash", "-e", "-c", script)
	cmd.Dir = m.Dir
	cmd.Env = slices.Concat(m.Env, env)
	cmd.SysProcAttr = harness.User.Command(m.Context(), "true").SysProcAttr
	return m.Launch(cmd)
}

func (m *move) run(script string, env ...string) {
	m.Helper()
	wantSuccess(m.Lab, m.start(script, env...))
}

func (m *move) startAgent(env ...string) {
	m.agent = m.start("exec "+m.guide("tidemark agent"), env...)
}

// awaitArchived waits until archive_command has succeeded for all the WAL so far.
func (m *move) awaitArchived() {
	m.Helper()
	segment := m.server.SQL("SELECT pg_walfile_name(pg_switch_wal())")
	m.server.Await(fmt.Sprintf("SELECT last_archived_wal >= '%s' FROM pg_stat_archiver", segment), "t")
}

// backUpWithBoth has the old tool take a whole backup in the middle of the agent's first.
func (m *move) backUpWithBoth() {
	checkpoints := func() int { return strings.Count(m.server.Log(), "checkpoint complete") }
	before := checkpoints()
	m.startAgent("TIDEMARK_MAX_RATE=6MB", "TIDEMARK_LEASE_TTL=5m")
	harness.Eventually(m, "the agent's backup to begin", func() bool { return checkpoints() > before })
	m.agent.Signal(syscall.SIGSTOP)
	m.run(m.old.backUp, "PGDATA="+m.server.Dir)
	if backups := m.Node("main").Backups; len(backups) > 0 {
		m.Fatalf("the backups did not overlap: %+v", backups)
	}
	m.agent.Signal(syscall.SIGCONT)
	m.AwaitLive("main", m.agent)
	if strings.Count(m.agent.Stderr(), "taking a backup") != 1 {
		m.Fatalf("the first backup did not succeed: %s", m.agent)
	}
}

func (m *move) restoreWithBoth() {
	s := m.server
	s.Enter(1000)
	before := s.Int("SELECT count(*) FROM ledger")
	m.run(m.guide("pg_create_restore_point"))
	after := s.Int("SELECT count(*) FROM ledger")
	s.Enter(1000)
	m.awaitArchived()

	var copies []*harness.Server
	for _, trial := range []struct{ words, port, dir string }{{"tidemark pitr", "6001", "by-tidemark/main"}, {m.old.trial, "6002", "by-old"}} {
		port := harness.FreePorts(1)
		m.run(m.guide(trial.words, trial.port, fmt.Sprint(port)))
		c := *s
		c.Dir = filepath.Join(m.Dir, trial.dir)
		c.DSN = pg.URL("127.0.0.1", port, "postgres", "postgres")
		c.Await("SELECT pg_is_in_recovery()", "f")
		copies = append(copies, &c)
	}
	copies[0].WantLedger(copies[1].Ledger())
	if rows := copies[0].Int("SELECT count(*) FROM ledger"); rows < before || rows > after {
		m.Errorf("the copies have %d rows, and the source had from %d to %d at the mark", rows, before, after)
	}
	for _, c := range copies {
		m.wantNoArchiving(c)
	}
}

// wantNoArchiving has a recovered server finish a segment and shut down, which would archive it.
func (m *move) wantNoArchiving(s *harness.Server) {
	m.Helper()
	s.Want("SHOW archive_mode", "off")
	s.Enter(10)
	timeline := s.SQL("SELECT left(pg_walfile_name(pg_switch_wal()), 8)")
	s.Stop()
	if files := m.archivedOn(timeline); files != nil {
		m.Errorf("the server in %s has archived %q", s.Dir, files)
	}
	s.Destroy()
}

// archivedOn returns the old tool's segments and history file of a timeline.
func (m *move) archivedOn(timeline string) (files []string) {
	for path := range harness.Snapshot(m, m.repository) {
		if strings.HasPrefix(filepath.Base(path), timeline) {
			files = append(files, path)
		}
	}
	return files
}

// loseTheServer restores it with each tool, and goes on with the old tool's.
func (m *move) loseTheServer() {
	s := m.server
	earlier := s.Enter(100)
	earlierLedger := s.Ledger()
	m.AwaitCovered(s.Enter(100))
	m.awaitArchived()
	ledger := s.Ledger()
	s.Destroy()
	m.agent.Stop()

	restored := m.Recover("restore").Main()
	restored.WantLedger(ledger)
	m.wantNoArchiving(restored)

	m.run(m.old.restore, "PGDATA="+s.Dir)
	s.Start()
	s.Await("SELECT pg_is_in_recovery()", "f")
	s.WantLedger(ledger)
	m.startAgent()
	m.AwaitLive("main", m.agent)
	m.AwaitCovered(s.Enter(100))
	m.awaitArchived()
	if m.archivedOn("00000002") == nil {
		m.Error("the old tool has nothing of the new timeline")
	}
	m.Recover("fork").Main().WantLedger(s.Ledger())
	m.At(earlier).Main().WantLedger(earlierLedger)
}

func (m *move) switchOff() {
	s := m.server
	m.run(m.guide("ALTER SYSTEM SET archive_command"))
	s.Await("SHOW archive_command", "true")
	s.Enter(100)
	m.awaitArchived()
	harness.Check(m, os.RemoveAll(m.repository))
	s.Enter(100)
	m.awaitArchived()

	s.Restart()
	s.Want("SHOW archive_mode", "off")
	m.AwaitCovered(s.Enter(100))
	m.run("tidemark backup; tidemark verify --deep; tidemark doctor")
	s.Enter(100)
	m.Recover("fork").Main().WantLedger(s.Ledger())
	if _, err := os.Stat(m.repository); err == nil {
		m.Error("the old tool has run again")
	}
}

func TestDoctorTellsWALGsPushFromOurs(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := l.ServerWith("main", harness.Setup{InitDB: []string{"--data-checksums"}, Settings: []string{"archive_mode = on", "archive_timeout = 1h"}})
	for command, warns := range map[string]bool{": wal-g wal-push %p": true, ": wal-g wal-push %p && : tidemark wal-push %p": false} {
		s.Restart("archive_command = '" + command + "'")
		if got := doctorFinds(l, 0, "--no-slot", "--source", s.DSN); slices.Contains(got, "warning settings") != warns {
			t.Errorf("with %q it found %q", command, got)
		}
	}
}

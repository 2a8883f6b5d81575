package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// guide is the blocks of commands in a page that have not been taken yet.
type guide struct {
	tb     testing.TB
	blocks []string
}

func readGuide(tb testing.TB, name string) *guide {
	tb.Helper()
	g := &guide{tb: tb}
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(readDoc(tb, name)), -1) {
		g.blocks = append(g.blocks, block[1])
	}
	return g
}

// take returns the first block that has some words.
func (g *guide) take(words string) string {
	g.tb.Helper()
	at := slices.IndexFunc(g.blocks, func(block string) bool { return strings.Contains(block, words) })
	if at < 0 {
		g.tb.Fatalf("the guide has no commands with %q", words)
	}
	block := g.blocks[at]
	g.blocks = slices.Delete(g.blocks, at, at+1)
	return block
}

func (g *guide) wantAllTaken() {
	g.tb.Helper()
	if len(g.blocks) > 0 {
		g.tb.Errorf("these commands were not run: %q", g.blocks)
	}
}

// reader pastes a guide's commands into a shell. The lab's directory stands in for /etc/tidemark and the home.
type reader struct {
	*harness.Lab
	// prelude is what has been run in the shell before.
	prelude string
}

// command prepares a block, with pairs of old and new text replaced.
func (r reader) command(block string, replacements ...string) *exec.Cmd {
	replacer := strings.NewReplacer(append(replacements, "/etc/tidemark", r.Dir, "/var/tmp", r.Dir)...)
	cmd := exec.Command("bash", "-e", "-c", replacer.Replace(r.prelude+block))
	cmd.Dir = r.Dir
	cmd.Env = r.Env
	cmd.Stdin = strings.NewReader("y\n")
	cmd.SysProcAttr = harness.User.Command(r.Context(), "true").SysProcAttr
	return cmd
}

// paste runs a block as the server's user, and returns what it has printed.
func (r reader) paste(block string, replacements ...string) string {
	r.Helper()
	p := r.Launch(r.command(block, replacements...))
	wantSuccess(r.Lab, p)
	return p.Stdout()
}

func (r reader) pasteAsRoot(block string, replacements ...string) {
	r.Helper()
	cmd := r.command(block, replacements...)
	cmd.SysProcAttr = nil
	wantSuccess(r.Lab, r.Launch(cmd))
}

// serverIn returns the running server of a directory that a guide has named.
func (r reader) serverIn(dir string) *harness.Server {
	r.Helper()
	return r.ServerAt(filepath.Join(r.Dir, dir))
}

func TestTheGuidesAsWritten(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	if os.Geteuid() != 0 {
		harness.SkipLoudly(t, "the guides, since some of their steps are root's")
	}
	store := harness.StartProduct(t, harness.MinIO)
	l := harness.New(t, harness.OnDisk).With(harness.AWSEnv(store.URL)...)
	needFUSE(l)
	s := l.Server("main")
	s.CreateLedger()
	s.SQL("CREATE TABLE orders AS SELECT generate_series(1, 1000) AS id")
	path := strings.Join([]string{filepath.Dir(harness.Binary(t)), s.Bin, os.Getenv("PATH")}, ":")
	l = l.With("PATH="+path, fmt.Sprint("PGPORT=", s.Port), "PGUSER=postgres", "TMPDIR="+l.Dir, "TIDEMARK_REPO=", "AWS_CONFIG_FILE=/dev/null")
	l.Env = slices.DeleteFunc(l.Env, func(variable string) bool { return variable == "TIDEMARK_REPO=" })
	r, startAgent := goIntoProduction(l, store)
	haveABadDay(r, s, startAgent, store)
}

// goIntoProduction follows that guide. It returns a shell with the credentials, and a way to start the service.
func goIntoProduction(l *harness.Lab, store *harness.S3Server) (reader, func(env ...string) *harness.Process) {
	g := readGuide(l, "production.md")
	r := reader{Lab: l}
	if bucket := g.take("create-bucket"); exec.Command("aws", "--version").Run() == nil {
		r.pasteAsRoot(bucket)
	} else {
		l.Log("there is no aws command, so the test makes the bucket itself")
		store.MakeNamedBucket(l, "backups", harness.Locked).Retain(14)
	}
	r.pasteAsRoot(g.take("key generate"), "YOUR_KEY_ID", harness.AccessKey, "YOUR_SECRET", harness.SecretKey,
		"127.0.0.1:9715", fmt.Sprint("127.0.0.1:", harness.FreePorts(1)))

	// From here on, only the guide's own files have the credentials.
	r.Lab = l.With("AWS_ACCESS_KEY_ID=", "AWS_SECRET_ACCESS_KEY=", "TIDEMARK_CONFIG="+l.Dir+"/tidemark.yaml")
	r.prelude = g.take("set -a")
	r.paste(g.take("doctor"))
	// The tests have no systemd, so they run what its unit does.
	g.take("systemctl")
	unit, err := os.ReadFile("../packaging/tidemark-agent@.service")
	harness.Check(l, err)
	start := regexp.MustCompile(`(?m)^ExecStart=/usr/bin/(.*)$`).FindStringSubmatch(string(unit))[1]
	startAgent := func(env ...string) *harness.Process {
		service := reader{r.With(env...), r.prelude + "set -a; . /etc/tidemark/main.env\n"}
		agent := l.Launch(service.command("exec "+start, "%i", "main"))
		agent.AwaitLog("took the node's lease")
		return agent
	}
	agent := startAgent()
	r.paste(g.take("tidemark backup"))
	r.paste(g.take("--check"))
	r.paste(g.take("drill"))
	agent.Stop()
	g.wantAllTaken()
	return r, startAgent
}

func haveABadDay(r reader, s *harness.Server, startAgent func(...string) *harness.Process, store *harness.S3Server) {
	const when = `"2026-03-01 14:05:09+01"`
	g := readGuide(r, "bad-day.md")
	agent := startAgent()
	r.paste(g.take("tidemark status"))
	right := plan.Stamp(s.Enter(10))
	ledger := s.Ledger()
	s.Enter(10)
	s.SQL("DROP TABLE orders")

	// With no terminal, nobody can be asked.
	r.paste(g.take("tidemark undo"), "dbname=postgres", "dbname=postgres --yes")
	s.Want("SELECT count(*) FROM orders", "1000")
	r.paste(g.take("--before-drop"))
	r.serverIn("before/main").Want("SELECT count(*) FROM orders", "1000")
	r.paste(g.take("forks delete"))
	// Not every machine lets other users open /dev/fuse.
	r.pasteAsRoot(g.take("--instant"), `"10 minutes ago"`, right)
	r.serverIn("look/main").WantLedger(ledger)
	kept := regexp.MustCompile(`main +(\S+).*monthly`).FindStringSubmatch(r.paste("tidemark backups"))
	if kept == nil {
		r.Fatal("no monthly backup is listed")
	}
	r.paste(g.take("BACKUP_ID"), "BACKUP_ID", kept[1])
	r.serverIn("old/main").Want("SELECT count(*) FROM ledger", "0")
	r.paste(g.take("tidemark doctor"))
	r.paste(g.take("verify"))
	r.paste(g.take("--full"))

	// Each of the restores replaces the last server, at its port.
	replace := func(block, dir string, replacements ...string) {
		r.Helper()
		s.Stop()
		agent.Stop()
		r.paste(block, append(replacements, "5432", fmt.Sprint(s.Port))...)
		s = r.serverIn(dir)
		s.WantLedger(ledger)
	}
	carryOn := func() {
		agent = startAgent("PGHOST=127.0.0.1")
		s.Enter(10)
		ledger = s.Ledger()
		r.paste("tidemark fork --dry-run")
	}
	replace(g.take("~/back"), "back/main", when, right)
	carryOn()
	replace(g.take("~/pg"), "pg/main")
	carryOn()
	replace(g.take("~/node"), "node")
	carryOn()

	s.Stop()
	agent.Stop()
	intact := time.Now().Truncate(time.Second).Add(time.Second)
	harness.Eventually(r, "the next second", func() bool { return time.Since(intact) > time.Second })
	harness.Bucket{TB: r, ID: "backups", Server: store}.Wipe()
	r.paste(g.take("--as-of"), `"2026-03-01 14:00"`, plan.Stamp(intact), "5432", fmt.Sprint(s.Port))
	r.serverIn("saved/main").WantLedger(ledger)
	g.wantAllTaken()
}

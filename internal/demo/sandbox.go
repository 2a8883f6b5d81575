package demo

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// patience bounds each wait for the agents.
const patience = 2 * time.Minute

var nodeNames = []string{"east", "north", "west"}

// sandbox is the demo's directory and the processes in it.
type sandbox struct {
	Options
	install pg.Install
	dir     string
	servers []*pg.Child
	agents  []*exec.Cmd
}

func newSandbox(ctx context.Context, o Options) (*sandbox, error) {
	user, err := pg.FindUser(o.OSUser)
	if err != nil {
		return nil, err
	}
	s := &sandbox{Options: o}
	if s.install, err = pg.FindInstall(ctx, 0, o.PGBin, user); err != nil {
		return nil, err
	}
	s.dir, err = user.MkdirForSockets(ctx, "tidemark-demo-")
	return s, err
}

func (s *sandbox) say(format string, args ...any) { fmt.Fprintf(s.Out, "\n"+format+"\n", args...) }

// command prepares a run of tidemark that only the demo's own settings reach.
func (s *sandbox) command(ctx context.Context, shown bool, args ...string) *exec.Cmd {
	if shown {
		words := make([]string, len(args))
		for i, arg := range args {
			words[i] = pg.ShellQuote(arg)
		}
		fmt.Fprintf(s.Out, "  $ tidemark %s\n", strings.Join(words, " "))
	}
	cmd := exec.CommandContext(ctx, s.Program, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "TIDEMARK_") || strings.HasPrefix(v, "PG") }),
		"TIDEMARK_REPO="+filepath.Join(s.dir, "repo"), "TIDEMARK_PG_BIN="+s.install.Bin, "TIDEMARK_OS_USER="+s.OSUser)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	pg.DieWithParent(cmd, syscall.SIGTERM)
	return cmd
}

// tidemark runs a command and returns its standard output. If shown is set, it prints the command,
// its log, and its output unless that is JSON.
func (s *sandbox) tidemark(ctx context.Context, shown bool, args ...string) ([]byte, error) {
	cmd := s.command(ctx, shown, args...)
	var log strings.Builder
	cmd.Stderr = &log
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("tidemark %s: %s", args[0], strings.TrimSpace(log.String()))
	}
	if !slices.Contains(args, "--json") {
		log.Write(out)
	}
	for line := range strings.Lines(log.String()) {
		if shown {
			fmt.Fprint(s.Out, "    "+line)
		}
	}
	return out, nil
}

// startFormation starts the servers and their agents, and waits until every node can be recovered.
func (s *sandbox) startFormation(ctx context.Context) (formation, error) {
	fmt.Fprintf(s.Out, "  $ export TIDEMARK_REPO=%s\n", filepath.Join(s.dir, "repo"))
	var f formation
	for _, name := range nodeNames {
		n, err := s.startServer(ctx, name)
		if err != nil {
			return nil, err
		}
		agent := s.command(context.WithoutCancel(ctx), true, "agent", "--node", name, "--source", string(n))
		if agent.Stderr, err = os.Create(filepath.Join(s.dir, name+".log")); err != nil {
			return nil, err
		}
		if err := agent.Start(); err != nil {
			return nil, err
		}
		f = append(f, n)
		s.agents = append(s.agents, agent)
	}
	for start := time.Now(); time.Since(start) < patience && ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		var state status.Formation
		out, err := s.tidemark(ctx, false, "status", "--json")
		if err == nil && json.Unmarshal(out, &state) == nil && len(state.Nodes) == len(f) &&
			!slices.ContainsFunc(state.Nodes, func(n status.Node) bool { return n.Earliest == nil }) {
			return f, nil
		}
	}
	log, _ := os.ReadFile(filepath.Join(s.dir, nodeNames[0]+".log"))
	return nil, cmp.Or(context.Cause(ctx), fmt.Errorf("the agents took no backup; the first one says: %s", log))
}

// startServer makes a server that only its own user, and root, can reach.
func (s *sandbox) startServer(ctx context.Context, name string) (node, error) {
	c := pg.Cluster{Install: s.install, Dir: filepath.Join(s.dir, name)}
	if out, err := c.Command(ctx, "initdb", "-D", c.Dir, "-U", "demo", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		return "", fmt.Errorf("initdb: %w: %s", err, out)
	}
	var settings string
	for _, s := range []pgconf.Setting{
		{Name: "listen_addresses"},
		{Name: "unix_socket_directories", Value: c.Dir},
		{Name: "max_prepared_transactions", Value: "10"},
		// With mmap, the server leaves nothing outside its directory.
		{Name: "dynamic_shared_memory_type", Value: "mmap"},
	} {
		settings += s.Line()
	}
	if err := c.User.WriteFile(filepath.Join(c.Dir, pgconf.AutoFile), []byte(settings)); err != nil {
		return "", err
	}
	server, err := c.Launch(ctx, nil)
	if err != nil {
		return "", err
	}
	s.servers = append(s.servers, server)
	return node("host=" + c.Dir + " port=5432 user=demo"), server.AwaitReady(ctx)
}

// recover runs fork or pitr, and returns the nodes of the copy.
func (s *sandbox) recover(ctx context.Context, args ...string) (formation, error) {
	out, err := s.tidemark(ctx, true, append(args, "--json")...)
	if err != nil {
		return nil, err
	}
	var result recovery.Result
	err = json.Unmarshal(out, &result)
	var f formation
	for _, n := range result.Nodes {
		f = append(f, node(n.DSN))
	}
	return f, err
}

// cleanUp stops everything that the demo started, and removes its directory.
func (s *sandbox) cleanUp(ctx context.Context) error {
	for _, agent := range s.agents {
		_ = agent.Process.Kill()
		_ = agent.Wait()
	}
	for _, server := range s.servers {
		server.Kill()
	}
	copies, err := filepath.Glob(filepath.Join(s.dir, "*", "*", "postmaster.pid"))
	for _, file := range copies {
		err = errors.Join(err, pg.Stop(context.WithoutCancel(ctx), filepath.Dir(file), syscall.SIGQUIT))
	}
	return errors.Join(err, os.RemoveAll(s.dir))
}

// node is a server's connection string.
type node string

// formation is the servers of the source or of a copy.
type formation []node

// value runs statements, and returns the first value of the last.
func (n node) value(ctx context.Context, statements ...string) (value string, err error) {
	source, err := pg.ParseSource(string(n))
	if err != nil {
		return "", err
	}
	db, err := source.Hosts()[0].SQL(ctx, "postgres")
	if err != nil {
		return "", err
	}
	defer db.Close()
	for _, statement := range append([]string{"SET search_path = public"}, statements...) {
		rows, err := db.Query(ctx, statement)
		if err != nil {
			return "", err
		}
		if len(rows) > 0 {
			value = rows[0][0]
		}
	}
	return value, nil
}

// everywhere runs statements on each node in turn.
func (f formation) everywhere(ctx context.Context, statements ...string) error {
	for _, n := range f {
		if _, err := n.value(ctx, statements...); err != nil {
			return err
		}
	}
	return nil
}

// sum adds up the number that a query returns on each node.
func (f formation) sum(ctx context.Context, query string) (total int, err error) {
	for _, n := range f {
		text, err := n.value(ctx, query)
		if err != nil {
			return 0, err
		}
		value, err := strconv.Atoi(text)
		if err != nil {
			return 0, err
		}
		total += value
	}
	return total, nil
}

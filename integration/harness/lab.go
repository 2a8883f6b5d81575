package harness

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// Store is a kind of repository.
type Store string

// The kinds of repository.
const (
	OnDisk Store = "directory"
	OnS3   Store = "s3"
)

// Lab is one test's repository, and the servers and commands around it.
type Lab struct {
	testing.TB
	Dir     string
	Repo    string
	Objects string   // the directory in which the repository's objects are files
	Env     []string // of every command

	names *atomic.Int32
	// program is the tidemark to run, if that is not the one under test.
	program string
}

// New makes a lab that is cleared away after the test.
func New(tb testing.TB, store Store) *Lab {
	tb.Helper()
	dir, err := os.MkdirTemp(root, "") //nolint:usetesting // the servers' user cannot enter the test's own
	Check(tb, err)
	Check(tb, errors.Join(os.Chmod(dir, 0o755), User.Own(dir)))
	l := &Lab{TB: tb, Dir: dir, Repo: filepath.Join(dir, "repo"), names: new(atomic.Int32)}
	l.Objects = l.Repo
	endpoint := "http://127.0.0.1:1" // where nothing listens
	if store == OnS3 {
		server := SharedS3(tb)
		bucket := server.NewBucket(tb)
		endpoint, l.Repo, l.Objects = server.URL, "s3://"+bucket+"/pg", filepath.Join(server.Dir, bucket, "pg")
	}
	// PGHOST keeps a command without --source from any server that this host may run.
	l.Env = append(AWSEnv(endpoint), "PATH="+os.Getenv("PATH"), "HOME="+dir, "PGHOST="+dir, "TZ=UTC", "TIDEMARK_REPO="+l.Repo, "GORACE=halt_on_error=1")
	// A command that lacks Google's or Azure's credentials must not ask a metadata service for some.
	l.Env = append(l.Env, "GCE_METADATA_HOST=127.0.0.1:1", "AZURE_TOKEN_CREDENTIALS=EnvironmentCredential")
	tb.Cleanup(func() { l.Clear(dir) })
	return l
}

// OnBothStores runs a test on each kind of repository.
func OnBothStores(t *testing.T, test func(t *testing.T, l *Lab)) {
	t.Helper()
	for _, store := range []Store{OnDisk, OnS3} {
		t.Run(string(store), func(t *testing.T) {
			t.Parallel()
			test(t, New(t, store))
		})
	}
}

// Clear stops every server and unmounts every fork below a directory, whoever started it, and removes that.
func (l *Lab) Clear(dir string) {
	_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Name() == "postmaster.pid" {
			_ = pg.Stop(context.Background(), filepath.Dir(path), syscall.SIGQUIT)
		}
		if err == nil && d.Name() == instant.StateDir {
			_ = instant.Kill(context.Background(), filepath.Dir(path))
			_ = pg.Stop(context.Background(), filepath.Dir(path), syscall.SIGQUIT)
			_ = instant.Discard(context.Background(), filepath.Dir(path), nil)
		}
		return nil
	})
	_ = os.RemoveAll(dir)
}

// With returns the lab with more environment for its commands.
func (l *Lab) With(env ...string) *Lab {
	other := *l
	replaced := func(old string) bool {
		name, _, _ := strings.Cut(old, "=")
		return slices.ContainsFunc(env, func(variable string) bool { return strings.HasPrefix(variable, name+"=") })
	}
	other.Env = append(slices.DeleteFunc(slices.Clone(l.Env), replaced), env...)
	return &other
}

// In returns the lab for use in a subtest.
func (l *Lab) In(tb testing.TB) *Lab {
	other := *l
	other.TB = tb
	return &other
}

// Proxied returns the lab with its commands going through a proxy of their own.
func (l *Lab) Proxied() (*Lab, *Proxy) {
	p := NewProxy(l, SharedS3(l).URL)
	return l.With("AWS_ENDPOINT_URL=" + p.URL), p
}

// Path returns a new path in the lab, which does not exist yet.
func (l *Lab) Path(name string) string {
	return filepath.Join(l.Dir, fmt.Sprint(name, l.names.Add(1)))
}

// Mkdir returns a new directory of the servers' user.
func (l *Lab) Mkdir(name string) string {
	l.Helper()
	dir := l.Path(name)
	Check(l, User.Mkdir(dir))
	return dir
}

// Run runs tidemark to its end.
func (l *Lab) Run(args ...string) *Process {
	l.Helper()
	p := l.Start(args...)
	p.Wait()
	return p
}

// Must runs tidemark, which has to succeed.
func (l *Lab) Must(args ...string) *Process {
	l.Helper()
	p := l.Run(args...)
	if p.Status != 0 {
		l.Fatalf("%s", p)
	}
	return p
}

// Fails runs tidemark, which has to exit with a status and say something.
func (l *Lab) Fails(status int, says string, args ...string) *Process {
	l.Helper()
	p := l.Run(args...)
	if p.Status != status || !strings.Contains(p.Stderr(), says) {
		l.Fatalf("want status %d and %q, but %s", status, says, p)
	}
	return p
}

// Decode reads a command's JSON.
func Decode[T any](p *Process) T {
	p.tb.Helper()
	var document T
	if err := json.Unmarshal([]byte(p.Stdout()), &document); err != nil {
		p.tb.Fatalf("%v: %s", err, p)
	}
	return document
}

// Status returns what `status` says, or nothing while there is no formation.
func (l *Lab) Status() status.Formation {
	l.Helper()
	return Decode[status.Formation](l.Run("status", "--json"))
}

// Node returns what `status` says of a node.
func (l *Lab) Node(name string) status.Node {
	l.Helper()
	for _, n := range l.Status().Nodes {
		if string(n.Name) == name {
			return n
		}
	}
	return status.Node{}
}

// AwaitCovered waits until the formation's window reaches a time.
func (l *Lab) AwaitCovered(t time.Time) status.Formation {
	l.Helper()
	var s status.Formation
	Eventually(l, "the window to reach "+plan.Stamp(t), func() bool {
		s = l.Status()
		return s.Latest != nil && !s.Latest.Before(t)
	})
	return s
}

// Agent starts an agent for a server. Unless the options say otherwise it ships
// every second, and has no backup due at midnight.
func (l *Lab) Agent(s *Server, options ...string) *Process {
	l.Helper()
	return l.Start(slices.Concat([]string{"agent", "--node", s.Name, "--source", s.DSN, "--ship-interval", "1s", "--backup-schedule", "@every 24h"}, options)...)
}

// AwaitLive waits until an agent holds its node's lease and has a backup.
func (l *Lab) AwaitLive(name string, agent *Process) {
	l.Helper()
	Eventually(l, "the agent of "+name, func() bool {
		if agent.Ended() {
			l.Fatalf("%s", agent)
		}
		n := l.Node(name)
		return n.State == "live" && n.Agent.PID == agent.PID() && n.Latest != nil
	})
}

// Protect starts an agent for each server, and waits until the formation can be
// recovered to the present.
func (l *Lab) Protect(servers ...*Server) []*Process {
	l.Helper()
	var agents []*Process
	for _, s := range servers {
		agents = append(agents, l.Agent(s))
	}
	for i, s := range servers {
		l.AwaitLive(s.Name, agents[i])
	}
	Eventually(l, "a window", func() bool {
		earliest := l.Status().Earliest
		return earliest != nil && !slices.ContainsFunc(servers, func(s *Server) bool { return s.Now().Before(*earliest) })
	})
	return agents
}

// Backup takes a backup of a server.
func (l *Lab) Backup(s *Server, options ...string) status.Backup {
	l.Helper()
	return Decode[status.Backup](l.Must(slices.Concat([]string{"backup", "--node", s.Name, "--source", s.DSN, "--json"}, options)...))
}

// Copy is a recovered formation.
type Copy struct {
	recovery.Result
	Servers []*Server
	Process *Process
	lab     *Lab
}

// Recover runs fork, pitr or restore, into a new directory unless one is named.
func (l *Lab) Recover(args ...string) *Copy {
	l.Helper()
	if !slices.Contains(args, "--dir") && !slices.Contains(args, "--pgdata") {
		args = append(slices.Clip(args), "--dir", l.Path("copy"))
	}
	return l.Adopt(l.Must(append(slices.Clip(args), "--json")...))
}

// Adopt returns the servers that a finished command with --json has recovered.
func (l *Lab) Adopt(p *Process) *Copy {
	l.Helper()
	c := &Copy{Result: Decode[recovery.Result](p), Process: p, lab: l}
	for _, n := range c.Nodes {
		cluster := pg.Cluster{Install: pg.Install{Bin: n.PGBin, User: User}, Dir: n.PGData}
		c.Servers = append(c.Servers, &Server{lab: l, Name: string(n.Name), Cluster: cluster, Port: n.Port, DSN: n.DSN})
	}
	return c
}

// ServerAt returns a running server that a script has recovered into a directory.
func (l *Lab) ServerAt(dir string) *Server {
	l.Helper()
	lock, err := os.ReadFile(filepath.Join(dir, "postmaster.pid"))
	Check(l, err)
	port, err := strconv.Atoi(strings.Split(string(lock), "\n")[3])
	Check(l, err)
	dsn := fmt.Sprintf("postgresql://postgres@127.0.0.1:%d/postgres", port)
	return &Server{lab: l, Name: "main", Cluster: pg.Cluster{Install: Install(l, 0), Dir: dir}, Port: port, DSN: dsn}
}

// At recovers a copy to a time.
func (l *Lab) At(t time.Time, options ...string) *Copy {
	l.Helper()
	return l.Recover(append([]string{"pitr", "--target-time", plan.Stamp(t)}, options...)...)
}

// Node returns a recovered server by name.
func (c *Copy) Node(name string) *Server {
	c.lab.Helper()
	at := slices.IndexFunc(c.Servers, func(s *Server) bool { return s.Name == name })
	if at < 0 {
		c.lab.Fatalf("there is no node %s: %s", name, c.Process)
	}
	return c.Servers[at]
}

// Main returns the only server.
func (c *Copy) Main() *Server {
	c.lab.Helper()
	if len(c.Servers) != 1 {
		c.lab.Fatalf("want one node: %s", c.Process)
	}
	return c.Servers[0]
}

// Remove stops the copy and frees its space.
func (c *Copy) Remove() {
	for _, s := range c.Servers {
		s.Destroy()
	}
}

// Keys lists the repository's objects whose key has part in it, as paths.
func (l *Lab) Keys(part string) []string {
	var paths []string
	_ = filepath.WalkDir(l.Objects, func(path string, d fs.DirEntry, err error) error {
		if key := strings.TrimPrefix(path, l.Objects); err == nil && !d.IsDir() && !strings.Contains(key, "/.") && strings.Contains(key, part) {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// Snapshot returns a hash of each file below a directory, and the kind of
// everything else.
func Snapshot(tb testing.TB, dir string) map[string]string {
	tb.Helper()
	files := map[string]string{}
	Check(tb, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if files[path] = d.Type().String(); d.Type().IsRegular() {
			data, err := os.ReadFile(path)
			files[path] = fmt.Sprint(xxh3.Hash(data))
			return err
		}
		return nil
	}))
	return files
}

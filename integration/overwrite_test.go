package integration

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// contained runs tidemark in new namespaces, as in a container on the same volume.
func contained(l *harness.Lab, namespaces []string, args ...string) *harness.Process {
	l.Helper()
	if out, err := exec.Command("unshare", append(slices.Clip(namespaces), "true")...).CombinedOutput(); err != nil {
		harness.SkipLoudly(l, "containers need unshare, and the right to make namespaces: %v %s", err, out)
	}
	cmd := exec.Command("unshare", slices.Concat(namespaces, []string{harness.Binary(l)}, args)...)
	cmd.Env, cmd.Dir = l.Env, l.Dir
	p := l.Launch(cmd)
	p.Wait()
	return p
}

var ownContainer = []string{"--pid", "--ipc", "--fork", "--mount-proc"}

func TestDeltaRespectsALockThatItCannotProveStale(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Enter(10)
	want := s.Ledger()
	l.Backup(s)
	c := l.Recover("fork", "--to", "latest", "--name", "copy")
	delta := []string{"restore", "--delta", "--no-start", "--pgdata", s.Dir}
	for _, args := range [][]string{delta, {"forks", "delete", "copy", "--yes"}} {
		if p := contained(l, ownContainer, args...); p.Status != 1 || !strings.Contains(p.Stderr(), "may be running") {
			t.Errorf("%s", p)
		}
	}
	s.WantLedger(want)
	c.Main().WantLedger(want)

	// The server is process 1 of its own container.
	s.Stop()
	cmd := exec.Command("unshare", slices.Concat(ownContainer, []string{"--kill-child", "setpriv", "--reuid", harness.User.Name, "--regid", harness.User.Name,
		"--clear-groups", filepath.Join(s.Bin, "postgres"), "-D", s.Dir})...)
	server := l.Launch(cmd)
	s.Await("SELECT 1", "1")
	l.Fails(1, "running in "+s.Dir, delta...)
	s.WantLedger(want)
	_, _ = s.Try("COPY (SELECT) TO PROGRAM 'kill -INT 1'") // which may end its own session first
	server.Wait()

	// One that was killed here has left the proof of that.
	s.Start()
	proofKill(l, s)
	harness.Eventually(t, "the killed server's processes to go", func() bool { return l.Run(delta...).Status == 0 })
}

func TestNothingWithALifeOfItsOwnIsDeleted(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	s.Enter(10)
	l.Backup(s)
	copied := l.Recover("fork", "--to", "latest", "--name", "copy").Main()
	key, _ := generateKey(l)
	other := l.Path("other")
	l.With("TIDEMARK_REPO=" + other).Backup(s)
	cluster := s.Clone().Dir
	s.Stop()

	delta := []string{"restore", "--delta", "--no-start", "--pgdata", s.Dir}
	for says, path := range map[string]string{"a repository": other, "a key file": key, "another data directory": cluster} {
		for dir, args := range map[string][]string{s.Dir: delta, copied.Dir: {"forks", "delete", "copy", "--yes"}} {
			inside := filepath.Join(dir, "kept")
			harness.Check(t, os.Rename(path, inside))
			before := harness.Snapshot(t, inside)
			l.Fails(1, inside+", "+says+", is inside", args...)
			if !maps.Equal(before, harness.Snapshot(t, inside)) {
				t.Fatalf("%q changed %s", args, says)
			}
			harness.Check(t, os.Rename(inside, path))
		}
	}
	link := filepath.Join(s.Dir, "repo")
	harness.Check(t, os.Symlink(l.Repo, link))
	l.Fails(1, link+" is inside", append(delta, "--repo", link)...)
	l.Fails(2, "overlaps another copy", "status", "--mirror", link+"/mirror")

	l.Must("forks", "delete", "copy", "--yes")
	l.Must(delta...)
}

func TestBackupsLeaveOutARepositoryAndAKey(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	key, _ := generateKey(l)
	harness.Check(t, os.Rename(key, filepath.Join(s.Dir, "key")))
	harness.Check(t, harness.User.Own(filepath.Join(s.Dir, "key")))
	inside := filepath.Join(s.Dir, "backups")
	harness.Check(t, harness.User.Mkdir(inside))
	l = l.With("TIDEMARK_REPO=" + inside)
	l.Fails(1, "backups, a repository, is inside the data directory", "backup", "--source", s.DSN, "--copy", "protocol")
	if p := l.Must("backup", "--source", s.DSN, "--copy", "direct"); strings.Count(p.Stderr(), "is not backed up") != 2 {
		t.Errorf("%s", p)
	}
	dir := l.Recover("fork", "--to", "latest").Main().Dir
	wantGone(l, filepath.Join(dir, "backups"), filepath.Join(dir, "key"))
}

// A copy of a data directory has links to the tablespaces of the original.
func TestDeltaKeepsOutOfARunningServersTablespace(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	space := l.Mkdir("space")
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", space), "ALTER TABLE ledger SET TABLESPACE space")
	l.Backup(s)
	clone := s.Clone()
	s.Enter(10)
	l.Fails(1, "has its WAL or a tablespace in "+space, "restore", "--delta", "--pgdata", clone.Dir, "--tablespace", space+"="+space)
	s.Restart()
	s.Want("SELECT count(*) FROM ledger", "10")

	// A fork keeps its tablespaces within its own directory.
	copied := l.Recover("fork", "--to", "latest", "--name", "copy").Main()
	twin := copied.Clone()
	copied.Stop()
	twin.Append("postgresql.auto.conf", fmt.Sprintf("port = %d\nunix_socket_directories = ''", twin.Port))
	twin.Start()
	l.Fails(1, "has its WAL or a tablespace in", "forks", "delete", "copy", "--yes")
}

func TestSocketsGoInTMPDIR(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	l.Backup(proofServer(l))
	scratch := l.Mkdir("t")
	l = l.With("TMPDIR=" + scratch)
	c := l.Recover("fork", "--to", "latest", "--dir", l.Path(strings.Repeat("long", 25)))
	if socket := c.Nodes[0].Socket; filepath.Dir(socket) != scratch {
		t.Errorf("the socket is in %s", socket)
	}
	l.Must("forks", "delete", c.Name, "--yes")
	wantGone(l, c.Nodes[0].Socket)
}

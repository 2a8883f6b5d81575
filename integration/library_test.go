package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/integration/harness"
)

// buildLibraryUser builds testdata/library as a module that requires this one.
func buildLibraryUser(l *harness.Lab) string {
	const module = "github.com/tidemark-backup/tidemark"
	root := must(filepath.Abs(".."))
	dir := l.TempDir()
	// It starts from this module's requirements, so that nothing has to be downloaded.
	requirements := strings.Replace(string(must(os.ReadFile("../go.mod"))), "module "+module, "module example.org/user", 1)
	for name, content := range map[string][]byte{
		"go.mod":  []byte(requirements + "\nrequire " + module + " v0.0.0\nreplace " + module + " => " + root + "\n"),
		"go.sum":  must(os.ReadFile("../go.sum")),
		"main.go": must(os.ReadFile("testdata/library/main.go")),
	} {
		harness.Check(l, os.WriteFile(filepath.Join(dir, name), content, 0o600))
	}
	program := l.Path("user")
	build := exec.Command("go", "build", "-o", program)
	build.Dir = dir
	if out, err := build.CombinedOutput(); err != nil {
		l.Fatalf("%v: %s", err, out)
	}
	return program
}

func TestAnotherModuleBacksUpAndForks(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	program := buildLibraryUser(l)
	run := func(args ...string) *harness.Process {
		cmd := l.With("PROGRAM=" + harness.Binary(t)).Command(args...)
		cmd.Path = program
		p := l.Launch(cmd)
		if p.Wait() != 0 {
			t.Fatalf("%s", p)
		}
		return p
	}
	s := l.Server("main")
	s.SQL("CREATE TABLE orders AS SELECT generate_series(1, 1000) AS id")

	// There is no agent yet, and no repository.
	run("backup", s.DSN)
	l.Adopt(run("fork", l.Path("latest"))).Main().Want("SELECT count(*), sum(id) FROM orders", "1000|500500")

	l.Protect(s)
	s.SQL("INSERT INTO orders VALUES (5000)")
	s.SQL("DROP TABLE orders")
	before := l.Adopt(run("before-drop", l.Path("before"))).Main()
	before.Want("SELECT count(*), sum(id), current_setting('work_mem') FROM orders", "1001|505500|7MB")

	needFUSE(l)
	s.SQL("CREATE TABLE later AS SELECT generate_series(1, 1000) AS id")
	l.Backup(s)
	c := l.Adopt(run("instant", l.Path("instant")))
	harness.Eventually(t, "the copy to fill", func() bool { return tidemark.FillOf(c.Nodes[0]).State == tidemark.Full })
	c.Main().Want("SELECT sum(id) FROM later", "500500")
}

// Package harness runs the built binary against real PostgreSQL servers and a
// real S3 server, all on loopback.
package harness

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// patience bounds every wait. It is long because it only matters when a test
// is about to fail.
const patience = 2 * time.Minute

var (
	// root holds everything of this run. The servers' user can enter it.
	root string
	// User runs the servers.
	User pg.User

	skipped, installs sync.Map
)

// Main runs a package's tests, and returns the exit status.
func Main(m *testing.M) int {
	var err error
	if User, err = pg.FindUser("postgres"); err == nil {
		root, err = os.MkdirTemp(scratch(), "tm-")
	}
	if err == nil {
		defer os.RemoveAll(root)
		err = os.Chmod(root, 0o755)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%v; `make test` installs what the tests need\n", err)
		return 1
	}
	defer stopS3()
	status := m.Run()
	skipped.Range(func(what, _ any) bool {
		fmt.Printf("\n*** NOT TESTED: %s ***\n", what)
		return true
	})
	return status
}

// scratch prefers memory, which makes the tests several times faster.
func scratch() string {
	if dir := os.Getenv("TIDEMARK_TEST_DIR"); dir != "" {
		return dir
	}
	var stat syscall.Statfs_t
	const noExec = 8
	if syscall.Statfs("/dev/shm", &stat) == nil && int64(stat.Bavail)*int64(stat.Bsize) > 6<<30 && stat.Flags&noExec == 0 { //nolint:unconvert // the types differ between systems
		return "/dev/shm"
	}
	return "/tmp"
}

// SkipLoudly skips a test, and says so again at the end of the run.
func SkipLoudly(tb testing.TB, format string, args ...any) {
	tb.Helper()
	skipped.Store(fmt.Sprintf(format, args...), true)
	tb.Skipf(format, args...)
}

// Long leaves a scenario out of a run with -short, which has to fit into CI.
func Long(tb testing.TB) {
	tb.Helper()
	if testing.Short() {
		SkipLoudly(tb, "the long scenarios, which `make test-all` runs")
	}
}

// Full reports whether the tests are wanted at full size.
func Full() bool { return os.Getenv("TIDEMARK_TEST_FULL") != "" }

// Pick returns the size of a test in a short run or in a full one.
func Pick[T any](short, full T) T {
	if Full() {
		return full
	}
	return short
}

// cache is where scripts/install-versions.sh and this package keep tools.
func cache() string {
	if dir := os.Getenv("TIDEMARK_TEST_CACHE"); dir != "" {
		return dir
	}
	return "/var/tmp/tidemark-tools-" + strconv.Itoa(os.Getuid())
}

var build = sync.OnceValues(func() (string, error) {
	path := filepath.Join(root, "tidemark")
	args := []string{"build", "-o", path}
	if os.Getenv("TIDEMARK_TEST_RACE") != "" {
		// Watching lz4's inner loop makes it twenty times slower, and backups time out.
		args = append(args, "-race", "-gcflags=github.com/pierrec/lz4/v4/internal/lz4block=-race=false")
	}
	if out, err := exec.Command("go", append(args, "github.com/tidemark-backup/tidemark/cmd/tidemark")...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build tidemark: %w: %s", err, out)
	}
	return path, nil
})

// Binary returns the path of the program under test.
func Binary(tb testing.TB) string {
	tb.Helper()
	path, err := build()
	Check(tb, err)
	return path
}

// Programs returns a directory from which every user can run programs.
func Programs() string { return root }

// Install returns the server programs of a version. Zero is the one that
// TIDEMARK_TEST_PG names, or else the system's.
func Install(tb testing.TB, version wal.Version) pg.Install {
	tb.Helper()
	if version == 0 {
		version = pg.ParseVersion(os.Getenv("TIDEMARK_TEST_PG"))
	}
	if in, ok := installs.Load(version); ok {
		return in.(pg.Install)
	}
	in, err := pg.FindInstall(context.Background(), version, "", User)
	if err != nil && version != 0 {
		if in, err = pg.FindInstall(context.Background(), version, filepath.Join(cache(), fmt.Sprint("pg", version), "bin"), User); err != nil {
			SkipLoudly(tb, "PostgreSQL %d is not installed; scripts/install-versions.sh %[1]d installs it", version)
		}
	}
	Check(tb, err)
	installs.Store(version, in)
	return in
}

// Check fails the test on an error.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Eventually waits for a condition. One that is slow to check is checked less
// often, which leaves the processor to what is being waited for.
func Eventually(tb testing.TB, what string, done func() bool) {
	tb.Helper()
	for start, pause := time.Now(), 5*time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		asked := time.Now()
		if done() {
			return
		}
		if time.Since(start) > patience {
			tb.Fatalf("gave up waiting for %s", what)
		}
		time.Sleep(max(pause, min(3*time.Since(asked), 500*time.Millisecond)))
	}
}

var ports = struct {
	sync.Mutex
	next int
}{next: 20000 + os.Getpid()%24*500}

// FreePorts returns the first of consecutive free ports. They come from below
// the range that the kernel hands out, so nothing takes one while its server is
// down.
func FreePorts(count int) int {
	ports.Lock()
	defer ports.Unlock()
	for free := 0; ; {
		if ports.next++; ports.next > 32000 {
			ports.next, free = 20000, 0
		}
		l, err := net.Listen("tcp", "127.0.0.1:"+strconv.Itoa(ports.next))
		if free++; err != nil || l.Close() != nil {
			free = 0
		}
		if free == count {
			return ports.next - count + 1
		}
	}
}

// exitStatus is -1 for a process that a signal ended.
func exitStatus(tb testing.TB, err error) int {
	tb.Helper()
	var exit *exec.ExitError
	if errors.As(err, &exit) {
		return exit.ExitCode()
	}
	Check(tb, err)
	return 0
}

package integration

import (
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// newMirror returns a lab whose repository is a bucket, and that bucket's URL
// through a proxy.
func newMirror(t *testing.T) (mirror *harness.Lab, url string, proxy *harness.Proxy) {
	t.Helper()
	mirror = harness.New(t, harness.OnS3)
	_, proxy = mirror.Proxied()
	return mirror, mirror.Repo + "?endpoint=" + proxy.URL, proxy
}

func awaitMirrored(l *harness.Lab, t time.Time) {
	l.Helper()
	harness.Eventually(l, "the mirror's window", func() bool {
		s := l.Status()
		return len(s.Mirrors) > 0 && s.Mirrors[0].Latest != nil && !s.Mirrors[0].Latest.Before(t) && s.Mirrors[0].Earliest.Equal(*s.Earliest)
	})
}

func TestALateMirrorFillsItselfNewestFirst(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	segments := func(n int) {
		for range n {
			s.Enter(20)
			s.SQL("SELECT pg_switch_wal()")
		}
	}
	early := s.Enter(20)
	segments(3)
	newest := l.Backup(s, "--full")
	segments(20)
	l.AwaitCovered(s.Enter(1))
	agent.Stop()

	mirror, url, proxy := newMirror(t)
	var mu sync.Mutex
	var order []string
	proxy.Set(func(r *http.Request) harness.Fault {
		mu.Lock()
		defer mu.Unlock()
		if r.Method == http.MethodPut {
			order = append(order, r.URL.Path)
		}
		return harness.Pass
	})
	both := l.With("TIDEMARK_MIRROR=" + url)
	agent = both.Agent(s)
	awaitMirrored(both, s.Enter(1))
	mu.Lock()
	var walKeys []string
	for _, key := range order {
		if strings.Contains(key, "/wal/") {
			walKeys = append(walKeys, key)
		}
	}
	first := func(part string) int {
		return slices.IndexFunc(order, func(key string) bool { return strings.Contains(key, part) })
	}
	steps := []int{first(walKeys[10]), first("/data/" + string(newest.ID)), first("/backups/" + string(newest.ID)), first(slices.Min(walKeys))}
	median := slices.Sorted(slices.Values(walKeys))[len(walKeys)/2] // uploads overtake each other, so only the first has a sure place
	if walKeys[0] <= median || !slices.IsSorted(steps) || steps[1] != first("/data/") || steps[2] != first("/backups/") {
		t.Errorf("it was filled in the order\n%s", strings.Join(order, "\n"))
	}
	mu.Unlock()

	// While the mirror is down, shipping and backups go on. It then catches up.
	proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
	agent.AwaitLog("a mirror is failing")
	segments(2)
	l.Backup(s)
	l.AwaitCovered(s.Enter(20))
	both.Fails(1, "", "status", "--check")
	proxy.Set(nil)
	awaitMirrored(both, s.Enter(20))
	harness.Eventually(t, "the new backup in the mirror", func() bool { return len(mirror.Node("main").Backups) >= 3 })
	s.Enter(20)
	agent.Stop()

	mirror.Must("verify", "--deep")
	if got := len(mirror.Node("main").Backups); got != 3 {
		t.Errorf("the mirror has %d backups", got)
	}
	proofRecover(mirror, s, early)
	mirror.Recover("fork", "--to", "latest").Main().WantLedger(s.Ledger())
}

func TestLossInOneCopyStaysThere(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnDisk)
	key, _ := generateKey(l)
	mirror, url, _ := newMirror(t)
	l, mirror = l.With("TIDEMARK_KEY_FILE="+key), mirror.With("TIDEMARK_KEY_FILE="+key)
	both := l.With("TIDEMARK_MIRROR=" + url)
	s := proofServer(l)
	agent := both.Protect(s)[0]
	for range 4 {
		s.Enter(200)
		s.SQL("SELECT pg_switch_wal()")
	}
	awaitMirrored(both, s.Enter(1))
	agent.Stop()
	flip := func(path string) {
		data, err := os.ReadFile(path)
		harness.Check(t, err)
		data[len(data)/2] ^= 1
		harness.Check(t, os.WriteFile(path, data, 0o600))
	}
	whole := func(l *harness.Lab) []string { return l.Keys("-00100000") }
	pack := func(l *harness.Lab) string {
		return filepath.Dir(l.Keys("/manifest")[0]) + "/000000"
	}
	wantWhole := func(l *harness.Lab) {
		t.Helper()
		c := l.Recover("fork", "--to", "latest")
		c.Main().WantLedger(s.Ledger())
		c.Remove()
	}

	// Each copy loses something else, so only the two together can recover.
	segments, n := whole(l), len(whole(l))
	flip(pack(l))
	harness.Check(t, os.Truncate(segments[n-1], 10))
	harness.Check(t, os.Remove(segments[n-2]))
	flip(whole(mirror)[len(whole(mirror))-3])
	l.Fails(1, "damaged", "verify", "--deep")
	wantWhole(both)
	agent = both.Agent(s, "--backup-schedule", "never")
	agent.AwaitLog("the backup is stored") // since the first copy has no sound one
	harness.Eventually(t, "the new backup in the mirror", func() bool { return len(mirror.Node("main").Backups) == 2 })
	agent.Stop()
	if found := mirror.Run("verify", "--deep"); !strings.Contains(found.Stderr(), "found 1 damaged object") {
		t.Fatalf("the damage spread: %s", found)
	}

	both.Fails(1, "damaged", "verify", "--deep")
	both.Must("verify", "--deep", "--repair")
	l.Must("verify", "--deep")
	mirror.Must("verify", "--deep")

	// The first copy is lost altogether.
	harness.Check(t, os.RemoveAll(l.Objects))
	wantWhole(both)
	both.Fails(1, "verify --repair", "agent", "--source", s.DSN)
	both.Must("verify", "--repair")
	wantWhole(l)
	both.AwaitLive("main", both.Agent(s))
	awaitMirrored(both, s.Enter(1))

	stranger := l.Path("stranger")
	l.Must("backup", "--repo", stranger, "--source", s.DSN)
	if log := l.Must("backup", "--mirror", stranger, "--source", s.DSN).Stderr(); !strings.Contains(log, "holds another repository") {
		t.Errorf("it says %s", log)
	}
	l.Fails(2, "overlaps", "status", "--mirror", l.Repo+"/inner")
}

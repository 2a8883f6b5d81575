package integration

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/status"
)

const proofSegment = 1 << 20

// proofServer returns a server with a ledger that is cheap to recover many times.
func proofServer(l *harness.Lab, settings ...string) *harness.Server {
	l.Helper()
	s := l.ServerWith("main", harness.Setup{
		InitDB:   []string{"--wal-segsize=1"},
		Settings: append([]string{"wal_writer_delay = 10ms", "autovacuum = off", "max_connections = 30"}, settings...),
	})
	s.SQL("UPDATE pg_database SET datistemplate = false", "DROP DATABASE template0", "DROP DATABASE template1")
	s.CreateLedger()
	return s
}

// proofProtected returns a lab on S3 with such a server and its agent.
func proofProtected(t *testing.T) (*harness.Lab, *harness.Server, *harness.Process) {
	t.Helper()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	return l, s, l.Protect(s)[0]
}

// proofWindows returns every period that status shows as recoverable.
func proofWindows(s status.Formation) catalog.Periods {
	if s.Earliest == nil {
		return nil
	}
	return append(s.Earlier, catalog.Period{From: *s.Earliest, To: *s.Latest})
}

// proofRecover recovers to a time and compares the ledger with the source's.
func proofRecover(l *harness.Lab, source *harness.Server, at time.Time) {
	l.Helper()
	c := l.At(at)
	c.Main().WantLedger(source.LedgerAt(at))
	c.Remove()
}

// proofEnds recovers to both ends of every period that status shows.
func proofEnds(l *harness.Lab, source *harness.Server) catalog.Periods {
	l.Helper()
	windows := proofWindows(l.Status())
	for _, w := range windows {
		proofRecover(l, source, w.From)
		proofRecover(l, source, w.To)
	}
	return windows
}

// proofFreeze stops a server's processes, and returns a function that sends
// them all a signal. Each leads a process group of its own.
func proofFreeze(l *harness.Lab, s *harness.Server) func(syscall.Signal) {
	l.Helper()
	postmaster, _ := pg.Postmaster(s.Dir)
	if postmaster == 0 {
		l.Fatalf("the server is not running: %s", pg.LastWords(s.Log()))
	}
	harness.Check(l, syscall.Kill(postmaster, syscall.SIGSTOP))
	var pids []int
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		stat, _ := os.ReadFile(path)
		if f := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:])); len(f) > 1 && f[1] == strconv.Itoa(postmaster) {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, pid)
		}
	}
	signal := func(signal syscall.Signal) {
		for _, pid := range append(pids, postmaster) {
			_ = syscall.Kill(pid, signal)
		}
	}
	signal(syscall.SIGSTOP)
	return signal
}

// proofKill ends all of a server's processes with SIGKILL.
func proofKill(l *harness.Lab, s *harness.Server) {
	l.Helper()
	proofFreeze(l, s)(syscall.SIGKILL)
	harness.Eventually(l, "the server to die", func() bool {
		pid, _ := pg.Postmaster(s.Dir)
		return pid == 0
	})
}

var (
	proofFaults     = []harness.Fault{harness.Fail500, harness.Fail503, harness.Reset, harness.Stall, harness.LoseReply, harness.CutBody}
	proofFaultNames = map[harness.Fault]string{
		harness.Fail500: "500", harness.Fail503: "503", harness.Reset: "reset",
		harness.Stall: "stall", harness.LoseReply: "lost reply", harness.CutBody: "cut body",
	}
)

// proofWeather spoils a share of a proxy's requests, and counts them.
type proofWeather struct {
	mu     sync.Mutex
	random *rand.Rand
	share  float64
	faults []harness.Fault
	counts map[string]int
	total  int
}

func newProofWeather(proxy *harness.Proxy, r *rand.Rand) *proofWeather {
	w := &proofWeather{random: rand.New(rand.NewPCG(r.Uint64(), 3)), counts: map[string]int{}}
	proxy.Set(w.decide)
	return w
}

func (w *proofWeather) set(share float64, faults ...harness.Fault) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.share, w.faults = share, faults
}

func (w *proofWeather) decide(r *http.Request) harness.Fault {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.random.Float64() >= w.share {
		return harness.Pass
	}
	fault := w.faults[w.random.IntN(len(w.faults))]
	if fault == harness.CutBody && r.Method != http.MethodGet { // there is no body to cut
		return harness.Pass
	}
	w.counts[proofFaultNames[fault]]++
	w.total++
	return fault
}

func (w *proofWeather) spoiled() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.total
}

func (w *proofWeather) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return fmt.Sprint(w.total, " ", w.counts)
}

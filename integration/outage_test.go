package integration

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// outageMemory is the most that an agent may hold, whatever its backlog: four
// segments that do not compress, each with its upload, and the collector's slack.
const outageMemory = 256 << 20

func outagePeakMemory(l *harness.Lab, p *harness.Process) int64 {
	l.Helper()
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	m := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(text)
	if m == nil {
		l.Fatalf("its memory cannot be read: %s", p)
	}
	kib, _ := strconv.ParseInt(string(m[1]), 10, 64)
	return kib << 10
}

func outageUploadsWAL(r *http.Request) bool {
	return r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/wal/")
}

// A store that stalls keeps one stream blocked. One that refuses makes the
// agent give up and begin again, many times over.
func TestOutageLeavesTheBacklogOnTheServer(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	if runtime.GOOS != "linux" {
		harness.SkipLoudly(t, "an agent's peak memory is read on Linux only")
	}
	for _, fault := range []harness.Fault{harness.Stall, harness.Fail503} {
		t.Run(proofFaultNames[fault], func(t *testing.T) {
			t.Parallel()
			l := harness.New(t, harness.OnS3)
			s := l.Server("main", "wal_writer_delay = 10ms")
			s.CreateLedger()
			l.Protect(s)[0].Stop() // so that the backup's memory is not counted
			behind, proxy := l.Proxied()
			agent := behind.Agent(s, "--store-timeout", "1s", "--store-patience", "1s", "--lease-ttl", "5s")
			l.AwaitLive("main", agent)
			idle := outagePeakMemory(l, agent)

			var asked atomic.Int64
			proxy.Set(func(*http.Request) harness.Fault { asked.Add(1); return fault })
			from := s.LSN()
			s.SQL("CREATE TABLE noise AS SELECT string_agg(sha256(n::text::bytea), '') AS bytes FROM generate_series(1, 32768) n")
			for range harness.Pick(3, 10) {
				s.SQL("SELECT count(pg_logical_emit_message(false, 'noise', bytes)) FROM noise, generate_series(1, 100)")
				s.Enter(10)
				s.SQL("CHECKPOINT") // which recycles what the slot does not hold
				outageSlotHolds(l, s)
			}
			goal := asked.Load() + map[harness.Fault]int64{harness.Stall: 3, harness.Fail503: 60}[fault]
			harness.Eventually(t, "the agent to try again", func() bool { return asked.Load() >= goal || agent.Ended() })
			outageSlotHolds(l, s)
			during, backlog := outagePeakMemory(l, agent), int64(s.LSN()-from)

			proxy.Set(nil)
			written := s.Enter(10)
			harness.Eventually(t, "the agent to catch up", func() bool {
				outageSlotHolds(l, s)
				return !l.Status().Latest.Before(written)
			})
			after := outagePeakMemory(l, agent)
			t.Logf("backlog %d MiB; the agent's peak memory: %d MiB before, %d MiB in the outage, %d MiB once it had caught up", backlog>>20, idle>>20, during>>20, after>>20)
			if os.Getenv("TIDEMARK_TEST_RACE") == "" && after > outageMemory {
				t.Error("that is too much")
			}
			if n := l.Node("main"); len(n.Backups) != 1 || len(n.Earlier) > 0 {
				t.Fatalf("the outage broke the window: %s", l.Run("status"))
			}
			proofRecover(l, s, written)
		})
	}
}

// outageSlotHolds checks that the server keeps all that the bucket lacks.
func outageSlotHolds(l *harness.Lab, s *harness.Server) {
	l.Helper()
	slot, err := wal.ParseLSN(s.SQL("SELECT restart_lsn FROM pg_replication_slots"))
	harness.Check(l, err)
	var stored wal.LSN
	for _, path := range l.Keys("/wal/") {
		var start, length wal.LSN
		if _, err := fmt.Sscanf(filepath.Base(path), "%X-%X", &start, &length); err == nil && (stored == 0 || start <= stored) {
			stored = max(stored, start+length)
		}
	}
	if slot > stored {
		l.Fatalf("the slot is at %s, and WAL is stored up to %s", slot, stored)
	}
}

func TestUploadThatHangsIsSentAgain(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	s := proofServer(l)
	behind, proxy := l.Proxied()
	agent := behind.Agent(s, "--store-timeout", "500ms")
	l.AwaitLive("main", agent)

	var mu sync.Mutex
	attempts := map[string]int{}
	proxy.Set(func(r *http.Request) harness.Fault {
		mu.Lock()
		defer mu.Unlock()
		if attempts[r.URL.Path]++; outageUploadsWAL(r) && attempts[r.URL.Path] == 1 {
			return harness.Stall
		}
		return harness.Pass
	})
	s.Enter(100)
	s.SQL("SELECT pg_switch_wal()")
	written := s.Enter(100)
	l.AwaitCovered(written)
	if proofRecover(l, s, written); strings.Count(agent.Stderr(), "streaming WAL") != 1 {
		t.Errorf("it started another stream: %s", agent)
	}
}

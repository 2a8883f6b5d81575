package integration

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// BenchmarkSyncCommit measures what --sync costs a commit of one row. The store
// is on loopback, so add the real one's time for a PUT.
func BenchmarkSyncCommit(b *testing.B) {
	for _, mode := range []string{"async", "sync"} {
		l := harness.New(b, harness.OnS3)
		s := l.Server("main")
		s.CreateLedger()
		counted, proxy := l.Proxied()
		agent := counted.Agent(s, "--ship-interval", "60s", fmt.Sprint("--sync=", mode == "sync"))
		if l.AwaitLive("main", agent); mode == "sync" {
			soakMakeSynchronous(s)
		}
		for _, clients := range []int{1, 16} {
			b.Run(fmt.Sprintf("%s/clients=%d", mode, clients), func(b *testing.B) { syncCommits(b, s, proxy, clients) })
		}
		agent.Stop()
		s.Destroy()
	}
}

func syncCommits(b *testing.B, s *harness.Server, proxy *harness.Proxy, clients int) {
	const commits = 5000 // `make bench` runs each benchmark once
	took, start := make([]time.Duration, commits), make(chan struct{})
	var next atomic.Int64
	var writers sync.WaitGroup
	for range clients {
		conn, err := s.Connect(b.Context())
		harness.Check(b, err)
		defer conn.Close(b.Context()) //nolint:errcheck // all is done by then
		writers.Go(func() {
			<-start
			for n := next.Add(1) - 1; n < commits; n = next.Add(1) - 1 {
				began := time.Now()
				if _, err := conn.Exec(b.Context(), "INSERT INTO ledger DEFAULT VALUES").ReadAll(); err != nil {
					b.Error(err)
					return
				}
				took[n] = time.Since(began)
			}
		})
	}
	requests := proxy.Requests.Load()
	b.ResetTimer()
	close(start)
	writers.Wait()
	b.StopTimer()
	slices.Sort(took)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(took[commits/2].Seconds()*1000, "median-ms")
	b.ReportMetric(took[commits*99/100].Seconds()*1000, "p99-ms")
	b.ReportMetric(commits/b.Elapsed().Seconds(), "commits/s")
	b.ReportMetric(float64(proxy.Requests.Load()-requests)/commits, "requests/commit")
}

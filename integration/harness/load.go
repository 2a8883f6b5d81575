package harness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/internal/plan"
)

// Rand returns the test's random numbers. TIDEMARK_TEST_SEED changes them.
func Rand(tb testing.TB) *rand.Rand {
	seed, _ := strconv.ParseUint(os.Getenv("TIDEMARK_TEST_SEED"), 10, 64)
	tb.Logf("seed %d", seed)
	return rand.New(rand.NewPCG(seed, 1))
}

// Between returns a random time in a period, to the microsecond.
func Between(r *rand.Rand, from, to time.Time) time.Time {
	return time.UnixMicro(from.UnixMicro() + r.Int64N(to.UnixMicro()-from.UnixMicro()+1)).UTC()
}

// Load is clients that repeat a step until they are stopped.
type Load struct {
	Done atomic.Int64 // steps that succeeded

	tb      testing.TB
	stopped atomic.Bool
	clients sync.WaitGroup
}

// Exec runs a statement on one of a client's connections.
type Exec func(server int, format string, args ...any) error

// StartLoad starts clients that each have a connection to every server. A step
// that fails fails the test.
func StartLoad(tb testing.TB, servers []*Server, clients int, pace time.Duration, step func(client, n int, r *rand.Rand, exec Exec) error) *Load {
	tb.Helper()
	load, ctx := &Load{tb: tb}, context.Background()
	for client := range clients {
		conns := make([]*pgconn.PgConn, len(servers))
		for i, s := range servers {
			var err error
			conns[i], err = s.Connect(ctx)
			Check(tb, err)
		}
		exec := func(server int, format string, args ...any) error {
			_, err := conns[server].Exec(ctx, fmt.Sprintf(format, args...)).ReadAll()
			return err
		}
		load.clients.Go(func() {
			r, ticker := rand.New(rand.NewPCG(uint64(client), 2)), time.NewTicker(pace)
			defer ticker.Stop()
			for n := 1; !load.stopped.Load(); n++ {
				if err := step(client, n, r, exec); err != nil {
					tb.Errorf("client %d: %v", client, err)
					break
				}
				load.Done.Add(1)
				<-ticker.C
			}
			for _, conn := range conns {
				_ = conn.Close(ctx)
			}
		})
	}
	tb.Cleanup(load.Stop)
	return load
}

// Await waits for more steps.
func (l *Load) Await(steps int64) {
	l.tb.Helper()
	goal := l.Done.Load() + steps
	Eventually(l.tb, "the load", func() bool { return l.Done.Load() >= goal || l.tb.Failed() })
	if l.tb.Failed() {
		l.tb.FailNow()
	}
}

// Stop lets each client finish its step.
func (l *Load) Stop() {
	l.stopped.Store(true)
	l.clients.Wait()
}

// CreateLedger makes the table that Write and Ledger use.
func (s *Server) CreateLedger() {
	s.lab.Helper()
	s.SQL("CREATE TABLE ledger (id bigserial PRIMARY KEY, body text DEFAULT repeat(md5(random()::text), 10))")
}

// Enter commits rows to the ledger, and returns a time after that.
func (s *Server) Enter(rows int) time.Time {
	s.lab.Helper()
	s.SQL(fmt.Sprintf("INSERT INTO ledger SELECT FROM generate_series(1, %d)", rows))
	return s.Now()
}

// Write has one client commit to the ledger, so that its commits are in order.
func (s *Server) Write() *Load {
	s.lab.Helper()
	return StartLoad(s.lab, []*Server{s}, 1, Pick(10*time.Millisecond, 3*time.Millisecond), func(_, _ int, _ *rand.Rand, exec Exec) error {
		return exec(0, "INSERT INTO ledger SELECT FROM generate_series(1, 5)")
	})
}

const ledgerDigest = "SELECT count(*), md5(string_agg(id || body, '' ORDER BY id)) FROM ledger"

// Ledger returns the number and a hash of the ledger's rows.
func (s *Server) Ledger() string { s.lab.Helper(); return s.SQL(ledgerDigest) }

// LedgerAt is Ledger for the rows that were committed by a time, as the server
// itself recorded it.
func (s *Server) LedgerAt(t time.Time) string {
	s.lab.Helper()
	return s.SQL(fmt.Sprintf("%s WHERE pg_xact_commit_timestamp(xmin) <= '%s'", ledgerDigest, plan.Stamp(t)))
}

// WantLedger checks the ledger, and that the server takes writes.
func (s *Server) WantLedger(want string) {
	s.lab.Helper()
	s.Want(ledgerDigest, want)
	s.SQL("CREATE TEMP TABLE writable AS SELECT 1")
}

package integration

import (
	"context"
	"crypto/md5"
	"fmt"
	"sort"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// soakLedger is one client's own record of its commits. Row n is commit n, and
// its body follows from n, so the rows of any moment are known without a server.
type soakLedger struct {
	tb   testing.TB
	stop func()

	mu    sync.Mutex
	times []time.Time // as the server stamped each commit
	known []time.Time // when the client was sure of it
}

func soakBody(id int) string {
	return strings.Repeat(fmt.Sprintf("%x", md5.Sum([]byte(strconv.Itoa(id)))), 1+id%20)
}

// ddlEvery is how many commits there are to each that also changes the schema.
const ddlEvery = 25

// soakStatements returns those that make commit n. Some also change the schema, and some take two phases.
func soakStatements(id int) []string {
	insert := fmt.Sprintf("INSERT INTO ledger VALUES (%d, '%s')", id, soakBody(id))
	switch {
	case id%ddlEvery == 0:
		changes := []string{
			"TRUNCATE latest",
			"DELETE FROM latest; CLUSTER latest USING latest_pkey",
			"DROP TABLE latest; CREATE TABLE latest (id int PRIMARY KEY)",
			"DELETE FROM latest; ALTER TABLE latest ALTER id TYPE bigint; REINDEX TABLE latest",
		}
		return []string{fmt.Sprintf("%s; %s; INSERT INTO latest SELECT generate_series(%d, %[3]d + 999)", insert, changes[id/ddlEvery%len(changes)], id)}
	case id%7 == 0:
		return []string{fmt.Sprintf("BEGIN; %s; PREPARE TRANSACTION 'ledger %d'", insert, id), fmt.Sprintf("COMMIT PREPARED 'ledger %d'", id)}
	}
	return []string{insert}
}

// wantLatest checks that the table whose definition changes is as the last such commit of the ledger left it.
func wantLatest(s *harness.Server) {
	want := "0|"
	if id := s.Int("SELECT count(*) FROM ledger") / ddlEvery * ddlEvery; id > 0 {
		want = fmt.Sprint("1000|", id)
	}
	s.Want("SELECT count(*), min(id) FROM latest", want)
}

// startSoakLedger writes until it is stopped, through the server's restarts.
func startSoakLedger(tb testing.TB, s *harness.Server) *soakLedger {
	s.SQL("CREATE TABLE latest (id int PRIMARY KEY)")
	ctx, cancel := context.WithCancel(context.Background())
	var writer sync.WaitGroup
	g := &soakLedger{tb: tb, stop: func() { cancel(); writer.Wait() }}
	writer.Go(func() {
		pace := time.NewTicker(10 * time.Millisecond)
		defer pace.Stop()
		for acknowledged := 0; ctx.Err() == nil; <-pace.C {
			if conn, err := s.Connect(ctx); err == nil {
				g.write(ctx, conn, &acknowledged, pace.C)
				_ = conn.Close(ctx)
			}
		}
	})
	tb.Cleanup(g.stop)
	return g
}

// write commits until the connection breaks. It asks about each row before it
// writes it, which also settles a commit whose answer was lost in a crash.
func (g *soakLedger) write(ctx context.Context, conn *pgconn.PgConn, acknowledged *int, pace <-chan time.Time) {
	whole := context.WithoutCancel(ctx)
	// A crash may have left the last transaction prepared. If it has not, this fails.
	_, _ = conn.Exec(whole, fmt.Sprintf("COMMIT PREPARED 'ledger %d'", g.count()+1)).ReadAll()
	for {
		id := g.count() + 1
		stamp := conn.ExecParams(whole, fmt.Sprint("SELECT (extract(epoch FROM pg_xact_commit_timestamp(xmin)) * 1e6)::int8 FROM ledger WHERE id = ", id), nil, nil, nil, nil).Read()
		switch {
		case stamp.Err != nil:
			return
		case len(stamp.Rows) > 0:
			micros, err := strconv.ParseInt(string(stamp.Rows[0][0]), 10, 64)
			if err != nil {
				g.tb.Errorf("commit %d has no time: %v", id, err)
			}
			g.mu.Lock()
			g.times, g.known = append(g.times, time.UnixMicro(micros)), append(g.known, time.Now())
			g.mu.Unlock()
			continue
		case id <= *acknowledged:
			g.tb.Errorf("the source itself has lost commit %d", id)
		}
		if <-pace; ctx.Err() != nil {
			return
		}
		for _, statement := range soakStatements(id) {
			if _, err := conn.Exec(whole, statement).ReadAll(); err != nil {
				return
			}
		}
		*acknowledged = id
	}
}

func (g *soakLedger) commits() []time.Time {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.times
}

func (g *soakLedger) count() int { return len(g.commits()) }

// await waits for more commits.
func (g *soakLedger) await(tb testing.TB, commits int) {
	tb.Helper()
	goal := g.count() + commits
	harness.Eventually(tb, "the writer", func() bool { return g.count() >= goal })
}

// at returns what Server.Ledger must say at a time, once the writer is past it.
func (g *soakLedger) at(tb testing.TB, t time.Time) string {
	tb.Helper()
	harness.Eventually(tb, "the writer to pass the target", func() bool {
		times := g.commits()
		return len(times) > 0 && times[len(times)-1].After(t)
	})
	times := g.commits()
	return soakDigest(sort.Search(len(times), func(i int) bool { return times[i].After(t) }))
}

// knownAt is at without a commit that had its stamp and was still on its way to the disk.
func (g *soakLedger) knownAt(t time.Time) string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return soakDigest(sort.Search(len(g.known), func(i int) bool { return g.known[i].After(t) }))
}

func soakDigest(rows int) string {
	sum := md5.New()
	for id := 1; id <= rows; id++ {
		fmt.Fprint(sum, id, soakBody(id))
	}
	return fmt.Sprintf("%d|%x", rows, sum.Sum(nil))
}

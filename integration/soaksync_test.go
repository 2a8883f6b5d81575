package integration

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// soakMakeSynchronous returns once the server's commits wait for its agent.
func soakMakeSynchronous(s *harness.Server) {
	s.SQL("ALTER SYSTEM SET synchronous_standby_names = 'tidemark'", "SELECT pg_reload_conf()")
	s.Await("SELECT sync_state FROM pg_stat_replication WHERE application_name = 'tidemark' AND sync_state <> 'async'", "sync")
	s.SQL("CHECKPOINT") // it is the checkpointer that tells backends to wait
}

// Each node is lost with its disk and its agent, and the next is restored from
// the bucket alone.
func TestSoakSyncLosesNoAcknowledgedCommit(t *testing.T) {
	t.Parallel()
	const clients = 6
	start, r, l := time.Now(), harness.Rand(t), harness.New(t, harness.OnS3)
	s := proofServer(l)
	s.SQL("CREATE TABLE acks (client int, n int, body text, PRIMARY KEY (client, n))")
	agents, proxy := l.Proxied()
	weather := newProofWeather(proxy, r)
	weather.set(0.03, proofFaults...)

	var rows [clients]int64 // that each client knows to be committed
	var acknowledged atomic.Int64
	nodes, unanswered := harness.Pick(3, 50), int64(0)
	for node := range nodes {
		agent := agents.Agent(s, "--sync", "--store-timeout", "500ms", "--backup-schedule", "@every 20s", "--retention", "1m")
		if node == 0 { // later nodes may die before their agent has done anything else
			l.AwaitLive("main", agent)
		}
		soakMakeSynchronous(s)

		var writers sync.WaitGroup
		for client := range clients {
			conn, err := s.Connect(t.Context())
			harness.Check(t, err)
			writers.Go(func() {
				defer conn.Close(context.Background()) //nolint:errcheck // its server is dead
				for {
					insert := fmt.Sprintf("INSERT INTO acks VALUES (%d, %d, repeat(md5('%[2]d'), 30))", client, rows[client]+1)
					if _, err := conn.Exec(t.Context(), insert).ReadAll(); err != nil {
						return
					}
					rows[client]++
					acknowledged.Add(1)
				}
			})
		}
		goal := acknowledged.Load() + 1<<r.IntN(11) + r.Int64N(20)
		harness.Eventually(t, "commits", func() bool { return acknowledged.Load() >= goal || agent.Ended() })
		if agent.Ended() {
			t.Fatalf("%s", agent)
		}
		// The agent goes first, or it could store what it should have stored before.
		agent.Signal(syscall.SIGKILL)
		proofKill(l, s)
		agent.Wait()
		writers.Wait()
		s.Destroy()

		c := l.Recover("restore")
		s = c.Main()
		for client, want := range rows {
			got := s.Int(fmt.Sprint("SELECT count(*) FROM acks WHERE client = ", client))
			if got < want || got > want+1 { // one more may have been stored and not answered
				t.Fatalf("node %d: client %d had %d commits acknowledged, and %d are restored: %s", node, client, want, got, c.Process)
			}
			s.Want(fmt.Sprintf("SELECT count(*) FROM acks WHERE client = %d AND (n > %d OR body <> repeat(md5(n::text), 30))", client, got), "0")
			rows[client], unanswered = got, unanswered+got-want
		}
	}
	l.Must("verify", "--deep")
	t.Logf("%d nodes destroyed in %s: all %d acknowledged commits restored, and %d that were in flight",
		nodes, time.Since(start).Round(time.Second), acknowledged.Load(), unanswered)
	t.Logf("spoiled requests of the agents: %s", weather)
}

// A timeline is found by its journal, so a commit on a new one must not be
// acknowledged on the strength of its WAL alone.
func TestSyncCommitOnATimelineWithLittleJournal(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	for _, pages := range []int64{0, 1} {
		t.Run(fmt.Sprint(pages, " writes"), func(t *testing.T) {
			t.Parallel()
			l, s := crashLab(t)
			s.Destroy()
			s = l.Recover("restore").Main()
			before := s.Ledger()
			s.Restart("synchronous_standby_names = 'tidemark'")
			s.SQL("CHECKPOINT")
			behind, proxy := l.Proxied()
			var writes atomic.Int64
			proxy.Set(func(r *http.Request) harness.Fault {
				if r.Method == http.MethodPut && strings.Contains(r.URL.Path, "/journal/") && writes.Add(1) > pages {
					return harness.Fail500
				}
				return harness.Pass
			})
			agent := behind.Agent(s, "--sync")
			answer := make(chan error, 1)
			go func() {
				_, err := s.Try("INSERT INTO ledger DEFAULT VALUES")
				answer <- err
			}()
			harness.Eventually(t, "the commit", func() bool { return len(answer) > 0 || pages == 0 && writes.Load() > 6 })
			agent.Kill()
			after := s.Ledger()
			proofKill(l, s)
			acknowledged := <-answer == nil
			s.Destroy()
			if got := l.Recover("restore").Main().Ledger(); acknowledged && (got != after || got == before) {
				t.Fatalf("the ledger was %s, then %s, and is restored as %s", before, after, got)
			}
		})
	}
}

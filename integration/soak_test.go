package integration

import (
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// soak is a node under faults.
type soak struct {
	*harness.Lab // goes straight to the store
	random       *rand.Rand
	retention    time.Duration

	server  *harness.Server
	ledger  *soakLedger
	agent   *harness.Process
	agents  *harness.Lab
	proxy   *harness.Proxy
	weather *proofWeather
}

type soakFault struct {
	name   string
	inject func()
}

// Faults follow one another while recoveries run beside them. The seed fixes
// the order of the faults; where each one lands is up to the scheduler.
func TestSoakUnderFaults(t *testing.T) {
	t.Parallel()
	wantFaults, wantRecoveries := harness.Pick(11, 200), harness.Pick(6, 100)
	start, l := time.Now(), harness.New(t, harness.OnS3)
	k := &soak{Lab: l, random: harness.Rand(t), retention: harness.Pick(5*time.Second, 40*time.Second), server: proofServer(l)}
	k.agents, k.proxy = l.Proxied()
	k.weather, k.ledger = newProofWeather(k.proxy, k.random), startSoakLedger(t, k.server)
	k.ledger.await(t, 1)
	k.startAgent()
	l.AwaitLive("main", k.agent)
	first := *l.Status().Earliest

	var injected atomic.Int64
	var over atomic.Bool
	var recoveries sync.WaitGroup
	defer func() { over.Store(true); recoveries.Wait() }()
	targets := rand.New(rand.NewPCG(k.random.Uint64(), 4))
	recoveries.Go(func() {
		defer over.Store(true)
		t.Run("recoveries", func(t *testing.T) {
			k.recoverOften(t, targets, wantRecoveries, func(done int) bool {
				// They keep pace with the faults, so that they spread over the whole run.
				harness.Eventually(t, "more faults", func() bool { return over.Load() || int(injected.Load())*wantRecoveries >= done*wantFaults })
				return !over.Load()
			})
		})
	})

	counts := map[string]int{}
	for faults := k.faults(); !over.Load() || !t.Failed() && int(injected.Load()) < wantFaults; injected.Add(1) {
		next := int(injected.Load()) % len(faults)
		if next == 0 {
			k.random.Shuffle(len(faults), func(i, j int) { faults[i], faults[j] = faults[j], faults[i] })
		}
		faults[next].inject()
		counts[faults[next].name]++
		if k.ledger.await(t, 1+k.random.IntN(80)); k.agent.Ended() {
			t.Fatalf("the agent gave up: %s", k.agent)
		}
	}
	if recoveries.Wait(); t.Failed() {
		return
	}

	harness.Eventually(t, "expiry to move the window", func() bool {
		earliest := l.Status().Earliest
		return earliest != nil && earliest.After(first)
	})
	k.ledger.stop()
	l.AwaitCovered(k.server.Now())
	k.agent.Stop()
	k.server.Destroy()
	l.Must("verify", "--deep")
	l.Recover("restore").Main().WantLedger(soakDigest(k.ledger.count()))
	t.Logf("%d commits and %d faults in %s: %v", k.ledger.count(), injected.Load(), time.Since(start).Round(time.Second), counts)
	t.Logf("spoiled requests of the agents: %s", k.weather)
}

// startAgent waits until the agent has opened the repository, since it takes a
// store that fails from the start for a mistake, and exits.
func (k *soak) startAgent() {
	k.agent = k.agents.Agent(k.server, "--backup-schedule", "@every "+(k.retention/4).String(),
		"--retention", k.retention.String(), "--lease-ttl", "2s", "--store-timeout", "500ms", "--store-patience", "1s", "--lease-renew", "500ms")
	harness.Eventually(k, "the agent to start", func() bool {
		log := k.agent.Stderr()
		return k.agent.Ended() || strings.Contains(log, "took the node's lease") || strings.Contains(log, "waiting as a spare")
	})
}

// faults each last until something else has made progress.
func (k *soak) faults() []soakFault {
	faults := []soakFault{
		{"agent killed", func() { k.agent.Kill(); k.startAgent() }},
		{"agent paused", func() {
			k.agent.Signal(syscall.SIGSTOP)
			k.ledger.await(k, 1+k.random.IntN(100))
			k.agent.Signal(syscall.SIGCONT)
		}},
		{"agent paused past its lease", k.pausePastLease},
		{"server killed", func() { proofKill(k.Lab, k.server); k.server.Start() }},
		{"server paused", func() {
			defer proofFreeze(k.Lab, k.server)(syscall.SIGCONT)
			time.Sleep(time.Duration(k.random.Int64N(int64(1500 * time.Millisecond)))) // the fault's length, in which nothing can progress
		}},
	}
	for _, fault := range proofFaults {
		faults = append(faults, soakFault{"store: " + proofFaultNames[fault], func() {
			goal := k.weather.spoiled() + 1 + k.random.IntN(10)
			k.weather.set(0.5+k.random.Float64(), fault)
			harness.Eventually(k, "the agent to meet the fault", func() bool { return k.weather.spoiled() >= goal || k.agent.Ended() })
			k.weather.set(0)
		}})
	}
	return faults
}

// pausePastLease wakes an agent up when another has taken its place.
func (k *soak) pausePastLease() {
	old := k.agent
	holds := func() bool {
		n := k.Node("main")
		return k.agent.Ended() || n.Agent.PID == k.agent.PID() && n.State != repo.Offline
	}
	harness.Eventually(k, "the agent to hold the lease", holds)
	old.Signal(syscall.SIGSTOP)
	k.startAgent()
	harness.Eventually(k, "the spare to take over", holds)
	old.Signal(syscall.SIGCONT)
	k.ledger.await(k, 50)
	old.Kill()
}

// recoverOften recovers through a faulty store, and compares with the ledger.
func (k *soak) recoverOften(t *testing.T, r *rand.Rand, want int, goOn func(done int) bool) {
	l := k.In(t)
	reader, proxy := l.Proxied()
	weather := newProofWeather(proxy, r)
	weather.set(0.08, proofFaults...)
	counts := map[string]int{}
	for done := 0; done < want && goOn(done); {
		windows := proofWindows(l.Status())
		if len(windows) != 1 {
			t.Fatalf("no WAL was lost, yet the windows are %v: %s", windows, l.Run("status"))
		}
		kind, target := "inside", harness.Between(r, windows[0].From, windows[0].To)
		switch done % 5 {
		case 1:
			kind, target = "earliest", windows[0].From
		case 3:
			kind, target = "latest", windows[0].To
		}
		p := reader.Run("pitr", "--target-time", plan.Stamp(target), "--dir", l.Path("copy"), "--store-timeout", "500ms", "--json")
		if p.Status != 0 {
			// Expiry may overtake a target, but only one that is past the retention.
			if now := l.Status(); now.Earliest == nil || !target.Before(*now.Earliest) || time.Since(target) < k.retention {
				t.Fatalf("the window was %v: %s", windows, p)
			}
			counts["refused, having expired meanwhile"]++
			continue
		}
		c := l.Adopt(p)
		// Coverage cannot wait for a commit that is not acknowledged yet.
		if got, want := c.Main().Ledger(), k.ledger.at(t, target); got != want && (kind != "latest" || got != k.ledger.knownAt(target)) {
			t.Fatalf("the ledger is %s, and should be %s: %s", got, want, p)
		}
		c.Remove()
		counts[kind]++
		done++
	}
	t.Logf("recoveries that equal the ledger: %v", counts)
	t.Logf("spoiled requests of the recoveries: %s", weather)
}

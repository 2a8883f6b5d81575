package integration

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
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
	store   soakStore
	weather *proofWeather
	// undone counts the mistakes that have been undone.
	undone int
}

// soakStore is a kind of store, with the ways to make it fail.
type soakStore struct {
	lab *harness.Lab
	// url is that of a server which is reached over HTTP, and ssh one that is not.
	url string
	ssh *harness.SSH
}

var soakStores = map[string]func(*testing.T) soakStore{
	"s3": func(t *testing.T) soakStore {
		return soakStore{lab: harness.New(t, harness.OnS3), url: harness.SharedS3(t).URL}
	},
	"azure": func(t *testing.T) soakStore {
		cloud := harness.StartAzurite(t)
		return soakStore{lab: newCloudLab(t, cloud), url: cloud.URL}
	},
	"gs": func(t *testing.T) soakStore {
		cloud := harness.StartFakeGCS(t)
		return soakStore{lab: newCloudLab(t, cloud), url: cloud.URL}
	},
	"sftp": func(t *testing.T) soakStore {
		server := harness.StartSSH(harness.New(t, harness.OnDisk))
		return soakStore{lab: server.Lab(), ssh: server}
	},
	"directory": func(t *testing.T) soakStore { return soakStore{lab: harness.New(t, harness.OnDisk)} },
}

// behindWeather returns a lab whose requests can be spoiled, if they go over HTTP.
func (s soakStore) behindWeather(l *harness.Lab, r *rand.Rand) (*harness.Lab, *proofWeather) {
	if s.url == "" {
		return l, &proofWeather{}
	}
	proxy := harness.NewProxy(l, s.url)
	var env []string
	for _, variable := range l.Env {
		env = append(env, strings.ReplaceAll(variable, strings.TrimPrefix(s.url, "http://"), strings.TrimPrefix(proxy.URL, "http://")))
	}
	return l.With(env...), newProofWeather(proxy, r)
}

type soakFault struct {
	name   string
	inject func()
}

// Faults follow one another while recoveries run beside them. The seed fixes
// the order of the faults; where each one lands is up to the scheduler.
func TestSoakUnderFaults(t *testing.T) {
	t.Parallel()
	for name, start := range soakStores {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if name != "s3" {
				harness.Long(t)
			}
			soakUnderFaults(t, start(t))
		})
	}
}

func soakUnderFaults(t *testing.T, store soakStore) {
	wantFaults := harness.Pick(12, 200)
	wantRecoveries := harness.Pick(6, 100)
	start := time.Now()
	l := store.lab
	k := &soak{
		Lab: l, store: store, random: harness.Rand(t), retention: harness.Pick(5*time.Second, 40*time.Second),
		server: proofServer(l, "max_prepared_transactions = 2"),
	}
	k.server.SQL(createFilled("victim", "", 100))
	k.agents, k.weather = store.behindWeather(l, k.random)
	k.ledger = startSoakLedger(t, k.server)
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
	restored := l.Recover("restore").Main()
	restored.WantLedger(soakDigest(k.ledger.count()))
	wantLatest(restored)
	t.Logf("%d commits, %d mistakes undone and %d faults in %s: %v", k.ledger.count(), k.undone, injected.Load(), time.Since(start).Round(time.Second), counts)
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
		{"mistake", k.undoAMistake},
	}
	if server := k.store.ssh; server != nil {
		faults = append(faults, soakFault{"store: killed", func() { server.Kill(); server.Start() }}, soakFault{"store: paused", func() {
			server.SignalSessions(syscall.SIGSTOP)
			k.ledger.await(k, 1+k.random.IntN(200))
			server.SignalSessions(syscall.SIGCONT)
		}})
	}
	if k.store.url == "" {
		return faults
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

// undoAMistake spoils a table beside the writer, and takes that back.
func (k *soak) undoAMistake() {
	want := k.server.SQL(digestOf("victim"))
	mistakes := []string{"DROP TABLE victim", "TRUNCATE victim", "DELETE FROM victim WHERE id > 9", "UPDATE victim SET body = ''"}
	made := k.server.Now()
	xid := k.server.SQL(mistakes[k.random.IntN(len(mistakes))] + "; SELECT pg_current_xact_id()")
	p := k.Run("undo", "--xid", xid, "--source", k.server.DSN, "--yes")
	switch {
	case p.Status == 0:
		k.undone++
	case k.hasExpired(k.Lab, made):
		k.server.SQL("DROP TABLE IF EXISTS victim", createFilled("victim", "", 100))
	default:
		k.Fatalf("%s", p)
	}
	k.server.Want(digestOf("victim"), want)
}

// hasExpired reports whether expiry has overtaken a time, which it may only once that is past the retention.
func (k *soak) hasExpired(l *harness.Lab, t time.Time) bool {
	earliest := l.Status().Earliest
	return earliest != nil && t.Before(*earliest) && time.Since(t) >= k.retention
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
	reader, weather := k.store.behindWeather(l, r)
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
		ways := [][]string{nil, {"--only", "ledger", "--only", "latest"}, {"--instant", "--no-fill"}, {"--instant"}}
		if lazyfs.Check() != nil {
			ways = ways[:2]
		}
		way := ways[done%len(ways)]
		p := reader.Run(append([]string{"pitr", "--target-time", plan.Stamp(target), "--name", "copy", "--dir", l.Path("copy"), "--store-timeout", "500ms", "--json"}, way...)...)
		if p.Status != 0 {
			if !k.hasExpired(l, target) {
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
		wantLatest(c.Main())
		l.Must("forks", "delete", "copy", "--yes")
		counts[kind]++
		counts[fmt.Sprint(way)]++
		done++
	}
	t.Logf("recoveries that equal the ledger: %v", counts)
	t.Logf("spoiled requests of the recoveries: %s", weather)
}

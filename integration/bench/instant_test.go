package bench

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
)

const lookup = "SELECT aid FROM pgbench_accounts WHERE aid = 2345678"

// forkTrial makes forks of one backup, one at a time.
type forkTrial struct {
	bench
	own  tool
	want string // the source's fingerprint

	times *table
	rates map[string][]float64

	dir  string
	fork harness.Server
}

// instantForks compares instant forks with whole ones. Tidemark's repository has a backup of the server as it is.
func instantForks(b bench, own tool, rounds int) {
	if err := lazyfs.Check(); err != nil {
		fmt.Printf("\n*** NOT MEASURED: instant forks need FUSE: %v ***\n", err)
		return
	}
	title := fmt.Sprintf("Forks of %s from %s", progress.Bytes(sizeOf(b.server.Dir+"/base")), b.site.name)
	t := &forkTrial{bench: b, own: own, want: b.server.SQL(fingerprint), times: &table{title: title}, rates: map[string][]float64{}}
	for range rounds {
		t.whole()
		t.filled()
		t.scannedAtOnce()
		t.coldLookup()
	}
	t.times.print()
	printRates("pgbench with 4 clients on those forks", []string{"Whole", "Instant, once full"}, t.rates)
}

func (t *forkTrial) add(name string, work func(*meter)) {
	t.times.add(name, measure(t, t.site, "", work))
}

// command prepares a command that runs as this process's user, who is known to be able to mount.
func (t *forkTrial) command(args ...string) *exec.Cmd {
	cmd := t.own.command(args...)
	cmd.SysProcAttr = nil
	return cmd
}

// open makes a fork.
func (t *forkTrial) open(m *meter, options ...string) {
	t.dir = t.Path("fork")
	t.fork = *t.server
	t.fork.Port = harness.FreePorts(1)
	t.fork.DSN = pg.URL("127.0.0.1", t.fork.Port, "postgres", "postgres")
	m.run(t.command(append([]string{"fork", "--to", "latest", "--name", "trial", "--pgdata", t.dir, "--port", fmt.Sprint(t.fork.Port)}, options...)...))
}

// answer opens a fork and looks a row up. The session stays, as a pool's would, until the returned function is called.
func (t *forkTrial) answer(m *meter, options ...string) (leave func()) {
	t.open(m, options...)
	conn, err := t.fork.Connect(t.Context())
	harness.Check(t, err)
	results, err := conn.Exec(t.Context(), lookup).ReadAll()
	if err != nil || len(results[0].Rows) != 1 {
		t.Fatalf("the lookup gave %v, %v", results, err)
	}
	return func() { _ = conn.Close(t.Context()) }
}

func (t *forkTrial) remove() { (&meter{TB: t}).run(t.command("forks", "delete", "trial", "--yes")) }

func (t *forkTrial) scan(*meter) { t.fork.Want(fingerprint, t.want) }

// use measures a fork that has all its pages.
func (t *forkTrial) use(name string) {
	accounts, events, _ := strings.Cut(t.want, "|")
	scanAccounts := func(*meter) { t.fork.Want("SELECT sum(abalance) FROM pgbench_accounts", accounts) }
	t.add(name+": a scan of events", func(*meter) { t.fork.Want("SELECT count(*), sum(amount) FROM events", events) })
	t.add(name+": a scan of accounts, which the first session has open", scanAccounts)
	t.add(name+": another scan of accounts", scanAccounts)
	t.rates[name] = append(t.rates[name], pgbench(&t.fork))
}

func (t *forkTrial) whole() {
	defer t.remove()
	var leave func()
	t.add("Whole: first answer", func(m *meter) { leave = t.answer(m) })
	defer leave()
	t.use("Whole")
}

func (t *forkTrial) filled() {
	defer t.remove()
	var leave func()
	t.add("Instant: full, with the daemon's memory", func(m *meter) {
		began := time.Now()
		leave = t.answer(m, "--instant")
		t.times.add("Instant: first answer", sample{wall: time.Since(began)})
		m.run(t.command("forks", "status", "trial", "--wait-full"))
		m.memory = peakMemory(instant.DaemonPID(t.dir))
	})
	defer leave()
	t.use("Instant, once full")
}

func (t *forkTrial) scannedAtOnce() {
	defer t.remove()
	t.add("Instant: a scan of both, begun at once, has ended, with the daemon's memory", func(m *meter) {
		defer t.answer(m, "--instant")()
		t.scan(m)
		m.memory = peakMemory(instant.DaemonPID(t.dir))
	})
}

func (t *forkTrial) coldLookup() {
	defer t.remove()
	t.open(&meter{TB: t}, "--instant", "--no-fill")
	t.add("Instant: a cold lookup, with its connection", func(*meter) { t.fork.Want(lookup, "2345678") })
}

// pgbench returns how many transactions a second four clients make.
func pgbench(s *harness.Server) (tps float64) {
	_, rest, _ := strings.Cut(s.Tool("pgbench", "-n", "-c", "4", "-T", fmt.Sprint(setting("PGBENCH_SECONDS", 10)), s.DSN), "tps = ")
	if _, err := fmt.Sscan(rest, &tps); err != nil {
		s.Fatalf("pgbench gave no rate: %v", err)
	}
	return tps
}

func printRates(title string, names []string, rates map[string][]float64) {
	fmt.Printf("\n%s\n\n| | Transactions a second | Range |\n|---|--:|--:|\n", title)
	for _, name := range names {
		fmt.Printf("| %s | %.0f | %.0f–%.0f |\n", name, median(rates[name], func(tps float64) float64 { return tps }), slices.Min(rates[name]), slices.Max(rates[name]))
	}
}

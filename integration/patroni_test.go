package integration

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/plan"
)

// patroniSite is what a site has before it adds the recipe. Patroni merges the
// two files.
const patroniSite = `
scope: {scope}
name: {name}
etcd3: {hosts: "{etcd}"}
restapi: {listen: "{api}", connect_address: "{api}"}
watchdog: {mode: "off"}
bootstrap:
  initdb: [no-locale, no-sync, data-checksums, encoding: UTF8]
  dcs:
    ttl: 20
    loop_wait: 1
    retry_timeout: 9
    postgresql: {use_pg_rewind: true}
postgresql:
  listen: "{address}"
  connect_address: "{address}"
  data_dir: {data}
  bin_dir: {bin}
  authentication:
    superuser: {username: postgres}
    replication: {username: replicator}
  pg_hba: [host all all 127.0.0.1/32 trust, host replication all 127.0.0.1/32 trust]
  parameters:
    shared_buffers: 16MB
    dynamic_shared_memory_type: mmap
    unix_socket_directories: {home}
    wal_retrieve_retry_interval: 500ms
    logging_collector: "on"
    log_directory: {home}
    log_filename: server.log
    log_line_prefix: "%m [%a] "
    log_replication_commands: "on"
`

const agentSlots = `SELECT slot_name FROM pg_replication_slots WHERE slot_name LIKE 'tidemark\_%'`

// patroniCluster is a Patroni cluster that follows docs/examples/patroni.yml.
type patroniCluster struct {
	lab       *harness.Lab
	etcd      string
	scope     string
	formation string
	changes   []string // to the example, as pairs of old and new text
	members   []*patroniMember
}

type patroniMember struct {
	*harness.Server
	cluster   *patroniCluster
	name      string
	home, api string
	patroni   *harness.Process
}

func startEtcd(l *harness.Lab) (address string) {
	port := harness.FreePorts(2)
	address = fmt.Sprint("127.0.0.1:", port)
	client, peer := "http://"+address, fmt.Sprint("http://127.0.0.1:", port+1)
	cmd := exec.Command("etcd", "--data-dir", l.Path("etcd"), "--listen-client-urls", client, "--advertise-client-urls", client,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	cmd.Env = l.Env
	l.Launch(cmd).AwaitLog("ready to serve client requests")
	return address
}

// newPatroniCluster lays out two members, and starts neither.
func newPatroniCluster(l *harness.Lab, etcd, scope, formation string, changes ...string) *patroniCluster {
	c := &patroniCluster{lab: l.With("TIDEMARK_FORMATION=" + formation), etcd: etcd, scope: scope, formation: formation, changes: changes}
	for _, name := range []string{"a", "b"} {
		home, port := l.Mkdir(scope+"-"+name), harness.FreePorts(2)
		server := harness.Server{
			Cluster: pg.Cluster{Install: harness.Install(l, 0), Dir: filepath.Join(home, "data")},
			Name:    "main", Port: port, DSN: pg.URL("127.0.0.1", port, "postgres", "postgres"),
		}
		m := &patroniMember{Server: server.In(l), cluster: c, name: name, home: home, api: fmt.Sprint("127.0.0.1:", port+1)}
		m.configure()
		c.members = append(c.members, m)
	}
	return c
}

func (m *patroniMember) configure() {
	c, l := m.cluster, m.cluster.lab
	example, err := os.ReadFile("../docs/examples/patroni.yml")
	harness.Check(l, err)
	config := filepath.Join(m.home, "tidemark.conf") // Patroni would read a .yaml too
	changes := append([]string{"/usr/bin/tidemark", harness.Binary(l), "/etc/tidemark/tidemark.yaml", config, "/var/lib/postgresql/15/main", m.Dir}, c.changes...)
	for pair := range slices.Chunk(changes, 2) {
		if !strings.Contains(string(example), pair[0]) {
			l.Fatalf("the example has no %q", pair[0])
		}
	}
	site := strings.NewReplacer("{scope}", c.scope, "{name}", m.name, "{etcd}", c.etcd, "{api}", m.api,
		"{address}", fmt.Sprint("127.0.0.1:", m.Port), "{data}", m.Dir, "{bin}", m.Bin, "{home}", m.home)
	for path, text := range map[string]string{
		config:                                fmt.Sprintf("repo: %s\nformation: %s\npg-bin: %s\n", l.Repo, c.formation, m.Bin),
		filepath.Join(m.home, "site.yml"):     site.Replace(patroniSite),
		filepath.Join(m.home, "tidemark.yml"): strings.NewReplacer(changes...).Replace(string(example)),
	} {
		harness.Check(l, harness.User.WriteFile(path, []byte(text)))
	}
}

// launch runs a program as the server's user, with the store's credentials and
// nothing else of Tidemark's in its environment.
func (m *patroniMember) launch(program string, args ...string) *harness.Process {
	l := m.cluster.lab
	cmd := harness.User.Command(l.Context(), program, args...)
	cmd.Env = slices.DeleteFunc(l.With("HOME="+m.home).Env, func(v string) bool { return strings.HasPrefix(v, "TIDEMARK_") })
	cmd.Dir = m.home
	return l.Launch(cmd)
}

func (m *patroniMember) start() {
	l, p := m.cluster.lab, m.launch("patroni", m.home)
	m.patroni = p
	l.Cleanup(func() {
		if log := m.serverLog(); l.Failed() {
			l.Logf("%s\n%s", p, log[max(0, len(log)-3000):])
		}
	})
}

func (m *patroniMember) serverLog() string {
	log, _ := os.ReadFile(filepath.Join(m.home, "server.log"))
	return string(log)
}

func (m *patroniMember) ctl(args ...string) {
	if p := m.launch("patronictl", append([]string{"-c", filepath.Join(m.home, "site.yml")}, args...)...); p.Wait() != 0 {
		m.cluster.lab.Fatalf("%s", p)
	}
}

// awaitRole waits until Patroni's health check for a role passes.
func (m *patroniMember) awaitRole(role string) {
	l, client := m.cluster.lab, http.Client{Timeout: 10 * time.Second}
	l.Helper()
	harness.Eventually(l, fmt.Sprintf("%s of %s to be a %s", m.name, m.cluster.scope, role), func() bool {
		if m.patroni.Ended() {
			l.Fatalf("Patroni ended on %s of %s", m.name, m.cluster.scope)
		}
		response, err := client.Get("http://" + m.api + "/" + role)
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	// The check passes as soon as a promotion has been asked for.
	m.Await(fmt.Sprint("SELECT pg_is_in_recovery() = ", role == "replica"), "t")
}

// lead bootstraps the cluster on this member.
func (m *patroniMember) lead() {
	m.start()
	m.awaitRole("primary")
}

// follow waits until the member streams from a leader, and has its rows.
func (m *patroniMember) follow(leader *patroniMember) {
	m.awaitRole("replica")
	leader.Await("SELECT state FROM pg_stat_replication WHERE application_name = '"+m.name+"'", "streaming")
	leader.Enter(1)
	awaitLedger(m.Server, leader.Server)
}

// join makes the member a replica, which must come from the repository.
func (m *patroniMember) join(leader *patroniMember) {
	m.start()
	m.follow(leader)
	m.patroni.AwaitLog("replica has been created using tidemark")
	// The leader logs each replication command with its client's name.
	l := m.cluster.lab
	harness.Eventually(l, "the replica in the leader's log", func() bool {
		return strings.Contains(leader.serverLog(), "["+m.name+"] LOG:  received replication command")
	})
	for line := range strings.Lines(leader.serverLog()) {
		if strings.Contains(line, "BASE_BACKUP") && !strings.Contains(line, "[tidemark]") {
			l.Fatalf("the leader sent a base backup: %s", line)
		}
	}
}

// lose ends the member as the loss of its host would.
func (m *patroniMember) lose() {
	m.patroni.Kill()
	m.Crash()
}

// protect starts an agent that is told of every member.
func (c *patroniCluster) protect(role string) *harness.Process {
	a, b := c.members[0].Server, c.members[1].Server
	agent := c.lab.Agent(a, "--source", strings.Replace(anyOf(b, a), "postgres@", role+"@", 1))
	c.lab.AwaitLive("main", agent)
	return agent
}

// wantWhole checks that the archive reaches a time with no gap.
func (c *patroniCluster) wantWhole(until time.Time) {
	c.lab.Helper()
	if s := c.lab.AwaitCovered(until); len(s.Earlier) > 0 || len(s.Nodes[0].Gaps) > 0 || len(s.Nodes[0].Backups) != 1 {
		c.lab.Fatalf("want one window from one backup: %+v", s)
	}
	c.lab.Must("verify", "--deep")
}

func TestPatroni(t *testing.T) {
	t.Parallel()
	if !harness.Full() {
		t.Skip("in the full run")
	}
	for _, program := range []string{"patroni", "patronictl", "etcd"} {
		if _, err := exec.LookPath(program); err != nil {
			harness.SkipLoudly(t, "the Patroni recipe needs the patroni and etcd-server packages; there is no %s", program)
		}
	}
	const exampleSlot, exampleTime = "tidemark_0123abcd", "2026-03-04T10:15:00Z"
	lab := harness.New(t, harness.OnS3)
	etcd := startEtcd(lab)
	shop := newPatroniCluster(lab, etcd, "shop", "shop")
	l, a, b := shop.lab, shop.members[0], shop.members[1]

	t.Log("a replica is made from the repository")
	a.lead()
	a.CreateLedger()
	a.SQL("CREATE ROLE tidemark LOGIN REPLICATION")
	agent := shop.protect("postgres")
	slot := l.Node("main").Slot
	a.Want(agentSlots, slot)
	a.ctl("edit-config", "--force", "--set", "ignore_slots=[{name: "+slot+"}]")
	l.AwaitCovered(a.Enter(20000))
	b.join(a)
	b.Want("SELECT sourcefile, setting LIKE '% --config %' FROM pg_settings WHERE name = 'restore_command'", b.Dir+"/postgresql.conf|t")

	t.Log("it follows by restore_command while it cannot stream")
	a.SQL("ALTER ROLE replicator NOLOGIN", "SELECT pg_terminate_backend(pid) FROM pg_stat_replication WHERE usename = 'replicator'")
	a.Await("SELECT count(*) FROM pg_stat_replication WHERE usename = 'replicator'", "0")
	a.Enter(1000)
	a.SQL("SELECT pg_switch_wal()")
	a.Enter(1)
	awaitLedger(b.Server, a.Server)
	a.SQL("ALTER ROLE replicator LOGIN")
	b.follow(a)

	t.Log("the agent follows a failover")
	before, atBefore := a.Enter(3), a.Ledger()
	a.Enter(5)
	awaitLedger(b.Server, a.Server)
	a.lose()
	b.awaitRole("primary")
	after, atAfter := b.Enter(7), b.Ledger()
	shop.wantWhole(b.Enter(11))
	for at, want := range map[time.Time]string{before: atBefore, after: atAfter} {
		c := l.At(at)
		c.Main().WantLedger(want)
		c.Remove()
	}

	t.Log("the old leader rejoins, and the agent follows a switchover to it")
	a.start()
	a.follow(b)
	b.ctl("switchover", "--force", "--leader", b.name, "--candidate", a.name)
	a.awaitRole("primary")
	b.follow(a)
	shop.wantWhole(a.Enter(1))
	b.Await(agentSlots, "")

	t.Log("the agent is away for a switchover, and fills in from the new leader")
	agent.Stop()
	a.Enter(23)
	a.ctl("switchover", "--force", "--leader", a.name, "--candidate", b.name)
	b.awaitRole("primary")
	a.follow(b)
	for range 3 { // which would recycle that WAL, but for wal_keep_size
		b.Enter(1)
		b.SQL("SELECT pg_switch_wal()", "CHECKPOINT")
	}
	agent = shop.protect("postgres")
	shop.wantWhole(b.Enter(1))

	t.Log("a copy is bootstrapped beside the cluster, and archived under its own name")
	staging := newPatroniCluster(lab, etcd, "staging", "staging", "#method: tidemark_copy", "method: tidemark_copy", exampleTime, plan.Stamp(before))
	first, second := staging.members[0], staging.members[1]
	first.lead()
	first.WantLedger(atBefore)
	stagingAgent := staging.protect("tidemark") // which cannot read pg_hba.conf, so the replica needs Patroni's
	staging.wantWhole(first.Enter(13))
	second.join(first)
	stagingAgent.Stop()
	second.lose()
	first.lose()

	t.Log("the cluster is lost, and bootstrapped as itself at an earlier time")
	shop.wantWhole(b.Enter(1))
	agent.Stop()
	a.lose()
	b.lose()
	again := newPatroniCluster(lab, etcd, "shop-again", "shop", "#method: tidemark_restore", "method: tidemark_restore", exampleTime, plan.Stamp(after), exampleSlot, slot)
	first, second = again.members[0], again.members[1]
	first.lead()
	first.WantLedger(atAfter)
	// Patroni drops the idle slots that it does not know at the end of each round.
	harness.Eventually(t, "two of Patroni's rounds", func() bool { return strings.Count(first.patroni.Stderr(), "the leader with the lock") >= 2 })
	first.Want(agentSlots, slot)
	first.Enter(17)
	again.protect("postgres")
	latest, atLatest := first.Enter(19), first.Ledger()
	l.AwaitCovered(latest)
	second.join(first)
	l.At(latest).Main().WantLedger(atLatest)
	l.Must("verify", "--deep")
}

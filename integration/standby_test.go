package integration

import (
	"fmt"
	"maps"
	"net/http"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
)

// buildStandby returns a running standby of a server's node.
func buildStandby(l *harness.Lab, of *harness.Server, options ...string) *harness.Server {
	l.Helper()
	return l.Recover(append([]string{"restore", "--standby", "--node", of.Name, "--pgdata", l.Path("standby")}, options...)...).Main()
}

// followed returns a protected server, and a standby that has only the archive.
func followed(t *testing.T) (l *harness.Lab, primary *harness.Server, agent *harness.Process, standby *harness.Server) {
	t.Helper()
	l, primary, agent = proofProtected(t)
	return l, primary, agent, buildStandby(l, primary)
}

// standbyLabOnDisk returns a lab whose directory store the servers' user can read.
func standbyLabOnDisk(t *testing.T) *harness.Lab {
	t.Helper()
	l := harness.New(t, harness.OnDisk)
	harness.Check(t, harness.User.Mkdir(l.Repo))
	return l
}

// cutOff returns once a standby has stopped streaming for good.
func cutOff(standby *harness.Server) {
	standby.SQL("ALTER SYSTEM SET primary_conninfo = ''", "SELECT pg_reload_conf()")
	standby.Await("SELECT count(*) FROM pg_stat_wal_receiver", "0")
}

func awaitLedger(standby, primary *harness.Server) {
	standby.Await("SELECT count(*), md5(string_agg(id || body, '' ORDER BY id)) FROM ledger", primary.Ledger())
}

func TestStandbyFollowsTheArchiveAlone(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	key, _ := generateKey(l)
	l = l.With("TIDEMARK_KEY_FILE=" + key)
	s := proofServer(l)
	agent := l.Protect(s)[0]
	l.AwaitCovered(s.Enter(20000))
	behind, proxy := l.Proxied()
	standby := buildStandby(behind, s)
	delayed := buildStandby(l, s, "--delay", "1h")
	standby.Want("SELECT pg_is_in_recovery()", "t")
	for range 3 { // all within the open segment
		s.Enter(1)
		awaitLedger(standby, s)
	}
	s.Want("SELECT count(*) FROM pg_stat_replication WHERE application_name <> 'tidemark'", "0")

	// An outage of the store does not stop it.
	proxy.Set(func(*http.Request) harness.Fault { return harness.Fail503 })
	s.Enter(1)
	harness.Eventually(t, "a failed fetch", func() bool { return strings.Contains(standby.Log(), "cannot fetch") })
	proxy.Set(nil)
	awaitLedger(standby, s)

	space := l.Mkdir("space")
	s.SQL(fmt.Sprintf("CREATE TABLESPACE space LOCATION '%s'", space), "CREATE TABLE placed TABLESPACE space AS SELECT 7")
	standby.Await("TABLE placed", "7")
	if place := standby.SQL("SELECT pg_tablespace_location(oid) FROM pg_tablespace WHERE spcname = 'space'"); !strings.HasPrefix(place, standby.Dir) {
		t.Fatalf("its tablespace is in %s", place)
	}

	// It follows a restore onto the next timeline, and the delayed one is still behind.
	agent.Stop()
	s.Crash()
	before := harness.Snapshot(t, space)
	restored := l.Recover("restore").Main()
	l.Agent(restored)
	restored.Enter(5)
	restored.SQL("INSERT INTO placed VALUES (8)")
	standby.Await("SELECT count(*) FROM placed", "2")
	standby.Restart()
	awaitLedger(standby, restored)
	delayed.Want("SELECT count(*) FROM ledger", "0")
	if !maps.Equal(before, harness.Snapshot(t, space)) {
		t.Error("something wrote to the old primary's tablespace")
	}
	l.Fails(2, "--pgdata", "restore", "--standby", "--dir", l.Path("copy"))
	l.Fails(2, "has no target", "restore", "--standby", "--pgdata", l.Path("copy"), "--target-time", "1 second ago")
}

func TestStandbyStreamsAndFallsBackOnTheArchive(t *testing.T) {
	t.Parallel()
	l := standbyLabOnDisk(t)
	s := proofServer(l)
	s.SQL("CREATE ROLE follower LOGIN REPLICATION")
	l.AwaitLive("main", l.Agent(s, "--ship-interval", "1h"))
	standby := buildStandby(l, s, "--primary", strings.Replace(s.DSN, "postgres@", "follower@", 1), "--set", "wal_retrieve_retry_interval=100ms")
	s.Enter(10)
	awaitLedger(standby, s)

	// It is ahead of the archive when its stream breaks, and must keep what it has.
	s.SQL("ALTER ROLE follower NOLOGIN", "SELECT pg_terminate_backend(pid) FROM pg_stat_replication WHERE usename = 'follower'")
	harness.Eventually(t, "its tries", func() bool { return strings.Count(standby.Log(), "not permitted to log in") > 2 })
	standby.Crash()
	standby.Start()
	awaitLedger(standby, s)

	s.Enter(10000)
	s.SQL("SELECT pg_switch_wal()")
	awaitLedger(standby, s)
	s.SQL("ALTER ROLE follower LOGIN")
	s.Enter(1)
	awaitLedger(standby, s)
}

func TestSpareOnAnArchiveStandbyLeavesTheLeaseAlone(t *testing.T) {
	t.Parallel()
	l, s, agent, standby := followed(t)
	agent.Stop()
	l.Agent(standby).AwaitLog("has nothing new")
	l.AwaitLive("main", l.Agent(s))
	s.Enter(1)
	awaitLedger(standby, s)
}

func TestAgentOnACutOffStandbyMakesWay(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnDisk)
	s := proofServer(l)
	standby := s.Standby()
	l.AwaitLive("main", l.Agent(standby, "--lease-ttl", "6s", "--lease-renew", "1s"))
	spare := l.Agent(s)
	spare.AwaitLog("waiting as a spare")
	cutOff(standby)
	s.Enter(1)
	l.AwaitLive("main", spare)
	proofRecover(l, s, s.Enter(1))
}

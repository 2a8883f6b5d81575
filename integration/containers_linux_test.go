package integration

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/recovery"
)

const (
	makeOrders  = "CREATE TABLE orders (id serial PRIMARY KEY, note text);"
	addOrders   = "INSERT INTO orders (note) SELECT md5(random()::text) FROM generate_series(1, 2000);"
	sumOfOrders = "SELECT count(*), md5(string_agg(id || note, '' ORDER BY id)) FROM orders"
)

// firstStart is the variable that allows a new database.
func firstStart() string {
	return "TIDEMARK_NEW_UNTIL=" + time.Now().Add(time.Hour).Format(time.RFC3339)
}

// awaitProtected waits until an agent streams, and its node has a backup.
func awaitProtected(agent *running) {
	agent.sandbox.t.Helper()
	agent.AwaitLog("streaming WAL")
	agent.await("a backup", func() bool {
		n := agent.sandbox.lab.Node("main")
		return n.State == "live" && n.Latest != nil
	})
}

// boot starts a StatefulSet's sidecar and then its server, and waits until that is protected.
func (p *pod) boot() (agent, server *running) {
	p.t.Helper()
	agent = p.run("agent")
	server = p.ready("postgres")
	awaitProtected(agent)
	return agent, server
}

// terminate ends a server and then its agent, each with its image's signal.
func terminate(agent, server *running) {
	agent.sandbox.t.Helper()
	if server.signal("INT") != 0 || agent.signal("TERM") != 0 {
		agent.sandbox.t.Fatalf("%s\n%s", server.Process, agent.Process)
	}
}

func (r *running) wantOrders(want string) {
	r.sandbox.t.Helper()
	if got := r.sql(sumOfOrders); got != want {
		r.sandbox.t.Fatalf("the orders are %q, want %q", got, want)
	}
}

func wantShutDown(t *testing.T, pgdata string) {
	t.Helper()
	control := distRun(t, "", harness.Install(t, 0).Bin+"/pg_controldata", pgdata)
	if _, err := os.Stat(pgdata + "/postmaster.pid"); err == nil || !strings.Contains(control, " shut down\n") {
		t.Fatalf("%s was not shut down cleanly:\n%s", pgdata, control)
	}
}

// TestPodOutlivesItsVolume takes the manifests from a first deployment through the loss of the volume to a fork.
func TestPodOutlivesItsVolume(t *testing.T) {
	t.Parallel()
	l := harness.New(t, harness.OnS3)
	first := newPod(t, l, "statefulset.yaml")
	first.run("restore").ends(1, "there is no repository")
	first.run("restore", firstStart()).ends(0, "was left empty")
	agent, server := first.boot()
	server.sql(makeOrders + addOrders)

	agent.signal("KILL")
	server.sql(addOrders)
	agent = first.run("agent")
	awaitProtected(agent)

	// The agent ships once a minute, so only the order of the shutdown saves these.
	want := server.sql(addOrders + sumOfOrders)
	terminate(agent, server)

	second := newPod(t, l, "statefulset.yaml")
	second.run("restore", firstStart()).ends(0, "is recovered and stopped")
	wantShutDown(t, second.pgdata())
	agent, server = second.boot()
	server.wantOrders(want)
	want = server.sql(addOrders + sumOfOrders)

	job := newPod(t, l, "fork-job.yaml")
	fork := job.ready("fork", "TIDEMARK_JSON=true")
	fork.AwaitLog("staying in the foreground")
	fork.wantOrders(want)
	fork.await("the result", func() bool { return strings.HasSuffix(fork.Stdout(), "\n}\n") })
	if state := harness.Decode[recovery.Result](fork.Process).State; state != recovery.Active {
		t.Errorf("the fork is %s", state)
	}
	// What runc starts in a container has its orphans taken by runc, so the server makes this one.
	fork.sql(`COPY (SELECT WHERE false) TO PROGRAM '(sleep 1 & echo $! >/dev/shm/orphan)'`)
	fork.await("an orphan to be reaped", func() bool {
		_, err := fork.exec("sh", "-c", `test ! -e /proc/$(cat /dev/shm/orphan)`)
		return err == nil
	})
	fork.signal("TERM")
	fork.ends(0, "database system is shut down")
	wantShutDown(t, job.pgdata())
	terminate(agent, server)
}

// TestPodAfterFaults loses a node without warning, and kills the restore that follows.
func TestPodAfterFaults(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	settings := []string{"TIDEMARK_SHIP_INTERVAL=1s", "TIDEMARK_PASSPHRASE=the right one of this test"}
	l = l.With(settings[1])
	first := newPod(t, l, "statefulset.yaml", settings...)
	first.run("restore", firstStart()).ends(0, "was left empty")
	agent, server := first.boot()
	want := server.sql(makeOrders + addOrders + sumOfOrders)
	l.AwaitCovered(time.Now())

	second := newPod(t, l, "statefulset.yaml", settings...)
	second.run("restore").ends(1, "is alive")
	agent.signal("KILL")
	server.signal("KILL")
	second.run("restore", firstStart(), "TIDEMARK_PASSPHRASE=a wrong one, as if mistyped").ends(1, "key")

	for _, sign := range []string{"PG_VERSION", "postmaster.pid"} {
		restore := second.run("restore")
		restore.await(sign, func() bool {
			_, err := os.Stat(second.pgdata() + "/" + sign)
			// The file may be the last restore's, from before this container was made.
			return err == nil && strings.Contains(restore.Stdout()+restore.Stderr(), "Plan:")
		})
		restore.signal("KILL")
		second.applyGroup("data")
		second.run("restore", firstStart(), "TIDEMARK_FORMATION=mistyped").ends(1, "holds an unfinished recovery")
	}
	second.run("restore").ends(0, "is recovered and stopped")
	agent, server = second.boot()
	server.wantOrders(want)

	// The node crashes, and comes back with its volume and with credentials that the store refuses.
	agent.signal("KILL")
	want = server.sql(addOrders + sumOfOrders)
	server.signal("KILL")
	second.applyGroup("data")
	before := harness.Snapshot(t, second.volume("data"))
	const refused = "AWS_SECRET_ACCESS_KEY=revoked"
	second.run("restore", refused).ends(0, "holds data")
	if !maps.Equal(before, harness.Snapshot(t, second.volume("data"))) {
		t.Error("the volume was changed")
	}
	agent = second.run("agent", refused)
	server = second.ready("postgres")
	server.wantOrders(want)
	agent.await("a second try", func() bool { return strings.Count(agent.Stderr(), "the node is not protected") > 1 })
	if strings.Contains(agent.Stderr(), "--listen") {
		t.Errorf("the first try has kept its port: %s", agent.Process)
	}
}

// TestForkAsProcessOne gives forks nothing but a volume: no home, no temporary directory and no --foreground.
func TestForkAsProcessOne(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	source := l.Server("main")
	want := source.SQL(makeOrders, addOrders, sumOfOrders)
	agents := l.Protect(source)
	p := newPod(t, l, "fork-job.yaml")
	start := func(volume string, args ...string) *running {
		c := container{image: postgresImage, entrypoint: []string{"tidemark"}, args: args, env: p.settings, uid: oddUser, gid: p.spec.SecurityContext.FSGroup}
		c.volumes = map[string]string{"/data": p.volume(volume)}
		return p.start(c)
	}
	open := func(volume string, args ...string) *running {
		r := start(volume, args...)
		r.AwaitLog("staying in the foreground")
		got, err := r.exec("psql", "-XAt", "host=127.0.0.1 user=postgres", "-c", sumOfOrders)
		if got != want {
			t.Fatalf("the orders are %q (%v), want %q", got, err, want)
		}
		return r
	}
	start("top", "fork", "--pgdata", "/data").ends(1, "name a new directory inside it")
	start("detached", "fork", "--dir", "/data", "--detach").ends(2, "leave --detach out")

	start("brief", "fork", "--dir", "/data", "--ttl", "1s").ends(0, "its time to live was up")
	if left, _ := os.ReadDir(p.volume("brief")); len(left) != 1 {
		t.Errorf("the volume has more than lost+found: %v", left)
	}

	kept := open("kept", "fork", "--dir", "/data", "--port", "5432", "--name", "kept", "--state-dir", "/data/state")
	kept.signal("INT")
	kept.ends(0, "kept is stopped")
	again := open("kept", "forks", "start", "kept", "--state-dir", "/data/state")
	// The container ends under this process, so its outcome says nothing.
	_, _ = again.exec("tidemark", "forks", "delete", "kept", "--yes", "--state-dir", "/data/state")
	again.ends(0, "kept is deleted")

	start("drill", "drill", "--dir", "/data").ends(0, "passed")

	agents[0].Stop()
	restored := open("restored", "restore", "--dir", "/data", "--port", "5432")
	_, _ = restored.exec("sh", "-c", "kill -KILL $(head -n 1 /data/main/postmaster.pid)")
	restored.ends(1, "the server of node main has ended")
}

// TestComposeServicesRun runs the services of the Compose file as Compose has read them.
func TestComposeServicesRun(t *testing.T) {
	t.Parallel()
	harness.Long(t)
	l := harness.New(t, harness.OnS3)
	volumes := map[string]string{}
	start := func(s *sandbox, service composeService) *running {
		c := container{image: service.Image, entrypoint: service.Entrypoint, args: service.Command, volumes: map[string]string{}}
		_, err := fmt.Sscanf(service.User, "%d:%d", &c.uid, &c.gid)
		harness.Check(t, err)
		for _, name := range slices.Sorted(maps.Keys(service.Environment)) {
			c.env = append(c.env, name+"="+service.Environment[name])
		}
		// Docker gives a new volume the owner of the directory that it hides in the image.
		fresh := func() string {
			dir := l.Mkdir("volume")
			harness.Check(t, os.Chown(dir, c.uid, c.gid))
			return dir
		}
		for _, v := range service.Volumes {
			if volumes[v.Source] == "" || v.Source == "" {
				volumes[v.Source] = fresh()
			}
			c.volumes[v.Target] = volumes[v.Source]
		}
		for _, dir := range service.Tmpfs {
			c.volumes[dir] = fresh()
		}
		return s.start(c)
	}
	up := func(says string, variables ...string) (agent, server *running) {
		services := readCompose(t, repositorySettings(l), variables...)
		s := newSandbox(t, l)
		start(s, services["restore"]).ends(0, says)
		agent = start(newSandbox(t, l), services["agent"])
		server = start(s, services["postgres"])
		server.await("the server", func() bool {
			_, err := server.exec("pg_isready", "--host=127.0.0.1")
			return err == nil
		})
		awaitProtected(agent)
		return agent, server
	}
	agent, server := up("was left empty", firstStart(), "POSTGRES_PASSWORD="+serverPassword)
	want := server.sql(makeOrders + addOrders + sumOfOrders)
	terminate(agent, server)
	clear(volumes)
	agent, server = up("is recovered and stopped")
	server.wantOrders(want)

	moment := server.sql("SELECT clock_timestamp()")
	server.sql("DELETE FROM orders")
	terminate(agent, server)
	back := readCompose(t, repositorySettings(l))["restore"]
	back.Command = []string{"restore", "--delta", "--no-start", "--pgdata", "/var/lib/postgresql/pgdata", "--port", "5432", "--target-time", moment}
	start(newSandbox(t, l), back).ends(0, "is recovered and stopped")
	_, server = up("holds data")
	server.wantOrders(want)

	want = server.sql(addOrders + sumOfOrders)
	fork := start(newSandbox(t, l), readCompose(t, repositorySettings(l))["fork"])
	fork.AwaitLog("staying in the foreground")
	fork.wantOrders(want)
}

package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// tool is a backup program with a repository of its own, in its fastest fair
// settings: lz4, all cores, bundling and look-ahead.
type tool struct {
	name    string
	objects string

	// command prepares any other command on the repository. Only Tidemark has it.
	command func(args ...string) *exec.Cmd
	backup  func(m *meter, full bool)
	// follow, if set, starts the tool's agent, and returns once that has all the server's WAL. The
	// server keeps the later WAL for it, until forget.
	follow func() (stop func())
	forget func()
	// restore lays down the newest backup, synced to disk.
	restore func(m *meter, dir string)
	// drain archives a range of the server's WAL.
	drain func(m *meter, backlog wal.Range)
	// prepare, if set, runs before recover and off the clock.
	prepare func(dir string)
	// recover ends with a promoted server that has all the archived WAL.
	recover func(m *meter, dir string, port int)
}

// bench is a server and a site.
type bench struct {
	*harness.Lab
	server *harness.Server
	site   *site
}

func (b bench) command(env []string, program string, args ...string) *exec.Cmd {
	cmd := harness.User.Command(context.Background(), program, args...)
	cmd.Env = slices.Concat(cmd.Env, b.site.env(), env)
	return cmd
}

// place returns a new repository's prefix, and where its objects are.
func (b bench) place(name string) (prefix, objects string) {
	prefix = filepath.Base(b.Path(name))
	if objects = filepath.Join(b.site.root, prefix); b.site.bucket == "" {
		harness.Check(b, harness.User.Mkdir(objects))
	}
	return prefix, objects
}

func (b bench) tools() []tool {
	all := []tool{b.tidemark()}
	if strings.Contains(os.Getenv("BENCH_PEERS"), "encrypted") {
		key := b.Path("key")
		(&meter{TB: b}).run(b.command(nil, harness.Binary(b), "key", "generate", "--out", key))
		all = append(all, b.tidemark("TIDEMARK_KEY_FILE="+key))
		all[1].name += ", encrypted"
	}
	for program, peer := range map[string]func(string) tool{"pgbackrest": func(path string) tool { return b.pgBackRest(path) }, "wal-g": b.walG} {
		path, err := exec.LookPath(program)
		if err != nil {
			fmt.Printf("\n*** NOT MEASURED: %s is not installed ***\n", program)
		} else if wanted("PEERS", program) {
			all = append(all, peer(path))
		}
	}
	slices.SortFunc(all[1:], func(a, b tool) int { return strings.Compare(b.name, a.name) })
	return all
}

func (b bench) tidemarkAt(prefix, objects string, more ...string) func(args ...string) *exec.Cmd {
	env := []string{"TIDEMARK_REPO=" + objects, fmt.Sprintf("TIDEMARK_SOURCE=host=%s port=%d user=postgres", b.Dir, b.server.Port)}
	if b.site.bucket != "" {
		env[0] = "TIDEMARK_REPO=s3://" + b.site.bucket + "/" + prefix
	}
	env = append(append(env, more...), "TIDEMARK_STATE_DIR="+b.Mkdir("state"))
	program := harness.Binary(b)
	return func(args ...string) *exec.Cmd { return b.command(env, program, args...) }
}

func (b bench) tidemark(env ...string) tool {
	prefix, objects := b.place("tidemark")
	command := b.tidemarkAt(prefix, objects, env...)
	forget := func() {
		b.server.Await("SELECT count(*) FROM pg_replication_slots WHERE active", "0")
		b.server.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots WHERE slot_name LIKE 'tidemark%'")
	}
	return tool{
		name: "Tidemark", objects: objects, command: command, forget: forget,
		backup: func(m *meter, full bool) {
			var stored status.Backup
			_, document, _ := strings.Cut(m.run(command("backup", "--json", fmt.Sprint("--full=", full))), "{")
			harness.Check(b, json.NewDecoder(strings.NewReader("{"+document)).Decode(&stored))
			m.note = fmt.Sprintf("read %.1f%%", 100*float64(stored.Read)/float64(stored.Size))
		},
		follow: func() func() {
			end := b.server.LSN()
			agent := b.Launch(command("agent", "--backup-schedule", "never"))
			b.await(fmt.Sprintf("SELECT FROM pg_stat_replication WHERE flush_lsn >= '%s'", end))
			// A backup's end waits for commits of the last 0.6 s, and an agent's start is busy for about as long.
			b.await("SELECT FROM pg_stat_replication WHERE state = 'streaming' AND backend_start < clock_timestamp() - interval '1.5 s'")
			return agent.Stop
		},
		// There is no form that stops after the files, so this also replays the
		// backup's own WAL.
		restore: func(m *meter, dir string) { m.run(command("restore", "--pgdata", dir, "--no-start")) },
		drain: func(m *meter, backlog wal.Range) {
			agent := b.Launch(command("agent", "--backup-schedule", "never"))
			b.await(fmt.Sprintf("SELECT FROM pg_stat_replication WHERE flush_lsn >= '%s'", backlog.End))
			m.memory = peakMemory(agent.PID())
			m.after = func() {
				agent.Stop()
				forget()
			}
		},
		recover: func(m *meter, dir string, port int) {
			m.run(command("fork", "--to", "latest", "--pgdata", dir, "--port", fmt.Sprint(port)))
		},
	}
}

// await polls often, and cheaply, until a query has a row.
func (b bench) await(query string) {
	conn, err := b.server.Connect(context.Background())
	harness.Check(b, err)
	defer conn.Close(context.Background()) //nolint:errcheck // it only read
	for ticker := time.NewTicker(20 * time.Millisecond); ; <-ticker.C {
		results, err := conn.Exec(context.Background(), query).ReadAll()
		if harness.Check(b, err); len(results[0].Rows) > 0 {
			return
		}
	}
}

// archiver does what PostgreSQL's does: it offers each ready segment in turn.
func (b bench) archiver(backlog wal.Range, push func(path string)) {
	const size = 16 << 20
	var names []string
	state := func(name, suffix string) string {
		return filepath.Join(b.server.Dir, "pg_wal", "archive_status", name+suffix)
	}
	for at := backlog.Start.Floor(size); at < backlog.End; at += size {
		names = append(names, wal.SegmentName(1, at, size))
		f, err := harness.User.Create(state(names[len(names)-1], ".ready"), 0)
		harness.Check(b, errors.Join(err, f.Close()))
	}
	for _, name := range names {
		if _, err := os.Stat(state(name, ".ready")); err == nil { // WAL-G marks those that it took ahead
			push(filepath.Join(b.server.Dir, "pg_wal", name))
		}
		_, _ = os.Remove(state(name, ".ready")), os.Remove(state(name, ".done"))
	}
}

// start runs a restored directory until it is promoted.
func (b bench) start(env []string, dir string, port int) {
	cmd := b.command(env, filepath.Join(b.server.Bin, "postgres"), "-D", dir, "-p", fmt.Sprint(port), "-c", "hot_standby=off")
	server := b.Launch(cmd)
	for ticker := time.NewTicker(10 * time.Millisecond); ; <-ticker.C {
		if _, state := pg.Postmaster(dir); state == "ready" {
			return
		}
		if server.Ended() {
			b.Fatalf("%s", server)
		}
	}
}

func (b bench) pgBackRest(program string, backupOptions ...string) tool {
	prefix, objects := b.place("pgbackrest")
	work := b.Mkdir("pgbackrest")
	config := fmt.Sprintf(`[global]
process-max=%d
compress-type=lz4
start-fast=y
archive-check=n
archive-async=y
archive-get-queue-max=512MiB
repo1-bundle=y
repo1-retention-full=99
log-level-file=off
spool-path=%[2]s
lock-path=%[2]s
log-path=%[2]s
`, runtime.NumCPU(), work)
	if host, port, _ := strings.Cut(b.site.address, ":"); b.site.bucket == "" {
		config += "repo1-path=" + objects + "\n"
	} else {
		config += fmt.Sprintf("repo1-type=s3\nrepo1-path=/%s\nrepo1-s3-bucket=%s\nrepo1-s3-endpoint=%s\nrepo1-storage-port=%s\nrepo1-storage-ca-file=%s\n"+
			"repo1-s3-uri-style=path\nrepo1-s3-region=us-east-1\nrepo1-s3-key=%s\nrepo1-s3-key-secret=%s\n",
			prefix, b.site.bucket, strings.Replace(host, "127.0.0.1", "localhost", 1), port, b.site.certificate, harness.AccessKey, harness.SecretKey)
	}
	config += fmt.Sprintf("[db]\npg1-path=%s\npg1-port=%d\npg1-socket-path=%s\npg1-user=postgres\n", b.server.Dir, b.server.Port, b.Dir)
	harness.Check(b, harness.User.WriteFile(work+"/config", []byte(config)))
	command := func(args ...string) *exec.Cmd {
		return b.command(nil, program, append([]string{"--config", work + "/config", "--stanza", "db"}, args...)...)
	}
	setup := &meter{TB: b}
	setup.run(command("stanza-create"))
	restore := func(m *meter, dir string) { m.run(command("restore", "--pg1-path", dir)) }
	return tool{
		name: strings.TrimSpace(setup.run(exec.Command(program, "version"))), objects: objects, restore: restore,
		backup: func(m *meter, full bool) {
			m.run(command(append([]string{"backup", "--type", map[bool]string{true: "full", false: "incr"}[full]}, backupOptions...)...))
		},
		drain: func(m *meter, backlog wal.Range) {
			harness.Check(b, os.RemoveAll(work+"/archive"))
			b.archiver(backlog, func(path string) { m.run(command("archive-push", path)) })
		},
		recover: func(m *meter, dir string, port int) {
			restore(m, dir)
			b.start(nil, dir, port)
		},
	}
}

func (b bench) walG(program string) tool {
	prefix, objects := b.place("walg")
	env := []string{
		"WALG_COMPRESSION_METHOD=lz4", fmt.Sprint("WALG_UPLOAD_DISK_CONCURRENCY=", runtime.NumCPU()), "WALG_DELTA_MAX_STEPS=99", "PG_READY_RENAME=true",
		"PGHOST=" + b.Dir, fmt.Sprint("PGPORT=", b.server.Port), "PGUSER=postgres", "PGDATABASE=postgres", "WALG_FILE_PREFIX=" + objects,
	}
	if b.site.bucket != "" {
		env = append(env[:len(env)-1], "WALG_S3_PREFIX=s3://"+b.site.bucket+"/"+prefix, "AWS_ENDPOINT=https://"+b.site.address,
			"AWS_S3_FORCE_PATH_STYLE=true", "WALG_S3_CA_CERT_FILE="+b.site.certificate)
	}
	restore := func(m *meter, dir string) {
		m.run(b.command(env, program, "backup-fetch", dir, "LATEST"))
		m.run(exec.Command("sync", "-f", dir))
	}
	return tool{
		name: "WAL-G", objects: objects, restore: restore,
		backup: func(m *meter, full bool) {
			m.run(b.command(env, program, "backup-push", b.server.Dir, fmt.Sprint("--full=", full)))
		},
		drain: func(m *meter, backlog wal.Range) {
			harness.Check(b, os.RemoveAll(b.server.Dir+"/pg_wal/walg_data"))
			b.archiver(backlog, func(path string) { m.run(b.command(append(env, "PGDATA="+b.server.Dir), program, "wal-push", path)) })
		},
		recover: func(m *meter, dir string, port int) {
			restore(m, dir)
			harness.Check(b, errors.Join(os.Chmod(dir, 0o700), harness.User.WriteFile(dir+"/recovery.signal", nil),
				harness.User.WriteFile(dir+"/postgresql.auto.conf", []byte("restore_command = '"+program+" wal-fetch %f %p'\n"))))
			b.start(env, dir, port)
		},
	}
}

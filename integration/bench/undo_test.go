package bench

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// eventRows selects some rows like those of dataset.sql, which compress as an application's do.
	eventRows = `SELECT i::bigint AS id, md5(i::text)::uuid AS request_id, (random() * 50000)::int AS tenant_id,
		timestamptz '2026-01-01 00:00+00' + i * interval '137 ms' AS at, round((random() * 1000)::numeric, 2) AS amount,
		jsonb_build_object('kind', (ARRAY['view', 'click', 'cart', 'order', 'refund'])[1 + i %% 5],
			'path', '/catalog/' || (random() * 9999)::int || '/item/' || (random() * 999999)::int,
			'token', md5(random()::text), 'agent', 'Mozilla/5.0 (X11; Linux x86_64) build ' || (random() * 140)::int) AS payload
		FROM generate_series(1, %d) AS i`
	// eventsPerMiB is about how many of those rows fill a MiB.
	eventsPerMiB = 4400
)

// load starts a server and has it filled while it writes next to no WAL.
func load(l *harness.Lab, fill func(*harness.Server)) *harness.Server {
	s := l.ServerWith("main", harness.Setup{
		InitDB: []string{"--data-checksums"},
		Settings: []string{
			"shared_buffers = 1GB", "max_wal_size = 4GB", "maintenance_work_mem = 512MB", "autovacuum = off", "track_commit_timestamp = off",
			"dynamic_shared_memory_type = posix", "fsync = off", "wal_level = minimal", "max_wal_senders = 0",
		},
	})
	fill(s)
	s.Restart("fsync = on", "wal_level = replica", "max_wal_senders = 10", "wal_keep_size = 1GB")
	return s
}

// slowSQL runs a statement without the harness's time limit.
func slowSQL(s *harness.Server, statement string) {
	s.Tool("psql", "-X", "-c", statement, s.DSN)
}

func digest(table string) string {
	return "SELECT count(*), sum(hashtextextended(t::text, 0)) FROM " + table + " t"
}

// protected is a server with one backup and an agent.
type protected struct {
	bench
	prefix, objects string
	backup          status.Backup
	agent           *harness.Process
}

func (b bench) protect() protected {
	p := protected{bench: b}
	p.prefix, p.objects = b.place("tidemark")
	command := b.tidemarkAt(p.prefix, p.objects)
	// A meter would mix the progress into the JSON, and Launch has a time limit.
	backup := command("backup", "--json")
	var log bytes.Buffer
	backup.Stderr = &log
	out, err := backup.Output()
	if err != nil {
		b.Fatalf("backup: %v: %s", err, &log)
	}
	harness.Check(b, json.Unmarshal(out, &p.backup))
	p.agent = b.Launch(command("agent", "--backup-schedule", "never"))
	b.await("SELECT FROM pg_stat_replication WHERE state = 'streaming'")
	return p
}

// undo returns the command that undoes a transaction.
func (p protected) undo(xid string, env ...string) *exec.Cmd {
	command := p.tidemarkAt(p.prefix, p.objects, env...)
	return command("undo", "--xid", xid, "--source", p.server.DSN, "--yes", "--pg-bin", p.server.Bin, "--work-dir", p.Mkdir("work"))
}

// counter leads to an S3 site, and counts the bytes of backups apart from the others.
type counter struct {
	url           string
	backup, other *harness.Proxy
}

func newCounter(l *harness.Lab, s *site) counter {
	pem, err := os.ReadFile(s.certificate)
	harness.Check(l, err)
	authority := x509.NewCertPool()
	authority.AppendCertsFromPEM(pem)
	// A harness.Proxy does not trust the site's certificate, so this relay speaks TLS for it.
	relay := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "https", Host: s.address})
	relay.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: authority}, DisableCompression: true, MaxIdleConnsPerHost: 64}
	back := httptest.NewServer(relay)
	l.Cleanup(back.Close)

	c := counter{backup: harness.NewProxy(l, back.URL), other: harness.NewProxy(l, back.URL)}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if harness.Reads(r, "/data/") || harness.Reads(r, "/backups/") {
			c.backup.ServeHTTP(w, r)
		} else {
			c.other.ServeHTTP(w, r)
		}
	}))
	l.Cleanup(front.Close)
	c.url = front.URL
	return c
}

// undoneDrop is one run of BenchmarkUndoDrop, with the bytes that it fetched.
type undoneDrop struct {
	sample
	ofBackup, others int64
}

// BenchmarkUndoDrop undoes the drop of a 10 MiB table in a database of BENCH_UNDO_MIB, and in
// one of a tenth of that.
func BenchmarkUndoDrop(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	site := startS3(l)
	size := setting("UNDO_MIB", 12<<10)
	rounds := setting("RUNS", 3)

	small := bench{l, loadShop(l, size/10, size/100, rounds), site}
	smallBackup, smallRuns := undoDrops(small, rounds)
	small.server.Destroy()
	large := bench{l, loadShop(l, size, size/100, rounds), site}
	largeBackup, largeRuns := undoDrops(large, rounds)

	fmt.Printf("\nUndoing the drop of a table of %s from %s, medians of %d\n\n", progress.Bytes(large.server.Int("SELECT pg_total_relation_size('orders0')")), site.name, rounds)
	fmt.Print("| Backup | Stored | Wall | Fetched of the backup | Of its stored size | Of its plain size | WAL and records |\n|--:|--:|--:|--:|--:|--:|--:|\n")
	smallSeconds := printDrops(smallBackup, smallRuns)
	largeSeconds := printDrops(largeBackup, largeRuns)
	fmt.Printf("\nThe larger database takes %.2f times as long.\n", largeSeconds/smallSeconds)

	program, err := exec.LookPath("pgbackrest")
	if err != nil {
		fmt.Print("\n*** NOT MEASURED: pgbackrest is not installed ***\n")
	} else if wanted("PEERS", "pgbackrest") {
		peer := large.pgBackRest(program)
		seconds := carryBack(large, peer, fmt.Sprint("orders", rounds)).wall.Seconds()
		fmt.Printf("%s's restore, start and `pg_dump | psql` take %.2f s there, in a single run: %.1f times as long as undo.\n", peer.name, seconds, seconds/largeSeconds)
	}
}

// loadShop makes a database of about size MiB, most of it in tables of about each MiB. A table
// that an undo has brought back is in the WAL and no longer in the backup, so every round gets a
// copy of its own to drop, and so does the peer.
func loadShop(l *harness.Lab, size, each, rounds int) *harness.Server {
	return load(l, func(s *harness.Server) {
		s.SQL("SELECT setseed(0.42)", "CREATE TABLE orders AS "+fmt.Sprintf(eventRows, 9*eventsPerMiB), "CREATE TABLE visits (LIKE orders)")
		for n := range rounds + 1 {
			s.SQL(fmt.Sprintf("CREATE TABLE orders%d AS TABLE orders; ALTER TABLE orders%[1]d ADD PRIMARY KEY (id)", n))
		}
		s.SQL("VACUUM (FREEZE, ANALYZE)")
		slowSQL(s, "CREATE TABLE events AS "+fmt.Sprintf(eventRows, max(each, 1)*eventsPerMiB))
		// Copying rows is several times quicker than making them up.
		for n := 0; sizeOf(s.Dir+"/base") < int64(size-each/2)<<20; n++ {
			slowSQL(s, fmt.Sprintf("CREATE TABLE events%d AS TABLE events", n))
		}
	})
}

// dropAfterWork writes a little WAL, some of it about a table, and then drops that. It returns
// the drop's transaction and the digest of the rows that were lost.
func dropAfterWork(s *harness.Server, table string) (xid, lost string) {
	s.SQL("INSERT INTO visits SELECT * FROM orders LIMIT 10000", "UPDATE "+table+" SET amount = amount + 1 WHERE id <= 1000")
	lost = s.SQL(digest(table))
	return s.SQL("BEGIN", "DROP TABLE "+table, "SELECT txid_current()", "COMMIT"), lost
}

func undoDrops(b bench, rounds int) (status.Backup, []undoneDrop) {
	p := b.protect()
	fetched := newCounter(b.Lab, b.site)
	var runs []undoneDrop
	for round := range rounds {
		table := fmt.Sprint("orders", round)
		xid, lost := dropAfterWork(b.server, table)
		undo := p.undo(xid, "AWS_ENDPOINT_URL="+fetched.url)
		s := measure(b, b.site, "", func(m *meter) { m.run(undo) })
		b.server.Want(digest(table), lost)
		run := undoneDrop{s, fetched.backup.Sent.Swap(0), fetched.other.Sent.Swap(0)}
		if run.ofBackup == 0 {
			b.Fatalf("no bytes of the backup were counted")
		}
		runs = append(runs, run)
	}
	p.agent.Stop()
	harness.Check(b, os.RemoveAll(p.objects))
	return p.backup, runs
}

// printDrops writes a row of medians, and returns that of the seconds.
func printDrops(backup status.Backup, runs []undoneDrop) float64 {
	seconds := median(runs, func(r undoneDrop) float64 { return r.wall.Seconds() })
	ofBackup := median(runs, func(r undoneDrop) int64 { return r.ofBackup })
	fmt.Printf("| %s | %s | %.2f s | %s | %.2f%% | %.2f%% | %s |\n", progress.Bytes(backup.Size), progress.Bytes(backup.Stored), seconds,
		progress.Bytes(ofBackup), 100*float64(ofBackup)/float64(backup.Stored), 100*float64(ofBackup)/float64(backup.Size),
		progress.Bytes(median(runs, func(r undoneDrop) int64 { return r.others })))
	return seconds
}

// carryBack drops a table, and measures the usual cure: a second server that is recovered to
// just before the drop, and a dump from that.
func carryBack(b bench, peer tool, table string) sample {
	setup := &meter{TB: b}
	start := b.server.LSN()
	peer.backup(setup, true)
	xid, lost := dropAfterWork(b.server, table)
	end := b.server.LSN()
	b.server.SQL("SELECT pg_switch_wal()")
	peer.drain(setup, wal.Range{Start: start, End: end.Ceil(16 << 20)})

	second := *b.server
	second.Dir = b.Path("restored")
	second.Port = harness.FreePorts(1)
	second.DSN = pg.URL("127.0.0.1", second.Port, "postgres", "postgres")
	const pipeline = `set -o pipefail; "$1/pg_dump" -t "$2" "$3" | "$1/psql" -Xq -v ON_ERROR_STOP=1 "$4"`
	s := measure(b, b.site, "", func(m *meter) {
		peer.restore(m, second.Dir)
		second.Append("postgresql.auto.conf", "recovery_target_xid = '"+xid+"'", "recovery_target_inclusive = off", "recovery_target_action = promote")
		b.start(nil, second.Dir, second.Port)
		m.run(b.command(nil, "bash", "-c", pipeline, "bash", b.server.Bin, table, second.DSN, b.server.DSN))
	})
	b.server.Want(digest(table), lost)
	harness.Check(b, errors.Join(pg.Stop(b.Context(), second.Dir, syscall.SIGQUIT), os.RemoveAll(second.Dir)))
	return s
}

// BenchmarkUndoUpdate undoes an UPDATE of BENCH_UNDO_ROWS rows, once.
func BenchmarkUndoUpdate(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	rows := setting("UNDO_ROWS", 10_000_000)
	server := load(l, func(s *harness.Server) {
		slowSQL(s, fmt.Sprintf(`CREATE TABLE accounts AS SELECT i::bigint AS id, 1 + i %% 100000 AS balance, 'account ' || i AS name FROM generate_series(1, %d) i;
			ALTER TABLE accounts ADD PRIMARY KEY (id)`, rows))
		slowSQL(s, "VACUUM (FREEZE, ANALYZE) accounts")
	})
	p := bench{l, server, startS3(l)}.protect()
	want := server.SQL(digest("accounts"))
	slowSQL(server, "UPDATE accounts SET balance = 0")
	xid := server.SQL("SELECT xmin FROM accounts WHERE id = 1")
	// The agent's backlog is no part of the undo.
	p.await(fmt.Sprintf("SELECT FROM pg_stat_replication WHERE sent_lsn >= '%s'", server.LSN()))

	undo := p.undo(xid)
	s := measure(b, p.site, "", func(m *meter) { m.run(undo) })
	server.Want(digest("accounts"), want)
	fmt.Printf("\nUndoing an UPDATE of %d rows from %s takes %.1f s in a single run. The peak memory of tidemark, without its servers, is %s.\n",
		rows, p.site.name, s.wall.Seconds(), progress.Bytes(s.memory))
}

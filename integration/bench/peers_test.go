package bench

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// dataset builds the database of dataset.sql, with its two large tables some times as large.
func dataset(l *harness.Lab, times int) *harness.Server {
	s := l.ServerWith("main", harness.Setup{
		InitDB:   []string{"--data-checksums"},
		Settings: []string{"shared_buffers = 1GB", "max_wal_size = 4GB", "autovacuum = off", "track_commit_timestamp = off", "dynamic_shared_memory_type = posix"},
	})
	script, err := os.ReadFile("dataset.sql")
	harness.Check(l, errors.Join(err, harness.User.WriteFile(l.Dir+"/dataset.sql", script)))
	s.Restart("fsync = off", "maintenance_work_mem = 512MB")
	s.Tool("pgbench", "-q", "-i", "-I", "dtGvp", "-s", fmt.Sprint(40*times), s.DSN)
	s.Tool("psql", "-q", "-v", "ON_ERROR_STOP=1", "-v", fmt.Sprint("rows=", 2_000_000*times), "-f", l.Dir+"/dataset.sql", s.DSN)
	s.Restart("fsync = on")
	fmt.Printf("\nPostgreSQL %s, %s in %d files, data checksums on\n", s.SQL("SHOW server_version"), progress.Bytes(sizeOf(s.Dir+"/base")), len(files(s.Dir+"/base")))
	return s
}

// scatter updates about 1,250 rows all over the two large tables, however large they are.
func scatter(s *harness.Server, round int) {
	update := func(table, change, key string, rows int) string {
		return fmt.Sprintf("UPDATE %s SET %s WHERE %s = ANY (ARRAY(SELECT generate_series(%d, max(%[3]s), max(%[3]s) / %[5]d + 1) FROM %[1]s))",
			table, change, key, 1+97*round, rows)
	}
	s.SQL(update("pgbench_accounts", "abalance = abalance + 1", "aid", 833), update("events", "amount = amount + 1", "id", 417), "CHECKPOINT")
}

const fingerprint = "SELECT (SELECT sum(abalance) FROM pgbench_accounts), count(*), sum(amount) FROM events"

// BenchmarkPeers runs every tool in turn within each round, so that a machine
// that changes speed affects all alike.
func BenchmarkPeers(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	server, all := dataset(l, 1), sites(l)
	for _, s := range all {
		if wanted("TASKS", "files") {
			backupsAndRestores(bench{l, server, s})
		}
	}
	for _, s := range all {
		if wanted("TASKS", "instant") && s.bucket != "" {
			at := bench{l, server, s}
			own := at.tidemark()
			own.backup(&meter{TB: b}, true)
			instantForks(at, own, runs())
		}
	}
	if wanted("TASKS", "daily") {
		dailyBackups(bench{l, server, all[0]})
	}
	if wanted("TASKS", "overhead") {
		overhead(bench{l, server, all[0]})
	}
	if wanted("TASKS", "wal") {
		backlogs(l, server, all)
	}
}

// rotated returns the tools in another order for each round.
func rotated(tools []tool, round int) []tool {
	return slices.Concat(tools[round%len(tools):], tools[:round%len(tools)])
}

func backupsAndRestores(b bench) {
	full := &table{title: "Full backup to " + b.site.name}
	var tools []tool
	for round := range runs() {
		for _, t := range tools {
			harness.Check(b, os.RemoveAll(t.objects))
		}
		tools = b.tools()
		for _, t := range rotated(tools, round) {
			full.add(t.name, measure(b, b.site, t.objects, func(m *meter) { t.backup(m, true) }))
		}
	}
	full.print()
	restores(b, tools, runs())
	backupsOfChanges(b, tools)
}

// restores has each tool restore its newest backup, beside the least time that the store and the disk need.
func restores(b bench, tools []tool, rounds int) {
	restore := &table{title: "Restore from " + b.site.name}
	size := sizeOf(b.server.Dir + "/base")
	for round := range rounds {
		// Making files is slower just after many were deleted, so that waits until
		// every tool has had its turn, unless the disk could run out.
		var restored []string
		remove := func() {
			for _, dir := range restored {
				harness.Check(b, os.RemoveAll(dir))
			}
			restored = nil
		}
		for _, t := range rotated(tools, round) {
			dir := b.Path("restored")
			restore.add(t.name, measure(b, b.site, t.objects, func(m *meter) { t.restore(m, dir) }))
			if got := sizeOf(dir + "/base"); got < size*99/100 {
				b.Fatalf("%s restored %d of %d bytes", t.name, got, size)
			}
			if restored = append(restored, dir); size > 4<<30 {
				remove()
			}
		}
		restore.add("The store alone, serving Tidemark's backup", measure(b, b.site, "", func(*meter) { b.serveAll(tools[0].objects) }))
		restored = append(restored, b.Path("written"))
		restore.add("The disk alone, writing one file of that size", measure(b, b.site, "", func(*meter) { b.writeFile(restored[len(restored)-1], size) }))
		remove()
	}
	restore.print()
}

// backupsOfChanges measures the backups that follow scattered updates, and removes the repositories.
// Tidemark's agent runs beside its backup, as the peers leave the WAL to archive_command.
func backupsOfChanges(b bench, tools []tool) {
	changed := &table{title: "Backup after scattered updates to " + b.site.name}
	tools = slices.DeleteFunc(slices.Clone(tools), func(t tool) bool {
		// Only one of Tidemark's repositories is measured here.
		if t.follow != nil && t.name != "Tidemark" {
			harness.Check(b, os.RemoveAll(t.objects))
			return true
		}
		return false
	})
	if path, err := exec.LookPath("pgbackrest"); err == nil && wanted("PEERS", "pgbackrest") {
		if t := b.pgBackRest(path, "--repo1-block"); t.name >= "pgBackRest 2.46" {
			t.name += ", block mode"
			at := slices.IndexFunc(tools, func(other tool) bool { return strings.HasPrefix(other.name, "pgBackRest") })
			harness.Check(b, os.RemoveAll(tools[at].objects))
			t.backup(&meter{TB: b}, true)
			tools[at] = t
		}
	}
	own := tools[0]
	own.backup(&meter{TB: b}, false)
	own.follow()()
	backUp := func(name string, t tool) {
		before := withoutWAL(t.objects)
		s := measure(b, b.site, t.objects, func(m *meter) { t.backup(m, false) })
		s.stored = withoutWAL(t.objects) - before
		changed.add(name, s)
	}
	for round := range runs() {
		scatter(b.server, round)
		for _, t := range rotated(tools, round) {
			stop := func() {}
			if t.follow != nil {
				stop = t.follow()
			}
			backUp(t.name, t)
			stop()
		}
	}
	own.forget()
	for round := range runs() {
		scatter(b.server, runs()+round)
		backUp("Tidemark, with no agent", own)
	}
	changed.print()
	for _, t := range tools {
		harness.Check(b, os.RemoveAll(t.objects))
	}
}

// withoutWAL sizes a repository's backups. Tidemark's `backup` also ships the
// WAL since the last one, which the peers leave to archive_command.
func withoutWAL(objects string) (total int64) {
	for path, size := range files(objects) {
		if !strings.Contains(path, "/wal/") {
			total += size
		}
	}
	return total
}

// dailyBackups compares a restore of the tenth backup with one of the first.
func dailyBackups(b bench) {
	restores := &table{title: "Restore of Tidemark's first and tenth daily backup from " + b.site.name}
	first, tenth := b.tidemark(), b.tidemark()
	setup := &meter{TB: b}
	first.backup(setup, false)
	for day := range 10 {
		tenth.backup(setup, false)
		scatter(b.server, 10+day)
	}
	for range runs() {
		for i, t := range []tool{first, tenth} {
			dir := b.Path("restored")
			restores.add([]string{"first", "tenth"}[i], measure(b, b.site, t.objects, func(m *meter) { t.restore(m, dir) }))
			harness.Check(b, os.RemoveAll(dir))
		}
	}
	restores.print()
}

// writeBacklog writes a mix of page images, updates and inserts.
func writeBacklog(s *harness.Server, start wal.LSN) wal.Range {
	s.SQL("CREATE TABLE arrivals (LIKE events INCLUDING ALL)")
	for round := 0; s.LSN()-start < wal.LSN(setting("WAL_MIB", 2048))<<20; round++ {
		from := round % 10 * 200_000
		s.SQL("CHECKPOINT",
			fmt.Sprintf("UPDATE events SET amount = amount + 1 WHERE id BETWEEN %d AND %[1]d + 200000 AND id %% 20 = %d", from, round%20),
			fmt.Sprintf("UPDATE pgbench_accounts SET abalance = abalance + 1 WHERE aid BETWEEN 2 * %d AND 2 * %[1]d + 400000 AND aid %% 20 = %d", from, round%20),
			fmt.Sprintf("INSERT INTO arrivals SELECT id + %d, request_id, tenant_id, at, amount, payload FROM events WHERE id BETWEEN %d AND %[2]d + 100000", round*2_000_000, from))
	}
	end := s.LSN()
	s.SQL("SELECT pg_switch_wal()", "CHECKPOINT")
	return wal.Range{Start: start, End: end.Ceil(16 << 20)}
}

// backlogs has each tool archive the same WAL, and then recover through it.
func backlogs(l *harness.Lab, server *harness.Server, all []*site) {
	server.SQL("SELECT pg_create_physical_replication_slot('keeper', true)")
	start, base := server.LSN(), l.Path("base")
	server.Tool("pg_basebackup", "-d", server.DSN, "-D", base, "-X", "none", "-c", "fast")
	tools := map[*site][]tool{}
	for _, s := range all {
		tools[s] = bench{l, server, s}.tools()
		for _, t := range tools[s] {
			t.backup(&meter{TB: l}, true)
		}
	}
	backlog, want := writeBacklog(server, start), server.SQL(fingerprint)

	for i, s := range all {
		b := bench{l, server, s}
		size := progress.Bytes(backlog.Len())
		drains, recoveries := &table{title: "Draining " + size + " of WAL to " + s.name}, &table{title: "Recovery through that WAL from " + s.name}
		candidates := tools[s]
		if i == 0 {
			candidates = append(candidates, b.localReplay(base, backlog)...)
		}
		for range runs() {
			for _, t := range candidates {
				before := files(t.objects)
				if t.drain != nil {
					drains.add(t.name, measure(b, s, t.objects, func(m *meter) { t.drain(m, backlog) }))
				}
				dir, port := b.Path("recovered"), harness.FreePorts(1)
				if t.prepare != nil {
					t.prepare(dir)
				}
				recoveries.add(t.name, measure(b, s, t.objects, func(m *meter) { t.recover(m, dir, port) }))
				recovered := *server
				recovered.DSN = pg.URL("127.0.0.1", port, "postgres", "postgres")
				recovered.Want(fingerprint, want)
				harness.Check(b, errors.Join(pg.Stop(b.Context(), dir, syscall.SIGQUIT), os.RemoveAll(dir)))
				for path := range files(t.objects) {
					if _, old := before[path]; !old {
						harness.Check(b, os.Remove(path))
					}
				}
			}
		}
		drains.print()
		recoveries.print()
	}
	extraBackup(bench{l, server, all[0]}, tools[all[0]][0])
}

// extraBackup measures what it costs to spare a recovery the backlog.
func extraBackup(b bench, own tool) {
	stop := own.follow()
	defer stop()
	extra := &table{title: "Backup after that WAL to " + b.site.name}
	extra.add(own.name, measure(b, b.site, own.objects, func(m *meter) { own.backup(m, false) }))
	extra.print()
}

// localReplay gives the floors. The WAL is already on the local disk, and the
// files are either in place or copied from there.
func (b bench) localReplay(base string, backlog wal.Range) []tool {
	run := func(args ...string) { (&meter{TB: b}).run(b.command(nil, args[0], args[1:]...)) }
	placeWAL := func(dir string) {
		run("mkdir", "-p", dir+"/pg_wal")
		for at := backlog.Start.Floor(16 << 20); at < backlog.End; at += 16 << 20 {
			run("cp", filepath.Join(b.server.Dir, "pg_wal", wal.SegmentName(1, at, 16<<20)), dir+"/pg_wal/")
		}
	}
	placeFiles := func(dir string) { run("cp", "-a", base+"/.", dir) }
	return []tool{{
		name:    "PostgreSQL alone, files in place",
		prepare: func(dir string) { placeWAL(dir); placeFiles(dir) },
		recover: func(_ *meter, dir string, port int) { b.start(nil, dir, port) },
	}, {
		name:    "PostgreSQL alone, after `cp` of the files",
		prepare: placeWAL,
		recover: func(_ *meter, dir string, port int) { placeFiles(dir); b.start(nil, dir, port) },
	}}
}

// overhead compares pgbench beside the agent with pgbench beside pg_receivewal.
func overhead(b bench) {
	prefix, objects := b.place("tidemark")
	command := b.tidemarkAt(prefix, objects)
	(&meter{TB: b}).run(command("backup"))
	rates, names := map[string][]float64{}, []string{"pg_receivewal", "Tidemark"}
	var memory int64
	for round := range runs() + 1 {
		for i := range names {
			name, cmd := names[(i+round)%2], command("agent", "--backup-schedule", "never")
			if name == "pg_receivewal" {
				cmd = b.server.Command(b.Context(), name, "-d", b.server.DSN, "-D", b.Mkdir("received"))
			}
			receiver := b.Launch(cmd)
			b.await("SELECT FROM pg_stat_replication WHERE state = 'streaming'")
			b.server.SQL("CHECKPOINT")
			syscall.Sync()
			rates[name] = append(rates[name], pgbench(b.server))
			if name == "Tidemark" {
				memory = max(memory, peakMemory(receiver.PID()))
			}
			receiver.Signal(syscall.SIGINT)
			receiver.Wait()
			b.server.Await("SELECT count(*) FROM pg_stat_replication", "0")
		}
	}
	b.server.SQL("SELECT pg_drop_replication_slot(slot_name) FROM pg_replication_slots")
	printRates("pgbench with 4 clients beside a receiver; the agent's peak memory was "+progress.Bytes(memory), names, rates)
}

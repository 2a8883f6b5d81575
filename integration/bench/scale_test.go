package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// ownCosts measures Tidemark alone on a server.
func ownCosts(b bench, title string) {
	t := &table{title: title + ", on " + b.site.name}
	for range runs() {
		own, dir := b.tidemark(), b.Path("restored")
		t.add("full backup", measure(b, b.site, own.objects, func(m *meter) { own.backup(m, true) }))
		t.add("next backup", measure(b, b.site, own.objects, func(m *meter) { own.backup(m, false) }))
		t.add("restore", measure(b, b.site, own.objects, func(m *meter) { own.restore(m, dir) }))
		harness.Check(b, errors.Join(os.RemoveAll(dir), os.RemoveAll(own.objects)))
	}
	t.print()
}

// BenchmarkTenTimesTheData has the same files and the same changes as BenchmarkPeers, with large
// tables of ten times the size. Each tool takes one full backup to each S3 store.
func BenchmarkTenTimesTheData(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	server := dataset(l, 10)
	buckets := slices.DeleteFunc(sites(l), func(s *site) bool { return s.bucket == "" })
	for i, s := range buckets {
		at := bench{l, server, s}
		full := &table{title: "Full backup of ten times the data to " + s.name}
		tools := at.tools()
		for _, t := range tools {
			full.add(t.name, measure(b, s, t.objects, func(m *meter) { t.backup(m, true) }))
		}
		full.print()
		// A round takes many minutes, so only the first store gets several.
		rounds := 1
		if i == 0 {
			rounds = setting("LARGE_RUNS", 3)
		}
		if wanted("TASKS", "instant") {
			instantForks(at, tools[0], rounds)
		}
		restores(at, tools, rounds)
		if i == 0 && wanted("TASKS", "files") {
			backupsOfChanges(at, tools)
		}
		for _, t := range tools {
			harness.Check(b, os.RemoveAll(t.objects))
		}
	}
}

func BenchmarkManyFiles(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	s, site := l.Server("main", "fsync = off", "autovacuum = off"), sites(l)[0]
	// Copies of a database are the quickest way to many small relations.
	s.SQL("CREATE DATABASE tables")
	s.On("tables").SQL(`DO $$ BEGIN FOR n IN 1..1175 LOOP
		EXECUTE format('CREATE TABLE t%s (id int PRIMARY KEY, note text); INSERT INTO t%1$s SELECT i, md5(i::text) FROM generate_series(1, 20) i', n); COMMIT; END LOOP; END $$`)
	for _, count := range []int{10_000, 100_000} {
		for n := len(files(s.Dir + "/base")); n < count; n = len(files(s.Dir + "/base")) {
			s.SQL(fmt.Sprintf("CREATE DATABASE copy%d TEMPLATE tables STRATEGY file_copy", n))
		}
		ownCosts(bench{l, s, site}, fmt.Sprintf("%d files, %s", len(files(s.Dir+"/base")), progress.Bytes(sizeOf(s.Dir+"/base"))))
	}
}

// BenchmarkLongArchive gives a small real archive a generated past. The target
// lies a day's WAL after the last backup, which is the most that planning reads.
func BenchmarkLongArchive(b *testing.B) {
	l := harness.New(b, harness.OnDisk)
	s := l.Server("main")
	s.Stop()
	s.Tool("pg_resetwal", "-l", "000000010000019000000000", "-D", s.Dir) // past 100,000 segments
	s.Start()
	s.CreateLedger()
	agent := l.Protect(s)[0]
	target := s.Enter(1000)
	s.Enter(1000)
	agent.Stop()
	r, err := repo.Open(b.Context(), store.NewDir(l.Repo))
	harness.Check(b, err)
	seed, err := catalog.LoadNode(b.Context(), r.Formation("default").Node("main"))
	harness.Check(b, err)

	for _, site := range sites(l) {
		t := &table{title: "Ten days of archive on " + site.name}
		for _, size := range []struct{ nodes, segments int }{{1, 100_000}, {1, 3000}, {8, 3000}, {32, 3000}} {
			at := bench{l, s, site}
			prefix, objects := at.place("long")
			generated, err := repo.Create(b.Context(), store.NewDir(objects))
			harness.Check(b, err)
			for n := range size.nodes {
				harness.Check(b, lengthen(b.Context(), seed.Systems[0], generated.Formation("default").Node(repo.NodeName(fmt.Sprint("node", n))), objects, size.segments))
			}
			command, label := at.tidemarkAt(prefix, objects), fmt.Sprintf(", %d × %d segments", size.nodes, size.segments)
			for range runs() {
				t.add("status"+label, measure(b, site, "", func(m *meter) {
					if out := m.run(command("status")); !strings.Contains(out, "(10d") && !strings.Contains(out, "(9d 23h") {
						b.Fatalf("the window is not ten days:\n%s", out)
					}
				}))
				t.add("plan"+label, measure(b, site, "", func(m *meter) { m.run(command("pitr", "--target-time", plan.Stamp(target), "--dry-run")) }))
			}
			harness.Check(b, os.RemoveAll(objects))
		}
		t.print()
	}
}

// lengthen copies a system, and puts ten days of journal, backup records and
// empty WAL objects before it.
func lengthen(ctx context.Context, seed *catalog.System, node repo.Node, root string, segments int) error {
	const segment, perPage, days = 16 << 20, 400, 10
	system, head := node.System(seed.ID), seed.Current().Head
	sourceInfo, err := seed.SourceInfo(seed.Backups[0].ID).Need(ctx)
	err = errors.Join(err, system.Info().Create(ctx, seed.Info))
	for _, o := range seed.WAL {
		plain, readErr := seed.ReadWAL(ctx, nil, o)
		var chunks []repo.Chunk
		for part := range slices.Chunk(plain, repo.MaxChunk) {
			chunks = append(chunks, repo.LZ4.Compress(nil, part))
		}
		err = errors.Join(err, readErr, system.PutWAL(ctx, o, chunks))
	}

	end, step := seed.WAL[0].Start, days*24*time.Hour/time.Duration(segments)
	var page repo.JournalPart
	for i := range segments {
		o := repo.WALObject{Timeline: 1, Range: wal.Range{Start: end - wal.LSN(segments-i)*segment, End: end - wal.LSN(segments-i-1)*segment}}
		path := filepath.Join(root, system.WALKey(o))
		err = errors.Join(err, os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, nil, 0o644))
		when := seed.Backups[0].Started.Add(-time.Duration(segments-i) * step)
		span := wal.Span{Range: o.Range, Earliest: when.Add(-step), Latest: when, LatestCommit: when}
		if i == segments-1 {
			span.End = head.Spans[0].Start
		}
		page.Stored, page.Spans, page.Marks = o.End, append(page.Spans, span), append(page.Marks, repo.Mark{Time: when, Flushed: when, LSN: o.End})
		if i%(segments/days) == 0 {
			b := repo.Backup{ID: repo.NewBackupID(when), Timeline: 1, EndTimeline: 1, WAL: o.Range, Started: when, Finished: when, Covered: o.End}
			err = errors.Join(err, system.SourceInfo(b.ID).Create(ctx, sourceInfo), system.Backups().Record(string(b.ID)).Create(ctx, b))
		}
		if len(page.Spans) == perPage || i == segments-1 {
			err = errors.Join(err, system.JournalPart(repo.JournalRef{Generation: 1, Sequence: uint32(1 + i/perPage), Timeline: 1, Start: page.Spans[0].Start}).Create(ctx, page))
			page = repo.JournalPart{}
		}
	}
	// An agent's expiry does this every hour.
	objects, listErr := system.ListWAL(ctx)
	err = errors.Join(err, listErr, system.NoteListing(ctx, objects, seed.Info.Unit(), time.Now()))
	return errors.Join(err, system.JournalPart(repo.JournalRef{Generation: 2, Sequence: 1, Timeline: 1, Start: head.Spans[0].Start}).Create(ctx, head))
}

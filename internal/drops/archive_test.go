package drops

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

type tx = schematest.Tx

// archived is an imitated server with a repository in memory.
type archived struct {
	*schematest.Server
	t      *testing.T
	store  *storetest.Memory
	system repo.System

	source  repo.SourceInfo
	backups []repo.BackupID
	// spanEvery is how many records each span of the journal has.
	spanEvery int
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newArchived(t *testing.T) *archived {
	a := &archived{Server: schematest.NewServer(17), t: t, store: new(storetest.Memory), spanEvery: 7}
	a.store.SetTime(a.Now)
	r, err := repo.Create(t.Context(), a.store)
	must(t, err)
	a.system = r.Formation("main").Node("db").System(1)
	must(t, a.system.Info().Set(t.Context(), repo.SystemInfo{Version: 17, SegmentSize: waltest.SegmentSize}))
	return a
}

// table creates a table with some rows.
func (a *archived) table(name string, rows int) (table schematest.Class) {
	a.Run(func(tx *tx) {
		table = tx.Table(name)
		tx.InsertRows(table, 0, rows)
	})
	return table
}

// backup stores the server's files. Any transactions given run while it does.
func (a *archived) backup(meanwhile ...func(*tx)) {
	ctx := a.t.Context()
	files := a.Backup()
	for _, statements := range meanwhile {
		a.Run(statements)
	}
	a.Checkpoint(files.At)
	id := repo.NewBackupID(a.Now)
	pack := a.system.NewPack(id, 0, nil)
	manifest := new(repo.ManifestWriter)
	for _, path := range slices.Sorted(maps.Keys(files.Files)) {
		file := repo.File{Path: repo.Path(path), Size: int64(len(files.Files[path]))}
		for page := range slices.Chunk(files.Files[path], wal.PageSize) {
			file.AddPage(0, pack.Add(repo.LZ4.Compress(nil, page), []repo.PageInfo{repo.DescribePage(page)}))
		}
		must(a.t, manifest.Add(file))
	}
	packs := []repo.Pack{pack.Close()}
	_, err := pack.Store(ctx)
	must(a.t, err)
	_, err = a.system.PutManifest(ctx, id, packs, manifest)
	must(a.t, err)
	must(a.t, a.system.SourceInfo(id).Set(ctx, a.source))
	must(a.t, a.system.Backups().Record(string(id)).Set(ctx, repo.Backup{
		ID: id, Timeline: 1, EndTimeline: 1, WAL: wal.Range{Start: files.At, End: a.End()}, Started: a.Now, Finished: a.Now, Covered: a.End(),
	}))
	a.backups = append(a.backups, id)
}

// ship stores the WAL and its journal, and loads the formation.
func (a *archived) ship() *catalog.Formation {
	ctx := a.t.Context()
	at := waltest.Start
	for data := range slices.Chunk(a.Data, int(waltest.SegmentSize)) {
		object := repo.WALObject{Range: wal.Range{Start: at, End: at + wal.LSN(len(data))}, Timeline: 1}
		must(a.t, a.system.PutWAL(ctx, object, []repo.Chunk{repo.LZ4.Compress(nil, data)}))
		at = object.End
	}
	journal := repo.JournalPart{Stored: a.End(), Marks: []repo.Mark{{Time: a.Now, Flushed: a.Now, LSN: a.End()}}}
	summary := wal.NewSummary(waltest.Start, false)
	records := 0
	must(a.t, a.Replay(waltest.Start, func(r *wal.Record) error {
		err := summary.Add(r)
		records++
		if records%a.spanEvery == 0 || r.End == a.End() {
			journal.Spans = append(journal.Spans, summary.Cut())
		}
		return err
	}))
	must(a.t, a.system.JournalPart(repo.JournalRef{Generation: 1, Sequence: 1, Timeline: 1, Start: waltest.Start}).Set(ctx, journal))
	a.store.SetTime(a.Now.Add(time.Second))
	f, err := catalog.LoadFormation(ctx, a.system.Formation)
	must(a.t, err)
	return f
}

func find(t *testing.T, f *catalog.Formation, o Options) Report {
	t.Helper()
	report, err := Find(t.Context(), f, o)
	must(t, err)
	return report
}

func expect(t *testing.T, events []Event, want string) {
	t.Helper()
	var lines []string
	for _, e := range events {
		line := strings.TrimSpace(fmt.Sprint(e.Kind, " ", e.Label))
		if e.Rows > 0 {
			line += fmt.Sprint(" ", e.Rows)
		}
		if e.Most {
			line += " (most)"
		}
		lines = append(lines, line)
	}
	if got := strings.Join(lines, "; "); got != want {
		t.Fatalf("got  %q\nwant %q", got, want)
	}
}

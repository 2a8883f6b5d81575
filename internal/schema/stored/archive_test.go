package stored

import (
	"context"
	"maps"
	"slices"
	"strings"

	"pgregory.net/rapid"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema/schematest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// archived is an imitated server with a repository in memory.
type archived struct {
	*archivetest.Archive
	server *schematest.Server
	system repo.System
	ctx    context.Context //nolint:containedctx // it is the test's
}

type testingT interface {
	rapid.TB
	Context() context.Context
}

func newArchived(t testingT) *archived {
	a := &archived{Archive: archivetest.New(t), server: schematest.NewServer(17), ctx: t.Context()}
	a.system = a.Formation.Node("main").System(1)
	a.Must(a.system.Info().Set(a.ctx, repo.SystemInfo{Version: 17, SegmentSize: waltest.SegmentSize}))
	return a
}

// store makes a backup of some files, whose WAL runs from a position to the end of the log.
func (a *archived) store(files map[string][]byte, start wal.LSN) repo.Backup {
	now := a.server.Now
	a.server.Checkpoint(start)
	end := a.server.End()
	b := repo.Backup{ID: repo.NewBackupID(now), Timeline: 1, EndTimeline: 1, WAL: wal.Range{Start: start, End: end}, Started: now, Finished: now, Covered: end}
	pack := a.system.NewPack(b.ID, 0, nil)
	manifest := new(repo.ManifestWriter)
	for _, path := range slices.Sorted(maps.Keys(files)) {
		file := repo.File{Path: repo.Path(path), Size: int64(len(files[path]))}
		for page := range slices.Chunk(files[path], wal.PageSize) {
			file.AddPage(0, pack.Add(repo.LZ4.Compress(nil, page), []repo.PageInfo{repo.DescribePage(page)}))
		}
		a.Must(manifest.Add(file))
	}
	packs := []repo.Pack{pack.Close()}
	_, err := pack.Store(a.ctx)
	a.Must(err)
	_, err = a.system.PutManifest(a.ctx, b.ID, packs, manifest)
	a.Must(err)
	a.Must(a.system.Backups().Record(string(b.ID)).Set(a.ctx, b))
	return b
}

// ship stores the WAL, and a journal with a span for every few records.
func (a *archived) ship(recordsPerSpan int) *catalog.Branch {
	s := a.server
	at := waltest.Start
	for data := range slices.Chunk(s.Data, int(waltest.SegmentSize)) {
		object := repo.WALObject{Range: wal.Range{Start: at, End: at + wal.LSN(len(data))}, Timeline: 1}
		a.Must(a.system.PutWAL(a.ctx, object, []repo.Chunk{repo.LZ4.Compress(nil, data)}))
		at = object.End
	}
	journal := repo.JournalPart{Stored: s.End(), Marks: []repo.Mark{{Time: s.Now, Flushed: s.Now, LSN: s.End()}}}
	summary := wal.NewSummary(waltest.Start, false)
	records := 0
	a.Must(s.Replay(waltest.Start, func(r *wal.Record) error {
		err := summary.Add(r)
		records++
		if records%recordsPerSpan == 0 || r.End == s.End() {
			journal.Spans = append(journal.Spans, summary.Cut())
		}
		return err
	}))
	a.Must(a.system.JournalPart(repo.JournalRef{Generation: 1, Sequence: 1, Timeline: 1, Start: waltest.Start}).Set(a.ctx, journal))
	node, err := catalog.LoadNode(a.ctx, a.system.Node)
	a.Must(err)
	return node.Current()
}

// key returns that of the first object whose key ends so.
func (a *archived) key(suffix string) string {
	keys := a.Memory.Keys()
	return keys[slices.IndexFunc(keys, func(key string) bool { return strings.HasSuffix(key, suffix) })]
}

package basebackup

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
	"github.com/tidemark-backup/tidemark/internal/wal/waltest"
)

// The archive has the older segments and the server the newer ones, and some ranges have lists. Every
// change is found, unless a segment is in neither place.
func TestChangesAreFoundWhereverTheWALIs(t *testing.T) {
	const segments = 5
	const size = waltest.SegmentSize
	table := wal.Relation{Tablespace: 1663, Database: 5, File: 100}
	log := &waltest.Log{Version: 15}
	var blocks uint32
	for ; log.End() < waltest.Start+segments*wal.LSN(size)-40_000; blocks += 2 {
		log.Insert(1, table, wal.TID{Block: blocks}, make([]byte, 20_000))
	}
	history, err := wal.ParseHistory(1, nil)
	check(t, err)

	for seed := range uint64(24) {
		random := rand.New(rand.NewPCG(seed, 0))
		r, err := repo.Create(t.Context(), new(storetest.Memory))
		check(t, err)
		system := r.Formation("f").Node("n").System(1)
		dir := t.TempDir()
		firstLocal := random.IntN(segments)
		lost := seed%4 == 0 && firstLocal > 0
		lostSegment := random.IntN(max(firstLocal, 1))
		for n, data := range slices.Collect(slices.Chunk(log.Data, int(size))) {
			start := waltest.Start + wal.LSN(n)*wal.LSN(size)
			if n >= firstLocal {
				check(t, os.WriteFile(filepath.Join(dir, wal.SegmentName(1, start, size)), data, 0o600))
			} else if !lost || n != lostSegment {
				o := repo.WALObject{Timeline: 1, Range: wal.Range{Start: start, End: start + wal.LSN(size)}}
				check(t, system.PutWAL(t.Context(), o, []repo.Chunk{repo.LZ4.Compress(nil, data)}))
			}
		}
		open := wal.NewChanges(waltest.Start)
		check(t, log.Replay(waltest.Start, func(record *wal.Record) error {
			check(t, open.Add(record))
			if random.IntN(20) == 0 {
				if !lost && random.IntN(2) == 0 {
					check(t, system.ChangeList(repo.ChangeRef{Timeline: 1, Range: open.Range}).Set(t.Context(), open.List()))
				}
				open = wal.NewChanges(open.End)
			}
			return nil
		}))

		f := &changeFinder{
			Changes: wal.NewChanges(waltest.Start), system: system, info: repo.SystemInfo{Version: 15, SegmentSize: size},
			history: history, local: lineage.InDirectory(dir, 1, size), budget: leastBudget,
		}
		err = f.advance(t.Context(), log.End())
		if lost {
			if !errors.Is(err, errUntracked) {
				t.Errorf("seed %d: a lost segment gives %v", seed, err)
			}
			continue
		}
		// Every other block has changed.
		if runs := f.Unchanged(table, wal.BlockRun{End: blocks}); err != nil || len(runs) != int(blocks/2) {
			t.Errorf("seed %d: %d runs are unchanged, of %d: %v", seed, len(runs), blocks/2, err)
		}
	}
}

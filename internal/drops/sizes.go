package drops

import (
	"slices"
	"sort"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// tableFile is a file of a table, in whichever tablespace.
type tableFile struct{ database, file wal.OID }

// sizes tells how many rows the small tables had at a position: those in the backup,
// and those that the index has counted since.
type sizes struct {
	tracker  *schema.Tracker
	inBackup map[tableFile]int64
	steps    map[tableFile][]step
}

// step is how many rows a table had gained since the backup, from a position on.
type step struct {
	at     wal.LSN
	gained int64
}

// large stands for the rows of a table that is not small.
const large = 1 << 40

func newSizes(tracker *schema.Tracker) *sizes {
	return &sizes{tracker: tracker, inBackup: map[tableFile]int64{}, steps: map[tableFile][]step{}}
}

// add notes that a file gained or lost rows. For each file, the calls must come in the order
// of position.
func (s *sizes) add(f tableFile, at wal.LSN, net int64) {
	if net != 0 {
		s.steps[f] = append(s.steps[f], step{at, s.gained(f, wal.MaxLSN) + net})
	}
}

// gained returns how many rows a file gained between the backup and a position. It can be
// negative.
func (s *sizes) gained(f tableFile, before wal.LSN) int64 {
	steps := s.steps[f]
	n := sort.Search(len(steps), func(i int) bool { return steps[i].at >= before })
	if n == 0 {
		return 0
	}
	return steps[n-1].gained
}

// load counts the rows that some files have in the backup, unless they have been counted.
func (s *sizes) load(files []tableFile) {
	files = slices.DeleteFunc(files, func(f tableFile) bool {
		_, known := s.inBackup[f]
		return known
	})
	counts := make([]int64, len(files))
	var g errgroup.Group
	g.SetLimit(8)
	for i, f := range files {
		g.Go(func() error {
			rows, whole := s.tracker.RowsInBackup(f.database, f.file)
			if !whole {
				rows = large
			}
			counts[i] = rows
			return nil
		})
	}
	_ = g.Wait()
	for i, f := range files {
		s.inBackup[f] = counts[i]
	}
}

// rows estimates how many rows a file had just before a position.
func (s *sizes) rows(f tableFile, before wal.LSN) int64 {
	s.load([]tableFile{f})
	return s.inBackup[f] + s.tracker.Inherited(f.database, f.file) + s.gained(f, before)
}

// isMost reports whether some rows were most of a file's table, with all of its partitions and shards.
func (s *sizes) isMost(rows int64, f tableFile, before wal.LSN) bool {
	var all int64
	for _, file := range s.tracker.Family(f.database, f.file) {
		all += s.rows(tableFile{f.database, file}, before)
		if all >= 2*rows {
			return false
		}
	}
	return true
}

package archive

import (
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestStartingPoints(t *testing.T) {
	h := wal.History{{Timeline: 1, Range: wal.Range{End: 550}}, {Timeline: 2, Range: wal.Range{Start: 550, End: wal.MaxLSN}}}
	for _, c := range []struct {
		name                  string
		archived, slot, flush wal.LSN
		want                  []start
	}{
		{"an empty archive", 0, 620, 910, []start{{2, 600}, {2, 900}}},
		{"within a unit", 750, 700, 750, []start{{2, 700}}},
		{"at a unit's end, which must still overlap", 800, 800, 800, []start{{2, 700}, {2, 800}}},
		{"before a failover", 250, 720, 910, []start{{1, 200}, {2, 500}, {2, 700}, {2, 900}}},
		{"at the failover", 550, 0, 560, []start{{2, 500}}},
	} {
		if got := startingPoints(h, repo.SystemInfo{SegmentSize: 100}, c.archived, c.slot, c.flush); !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", c.name, got, c.want)
		}
	}
}

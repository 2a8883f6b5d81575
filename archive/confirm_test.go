package archive

import (
	"math/rand/v2"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// The setting changes at any moment, and the agent learns of it only at its next look.
func TestAPlainAgentNeverConfirmsACommitThatWaits(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		c := &confirmer{withSlot: true}
		flushed, waitsFrom := wal.LSN(100), wal.MaxLSN
		c.observe(pg.Quorum{}, flushed)
		for range 50 {
			switch random.IntN(5) {
			case 0:
				waitsFrom = min(waitsFrom, flushed)
			case 1:
				waitsFrom = wal.MaxLSN
			case 2:
				c.observe(pg.Quorum{Wildcard: waitsFrom != wal.MaxLSN}, flushed)
			case 3:
				c.serverWaits()
			default:
				flushed += 10
			}
			if s := c.status(flushed); s.Apply != 0 || s.Flush != 0 && max(s.Write, s.Flush) > waitsFrom {
				t.Fatalf("seed %d: it reports %+v, and commits wait from %s", seed, s, waitsFrom)
			}
		}
		c.observe(pg.Quorum{}, flushed)
		if s := c.status(flushed); s.Flush != flushed {
			t.Fatalf("seed %d: without the *, it reports %+v at %s", seed, s, flushed)
		}
	}
}

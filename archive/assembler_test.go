package archive

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestPendingObjectsCoverExactlyTheBytes(t *testing.T) {
	const base wal.LSN = 1<<32 - 2*blockSize
	log := storetest.Noise(5 * blockSize)
	for seed := range uint64(24) {
		random := rand.New(rand.NewPCG(seed, 0))
		unit := wal.Size(blockSize << (seed % 2))
		overlap := []int{0, 100, blockSize, int(unit) - 1, int(unit)}[seed%5]
		s := newSystem(t, new(storetest.Memory))
		a := newAssembler(s, unit, repo.LZ4, resumption{start: start{1, base}, overlap: overlapOf(base, log[:overlap], 0)})
		a.lazy = seed%7 == 0
		stored, live := base+wal.LSN(overlap), []wal.Range{}
		take := func(p *pendingObject) {
			if p == nil {
				return
			}
			if p.Start > stored || p.End <= stored || p.End != a.received || p.Start < (p.End-1).Floor(unit) {
				t.Fatalf("seed %d: the object %s follows %s", seed, p.Range, stored)
			}
			for _, r := range p.replaces {
				at := slices.Index(live, r)
				if at < 0 || r.Clip(p.Range) != r || r == p.Range {
					t.Fatalf("seed %d: %s cannot replace %s", seed, p.Range, r)
				}
				live = slices.Delete(live, at, at+1)
			}
			if n := len(live); n > 0 && live[n-1].End != p.Start {
				t.Fatalf("seed %d: %s does not adjoin %s", seed, p.Range, live[n-1])
			}
			stored, live = p.End, append(live, p.Range)
			o := repo.WALObject{Timeline: 1, Range: p.Range}
			if chunks := p.wait(); p.writer == nil {
				ok(t, s.PutWAL(t.Context(), o, chunks))
			} else {
				ok(t, p.writer.Store(t.Context()))
				p.release()
			}
			listed, err := s.ListWAL(t.Context())
			ok(t, err)
			if got, err := s.ReadWAL(t.Context(), nil, listed[0]); err != nil || !bytes.Equal(got, log[p.Start-base:p.End-base]) {
				t.Fatalf("seed %d: %s holds other bytes, error %v", seed, p.Range, err)
			}
			ok(t, s.Repo.Delete(t.Context(), s.WALKey(o)))
		}
		for rest := log[:len(log)-77]; len(rest) > 0; {
			n := min(len(rest), a.room(), 1+random.IntN([]int{2 * blockSize, 100_000, 10_000}[seed%3]))
			p, err := a.add(rest[:n])
			ok(t, err)
			take(p)
			for rest = rest[n:]; random.IntN(3) > 0; {
				take(a.cut())
			}
		}
		if take(a.cut()); stored != base+wal.LSN(len(log)-77) {
			t.Fatalf("seed %d: the parcels end at %s", seed, stored)
		}
	}
}

func TestTheOverlapMustMatch(t *testing.T) {
	for changed, want := range map[int]error{0: nil, 49: nil, 50: repo.ErrDiverged, 99: repo.ErrDiverged, 100: nil} {
		log := storetest.Noise(200)
		a := newAssembler(repo.System{}, blockSize, repo.LZ4, resumption{start: start{1, blockSize}, overlap: overlapOf(blockSize, log[:100], blockSize+50)})
		log[changed]++
		var err error
		for part := range slices.Chunk(log, 30) {
			if err == nil {
				_, err = a.add(part)
			}
		}
		if !errors.Is(err, want) {
			t.Errorf("byte %d differs: got %v, want %v", changed, err, want)
		}
	}
}

// overlapOf returns the overlap with an archive that has some bytes from a position on.
func overlapOf(at wal.LSN, archived []byte, from wal.LSN) overlap {
	if len(archived) == 0 {
		return overlap{}
	}
	return overlap{end: at + wal.LSN(len(archived)), from: from, archived: xxh3.Hash128(archived[max(at, from)-at:]), streamed: xxh3.New()}
}

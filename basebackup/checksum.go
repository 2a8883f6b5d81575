package basebackup

import (
	"encoding/binary"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// pagesPerFile is how many pages a relation has in each of its files.
	pagesPerFile = 1 << 30 / repo.PageSize

	// PostgreSQL's checksum reads a page as rows of 32 words, and keeps a sum for each column, or lane.
	lanes    = 32
	rowBytes = 4 * lanes
	fnvPrime = 16777619
)

// laneSeeds are part of PostgreSQL's page format.
var laneSeeds = [lanes]uint32{
	0x5B1F36E9, 0xB8525960, 0x02AB50AA, 0x1DE66D2A, 0x79FF467A, 0x9BB9F8A3, 0x217E7CD2, 0x83E13D2C,
	0xF8D4474F, 0xE39EB970, 0x42C6AE16, 0x993216FA, 0x7B093B5D, 0x98DAFF3C, 0xF718902A, 0x0B1C9CDB,
	0xE58F764B, 0x187636BC, 0x5D7B3BB1, 0xE73DE7DE, 0x92BEC979, 0xCCA6C0B2, 0x304A0979, 0x85AA43D4,
	0x783125BB, 0x6CA8EAA2, 0xE407EAC6, 0x4B5CFC3E, 0x9FBF8C76, 0x15CA20BE, 0xF2CA9FD3, 0x959BD756,
}

// pageVerifies reports whether a data page passes its checksum, or is new and has none.
func pageVerifies(page []byte, block uint32) bool {
	whole := (*[repo.PageSize]byte)(page)
	isNew := binary.LittleEndian.Uint16(page[14:]) == 0
	if isNew {
		return *whole == [repo.PageSize]byte{}
	}
	return pageChecksum(whole, block) == binary.LittleEndian.Uint16(page[8:])
}

// pageLSN is where the page's header says that its last change was logged.
func pageLSN(page []byte) wal.LSN {
	return wal.LSN(binary.LittleEndian.Uint32(page))<<32 | wal.LSN(binary.LittleEndian.Uint32(page[4:]))
}

// pageChecksum hashes the page as 32 interleaved streams of words.
func pageChecksum(page *[repo.PageSize]byte, block uint32) uint16 {
	sums := laneSeeds
	// This cancels out the stored checksum, which counts as zero.
	sums[2] ^= uint32(binary.LittleEndian.Uint16(page[8:]))
	mixPage(&sums, page)
	result := block
	for _, sum := range sums {
		result ^= mix(mix(sum, 0), 0)
	}
	return uint16(result%65535 + 1)
}

// mix adds a word to a sum, by PostgreSQL's variant of FNV-1a.
func mix(sum, word uint32) uint32 {
	sum ^= word
	return sum*fnvPrime ^ sum>>17
}

// mixPagePortably mixes a page into the sums without vector instructions. It takes eight lanes at a time, so
// that their sums stay in registers.
func mixPagePortably(sums *[lanes]uint32, page *[repo.PageSize]byte) {
	le := binary.LittleEndian
	for lane := 0; lane < lanes; lane += 8 {
		s := sums[lane : lane+8]
		a := s[0]
		b := s[1]
		c := s[2]
		d := s[3]
		e := s[4]
		f := s[5]
		g := s[6]
		h := s[7]
		for at := 4 * lane; at < len(page); at += rowBytes {
			w := (*[32]byte)(page[at:])
			a = mix(a, le.Uint32(w[0:]))
			b = mix(b, le.Uint32(w[4:]))
			c = mix(c, le.Uint32(w[8:]))
			d = mix(d, le.Uint32(w[12:]))
			e = mix(e, le.Uint32(w[16:]))
			f = mix(f, le.Uint32(w[20:]))
			g = mix(g, le.Uint32(w[24:]))
			h = mix(h, le.Uint32(w[28:]))
		}
		s[0] = a
		s[1] = b
		s[2] = c
		s[3] = d
		s[4] = e
		s[5] = f
		s[6] = g
		s[7] = h
	}
}

package repo

import (
	"context"
	"iter"
)

// This file fetches scattered pages of a pack in few requests.

const (
	// On two cores, a request fetches up to requestBytes, which is half of the smallest pack.
	requestBytes = 1400 << 10
	// A request reads through up to skipBytes of chunks that are not needed, rather than end there.
	skipBytes = 256 << 10
)

// RequestSize is how many bytes one request should fetch. It grows with the cores, which would
// otherwise wait for a distant store.
func RequestSize(jobs int) int64 { return int64(min(max(jobs/2, 1), 3)) * requestBytes }

// RequestsAtOnce is a number of requests that is high enough to hide a distant store's latency.
func RequestsAtOnce(jobs int) int { return min(3*jobs+1, 32) }

// Piece is a run of Count pages that begins at page number First of a pack, and belongs at page number
// Page of a file.
type Piece[F any] struct {
	File               F
	Page, First, Count int32
}

// Fits reports whether each page has the length that its place in a file of that size needs.
func (p Piece[F]) Fits(x *PackIndex, size int64) bool {
	for i, page := range x.Pages[p.First : p.First+p.Count] {
		if int64(page.Len) != min(PageSize, size-(int64(p.Page)+int64(i))*PageSize) {
			return false
		}
	}
	return true
}

// Misfit is the error for a piece that does not fit its file.
func (x *PackIndex) Misfit(file string) error {
	return damaged(x.framer.key, "its pages do not fit the file %s", file)
}

// Read is one request for some pieces of a pack.
type Read[F any] struct {
	index *PackIndex
	// from is the first chunk, and byChunk has the pieces of that and of each that follows.
	from    int
	byChunk [][]Piece[F]
}

// PlanReads divides pieces of one pack among requests of up to size bytes, or of one chunk if that is more.
func PlanReads[F any](x *PackIndex, pieces []Piece[F], size int64) []Read[F] {
	byChunk := make([][]Piece[F], x.Chunks())
	for _, p := range pieces {
		for p.Count > 0 {
			chunk := x.ChunkOf(int(p.First))
			n := min(p.Count, int32(x.FirstPage(chunk+1))-p.First)
			byChunk[chunk] = append(byChunk[chunk], Piece[F]{p.File, p.Page, p.First, n})
			p.Page += n
			p.First += n
			p.Count -= n
		}
	}
	var reads []Read[F]
	for from := 0; from < len(byChunk); from++ {
		if byChunk[from] == nil {
			continue
		}
		to := from + 1
		for c := to; c < len(byChunk) && x.StoredSize(from, c+1) <= size && x.StoredSize(to, c) <= skipBytes; c++ {
			if byChunk[c] != nil {
				to = c + 1
			}
		}
		reads = append(reads, Read[F]{x, from, byChunk[from:to]})
		from = to - 1
	}
	return reads
}

// Pieces yields what the request fetches.
func (r Read[F]) Pieces() iter.Seq[Piece[F]] {
	return func(yield func(Piece[F]) bool) {
		for _, pieces := range r.byChunk {
			for _, p := range pieces {
				if !yield(p) {
					return
				}
			}
		}
	}
}

// Run makes the request, and calls visit with each piece's bytes, which are valid only during the call.
func (r Read[F]) Run(ctx context.Context, visit func(p Piece[F], data []byte) error) error {
	x := r.index
	want := func(chunk int) bool { return r.byChunk[chunk-r.from] != nil }
	return x.ReadChunks(ctx, r.from, r.from+len(r.byChunk), want, func(chunk int, plain []byte) error {
		first := x.FirstPage(chunk)
		starts := []int{0}
		for _, page := range x.Pages[first:x.FirstPage(chunk+1)] {
			starts = append(starts, starts[len(starts)-1]+int(page.Len))
		}
		for _, p := range r.byChunk[chunk-r.from] {
			if err := visit(p, plain[starts[int(p.First)-first]:starts[int(p.First+p.Count)-first]]); err != nil {
				return err
			}
		}
		return nil
	})
}

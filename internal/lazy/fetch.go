package lazy

import (
	"context"
	"fmt"
	"os"
	"slices"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file makes pages local.

type (
	piece   = repo.Piece[*file]
	request = repo.Read[*file]
)

// room is how many bytes of the disk a fetch leaves free, on a disk of fullDisk bytes or more. The
// server needs them for its WAL, and stops without.
type room int64

const (
	demandRoom room = 64 << 20
	fillRoom   room = 256 << 20
	fullDisk        = 4 << 30

	// chunkPages is the most pages that a chunk has.
	chunkPages = repo.MaxChunk / pageSize
)

// pagesOfPiece returns the set's numbers for a piece's pages.
func pagesOfPiece(p piece) pageRange {
	from := p.File.pages.from + int64(p.Page)
	return pageRange{from, from + int64(p.Count)}
}

// need returns once some pages are local.
func (s *Set) need(ctx context.Context, pages pageRange) error {
	if err := s.failure(); err != nil {
		return err
	}
	for page := s.local.next(pages, false); page < pages.to; page = s.local.next(pageRange{page, pages.to}, false) {
		s.readAhead(page)
		changed := s.changes()
		switch {
		case s.local.has(page):
		case s.claimed.has(page):
			select {
			case <-changed:
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		default:
			if err := s.fetchChunk(ctx, page); err != nil && !s.local.has(page) {
				return err
			}
		}
	}
	return nil
}

// fetchChunk fetches the chunk that has a page, and keeps the page's neighbours from it too.
func (s *Set) fetchChunk(ctx context.Context, page int64) error {
	byPack, _, err := s.wanted(pageRange{max(0, page-chunkPages), page + chunkPages})
	if err != nil {
		return err
	}
	hasPage := func(p piece) bool { return !pagesOfPiece(p).clip(pageRange{page, page + 1}).empty() }
	for pack, pieces := range byPack {
		if !slices.ContainsFunc(pieces, hasPage) {
			continue
		}
		requests, err := s.plan(ctx, pack, pieces, 0)
		if err != nil {
			return err
		}
		for _, r := range requests {
			if slices.ContainsFunc(slices.Collect(r.Pieces()), hasPage) {
				return s.run(ctx, r, demandRoom)
			}
		}
	}
	// Someone else has taken the page meanwhile.
	return context.Cause(ctx)
}

// maxPieces bounds what wanted returns at once.
const maxPieces = 100_000

// wanted returns, by pack, the pieces of a range that are neither local nor claimed. If there are
// too many, it also returns the part of the range that it has not looked at.
func (s *Set) wanted(pages pageRange) (byPack map[int][]piece, rest pageRange, err error) {
	byPack = map[int][]piece{}
	count := 0
	for e, err := range s.extents.within(pages) {
		if err != nil {
			return nil, pageRange{}, err
		}
		if count >= maxPieces {
			return byPack, pageRange{e.page, pages.to}, nil
		}
		f := s.fileOf(e.page)
		for missing := range s.local.gaps(pages.clip(e.pages())) {
			for free := range s.claimed.gaps(missing) {
				p := piece{File: f, Page: int32(free.from - f.pages.from), First: int32(int64(e.First()) + free.from - e.page), Count: int32(free.to - free.from)}
				byPack[e.Pack()] = append(byPack[e.Pack()], p)
				count++
			}
		}
	}
	return byPack, pageRange{}, nil
}

// plan returns the requests of up to size bytes that fetch some pieces of a pack.
func (s *Set) plan(ctx context.Context, pack int, pieces []piece, size int64) ([]request, error) {
	index, err := s.indexes.Get(ctx, pack)
	if err != nil {
		return nil, err
	}
	for _, p := range pieces {
		if !p.Fits(index, p.File.size) {
			return nil, index.Misfit(p.File.name)
		}
	}
	return repo.PlanReads(index, pieces, size), nil
}

// run makes a request, unless all of its pages have become local or claimed since it was planned.
func (s *Set) run(ctx context.Context, r request, leave room) error {
	claims := s.claim(r)
	if len(claims) == 0 {
		return nil
	}
	defer func() {
		for _, pages := range claims {
			s.claimed.clear(pages)
		}
		s.announce()
	}()
	return r.Run(ctx, func(p piece, data []byte) error { return s.keep(p, data, leave) })
}

// claim takes those of a request's pages that are neither local nor claimed.
func (s *Set) claim(r request) (claims []pageRange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := range r.Pieces() {
		for missing := range s.local.gaps(pagesOfPiece(p)) {
			for free := range s.claimed.gaps(missing) {
				s.claimed.set(free)
				claims = append(claims, free)
			}
		}
	}
	return claims
}

// keep writes those pages of a fetched piece that are still not local.
func (s *Set) keep(p piece, data []byte, leave room) error {
	f := p.File
	pages := pagesOfPiece(p)
	f.mu.Lock()
	defer f.mu.Unlock()
	if s.local.hasAll(pages) {
		return nil
	}
	backing, err := f.tree.open(f.name, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer backing.Close()
	if free, size := disk.SpaceOf(backing.Fd()); size > 0 && free < int64(leave)*min(size, fullDisk)/fullDisk {
		return fmt.Errorf("%w, but for what is left to the server's WAL", syscall.ENOSPC)
	}
	for gap := range s.local.gaps(pages) {
		part := data[(gap.from-pages.from)*pageSize : min(int64(len(data)), (gap.to-pages.from)*pageSize)]
		if _, err := backing.WriteAt(part, f.offsetOf(gap.from)); err != nil {
			return err
		}
		s.markLocal(f, gap)
		if len(part) >= disk.EarlyWrite {
			disk.StartWriting(backing, f.offsetOf(gap.from), int64(len(part)))
		}
	}
	return nil
}

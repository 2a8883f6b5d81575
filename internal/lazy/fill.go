package lazy

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file fetches pages before they are asked for.

const (
	// maxJobs bounds the memory of the requests that are on their way.
	maxJobs = 5

	// A reader is taken for a scan once the minAhead pages before the one that it misses are local.
	// Twice as many as that run has are then fetched ahead, up to maxAhead.
	minAhead = 32
	maxAhead = 4096
	// scans is how many readers can be fetched ahead of at once.
	scans = 3
)

// Fill goes through the set once, and fetches what is neither local nor on its way. It goes on
// past damage, so that all else is fetched, and then returns the first that it has met.
func (s *Set) Fill(ctx context.Context, jobs int) error {
	if err := s.failure(); err != nil {
		return err
	}
	return s.prefetch(ctx, pageRange{0, s.pages}, min(jobs, maxJobs), fillRoom)
}

// prefetch is Fill for a range.
func (s *Set) prefetch(ctx context.Context, pages pageRange, jobs int, leave room) error {
	var damage atomic.Pointer[error]
	survive := func(err error) error {
		if errors.Is(err, repo.ErrDamaged) {
			damage.CompareAndSwap(nil, &err)
			return nil
		}
		return err
	}
	for !pages.empty() {
		byPack, rest, err := s.wanted(pages)
		if err == nil {
			err = s.fetchPacks(ctx, byPack, jobs, leave, survive)
		}
		if err != nil {
			return err
		}
		pages = rest
	}
	if err := damage.Load(); err != nil {
		return *err
	}
	return nil
}

// fetchPacks fetches pieces pack by pack, in the order of their first pages. It stops at the first
// error that survive passes on.
func (s *Set) fetchPacks(ctx context.Context, byPack map[int][]piece, jobs int, leave room, survive func(error) error) error {
	requests, ctx := errgroup.WithContext(ctx)
	requests.SetLimit(repo.RequestsAtOnce(jobs))
	var packs errgroup.Group
	packs.SetLimit(max(jobs, 4))
	byFirstPage := func(a, b int) int {
		return cmp.Compare(pagesOfPiece(byPack[a][0]).from, pagesOfPiece(byPack[b][0]).from)
	}
	isMissing := func(p piece) bool { return !s.local.hasAll(pagesOfPiece(p)) }
	for _, pack := range slices.SortedFunc(maps.Keys(byPack), byFirstPage) {
		packs.Go(func() error {
			if !slices.ContainsFunc(byPack[pack], isMissing) {
				return nil
			}
			planned, err := s.plan(ctx, pack, byPack[pack], repo.RequestSize(jobs))
			if err = survive(err); err != nil {
				// The error goes through the requests' group, which cancels the others and returns it.
				requests.Go(func() error { return err })
			}
			for _, r := range planned {
				requests.Go(func() error { return cmp.Or(context.Cause(ctx), survive(s.run(ctx, r, leave))) })
			}
			return nil
		})
	}
	_ = packs.Wait()
	return requests.Wait()
}

// readAhead keeps track of the fetches that run ahead of scans.
type readAhead struct {
	mu sync.Mutex
	// running has the cancel function of each fetch, by its pages. It is nil once the set is closed.
	running map[pageRange]context.CancelFunc
	wait    sync.WaitGroup
}

func (r *readAhead) init() { r.running = map[pageRange]context.CancelFunc{} }

// stop ends the fetches, and lets no more begin.
func (r *readAhead) stop() {
	r.mu.Lock()
	for _, cancel := range r.running {
		cancel()
	}
	r.running = nil
	r.mu.Unlock()
	r.wait.Wait()
}

// readAhead starts fetching what follows a page that a reader has missed, if that reader seems to scan.
func (s *Set) readAhead(page int64) {
	f := s.fileOf(page)
	behind := s.local.setAtEnd(f.pages.clip(pageRange{page - maxAhead/2, page}))
	if behind < minAhead {
		return
	}
	ahead := f.pages.clip(pageRange{page, page + 2*behind})
	r := &s.readingAhead
	r.mu.Lock()
	defer r.mu.Unlock()
	for range r.running {
		for other := range r.running {
			if other.from <= ahead.from && ahead.from < other.to {
				ahead.from = other.to
			}
		}
	}
	// A scan that has just been fetched ahead of needs no more until it is halfway through that.
	if r.running == nil || len(r.running) == scans || ahead.to-ahead.from < min(behind, f.pages.to-page) {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	r.running[ahead] = cancel
	r.wait.Go(func() {
		defer cancel()
		// A failure is left for the reader to meet, if it does get that far.
		_ = s.prefetch(ctx, ahead, 1, demandRoom)
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.running, ahead)
	})
}

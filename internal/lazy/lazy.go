// Package lazy keeps files whose pages are fetched from a backup when they are first needed.
//
// Each file is a sparse one of its full size. A page is local once the file has the right bytes
// for it: it has been fetched, written or cut off. Only a page that is not local is ever fetched,
// and a read of one waits or fails.
//
// A page is durable once the map on the disk says that it is local, which it says only after the
// file has been synced. After a crash the other pages are fetched again, except those that the
// journal shows to have been written.
package lazy

import (
	"errors"
	"os"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

const pageSize = repo.PageSize

// Set is the lazy files of one backup. It is safe for concurrent use.
type Set struct {
	trees []*Tree
	// files are in the order of their pages, which are numbered through the whole set.
	files   []*file
	pages   int64
	indexes *repo.IndexCache
	extents extentTable
	journal *journal

	local bitmap
	// claimed has the pages that a request is on its way for.
	claimed bitmap
	durable *pageMap
	missing atomic.Int64

	readingAhead readAhead

	// committing lets one commit run at a time.
	committing sync.Mutex
	// broken is set for good once the disk has failed to keep something.
	broken atomic.Pointer[error]

	mu sync.Mutex
	// changed, if anyone waits for it, is closed when a page becomes local or a claim ends.
	changed chan struct{}
	// pending are the files that have local pages which are not durable.
	pending map[*file]bool
}

// file is one lazy file.
type file struct {
	tree *Tree
	name string
	// size is the file's size in the backup, and pages are its numbers in the set.
	size  int64
	pages pageRange

	// settled means that all pages are durable. The file is a plain one from then on.
	settled atomic.Bool
	// lost means that the file was removed while it lacked pages.
	lost atomic.Bool

	// mu is held while pages become local, so that a fetch cannot land on top of a write.
	mu      sync.Mutex
	removed bool
	// cuts counts the truncations that made pages local, and durableCuts those that are committed.
	cuts, durableCuts int
}

// Open opens the set that a Builder has made, and repairs what a crash has left. The roots are
// those of the trees, in the order that the Builder knew them by.
func Open(system repo.System, state *os.Root, roots []*os.Root) (_ *Set, err error) {
	t, err := readTable(state, len(roots))
	if err != nil {
		return nil, err
	}
	s := &Set{indexes: system.IndexCache(t.Packs), pending: map[*file]bool{}}
	s.readingAhead.init()
	defer func() {
		if err != nil {
			s.closeFiles()
		}
	}()
	for _, root := range roots {
		dir, err := root.Open(".")
		if err != nil {
			return nil, err
		}
		s.trees = append(s.trees, &Tree{set: s, root: root, dir: dir, files: map[string]*file{}})
	}
	for _, entry := range t.Files {
		f := &file{tree: s.trees[entry.Tree], name: entry.Name, size: entry.Size, pages: pageRange{s.pages, s.pages + pagesOf(entry.Size)}}
		f.tree.files[f.name] = f
		s.files = append(s.files, f)
		s.pages = f.pages.to
	}
	if s.extents, err = openExtents(state, t.Extents); err != nil {
		return nil, err
	}
	if s.durable, err = openPageMap(state, s.pages); err != nil {
		return nil, err
	}
	if s.journal, err = openJournal(state); err != nil {
		return nil, err
	}
	s.local = newBitmap(s.pages)
	s.claimed = newBitmap(s.pages)
	s.missing.Store(s.pages - s.local.copy(s.durable.bitmap, pageRange{0, s.pages}))
	return s, s.repair()
}

// pagesOf returns how many pages a file of some size has.
func pagesOf(size int64) int64 { return (size + pageSize - 1) / pageSize }

// Trees returns the trees, in the order of their roots.
func (s *Set) Trees() []*Tree { return s.trees }

// Progress returns how many bytes are local, and how many there are.
func (s *Set) Progress() (done, total int64) {
	return (s.pages - s.missing.Load()) * pageSize, s.pages * pageSize
}

// Full reports whether every page is local. They are durable after the next Commit.
func (s *Set) Full() bool { return s.missing.Load() == 0 }

// Close commits the set. Nothing else may be using it.
func (s *Set) Close() error {
	s.readingAhead.stop()
	defer s.closeFiles()
	return s.Commit()
}

func (s *Set) closeFiles() {
	for _, t := range s.trees {
		_ = t.dir.Close()
	}
	_ = s.extents.file.Close()
	if s.durable != nil {
		_ = s.durable.file.Close()
	}
	if s.journal != nil {
		_ = s.journal.file.Close()
	}
}

// fileOf returns the file that has a page.
func (s *Set) fileOf(page int64) *file {
	return s.files[sort.Search(len(s.files), func(i int) bool { return s.files[i].pages.to > page })]
}

// touched returns the file's pages that have a part of the bytes from one offset up to another.
func (f *file) touched(from, to int64) pageRange {
	return f.pages.clip(pageRange{f.pages.from + from/pageSize, f.pages.from + pagesOf(to)})
}

// from returns the file's pages that begin at an offset or after it.
func (f *file) from(offset int64) pageRange {
	return f.pages.clip(pageRange{f.pages.from + pagesOf(offset), f.pages.to})
}

// offsetOf returns where in the file one of its pages begins.
func (f *file) offsetOf(page int64) int64 { return (page - f.pages.from) * pageSize }

// markLocal records that a file has the right bytes for some pages. The caller holds f.mu.
func (s *Set) markLocal(f *file, pages pageRange) {
	added := s.local.set(pages)
	if added == 0 {
		return
	}
	s.mu.Lock()
	s.pending[f] = true
	s.mu.Unlock()
	// The file is pending before the set can seem full, so that the next commit includes it.
	s.missing.Add(-added)
	s.announce()
}

// changes returns a channel that is closed at the next announce.
func (s *Set) changes() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed == nil {
		s.changed = make(chan struct{})
	}
	return s.changed
}

// announce wakes those who wait for a page.
func (s *Set) announce() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// ErrState is in the error for a set whose own records are damaged.
var ErrState = errors.New("the records of which pages are here are damaged")

package lazy

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/disk"
)

// fewFiles is how many files are synced one by one. For more, syncing the file system is quicker.
const fewFiles = 16

// Commit makes every local page durable.
func (s *Set) Commit() error {
	s.committing.Lock()
	defer s.committing.Unlock()
	s.mu.Lock()
	files := slices.Collect(maps.Keys(s.pending))
	s.mu.Unlock()
	return s.commit(files)
}

// commitFile makes one file's local pages durable, and its truncation or removal.
func (s *Set) commitFile(f *file) error {
	s.committing.Lock()
	defer s.committing.Unlock()
	f.mu.Lock()
	s.mu.Lock()
	needed := s.pending[f] || f.cuts != f.durableCuts
	s.mu.Unlock()
	f.mu.Unlock()
	if !needed {
		return s.failure()
	}
	return s.commit([]*file{f})
}

// commit notes which pages of some files are local, syncs the files, and then saves that. The
// caller holds s.committing.
func (s *Set) commit(files []*file) error {
	if err := s.failure(); err != nil || len(files) == 0 {
		return err
	}
	cuts := make([]int, len(files))
	for i, f := range files {
		f.mu.Lock()
		s.durable.staged.copy(s.local, f.pages)
		cuts[i] = f.cuts
		s.mu.Lock()
		delete(s.pending, f)
		s.mu.Unlock()
		f.mu.Unlock()
	}
	err := s.sync(files)
	if err == nil {
		err = s.durable.save(files)
	}
	if err != nil {
		return s.fail(err)
	}
	for i, f := range files {
		f.mu.Lock()
		f.durableCuts = cuts[i]
		f.settled.Store(s.durable.hasAll(f.pages))
		f.mu.Unlock()
	}
	return nil
}

// sync flushes some files, or else their trees.
func (s *Set) sync(files []*file) error {
	trees := map[*Tree]bool{}
	for _, f := range files {
		if len(files) > fewFiles {
			trees[f.tree] = true
			continue
		}
		backing, err := f.tree.open(f.name, os.O_RDONLY, 0)
		if err != nil {
			// Syncing the tree makes a removal durable too.
			trees[f.tree] = true
			continue
		}
		if err := errors.Join(backing.Sync(), backing.Close()); err != nil {
			return err
		}
	}
	for t := range trees {
		if err := disk.SyncTree(t.dir); err != nil {
			return err
		}
	}
	return nil
}

// fail stops the set for good. After a failed sync the kernel may have dropped pages that count as
// local, and only opening the set again finds out which.
func (s *Set) fail(cause error) error {
	err := fmt.Errorf("%w: %w", ErrBroken, cause)
	s.broken.CompareAndSwap(nil, &err)
	return s.failure()
}

// failure returns why the set has stopped, if it has.
func (s *Set) failure() error {
	if err := s.broken.Load(); err != nil {
		return *err
	}
	return nil
}

// ErrBroken is in every error of a set whose disk has failed a sync.
var ErrBroken = errors.New("the disk has failed to keep fetched pages")

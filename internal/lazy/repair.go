package lazy

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/zeebo/xxh3"
)

// This file finds what was done to the files after the last commit.

// repair makes those pages durable that must not be fetched again. Nothing else uses the set yet.
func (s *Set) repair() error {
	for _, f := range s.files {
		if err := s.noticeCut(f); err != nil {
			return err
		}
	}
	if err := s.noticeWrites(); err != nil {
		return err
	}
	if err := s.Commit(); err != nil {
		return err
	}
	return s.journal.file.Truncate(0)
}

// noticeCut marks the pages that a file has lost by being truncated or removed. Its size tells,
// because it neither grows nor is made again until that has been committed.
func (s *Set) noticeCut(f *file) error {
	if s.durable.hasAll(f.pages) {
		f.settled.Store(true)
		return nil
	}
	info, err := f.tree.Lstat(f.name)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), err == nil && !info.Mode().IsRegular():
		f.removed = true
		s.markLocal(f, f.pages)
	case err != nil:
		return err
	default:
		s.markLocal(f, f.from(info.Size()))
	}
	return nil
}

// noticeWrites marks the pages that have what the journal says was written to them.
func (s *Set) noticeWrites() error {
	page := make([]byte, pageSize)
	for n, err := range s.journal.notes() {
		if err != nil {
			return err
		}
		if n.page < 0 || n.page >= s.pages || s.local.has(n.page) {
			continue
		}
		f := s.fileOf(n.page)
		backing, err := f.tree.open(f.name, os.O_RDONLY, 0)
		if err != nil {
			return err
		}
		size, err := backing.ReadAt(page, f.offsetOf(n.page))
		_ = backing.Close()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if size == pageSize && xxh3.Hash(page) == n.hash {
			s.markLocal(f, pageRange{n.page, n.page + 1})
		}
	}
	return nil
}

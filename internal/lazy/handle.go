package lazy

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"
)

// Handle is an open file of a tree.
type Handle struct {
	set     *Set
	backing *os.File
	// file is nil if the file was a plain one when it was opened.
	file *file
}

// Backing returns the file as it is on the disk. Its content may be used only if the handle is Plain.
func (h *Handle) Backing() *os.File { return h.backing }

// Plain reports whether the file needs nothing from the set. It never will again.
func (h *Handle) Plain() bool { return h.file == nil || h.file.settled.Load() && !h.file.lost.Load() }

// Close closes the file.
func (h *Handle) Close() error { return h.backing.Close() }

// Has reports whether a read of some bytes would fetch nothing.
func (h *Handle) Has(offset int64, length int) bool {
	return h.Plain() || h.set.local.hasAll(h.file.touched(offset, offset+int64(length)))
}

// ReadAt reads at an offset, and fetches what it must. It reads less than was asked for only at the
// file's end, which is no error.
func (h *Handle) ReadAt(ctx context.Context, data []byte, offset int64) (int, error) {
	if !h.Plain() {
		if err := h.set.need(ctx, h.file.touched(offset, offset+int64(len(data)))); err != nil {
			return 0, err
		}
		if h.file.lost.Load() {
			return 0, syscall.ESTALE
		}
	}
	n, err := h.backing.ReadAt(data, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// WriteAt writes at an offset. A page that it replaces whole is not fetched.
func (h *Handle) WriteAt(ctx context.Context, data []byte, offset int64) error {
	if h.Plain() {
		_, err := h.backing.WriteAt(data, offset)
		return err
	}
	f := h.file
	end := offset + int64(len(data))
	return h.change(ctx, []int64{offset, end}, func() error {
		// Any page that is covered in part is durable by now, so it needs no note.
		pages := f.touched(offset, end)
		for gap := range h.set.durable.gaps(pages) {
			if err := h.set.journal.add(gap.from, data[f.offsetOf(gap.from)-offset:f.offsetOf(gap.to)-offset]); err != nil {
				return err
			}
		}
		if _, err := h.backing.WriteAt(data, offset); err != nil {
			return err
		}
		h.set.markLocal(f, pages)
		return nil
	})
}

// Truncate sets the file's size. The pages that it cuts off are never fetched.
func (h *Handle) Truncate(ctx context.Context, size int64) error {
	if h.Plain() {
		return h.backing.Truncate(size)
	}
	f := h.file
	return h.change(ctx, []int64{size}, func() error {
		if err := h.backing.Truncate(size); err != nil {
			return err
		}
		if cut := f.from(size); !h.set.durable.hasAll(cut) {
			f.cuts++
			h.set.markLocal(f, cut)
		}
		return nil
	})
}

// Extend runs a function that may make the file longer, and changes none of its bytes.
func (h *Handle) Extend(ctx context.Context, extend func(backing *os.File) error) error {
	if h.Plain() {
		return extend(h.backing)
	}
	return h.change(ctx, nil, func() error { return extend(h.backing) })
}

// change runs a function under the lock of a lazy file. It first makes the pages durable that have
// one of the edges in their middle, and also any earlier truncation.
func (h *Handle) change(ctx context.Context, edges []int64, change func() error) error {
	s := h.set
	f := h.file
	if err := s.failure(); err != nil {
		return err
	}
	for _, edge := range edges {
		if split := f.touched(edge, edge); !s.durable.hasAll(split) {
			if err := s.need(ctx, split); err != nil {
				return err
			}
			if err := s.commitFile(f); err != nil {
				return err
			}
		}
	}
	f.mu.Lock()
	for f.cuts != f.durableCuts {
		f.mu.Unlock()
		if err := s.commitFile(f); err != nil {
			return err
		}
		f.mu.Lock()
	}
	defer f.mu.Unlock()
	return change()
}

// Sync makes the file's content survive a crash of the host.
func (h *Handle) Sync() error {
	if h.Plain() {
		return h.backing.Sync()
	}
	if err := h.backing.Sync(); err != nil {
		return h.set.fail(err)
	}
	return h.set.commitFile(h.file)
}

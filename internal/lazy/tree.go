package lazy

import (
	"io/fs"
	"os"
	"sync"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/disk"
)

// Tree is a directory that has some of a set's files, among any others.
type Tree struct {
	set *Set
	// files has the lazy files by name. It never changes.
	files map[string]*file
	// dir is any directory on the tree's file system.
	dir *os.File

	mu sync.RWMutex
	// root is nil after a Move has failed, when no directory has all the files.
	root *os.Root
}

// Use calls a function with the tree's root. It is for whatever neither opens, removes nor renames a
// file, and the function must not call the tree.
func (t *Tree) Use(use func(*os.Root) error) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.root == nil {
		return t.set.failure()
	}
	return use(t.root)
}

// Move has a function move everything in the tree to another root, while nothing else uses it.
func (t *Tree) Move(to *os.Root, move func() error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := move(); err != nil {
		t.root = nil
		return t.set.fail(err)
	}
	t.root = to
	return nil
}

// Lstat describes an entry.
func (t *Tree) Lstat(name string) (info fs.FileInfo, err error) {
	err = t.Use(func(root *os.Root) error {
		info, err = root.Lstat(name)
		return err
	})
	return info, err
}

// open opens a file as it is on the disk.
func (t *Tree) open(name string, flag int, mode fs.FileMode) (f *os.File, err error) {
	err = t.Use(func(root *os.Root) error {
		f, err = root.OpenFile(name, flag, mode)
		return err
	})
	return f, err
}

// unsettled returns the lazy file of a name, or nil if there is none or it has become a plain one.
func (t *Tree) unsettled(name string) *file {
	if f := t.files[name]; f != nil && !f.settled.Load() {
		return f
	}
	return nil
}

// Open opens or creates a file. Of the flags, only the access mode, O_CREATE and O_EXCL count.
func (t *Tree) Open(name string, flag int, mode fs.FileMode) (*Handle, error) {
	flag &= syscall.O_ACCMODE | os.O_CREATE | os.O_EXCL
	f := t.unsettled(name)
	if f == nil {
		backing, err := t.open(name, flag, mode)
		return &Handle{set: t.set, backing: backing}, err
	}
	f.mu.Lock()
	if !f.removed {
		defer f.mu.Unlock()
		backing, err := t.open(name, flag, mode)
		return &Handle{set: t.set, backing: backing, file: f}, err
	}
	f.mu.Unlock()
	if flag&os.O_CREATE == 0 {
		return nil, syscall.ENOENT
	}
	// After a crash, a new file must not be taken for the one that was removed.
	if err := t.set.commitFile(f); err != nil {
		return nil, err
	}
	return t.Open(name, flag, mode)
}

// Remove removes a file or an empty directory.
func (t *Tree) Remove(name string) error {
	remove := func(root *os.Root) error { return root.Remove(name) }
	f := t.unsettled(name)
	if f == nil {
		return t.Use(remove)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := t.Use(remove); err != nil || f.removed {
		return err
	}
	f.removed = true
	f.lost.Store(!t.set.local.hasAll(f.pages))
	t.set.markLocal(f, f.pages)
	return nil
}

// Rename renames an entry. A file that lacks pages is known by its name, so that is refused for such a
// file, and for a directory while there is any. PostgreSQL renames neither.
func (t *Tree) Rename(from, to string) error {
	info, err := t.Lstat(from)
	if err != nil {
		return err
	}
	waiting := func() bool { return t.unsettled(from) != nil || t.unsettled(to) != nil }
	if info.IsDir() && !t.set.Full() {
		return syscall.EBUSY
	}
	if info.IsDir() || waiting() {
		if err := t.set.Commit(); err != nil {
			return err
		}
	}
	if waiting() {
		return syscall.EBUSY
	}
	return t.Use(func(root *os.Root) error { return root.Rename(from, to) })
}

// Full is the set's Full.
func (t *Tree) Full() bool { return t.set.Full() }

// Sync makes all that is in the tree durable.
func (t *Tree) Sync() error {
	if err := disk.SyncTree(t.dir); err != nil {
		return t.set.fail(err)
	}
	return t.set.Commit()
}

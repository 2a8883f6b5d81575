package lazyfs

import (
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// This file answers the requests on open directories.

// openFolder is an open directory. The kernel reads it for one caller at a time.
type openFolder struct {
	dir *os.File
	// entries are those that it had when its reading began.
	entries []fuse.DirEntry
}

// openFolder opens a directory as it is on the disk.
func (fs *fileSystem) openFolder(id uint64) (dir *os.File, err error) {
	err = fs.at(id, "", func(name string) error {
		return fs.tree.Use(func(root *os.Root) error {
			dir, err = root.Open(name)
			return err
		})
	})
	return dir, err
}

func (fs *fileSystem) folder(handle uint64) *openFolder {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.folders[handle]
}

func (fs *fileSystem) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	dir, err := fs.openFolder(in.NodeId)
	if err != nil {
		return status(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.Fh = fs.newID()
	fs.folders[out.Fh] = &openFolder{dir: dir}
	return fuse.OK
}

func (fs *fileSystem) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	f := fs.folder(in.Fh)
	if in.Offset == 0 {
		if err := fs.list(in.NodeId, f); err != nil {
			return status(err)
		}
	}
	for _, entry := range f.entries[min(in.Offset, uint64(len(f.entries))):] {
		if !out.AddDirEntry(entry) {
			break
		}
	}
	return fuse.OK
}

// list reads a folder's entries. It opens the directory again, because the tree may have moved.
func (fs *fileSystem) list(id uint64, f *openFolder) error {
	var entries []os.DirEntry
	err := fs.at(id, "", func(name string) error {
		return fs.tree.Use(func(root *os.Root) error {
			dir, err := root.Open(name)
			if err != nil {
				return err
			}
			defer dir.Close()
			entries, err = dir.ReadDir(-1)
			return err
		})
	})
	f.entries = []fuse.DirEntry{{Name: ".", Mode: syscall.S_IFDIR}, {Name: "..", Mode: syscall.S_IFDIR}}
	for _, e := range entries {
		// An entry without a mode has its kind looked up by the caller.
		entry := fuse.DirEntry{Name: e.Name()}
		if e.IsDir() {
			entry.Mode = syscall.S_IFDIR
		} else if e.Type().IsRegular() {
			entry.Mode = syscall.S_IFREG
		}
		f.entries = append(f.entries, entry)
	}
	return err
}

// FsyncDir syncs a directory. For the root it syncs the whole tree, since the kernel does not pass a
// syncfs on.
func (fs *fileSystem) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	err := fs.folder(in.Fh).dir.Sync()
	if err == nil && in.NodeId == fuse.FUSE_ROOT_ID {
		err = fs.tree.Sync()
	}
	return fs.ioStatus(err)
}

func (fs *fileSystem) ReleaseDir(in *fuse.ReleaseIn) {
	_ = fs.folder(in.Fh).dir.Close()
	fs.mu.Lock()
	defer fs.mu.Unlock()
	delete(fs.folders, in.Fh)
}

func (fs *fileSystem) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	dir, err := fs.openFolder(fuse.FUSE_ROOT_ID)
	if err != nil {
		return status(err)
	}
	defer dir.Close()
	var stat syscall.Statfs_t
	err = syscall.Fstatfs(int(dir.Fd()), &stat)
	out.FromStatfsT(&stat)
	return status(err)
}

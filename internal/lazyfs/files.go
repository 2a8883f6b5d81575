package lazyfs

import (
	"context"
	"errors"
	"os"
	"slices"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tidemark-backup/tidemark/internal/lazy"
)

// This file answers the requests on open files.

// openFile is an open file. All who have a node open in the same mode share one, which keeps this
// process from having the descriptors of all of a server's sessions added up.
type openFile struct {
	*lazy.Handle
	node *node
	mode int
	// users counts the kernel's handles. The file system's mu guards it.
	users int
}

func (fs *fileSystem) file(handle uint64) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.files[handle]
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	n := fs.node(in.NodeId)
	mode := int(in.Flags) & syscall.O_ACCMODE
	var f *openFile
	err := fs.at(in.NodeId, "", func(name string) error {
		if f = fs.share(n, mode); f != nil {
			return nil
		}
		h, err := fs.tree.Open(name, mode, 0)
		if err == nil {
			f = fs.adopt(n, h, mode)
		}
		return err
	})
	if err == nil {
		fs.register(f, out)
	}
	return status(err)
}

// share adds a user to a node's open file of some mode. It returns nil if there is none.
func (fs *fileSystem) share(n *node, mode int) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	at := slices.IndexFunc(n.open, func(f *openFile) bool { return f.mode == mode })
	if at < 0 {
		return nil
	}
	n.open[at].users++
	return n.open[at]
}

// adopt makes a handle one of a node's open files, with one user.
func (fs *fileSystem) adopt(n *node, h *lazy.Handle, mode int) *openFile {
	f := &openFile{Handle: h, node: n, mode: mode, users: 1}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n.open = append(n.open, f)
	return f
}

func (fs *fileSystem) Create(_ <-chan struct{}, in *fuse.CreateIn, entry string, out *fuse.CreateOut) fuse.Status {
	var h *lazy.Handle
	var n *node
	err := fs.at(in.NodeId, entry, func(name string) (err error) {
		defer actAs(in.Owner)()
		if h, err = fs.tree.Open(name, int(in.Flags)|os.O_CREATE, permissions(in.Mode)); err != nil {
			return err
		}
		info, err := h.Backing().Stat()
		if err != nil {
			return errors.Join(err, h.Close())
		}
		n = fs.enter(in.NodeId, entry, info, &out.EntryOut)
		return nil
	})
	if err != nil {
		return status(err)
	}
	fs.register(fs.adopt(n, h, int(in.Flags)&syscall.O_ACCMODE), &out.OpenOut)
	return fuse.OK
}

// register gives the kernel a number for an open file, and says how its content is reached.
func (fs *fileSystem) register(f *openFile, out *fuse.OpenOut) {
	fs.chooseWay(f, out)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.Fh = fs.newID()
	fs.files[out.Fh] = f
}

// chooseWay has a file passed through or cached. The kernel takes only one of the two at a time for
// each file, and all who have it passed through must share one number for it.
func (fs *fileSystem) chooseWay(f *openFile, out *fuse.OpenOut) {
	n := f.node
	n.opening.Lock()
	defer n.opening.Unlock()
	if n.users == 0 && !fs.Cached && f.Plain() {
		n.backing = addBacking(fs.server, f.Backing())
	}
	n.users++
	switch {
	case n.backing != 0:
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH
		out.BackingID = n.backing
		n.bypassed = true
	case !n.bypassed:
		out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	}
}

func (fs *fileSystem) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	f := fs.file(in.Fh)
	n := f.node
	n.opening.Lock()
	n.users--
	if n.users == 0 && n.backing != 0 {
		dropBacking(fs.server, n.backing)
		n.backing = 0
	}
	n.opening.Unlock()
	fs.mu.Lock()
	delete(fs.files, in.Fh)
	f.users--
	last := f.users == 0
	if last {
		n.open = slices.DeleteFunc(n.open, func(other *openFile) bool { return other == f })
	}
	fs.mu.Unlock()
	if last {
		_ = f.Close()
	}
}

func (fs *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	f := fs.file(in.Fh)
	ctx := context.Background()
	if !f.Has(int64(in.Offset), len(buf)) {
		var done func()
		ctx, done = untilInterrupted(interrupted, in.Pid)
		defer done()
	}
	n, err := f.ReadAt(ctx, buf, int64(in.Offset))
	if err != nil {
		// Given any result, go-fuse drops the status, and the kernel fills an empty read with zeros.
		return nil, fs.ioStatus(err)
	}
	fs.noteRead(span{in.NodeId, int64(in.Offset), int64(n)})
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if err := fs.file(in.Fh).WriteAt(context.Background(), data, int64(in.Offset)); err != nil {
		return 0, fs.ioStatus(err)
	}
	return uint32(len(data)), fuse.OK
}

// Flush has nothing to do, and this answer keeps the kernel from asking at each close.
func (*fileSystem) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (fs *fileSystem) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return fs.ioStatus(fs.file(in.Fh).Sync())
}

// Fallocate reserves space, and does none of the other things that a mode can ask for.
func (fs *fileSystem) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	if in.Mode != 0 {
		return fuse.ENOTSUP
	}
	return status(fs.file(in.Fh).Extend(context.Background(), func(backing *os.File) error {
		return allocate(backing, int64(in.Offset), int64(in.Length))
	}))
}

package lazyfs

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lazy"
)

// This file answers the requests on open files.

// interruptGrace is how long a read goes on waiting once its caller has had a signal. Most signals
// to a server mean no harm, but a query must not wait out an outage to be cancelled.
const interruptGrace = 3 * time.Second

var errInterrupted = errors.New("the reader has had a signal, and the store has not answered")

// openFile is an open file.
type openFile struct {
	*lazy.Handle
	node *node
}

func (fs *fileSystem) file(handle uint64) *openFile {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.files[handle]
}

func (fs *fileSystem) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	var h *lazy.Handle
	err := fs.at(in.NodeId, "", func(name string) (err error) {
		h, err = fs.tree.Open(name, int(in.Flags)&^(os.O_CREATE|os.O_EXCL), 0)
		return err
	})
	if err != nil {
		return status(err)
	}
	fs.register(fs.node(in.NodeId), h, out)
	return fuse.OK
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
	fs.register(n, h, &out.OpenOut)
	return fuse.OK
}

// register gives the kernel a number for an open file, and says how its content is reached.
func (fs *fileSystem) register(n *node, h *lazy.Handle, out *fuse.OpenOut) {
	f := &openFile{Handle: h, node: n}
	fs.chooseWay(f, out)
	fs.mu.Lock()
	defer fs.mu.Unlock()
	out.Fh = fs.newID()
	fs.files[out.Fh] = f
	n.open = append(n.open, f)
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
	out.OpenFlags = fuse.FOPEN_KEEP_CACHE
	if n.backing != 0 {
		// The kernel also empties its cache of the file, since it is not told to keep that.
		out.OpenFlags = fuse.FOPEN_PASSTHROUGH
		out.BackingID = n.backing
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
	n.open = slices.DeleteFunc(n.open, func(other *openFile) bool { return other == f })
	fs.mu.Unlock()
	_ = f.Close()
}

func (fs *fileSystem) Read(interrupted <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	f := fs.file(in.Fh)
	ctx := context.Background()
	if !f.Has(int64(in.Offset), len(buf)) {
		var done func()
		ctx, done = untilInterrupted(interrupted)
		defer done()
	}
	n, err := f.ReadAt(ctx, buf, int64(in.Offset))
	if err != nil {
		// Given any result, go-fuse drops the status, and the kernel fills an empty read with zeros.
		return nil, fs.ioStatus(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

// untilInterrupted returns a context that ends interruptGrace after a request is interrupted.
func untilInterrupted(interrupted <-chan struct{}) (ctx context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		select {
		case <-ctx.Done():
		case <-interrupted:
			_ = clock.Sleep(ctx, interruptGrace)
			cancel(errInterrupted)
		}
	}()
	return ctx, func() { cancel(nil) }
}

func (fs *fileSystem) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if err := fs.file(in.Fh).WriteAt(context.Background(), data, int64(in.Offset)); err != nil {
		return 0, fs.ioStatus(err)
	}
	return uint32(len(data)), fuse.OK
}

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

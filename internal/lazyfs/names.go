package lazyfs

import (
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// This file answers the requests that find, make and remove names.

func (fs *fileSystem) Lookup(_ <-chan struct{}, in *fuse.InHeader, entry string, out *fuse.EntryOut) fuse.Status {
	return status(fs.at(in.NodeId, entry, func(name string) error {
		info, err := fs.tree.Lstat(name)
		if err == nil {
			fs.enter(in.NodeId, entry, info, out)
		}
		return err
	}))
}

func (fs *fileSystem) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, entry string, out *fuse.EntryOut) fuse.Status {
	err := fs.at(in.NodeId, entry, func(name string) error {
		defer actAs(in.Owner)()
		return fs.tree.Use(func(root *os.Root) error { return root.Mkdir(name, permissions(in.Mode)) })
	})
	if err != nil {
		return status(err)
	}
	return fs.Lookup(cancel, &in.InHeader, entry, out)
}

func permissions(mode uint32) os.FileMode { return os.FileMode(mode).Perm() }

func (fs *fileSystem) Unlink(_ <-chan struct{}, in *fuse.InHeader, entry string) fuse.Status {
	fs.names.Lock()
	defer fs.names.Unlock()
	name, err := fs.path(in.NodeId, entry)
	if err == nil {
		err = fs.tree.Remove(name)
	}
	if err != nil {
		return status(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	fs.nodes[in.NodeId].children[entry].unlink()
	return fuse.OK
}

// Rmdir is Unlink, since the kernel has checked what kind of entry it is.
func (fs *fileSystem) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, entry string) fuse.Status {
	return fs.Unlink(cancel, in, entry)
}

func (fs *fileSystem) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldEntry, newEntry string) fuse.Status {
	if in.Flags != 0 {
		return fuse.EINVAL
	}
	fs.names.Lock()
	defer fs.names.Unlock()
	from, err := fs.path(in.NodeId, oldEntry)
	if err != nil {
		return status(err)
	}
	to, err := fs.path(in.Newdir, newEntry)
	if err == nil {
		err = fs.tree.Rename(from, to)
	}
	if err != nil {
		return status(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	// The kernel has looked the entry up, so it has a node.
	moved := fs.nodes[in.NodeId].children[oldEntry]
	moved.unlink()
	moved.link(fs.nodes[in.Newdir], newEntry)
	return fuse.OK
}

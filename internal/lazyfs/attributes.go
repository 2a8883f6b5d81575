package lazyfs

import (
	"context"
	"errors"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tidemark-backup/tidemark/internal/lazy"
)

// This file answers the requests about sizes, modes, owners and times.

func (fs *fileSystem) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	info, err := fs.stat(in.NodeId)
	if err != nil {
		return status(err)
	}
	out.Attr = *fuse.ToAttr(info)
	out.SetTimeout(sizeLasts(info))
	return fuse.OK
}

// stat describes a node. An open file is asked itself, since it may have no name.
func (fs *fileSystem) stat(id uint64) (info os.FileInfo, err error) {
	fs.mu.Lock()
	if open := fs.nodes[id].open; len(open) > 0 {
		defer fs.mu.Unlock()
		return open[0].Backing().Stat()
	}
	fs.mu.Unlock()
	err = fs.at(id, "", func(name string) error {
		info, err = fs.tree.Lstat(name)
		return err
	})
	return info, err
}

func (fs *fileSystem) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if size, ok := in.GetSize(); ok {
		if failure := fs.truncate(in, int64(size)); failure != fuse.OK {
			return failure
		}
	} else if err := fs.at(in.NodeId, "", func(name string) error {
		return fs.tree.Use(func(root *os.Root) error { return setAttributes(root, name, in) })
	}); err != nil {
		return status(err)
	}
	return fs.GetAttr(cancel, &fuse.GetAttrIn{InHeader: in.InHeader}, out)
}

// truncate sets a file's size, and with that its time.
func (fs *fileSystem) truncate(in *fuse.SetAttrIn, size int64) fuse.Status {
	if handle, ok := in.GetFh(); ok {
		return fs.ioStatus(fs.file(handle).Truncate(context.Background(), size))
	}
	var h *lazy.Handle
	err := fs.at(in.NodeId, "", func(name string) (err error) {
		h, err = fs.tree.Open(name, os.O_WRONLY, 0)
		return err
	})
	if err != nil {
		return status(err)
	}
	return fs.ioStatus(errors.Join(h.Truncate(context.Background(), size), h.Close()))
}

// setAttributes changes a mode, an owner or times. The kernel has checked that the caller may.
func setAttributes(root *os.Root, name string, in *fuse.SetAttrIn) (err error) {
	if mode, ok := in.GetMode(); ok {
		err = root.Chmod(name, permissions(mode))
	}
	uid, hasUID := in.GetUID()
	gid, hasGID := in.GetGID()
	if hasUID || hasGID {
		// The one that is not given is -1, which leaves it as it is.
		err = errors.Join(err, root.Lchown(name, int(int32(uid)), int(int32(gid))))
	}
	accessed, hasAccessed := in.GetATime()
	modified, hasModified := in.GetMTime()
	if hasAccessed || hasModified {
		err = errors.Join(err, root.Chtimes(name, accessed, modified))
	}
	return err
}

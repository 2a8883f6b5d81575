package lazyfs

import (
	"io/fs"
	"path"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// node is a file or a directory that the kernel knows by a number.
type node struct {
	id uint64

	// The file system's mu guards these. The parent is nil for the root, and once the node has no name.
	parent   *node
	name     string
	children map[string]*node
	// lookups counts how often the kernel has been given the number, and has not forgotten it.
	lookups uint64
	open    []*openFile

	// opening guards the rest, which is about passing the file through.
	opening sync.Mutex
	// users counts how often the file is open.
	users int
	// backing is the kernel's number for the file on the disk, while that is passed through.
	backing int32
	// bypassed means that writes may have gone past the kernel's cache of the file, which cannot be kept.
	bypassed bool
}

func (fs *fileSystem) node(id uint64) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	return fs.nodes[id]
}

// path returns the name in the tree of a node, or of an entry in it. The caller holds fs.names. For a
// node that has been removed or replaced it returns ESTALE, at which the kernel looks again.
func (fs *fileSystem) path(id uint64, entry string) (string, error) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	name := entry
	for n := fs.nodes[id]; n != nil; n = n.parent {
		if n.id == fuse.FUSE_ROOT_ID {
			return path.Clean(name), nil
		}
		name = path.Join(n.name, name)
	}
	return "", syscall.ESTALE
}

// at calls a function with the path of a node, or of an entry in it, which does not change meanwhile.
func (fs *fileSystem) at(id uint64, entry string, use func(name string) error) error {
	fs.names.RLock()
	defer fs.names.RUnlock()
	name, err := fs.path(id, entry)
	if err != nil {
		return err
	}
	err = use(name)
	if OutOfFiles(err) {
		fs.Failed(err)
	}
	return err
}

// enter tells the kernel of a directory's entry, and returns its node.
func (fs *fileSystem) enter(parent uint64, name string, info fs.FileInfo, out *fuse.EntryOut) *node {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[parent].children[name]
	if n == nil {
		n = &node{id: fs.newID()}
		fs.nodes[n.id] = n
		n.link(fs.nodes[parent], name)
	}
	n.lookups++
	out.NodeId = n.id
	out.Attr = *fuse.ToAttr(info)
	out.SetEntryTimeout(cacheFor)
	out.SetAttrTimeout(sizeLasts(info))
	return n
}

// link gives a node a name, and takes that from any other.
func (n *node) link(parent *node, name string) {
	parent.children[name].unlink()
	if parent.children == nil {
		parent.children = map[string]*node{}
	}
	parent.children[name] = n
	n.parent = parent
	n.name = name
}

// unlink takes a node's name away. The node may be nil.
func (n *node) unlink() {
	if n != nil && n.parent != nil {
		delete(n.parent.children, n.name)
		n.parent = nil
	}
}

func (fs *fileSystem) Forget(id, lookups uint64) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	n := fs.nodes[id]
	if n == nil || id == fuse.FUSE_ROOT_ID {
		return
	}
	n.lookups -= lookups
	if n.lookups == 0 {
		n.unlink()
		delete(fs.nodes, id)
	}
}

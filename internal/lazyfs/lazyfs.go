// Package lazyfs shows a tree of lazy files to other processes, through FUSE.
//
// The kernel caches a file's pages, and asks this process for those that it lacks. A file that has all
// its pages is passed through instead, from the first time that it is opened while nobody has it open:
// reads and writes then go straight to the file on the disk.
//
// The package answers the kernel's requests itself, because go-fuse's file tree does not say when a
// file may change between the two.
package lazyfs

import (
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/lazy"
)

// cacheFor is how long the kernel may remember names and sizes. Only the kernel changes them.
const cacheFor = time.Hour

// sizeLasts returns how long the kernel may remember a file's size. That of a whole segment is asked for
// each time, so that PostgreSQL fails there if this process has died. It would next try to open the
// following segment, and take that failure for the table's end.
func sizeLasts(info os.FileInfo) time.Duration {
	const segment = 1 << 30
	if info.Size() >= segment {
		return 0
	}
	return cacheFor
}

// OutOfFiles reports whether an error comes from a limit on open files.
func OutOfFiles(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// Options say how a tree is mounted.
type Options struct {
	// Name is what Mounted finds the mount by.
	Name string
	Log  *slog.Logger
	// Failed is told why a read or a write has failed, of which the caller learns only a number. It
	// is also told when this process is OutOfFiles. Either comes before the caller has its answer.
	Failed func(error)
	// Cached does without passing files through, as for an ordinary user.
	Cached bool
}

// Mount is a mounted tree.
type Mount struct {
	dir string
	fs  *fileSystem
}

// fileSystem answers the kernel's requests.
type fileSystem struct {
	fuse.RawFileSystem
	Options
	tree   *lazy.Tree
	server *fuse.Server
	trail  scanTrail

	// names is held for reading while a node's path is in use, and for writing while paths change.
	names sync.RWMutex

	mu      sync.Mutex
	lastID  uint64
	nodes   map[uint64]*node
	files   map[uint64]*openFile
	folders map[uint64]*openFolder
}

// New mounts a tree on a directory. It is served until it is unmounted or the process ends.
func New(dir string, tree *lazy.Tree, o Options) (*Mount, error) {
	dir = Resolve(dir)
	fs := &fileSystem{
		RawFileSystem: fuse.NewDefaultRawFileSystem(), Options: o, tree: tree, lastID: fuse.FUSE_ROOT_ID,
		nodes: map[uint64]*node{fuse.FUSE_ROOT_ID: {id: fuse.FUSE_ROOT_ID}}, files: map[uint64]*openFile{}, folders: map[uint64]*openFolder{},
	}
	server, err := mount(fs, dir, o.Name, slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn))
	if err != nil {
		return nil, err
	}
	fs.server = server
	raiseReadAhead(dir)
	return &Mount{dir, fs}, serve(server, dir)
}

// mount has the kernel send a directory's requests to a file system.
func mount(fs fuse.RawFileSystem, dir, name string, logger *log.Logger) (*fuse.Server, error) {
	root := os.Geteuid() == 0
	server, err := fuse.NewServer(fs, dir, &fuse.MountOptions{
		Name: fsName, FsName: name, Logger: logger,
		// Root mounts for the server's user, and the kernel checks each caller against the files' modes.
		DirectMountStrict: root, AllowOther: root, Options: []string{"default_permissions"},
		MaxWrite: readAheadBytes,
		// A read in the background cannot be interrupted, and a few that wait for the store would hold up all others.
		SyncRead:      true,
		DisableXAttrs: true, DisableReadDirPlus: true, DisableSplice: true, ExplicitDataCacheControl: true,
	})
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s: %w", dir, err)
	}
	return server, nil
}

// serve starts answering a mount's requests.
func serve(server *fuse.Server, dir string) error {
	go server.Serve()
	if err := server.WaitMount(); err != nil {
		return errors.Join(fmt.Errorf("cannot mount %s: %w", dir, err), Detach(dir))
	}
	return nil
}

// Leave unmounts the tree if nothing in it is in use, and reports whether it is unmounted.
func (m *Mount) Leave() bool {
	m.fs.mu.Lock()
	idle := len(m.fs.files)+len(m.fs.folders) == 0
	m.fs.mu.Unlock()
	return idle && (unmount(m.dir, false) == nil || !isMounted(m.dir))
}

// status returns the number for an error from the tree's own directories.
func status(err error) fuse.Status {
	errno, known := errors.AsType[syscall.Errno](err)
	switch {
	case err == nil:
		return fuse.OK
	case known && !errors.Is(err, lazy.ErrBroken):
		return fuse.Status(errno)
	}
	return fuse.EIO
}

// ioStatus returns the number for an error that may come from the store. That has numbers of its
// own, and PostgreSQL would take some of them for a missing file, or for a reason to try again.
func (fs *fileSystem) ioStatus(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	fs.Failed(err)
	if disk.Full(err) {
		return fuse.Status(syscall.ENOSPC)
	}
	return fuse.EIO
}

// newID returns a number for a node or a handle. The caller holds fs.mu.
func (fs *fileSystem) newID() uint64 {
	fs.lastID++
	return fs.lastID
}

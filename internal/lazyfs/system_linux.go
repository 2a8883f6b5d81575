package lazyfs

import (
	"os"
	"runtime"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// actAs has this goroutine make files as a caller's, until the returned function is called. A file
// that root made and then gave away would stay root's if the process were killed in between.
func actAs(caller fuse.Owner) (end func()) {
	if os.Geteuid() != 0 {
		return func() {}
	}
	runtime.LockOSThread()
	// Neither call can fail for root.
	gid, _ := unix.SetfsgidRetGid(int(caller.Gid))
	uid, _ := unix.SetfsuidRetUid(int(caller.Uid))
	return func() {
		_ = unix.Setfsuid(uid)
		_ = unix.Setfsgid(gid)
		runtime.UnlockOSThread()
	}
}

// addBacking returns the kernel's number for a file that is to be passed through, or zero. It takes
// Linux 6.9, root, and a file system that is not stacked on another.
func addBacking(server *fuse.Server, f *os.File) int32 {
	id, errno := server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(f.Fd())})
	if errno != 0 {
		return 0
	}
	return id
}

func dropBacking(server *fuse.Server, id int32) { _ = server.UnregisterBackingFd(id) }

func allocate(f *os.File, offset, length int64) error {
	return unix.Fallocate(int(f.Fd()), 0, offset, length)
}

// unmountAsRoot unmounts a directory. With detach it does so even if that is in use.
func unmountAsRoot(dir string, detach bool) error {
	flags := unix.UMOUNT_NOFOLLOW
	if detach {
		flags |= unix.MNT_DETACH
	}
	return unix.Unmount(dir, flags)
}

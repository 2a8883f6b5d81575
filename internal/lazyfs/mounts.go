package lazyfs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
)

// This file finds and removes mounts, and checks that this host can make one.

const (
	fsName = "tidemark"
	device = "/dev/fuse"
)

// Mounted returns the directories that have a tree of some name on them, whether or not its process
// lives. It touches none of them.
func Mounted(name string) []string {
	var dirs []string
	for _, m := range mounts() {
		if m.Source == name {
			dirs = append(dirs, m.Mountpoint)
		}
	}
	return dirs
}

func mounts() []*mountinfo.Info {
	all, _ := mountinfo.GetMounts(mountinfo.FSTypeFilter("fuse." + fsName))
	return all
}

func isMounted(dir string) bool {
	return slices.ContainsFunc(mounts(), func(m *mountinfo.Info) bool { return m.Mountpoint == dir })
}

// Resolve returns a directory's path without links, as Mounted has it. It works on a mount whose
// process has died.
func Resolve(dir string) string {
	// That many links are the kernel's limit too.
	for range 40 {
		if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
			dir = filepath.Join(parent, filepath.Base(dir))
		}
		if isMounted(dir) {
			break
		}
		target, err := os.Readlink(dir)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(dir), target)
		}
		dir = filepath.Clean(target)
	}
	return dir
}

// Detach unmounts a directory even if it is in use, or its process has died. The path must have no
// link in it.
func Detach(dir string) error {
	if err := unmount(dir, true); err != nil && isMounted(dir) {
		return fmt.Errorf("cannot unmount %s: %w", dir, err)
	}
	return nil
}

func unmount(dir string, detach bool) error {
	if os.Geteuid() == 0 {
		return unmountAsRoot(dir, detach)
	}
	program, err := helper()
	if err != nil {
		return err
	}
	option := "-u"
	if detach {
		option = "-uz"
	}
	if out, err := exec.Command(program, option, "--", dir).CombinedOutput(); err != nil { //nolint:noctx // it returns at once
		return fmt.Errorf("%w: %s", err, bytes.TrimSpace(out))
	}
	return nil
}

// helper returns the program that mounts for an ordinary user.
func helper() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is not installed; install the package fuse3, or run this as root")
}

// Check says why this user cannot mount on this host, and what to do about it.
func Check() error {
	if runtime.GOOS != "linux" {
		return errors.New("this system is not Linux; use a Linux host")
	}
	f, err := os.OpenFile(device, os.O_RDWR, 0)
	switch {
	case errors.Is(err, fs.ErrPermission) && os.Geteuid() != 0:
		return fmt.Errorf("this user may not open %s; have root run `chmod 666 %[1]s`, or run this as root", device)
	case err != nil:
		return fmt.Errorf("%w; run `modprobe fuse`, or start the container with `--device %s --cap-add SYS_ADMIN`", err, device)
	}
	_ = f.Close()
	if os.Geteuid() != 0 {
		if _, err := helper(); err != nil {
			return err
		}
	}
	if err := tryMount(); err != nil {
		return fmt.Errorf("%w; in a container, allow mounts with `--cap-add SYS_ADMIN --security-opt apparmor=unconfined`", err)
	}
	return nil
}

// tryMount mounts an empty file system on a temporary directory, if one can be made. Only a trial
// shows what a sandbox allows.
func tryMount() error {
	dir, err := os.MkdirTemp("", "tidemark-mount-")
	if err != nil {
		return nil //nolint:nilerr // the real mount will tell
	}
	defer os.Remove(dir) //nolint:errcheck // it is empty
	server, err := mount(fuse.NewDefaultRawFileSystem(), dir, fsName, log.New(io.Discard, "", 0))
	if err != nil {
		return err
	}
	go server.Serve()
	return unmount(dir, true)
}

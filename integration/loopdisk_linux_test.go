package integration

import (
	"errors"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/tidemark-backup/tidemark/integration/harness"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// loopDisk is an ext4 file system in a file, whose power can be cut.
type loopDisk struct {
	lab        *harness.Lab
	image, dir string
}

func newLoopDisk(l *harness.Lab, size int64) *loopDisk {
	l.Helper()
	d := &loopDisk{lab: l, image: l.Path("image"), dir: l.Mkdir("disk")}
	harness.Check(l, errors.Join(os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, size)))
	err := exec.Command("mkfs.ext4", "-q", "-m", "0", "-b", "4096", d.image).Run()
	if err == nil {
		err = d.mount()
	}
	if err != nil {
		harness.SkipLoudly(l, "a power cut needs mkfs.ext4, and the right to mount a loop device: %v", err)
	}
	l.Cleanup(func() {
		l.Clear(d.dir)
		_ = syscall.Unmount(d.dir, syscall.MNT_DETACH)
	})
	return d
}

func (d *loopDisk) mount() error { return exec.Command("mount", "-o", "loop", d.image, d.dir).Run() }

// cutPower loses all that has not been synced, ends the processes of a fork on the disk, and mounts that again.
func (d *loopDisk) cutPower(pgdata string) {
	const shutdown, withoutFlush = 0x8004587d, 2
	l := d.lab
	l.Helper()
	server, _ := pg.Postmaster(pgdata)
	daemon := instant.DaemonPID(pgdata)
	mounts := instant.Mounts(pgdata)
	dir, err := os.Open(d.dir)
	harness.Check(l, err)
	harness.Check(l, errors.Join(unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, withoutFlush), dir.Close()))
	for _, pid := range []int{server, daemon} {
		if pid != 0 {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	}
	for _, mount := range mounts {
		harness.Check(l, lazyfs.Detach(mount))
	}
	harness.Eventually(l, "the disk to be free", func() bool { return syscall.Unmount(d.dir, 0) == nil })
	harness.Check(l, d.mount())
}

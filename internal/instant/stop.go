package instant

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// This file ends a daemon, and takes away what it leaves.

// stopPatience is how long a daemon is given to commit and unmount. Killing it loses only pages that
// can be fetched again.
const stopPatience = 20 * time.Second

// mountName returns the name that a data directory's mounts have in the kernel's list.
func mountName(pgdata string) string {
	if resolved, err := filepath.EvalSymlinks(pgdata); err == nil {
		pgdata = resolved
	}
	return fmt.Sprintf("tidemark-%016x", xxh3.HashString(pgdata))
}

// Mounts returns where a data directory's trees are mounted.
func Mounts(pgdata string) []string { return lazyfs.Mounted(mountName(pgdata)) }

// IsMounted reports whether a directory has one of a data directory's trees mounted on it. It does not
// touch that directory, whose daemon may be dead.
func IsMounted(pgdata, dir string) bool {
	resolved := lazyfs.Resolve(dir)
	return slices.Contains(Mounts(pgdata), resolved)
}

// Stop ends a directory's daemon, if it has one, and unmounts its trees. Its server must have stopped.
// A directory that is full is left a plain one.
func Stop(ctx context.Context, pgdata string) error {
	patient, cancel := context.WithTimeout(ctx, stopPatience)
	defer cancel()
	// What counts is whether the daemon can be killed.
	_ = signal(patient, pgdata, syscall.SIGTERM)
	if err := errors.Join(Kill(ctx, pgdata), unmount(pgdata)); err != nil {
		return err
	}
	return finishPlain(pgdata)
}

// Kill ends a directory's daemon at once, which fails whatever waits for it. The mounts stay.
func Kill(ctx context.Context, pgdata string) error { return signal(ctx, pgdata, syscall.SIGKILL) }

// signal sends a signal to a directory's daemon, and waits for it to end.
func signal(ctx context.Context, pgdata string, s syscall.Signal) error {
	pid, running := daemonOf(pgdata)
	if !running {
		return nil
	}
	if pid <= 0 {
		return fmt.Errorf("the daemon of %s runs in another container; run this there", pgdata)
	}
	if err := syscall.Kill(pid, s); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("cannot end the daemon of %s (pid %d): %w; run this as the user who made the fork", pgdata, pid, err)
	}
	for ; running; _, running = daemonOf(pgdata) {
		if err := clock.Sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func unmount(pgdata string) (err error) {
	for _, dir := range Mounts(pgdata) {
		err = errors.Join(err, lazyfs.Detach(dir))
	}
	return err
}

// Discard ends a directory's daemon, unmounts its trees and deletes their hidden files. Its server
// must have stopped. The tablespaces are for a directory whose layout was never finished.
func Discard(ctx context.Context, pgdata string, tablespaces []string) error {
	if err := errors.Join(Kill(ctx, pgdata), unmount(pgdata)); err != nil {
		return err
	}
	trees := append([]string{BaseDir}, tablespaces...)
	for _, hidden := range []string{HiddenDir, fullDir} {
		if spec, err := readSpec(pgdata, hidden); err == nil {
			trees = append(trees, spec.Trees[1:]...)
		}
	}
	// The first tree goes last, since it has the list of the others.
	for _, tree := range slices.Backward(trees) {
		if err := discardTree(pgdata, treePath(pgdata, tree)); err != nil {
			return err
		}
	}
	return nil
}

// discardTree deletes a tree's hidden directory, unless another fork has the place by now.
func discardTree(pgdata, dir string) error {
	for _, name := range []string{HiddenDir, fullDir} {
		hidden := filepath.Join(dir, name)
		owner, _ := smallfile.Read(filepath.Join(hidden, ownerFile), smallfile.Note)
		if _, err := os.Lstat(hidden); err != nil || len(owner) > 0 && string(owner) != mountName(pgdata) {
			continue
		}
		if err := errors.Join(os.Chmod(dir, openMode), os.RemoveAll(hidden)); err != nil {
			return err
		}
	}
	return nil
}

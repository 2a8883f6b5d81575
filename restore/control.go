package restore

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file stops, starts and looks at a node that has been rebuilt.

// backendPatience is how long the processes of a server are given to follow it when it has ended.
const backendPatience = 15 * time.Second

// Condition is how a rebuilt node is now.
type Condition struct {
	// Present means that the directory still has the node.
	Present bool
	Running bool
	Fill    instant.Fill
}

// Inspect says how the node of a recovery is. An empty ID stands for any recovery, here and in Stop and Start.
func Inspect(id string, node Result) Condition {
	if checkOwner(id, node.PGData) != nil {
		return Condition{}
	}
	pid, _ := pg.Postmaster(node.PGData)
	return Condition{Present: true, Running: pid != 0, Fill: instant.Inspect(node.PGData)}
}

// checkOwner refuses a directory that is not a recovery's finished work.
func checkOwner(id, dir string) error {
	owner, ok := Owner(dir)
	if !ok || id != "" && owner != id || (&site{dir: dir}).isUnfinished() {
		return fmt.Errorf("%s no longer holds this copy, and was left as it is; check that its disk is mounted, or delete the copy", dir)
	}
	return nil
}

// Stop shuts a node's server down, and then unmounts an instant fork. It does nothing to a node that is stopped.
func Stop(ctx context.Context, id string, node Result) error {
	dir := node.PGData
	if err := checkOwner(id, dir); err != nil {
		return err
	}
	signal := syscall.SIGINT
	if instant.Inspect(dir).State == instant.Broken {
		// The server cannot write its checkpoint, and must recover from the last one.
		signal = syscall.SIGQUIT
	}
	return unmount(ctx, dir, signal)
}

// unmount stops a server with a signal, and then its daemon if it is an instant fork's.
func unmount(ctx context.Context, dir string, signal syscall.Signal) error {
	if err := pg.Stop(ctx, dir, signal); err != nil {
		return err
	}
	if err := awaitStopped(ctx, dir); err != nil {
		return err
	}
	return instant.Stop(ctx, dir)
}

// awaitStopped waits for the last processes of a server that has ended.
func awaitStopped(ctx context.Context, dir string) error {
	for began := time.Now(); ; {
		err := pg.CheckStopped(dir)
		if err == nil && !pg.Unreaped(dir) || time.Since(began) > backendPatience {
			return err
		}
		if err := clock.Sleep(ctx, 20*time.Millisecond); err != nil {
			return err
		}
	}
}

// Start starts a node's server, unless it runs. It first gives an instant fork a daemon if that has none, and
// with fill set has that fetch every page. It returns what the user should know.
func Start(ctx context.Context, id string, node Result, launcher instant.Launcher, fill bool) (note string, err error) {
	dir := node.PGData
	if err := checkOwner(id, dir); err != nil {
		return "", err
	}
	user, err := pg.FindUser(node.OSUser)
	if err != nil {
		return "", err
	}
	if note, err = remount(ctx, dir, user, launcher); err != nil {
		return "", err
	}
	if fill {
		if err := instant.StartFilling(dir); err != nil {
			return "", err
		}
	}
	if pid, _ := pg.Postmaster(dir); pid != 0 {
		return note, nil
	}
	if err := awaitStopped(ctx, dir); err != nil {
		return "", err
	}
	if err := remakeSocketDir(node.Socket, user); err != nil {
		return "", err
	}
	cluster := pg.Cluster{Install: pg.Install{Bin: node.PGBin, User: user}, Dir: dir}
	if err := cluster.Start(ctx); err != nil {
		if cause := instant.Inspect(dir).Error; cause != "" {
			return "", fmt.Errorf("%s (and so: %w)", cause, err)
		}
		return "", err
	}
	return note, nil
}

// remount gives an instant fork a daemon, if it needs one. A server that has outlived the last daemon is
// stopped first, since it may take writes for done that were lost with that.
func remount(ctx context.Context, dir string, user pg.User, launcher instant.Launcher) (note string, err error) {
	if !instant.Is(dir) || instant.Served(dir) {
		return "", nil
	}
	if instant.Inspect(dir).State == instant.Full {
		if pid, _ := pg.Postmaster(dir); pid != 0 {
			// The server has been started by hand on the plain files.
			return "", nil
		}
	}
	if err := unmount(ctx, dir, syscall.SIGQUIT); err != nil || !instant.Is(dir) {
		return "", err
	}
	if err := launcher.Check(); err != nil {
		return "", err
	}
	daemon, err := launcher.Launch(ctx, dir, user)
	if err != nil {
		return "", err
	}
	unheld, err := daemon.Release(ctx)
	if unheld != "" {
		note = fmt.Sprintf("the backup cannot be kept from expiring (%s)", unheld)
	}
	return note, err
}

// remakeSocketDir makes the directory again that a recovery made for a socket. It is a temporary one, which a
// restart of the host may have removed, and someone else may have made since.
func remakeSocketDir(dir string, user pg.User) error {
	if !strings.HasPrefix(filepath.Base(dir), socketPrefix) {
		return nil
	}
	if err := os.Mkdir(dir, 0o700); err == nil {
		return user.Own(dir)
	}
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() || !user.Owns(info) {
		return fmt.Errorf("%s, where the server's socket goes, is not a directory of user %s; remove it", dir, user.Name)
	}
	return nil
}

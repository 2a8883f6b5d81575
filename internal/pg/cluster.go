package pg

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

// LogFile is where a local server logs, within its data directory.
const LogFile = "tidemark.log"

// pollInterval is how often a server's state is looked at while waiting.
const pollInterval = 10 * time.Millisecond

// Cluster is a local data directory.
type Cluster struct {
	Install
	Dir string
	// Env is added to the environment of single-user mode.
	Env []string
}

// Settings are server settings by name.
type Settings map[string]string

// args returns the settings as the -c arguments of postgres, sorted by name.
func (s Settings) args() []string {
	var args []string
	for _, name := range slices.Sorted(maps.Keys(s)) {
		args = append(args, "-c", name+"="+s[name])
	}
	return args
}

// Stop signals the server of a data directory, if Postmaster finds one, and waits
// for it to end. SIGINT is a fast shutdown and SIGQUIT an immediate one.
func Stop(ctx context.Context, dir string, signal syscall.Signal) error {
	pid, _ := Postmaster(dir)
	if pid == 0 {
		return nil
	}
	if err := syscall.Kill(pid, signal); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("stop the server in %s: %w", dir, err)
	}
	for pid != 0 {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pollInterval):
		}
		pid, _ = Postmaster(dir)
	}
	return nil
}

// openLog opens LogFile for appending.
func (c Cluster) openLog() (*os.File, error) {
	return c.User.Create(filepath.Join(c.Dir, LogFile), os.O_APPEND)
}

// Start runs the server on its own and waits until it takes connections.
func (c Cluster) Start(ctx context.Context) error {
	log, err := c.openLog()
	if err != nil {
		return err
	}
	defer log.Close()
	// pg_ctl builds a shell command from its arguments without quoting them
	// fully, so the directory travels in the environment.
	cmd := c.Command(ctx, "pg_ctl", "start", "--wait", "--timeout=86400", "--silent")
	cmd.Env = append(cmd.Env, "PGDATA="+c.Dir)
	cmd.Stdout = log
	cmd.Stderr = log
	logged := logSize(log)
	if err := cmd.Run(); err != nil {
		return errors.Join(context.Cause(ctx), fmt.Errorf("the server did not start: %s", c.lastWordsFrom(logged)))
	}
	return nil
}

// Child is a server that lives no longer than this process.
type Child struct {
	cluster Cluster
	cmd     *exec.Cmd
	exited  chan struct{}
	logged  int64 // the size of the log before the server started
}

// Launch starts a server as a child, with settings that override its files.
func (c Cluster) Launch(ctx context.Context, settings Settings) (*Child, error) {
	log, err := c.openLog()
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := c.Command(context.WithoutCancel(ctx), "postgres", append([]string{"-D", c.Dir}, settings.args()...)...)
	cmd.Stdout = log
	cmd.Stderr = log
	DieWithParent(cmd, syscall.SIGQUIT)
	logged := logSize(log)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start PostgreSQL: %w", err)
	}
	child := &Child{c, cmd, make(chan struct{}), logged}
	go func() {
		// The outcome is read later from cmd.ProcessState.
		_ = cmd.Wait()
		close(child.exited)
	}()
	return child, nil
}

// ErrStopped means that a server ended by itself.
var ErrStopped = errors.New("PostgreSQL stopped")

// AwaitReady returns when the server has left recovery.
func (ch *Child) AwaitReady(ctx context.Context) error {
	for {
		if pid, status := Postmaster(ch.cluster.Dir); pid == ch.cmd.Process.Pid && status == "ready" {
			return nil
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-ch.exited:
			return fmt.Errorf("%w: %s", ErrStopped, ch.cluster.lastWordsFrom(ch.logged))
		case <-time.After(pollInterval):
		}
	}
}

// Shutdown stops the server cleanly.
func (ch *Child) Shutdown(ctx context.Context) error {
	_ = ch.cmd.Process.Signal(syscall.SIGINT)
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-ch.exited:
	}
	if !ch.cmd.ProcessState.Success() {
		return fmt.Errorf("PostgreSQL did not shut down cleanly: %s", ch.cluster.lastWordsFrom(ch.logged))
	}
	return nil
}

// Kill stops the server at once, if it still runs.
func (ch *Child) Kill() {
	_ = ch.cmd.Process.Signal(syscall.SIGQUIT)
	<-ch.exited
}

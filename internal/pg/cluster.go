package pg

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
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
}

// Settings are server settings by name.
type Settings map[string]string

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
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Run(); err != nil {
		return errors.Join(context.Cause(ctx), fmt.Errorf("the server did not start: %s", c.LastWords()))
	}
	return nil
}

// Child is a server that lives no longer than this process.
type Child struct {
	cluster Cluster
	cmd     *exec.Cmd
	exited  chan struct{}
}

// Launch starts a server as a child, with settings that override its files.
func (c Cluster) Launch(ctx context.Context, settings Settings) (*Child, error) {
	log, err := c.openLog()
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := c.Command(context.WithoutCancel(ctx), "postgres", append([]string{"-D", c.Dir}, settings.args()...)...)
	cmd.Stdout, cmd.Stderr = log, log
	DieWithParent(cmd, syscall.SIGQUIT)
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start PostgreSQL: %w", err)
	}
	child := &Child{c, cmd, make(chan struct{})}
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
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
			return fmt.Errorf("%w: %s", ErrStopped, ch.cluster.LastWords())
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
		return fmt.Errorf("PostgreSQL did not shut down cleanly: %s", ch.cluster.LastWords())
	}
	return nil
}

// Kill stops the server at once, if it still runs.
func (ch *Child) Kill() {
	_ = ch.cmd.Process.Signal(syscall.SIGQUIT)
	<-ch.exited
}

var (
	complaint = regexp.MustCompile(`(?m)\b(?:FATAL|PANIC|ERROR):  .*(?:\n.*\b(?:DETAIL|HINT):  .*)*`)
	cause     = regexp.MustCompile(`(?m)\bLOG:  (?:could not|invalid value|unrecognized|syntax error|.* was terminated by).*`)
	logPrefix = regexp.MustCompile(`\n.*\b(DETAIL|HINT):  `)
)

// LastWords returns what the server's log gives as the reason for a failure.
func (c Cluster) LastWords() string {
	f, err := os.Open(filepath.Join(c.Dir, LogFile))
	if err != nil {
		return "it left no log"
	}
	defer f.Close()
	_, _ = f.Seek(-8<<10, io.SeekEnd) // a shorter log is read whole
	tail, _ := io.ReadAll(f)
	return LastWords(string(tail))
}

// LastWords returns what a server's log gives as the reason for a failure.
func LastWords(log string) string {
	var words []string
	for _, pattern := range []*regexp.Regexp{cause, complaint} {
		if found := pattern.FindAllString(log, -1); len(found) > 0 {
			words = append(words, logPrefix.ReplaceAllString(found[len(found)-1], "; "))
		}
	}
	if len(words) == 0 {
		lines := strings.Split(strings.TrimSpace(log), "\n")
		words = lines[max(0, len(lines)-3):]
	}
	return strings.Join(words, "; ")
}

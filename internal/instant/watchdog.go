package instant

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// This file stops a server that can no longer open its files. PostgreSQL takes any failure to open a
// table's next segment for the table's end, so it must not run on.

// WatchdogCommand is the hidden command that runs Watch.
const WatchdogCommand = "fork-watchdog"

// startWatchdog starts a process that runs Watch. Closing the result, or the end of this process, wakes it.
func startWatchdog(program, pgdata string) (io.Closer, error) {
	cmd := exec.Command(program, WatchdogCommand, "--config", "", pgdata) //nolint:noctx // it outlives this process
	cmd.Stderr = os.Stderr
	// A signal to the daemon's process group must not reach it.
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	pipe, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("start the daemon's watchdog: %w", err)
	}
	return pipe, nil
}

// Watch waits for the end of a directory's daemon, which closes the pipe. If that has left its mounts, it
// stops the server.
func Watch(pgdata string, pipe io.Reader) error {
	// A failure means the end too.
	_, _ = io.Copy(io.Discard, pipe)
	pid, _ := pg.Postmaster(pgdata)
	if pid == 0 || len(Mounts(pgdata)) == 0 {
		return nil
	}
	// The pipe may close a moment before the lock goes. A daemon that has it for longer is a new one.
	for range 20 {
		if _, running := daemonOf(pgdata); !running {
			return stopOrphan(pgdata)
		}
		time.Sleep(5 * time.Millisecond)
	}
	return nil
}

func stopOrphan(pgdata string) error {
	return errors.Join(errors.New("the fork's daemon has died, so its server is stopped; `tidemark forks start` restarts both"),
		pg.Stop(context.Background(), pgdata, syscall.SIGQUIT))
}

// abortServer has the server stop at once, and does not wait for that.
func (d *daemon) abortServer(reason string) {
	if pid, _ := pg.Postmaster(d.path); pid != 0 {
		d.log.Error("stopping the server, because " + reason)
		_ = syscall.Kill(pid, syscall.SIGQUIT)
	}
}

// Package pid1 does the duties of a container's first process. The kernel gives that process every
// orphan to reap, and spares it the signals that would end any other.
package pid1

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sys/unix"
)

// signalled is added to the number of the signal that ended a process, as a shell does.
const signalled = 128

// Run runs a program as a child, passes signals on to it, and reaps every process that ends meanwhile. It
// returns the child's exit status. The work has a process of its own because a reaper takes any status
// that it finds, and so would take those that os/exec waits for.
func Run(program string, args, env []string) (status int, err error) {
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT)
	defer signal.Stop(signals)
	ended := make(chan os.Signal, 1)
	signal.Notify(ended, syscall.SIGCHLD)
	defer signal.Stop(ended)

	// In this process's group, the child would get a terminal's Ctrl-C twice.
	attributes := &syscall.SysProcAttr{Setpgid: true, Foreground: hasTerminal()}
	child, err := syscall.ForkExec(program, args, &syscall.ProcAttr{Env: env, Files: []uintptr{0, 1, 2}, Sys: attributes})
	if err != nil {
		return 0, fmt.Errorf("process 1 cannot start %s: %w; run the container with an init, as `docker run --init` does", program, err)
	}
	for {
		select {
		case s := <-signals:
			// Until the child is reaped, no other process can have its ID.
			_ = syscall.Kill(child, s.(syscall.Signal))
		case <-ended:
			if status, found := reap(child); found {
				return status, nil
			}
		}
	}
}

// hasTerminal reports whether this process is in the foreground of the terminal on its standard input.
func hasTerminal() bool {
	group, err := unix.IoctlGetInt(0, unix.TIOCGPGRP)
	return err == nil && group == syscall.Getpgrp()
}

// reap collects the processes that have ended, and returns the exit status of the child if it is among them.
func reap(child int) (status int, found bool) {
	for {
		var state syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &state, syscall.WNOHANG, nil)
		switch {
		case errors.Is(err, syscall.EINTR):
		case pid <= 0:
			return 0, false
		case pid == child && state.Signaled():
			return signalled + int(state.Signal()), true
		case pid == child:
			return state.ExitStatus(), true
		}
	}
}

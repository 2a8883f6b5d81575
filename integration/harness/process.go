package harness

import (
	"bytes"
	"cmp"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
)

// lingering is how long a program's children may keep its output open once it
// has ended. One that keeps it for longer fails the test.
const lingering = 20 * time.Second

// Process is a run of a program, usually tidemark.
type Process struct {
	Cmd    *exec.Cmd
	Status int // once it has ended; -1 if by a signal

	tb             testing.TB
	stdout, stderr output
	ended          chan struct{}
	err            error
}

type output struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.buf.String()
}

// Command prepares a run of tidemark.
func (l *Lab) Command(args ...string) *exec.Cmd {
	l.Helper()
	cmd := exec.Command(cmp.Or(l.program, Binary(l)), args...)
	cmd.Env, cmd.Dir = l.Env, l.Dir
	return cmd
}

// Start runs tidemark in the background.
func (l *Lab) Start(args ...string) *Process {
	l.Helper()
	return l.Launch(l.Command(args...))
}

// Launch runs a command in the background. If it still runs at the end of the
// test it is killed, and if the test failed an agent's log is shown.
func (l *Lab) Launch(cmd *exec.Cmd) *Process {
	l.Helper()
	p := &Process{Cmd: cmd, tb: l.TB, ended: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.stdout, &p.stderr, lingering
	pg.DieWithParent(cmd, syscall.SIGKILL)
	Check(l, cmd.Start())
	go func() {
		p.err = cmd.Wait()
		close(p.ended)
	}()
	l.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-p.ended
		if log := p.Stderr(); strings.Contains(log, "DATA RACE") || strings.Contains(log, "\ngoroutine ") {
			l.Errorf("%s", p)
		} else if l.Failed() && slices.Contains(cmd.Args, "agent") {
			l.Logf("%s", p)
		}
	})
	return p
}

// Wait returns the exit status.
func (p *Process) Wait() int {
	p.tb.Helper()
	select {
	case <-p.ended:
	case <-time.After(Pick(patience, 10*patience)):
		p.Signal(syscall.SIGQUIT) // for its stacks
		<-p.ended
		p.tb.Fatalf("it did not end: %s", p)
	}
	p.Status = exitStatus(p.tb, p.err)
	return p.Status
}

// Ended reports whether the process is over.
func (p *Process) Ended() bool {
	select {
	case <-p.ended:
		return true
	default:
		return false
	}
}

// PID is the process's number.
func (p *Process) PID() int { return p.Cmd.Process.Pid }

// Signal sends a signal, if the process still runs.
func (p *Process) Signal(signal syscall.Signal) { _ = p.Cmd.Process.Signal(signal) }

// Stop ends the process with SIGTERM, after which it must exit cleanly.
func (p *Process) Stop() {
	p.tb.Helper()
	if p.Signal(syscall.SIGTERM); p.Wait() != 0 {
		p.tb.Fatalf("%s", p)
	}
}

// Kill ends the process with SIGKILL.
func (p *Process) Kill() {
	p.tb.Helper()
	p.Signal(syscall.SIGKILL)
	p.Wait()
}

// Stdout is what the process has printed so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr is what the process has logged so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// AwaitLog waits until the process has logged something.
func (p *Process) AwaitLog(text string) {
	p.tb.Helper()
	Eventually(p.tb, fmt.Sprintf("%q in the log", text), func() bool {
		ended, logged := p.Ended(), strings.Contains(p.Stderr(), text)
		if ended && !logged {
			p.tb.Fatalf("it ended without logging %q: %s", text, p)
		}
		return logged
	})
}

func (p *Process) String() string {
	state := "is running"
	if p.Ended() {
		state = "ended with " + p.Cmd.ProcessState.String()
	}
	tail := func(s string) string { return s[max(0, len(s)-6000):] }
	return fmt.Sprintf("%q %s\n%s%s", p.Cmd.Args[1:], state, tail(p.Stderr()), tail(p.Stdout()))
}

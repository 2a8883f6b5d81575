package lazyfs

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
)

// This file lets a reader who waits for the store be cancelled.

// interruptGrace is how long a read goes on waiting once its caller has been told to stop.
const interruptGrace = time.Second

var errInterrupted = errors.New("the reader was told to stop while the store did not answer")

// untilInterrupted returns a context that ends soon after a request's caller is told to stop. The kernel
// interrupts a request for any signal, and PostgreSQL's processes get many that mean no harm.
func untilInterrupted(interrupted <-chan struct{}, pid uint32) (ctx context.Context, done func()) {
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		select {
		case <-ctx.Done():
		case <-interrupted:
		}
		for clock.Sleep(ctx, interruptGrace) == nil {
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
			if toldToStop(string(status)) {
				cancel(errInterrupted)
			}
		}
	}()
	return ctx, func() { cancel(nil) }
}

// toldToStop reads a process's status, and reports whether a signal waits that cancels or ends it. If the
// status does not tell, that is taken to be so.
func toldToStop(status string) bool {
	const stopping = 1<<(syscall.SIGINT-1) | 1<<(syscall.SIGQUIT-1) | 1<<(syscall.SIGKILL-1) | 1<<(syscall.SIGTERM-1)
	for _, field := range []string{"\nSigPnd:", "\nShdPnd:"} {
		_, rest, _ := strings.Cut(status, field)
		value, _, _ := strings.Cut(rest, "\n")
		if pending, err := strconv.ParseUint(strings.TrimSpace(value), 16, 64); err != nil || pending&stopping != 0 {
			return true
		}
	}
	return false
}

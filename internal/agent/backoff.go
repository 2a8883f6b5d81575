package agent

import (
	"context"
	"log/slog"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
)

// backoff paces attempts, and keeps a lasting failure from flooding the log.
type backoff struct {
	pause  time.Duration
	last   string
	logged time.Time
}

func newBackoff() *backoff { return &backoff{pause: 100 * time.Millisecond} }

// wait sleeps, and doubles the next pause up to two seconds. It returns false if ctx has
// ended.
func (b *backoff) wait(ctx context.Context) bool {
	defer func() { b.pause = min(2*b.pause, 2*time.Second) }()
	return clock.Sleep(ctx, b.pause) == nil
}

// log warns of an error, unless the same one was logged within the last minute.
func (b *backoff) log(log *slog.Logger, message string, err error) {
	if err.Error() != b.last || time.Since(b.logged) > time.Minute {
		b.last = err.Error()
		b.logged = time.Now()
		log.Warn(message, "error", err)
	}
}

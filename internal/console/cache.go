package console

import (
	"context"
	"sync"
	"time"
)

// idleShare is how many times its own length a reading is reused for, so that
// an open page never keeps a large repository busy.
const idleShare = 4

// cache shares a reading of the repository, or its failure, among requests. It
// reads only when asked, and once at a time.
type cache[T any] struct {
	// rest is the least time for which a reading is reused.
	rest time.Duration

	mu sync.Mutex
	// value is the result of the last reading that succeeded.
	value   T
	err     error
	expires time.Time
	running chan struct{}
}

// get returns a recent reading, and waits for one if it must. The reading goes
// on when the context ends, for whoever asks next.
func (c *cache[T]) get(ctx context.Context, read func(context.Context) (T, error)) (T, error) {
	return c.getIf(ctx, func(T) bool { return true }, read)
}

// getIf is get for a caller that can use only the readings which enough accepts. The result of its
// own read function must be one of those, or it would read for ever.
func (c *cache[T]) getIf(ctx context.Context, enough func(T) bool, read func(context.Context) (T, error)) (T, error) {
	for {
		c.mu.Lock()
		value := c.value
		err := c.err
		if time.Now().Before(c.expires) && (err != nil || enough(value)) {
			c.mu.Unlock()
			return value, err
		}
		if c.running == nil {
			c.running = make(chan struct{})
			go c.renew(context.WithoutCancel(ctx), read)
		}
		running := c.running
		c.mu.Unlock()
		select {
		case <-running:
		case <-ctx.Done():
			return value, context.Cause(ctx)
		}
	}
}

// renew makes one reading, and wakes those who wait for it.
func (c *cache[T]) renew(ctx context.Context, read func(context.Context) (T, error)) {
	start := time.Now()
	value, err := read(ctx)
	c.mu.Lock()
	defer c.mu.Unlock()
	// Only a success lengthens the rest. A failure is slow because of its retries, and says nothing of
	// the repository's size.
	rest := c.rest
	c.err = err
	if err == nil {
		c.value = value
		rest = max(rest, idleShare*time.Since(start))
	}
	close(c.running)
	c.expires = time.Now().Add(rest)
	c.running = nil
}

// last returns the last good reading, however old, or the zero value.
func (c *cache[T]) last() T {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.value
}

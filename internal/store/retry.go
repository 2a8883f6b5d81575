package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
)

const (
	// slowestRate is the transfer rate, in bytes a second, below which a first
	// attempt counts as stalled.
	slowestRate = 1 << 20

	// firstContact is the patience with a store that has never answered,
	// which is more likely a wrong address than an outage.
	firstContact = 5 * time.Second

	// deleteBatch is the most keys that one attempt deletes.
	deleteBatch = 1000

	// deleteWeight is what deleting an object may take, as the bytes of a transfer.
	deleteWeight = slowestRate / 16
)

// Retry wraps a Store with deadlines and repeats calls that fail in passing.
//
// A conditional Put whose answer was lost conflicts with itself when it is
// repeated. Callers settle that by reading the object back.
type Retry struct {
	Store
	// Timeout limits one attempt, before the allowance for its size is added.
	Timeout time.Duration
	// Patience limits the retries of one call, and is counted from its first failure.
	Patience time.Duration
	Log      *slog.Logger

	// answered is set once an attempt has succeeded, or failed with an error that is final.
	answered atomic.Bool
}

// do repeats an attempt until it succeeds, fails for good, or the patience runs out. size is the
// number of bytes to transfer, and lengthens the timeout.
func (r *Retry) do(ctx context.Context, what string, size int64, attempt func(context.Context) error) error {
	timeout := r.Timeout + time.Duration(size)*time.Second/slowestRate
	pause := 25 * time.Millisecond
	var firstFailure time.Time
	for n := 1; ; n++ {
		attemptCtx, cancel := context.WithTimeout(ctx, timeout)
		err := attempt(attemptCtx)
		timedOut := err != nil && attemptCtx.Err() != nil
		cancel()
		switch {
		case err != nil && ctx.Err() != nil:
			return context.Cause(ctx)
		case timedOut:
			if !errors.Is(err, ErrNoCredentials) {
				err = Transient(fmt.Errorf("no answer within %s", timeout.Round(time.Millisecond)))
			}
			// The timeout grows, so that a link which is only slow gets through in the end.
			timeout *= 2
		case !IsTransient(err):
			r.answered.Store(true)
			return err
		}

		if n == 1 {
			firstFailure = time.Now()
		}
		patience := r.Patience
		if !r.answered.Load() {
			patience = min(patience, firstContact)
		}
		if time.Since(firstFailure) >= patience {
			return fmt.Errorf("%s in %s: gave up after %d attempts: %w", what, r.Store, n, err)
		}
		if r.answered.Load() && n >= 4 && n&(n-1) == 0 {
			r.Log.Warn("the store keeps failing; still trying", "request", what, "attempts", n, "error", err)
		}
		if err := clock.Sleep(ctx, pause/2+rand.N(pause)); err != nil {
			return err
		}
		pause = min(2*pause, 2*time.Second)
	}
}

// Get implements Store.
func (r *Retry) Get(ctx context.Context, key string, limit int64) (data []byte, v Version, err error) {
	err = r.do(ctx, "read "+key, 0, func(ctx context.Context) (err error) {
		data, v, err = r.Store.Get(ctx, key, limit)
		return err
	})
	return data, v, err
}

// ReadAt implements Store.
func (r *Retry) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	return r.resume(ctx, key, buf, off, func(ctx context.Context, buf []byte, off int64) (int, error) {
		return r.Store.ReadAt(ctx, key, buf, off)
	})
}

// resume fills buf, and starts each new attempt where the last one was cut off.
func (r *Retry) resume(ctx context.Context, key string, buf []byte, off int64, read func(context.Context, []byte, int64) (int, error)) (n int, err error) {
	err = r.do(ctx, "read "+key, int64(len(buf)), func(ctx context.Context) error {
		got, err := read(ctx, buf[n:], off+int64(n))
		n += got
		return err
	})
	return n, err
}

// Put implements Store.
func (r *Retry) Put(ctx context.Context, key string, data []byte, cond Condition) (v Version, err error) {
	err = r.do(ctx, "write "+key, int64(len(data)), func(ctx context.Context) (err error) {
		v, err = r.Store.Put(ctx, key, data, cond)
		return err
	})
	return v, err
}

// retried is Retry.do for a small request that returns a value.
func retried[T any](ctx context.Context, r *Retry, what string, request func(context.Context) (T, error)) (answer T, err error) {
	err = r.do(ctx, what, 0, func(ctx context.Context) (err error) {
		answer, err = request(ctx)
		return err
	})
	return answer, err
}

// step is the Step that a Stepwise store is given.
func (r *Retry) step(ctx context.Context, what string, deletes int, request func(context.Context) error) error {
	return r.do(ctx, what, int64(deletes)*deleteWeight, request)
}

// List implements Store.
func (r *Retry) List(ctx context.Context, dir string) ([]Object, error) {
	if s, ok := r.Store.(Stepwise); ok {
		return s.InSteps(r.step).List(ctx, dir)
	}
	return retried(ctx, r, "list "+dir, func(ctx context.Context) ([]Object, error) { return r.Store.List(ctx, dir) })
}

// Dirs implements Store.
func (r *Retry) Dirs(ctx context.Context, dir string) ([]string, error) {
	if s, ok := r.Store.(Stepwise); ok {
		return s.InSteps(r.step).Dirs(ctx, dir)
	}
	return retried(ctx, r, "list "+dir, func(ctx context.Context) ([]string, error) { return r.Store.Dirs(ctx, dir) })
}

// Delete implements Store.
func (r *Retry) Delete(ctx context.Context, keys []string) error {
	if s, ok := r.Store.(Stepwise); ok {
		return s.InSteps(r.step).Delete(ctx, keys)
	}
	var kept []string
	for batch := range slices.Chunk(keys, deleteBatch) {
		locked, err := Locked(r.step(ctx, "delete "+batch[0], len(batch), func(ctx context.Context) error { return r.Store.Delete(ctx, batch) }))
		if err != nil {
			return err
		}
		kept = append(kept, locked...)
	}
	if len(kept) > 0 {
		return &LockedError{kept}
	}
	return nil
}

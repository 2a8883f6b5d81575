package store_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

var errBusy = store.Transient(errors.New("503"))

func retrying(s store.Store) *store.Retry {
	return &store.Retry{Store: s, Timeout: 10 * time.Second, Patience: 10 * time.Minute, Log: slog.New(slog.DiscardHandler)}
}

// failing returns a store that has answered once, and from then on calls hook.
func failing(t *testing.T, hook func(context.Context) error) *store.Retry {
	faulty := &storetest.Faulty{Store: new(storetest.Memory)}
	r := retrying(faulty)
	if _, err := r.List(t.Context(), ""); err != nil {
		t.Fatal(err)
	}
	faulty.Before = func(ctx context.Context, _ storetest.Op) error { return hook(ctx) }
	return r
}

func TestRetryPatience(t *testing.T) {
	for spell, want := range map[time.Duration]error{9 * time.Minute: nil, 11 * time.Minute: errBusy} {
		synctest.Test(t, func(t *testing.T) {
			end := time.Now().Add(spell)
			r := failing(t, func(context.Context) error {
				if time.Now().Before(end) {
					return errBusy
				}
				return nil
			})
			if _, err := r.Put(t.Context(), "key", nil, store.Condition{}); !errors.Is(err, want) {
				t.Errorf("a spell of %s: got %v, want %v", spell, err, want)
			}
		})
	}
}

func TestRetryLengthensTheDeadlineOfStalledAttempts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var allowed []time.Duration
		r := failing(t, func(ctx context.Context) error {
			deadline, _ := ctx.Deadline()
			if allowed = append(allowed, time.Until(deadline)); len(allowed) < 3 {
				<-ctx.Done()
			}
			return ctx.Err()
		})
		data := storetest.Noise(1 << 20)
		_, err := r.Put(t.Context(), "key", data, store.Condition{})
		if want := []time.Duration{11 * time.Second, 22 * time.Second, 44 * time.Second}; err != nil || !slices.Equal(allowed, want) {
			t.Errorf("attempts were allowed %v, error %v; want %v", allowed, err, want)
		}
		if got, _, err := r.Get(t.Context(), "key", 1<<20); err != nil || !bytes.Equal(got, data) {
			t.Errorf("the last attempt stored %d bytes, %v", len(got), err)
		}
	})
}

func TestRetryStopsAtFinalErrorsAndCancellation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		attempts := 0
		r := failing(t, func(context.Context) error { attempts++; return store.ErrDenied })
		if _, err := r.List(t.Context(), ""); !errors.Is(err, store.ErrDenied) || attempts != 1 {
			t.Errorf("got %v after %d attempts", err, attempts)
		}
		ctx, cancel := context.WithCancelCause(t.Context())
		cause := errors.New("interrupted")
		r = failing(t, func(context.Context) error { cancel(cause); return errBusy })
		if _, err := r.List(ctx, ""); !errors.Is(err, cause) {
			t.Errorf("got %v, want the cause of the cancellation", err)
		}
	})
}

// cutting ends every read after 100 bytes.
type cutting struct{ store.Store }

func (c cutting) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	n, err := c.Store.ReadAt(ctx, key, buf[:min(len(buf), 100)], off)
	if err == nil && n < len(buf) {
		err = errBusy
	}
	return n, err
}

func TestRetryResumesACutRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, data, buf := retrying(cutting{new(storetest.Memory)}), storetest.Noise(1000), make([]byte, 950)
		if _, err := r.Put(t.Context(), "key", data, store.Condition{}); err != nil {
			t.Fatal(err)
		}
		if n, err := r.ReadAt(t.Context(), "key", buf, 7); err != nil || !bytes.Equal(buf[:n], data[7:957]) {
			t.Errorf("got %d bytes, %v", n, err)
		}
	})
}

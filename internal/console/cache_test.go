package console

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestCacheSharesSlowReadings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, reads := cache[int]{rest: time.Second}, 0
		var failure error
		read := func(ctx context.Context) (int, error) {
			time.Sleep(time.Minute)
			reads++
			return reads, errors.Join(failure, ctx.Err())
		}
		want := func(n int) {
			t.Helper()
			if got, err := c.get(t.Context(), read); got != n || !errors.Is(err, failure) {
				t.Errorf("got reading %d, %v; want %d, %v", got, err, n, failure)
			}
		}

		hasty, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := c.get(hasty, read); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a caller who gave up got %v", err)
		}
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() { want(1) })
		}
		callers.Wait()
		time.Sleep(idleShare*time.Minute - time.Second)
		want(1)
		time.Sleep(time.Second)
		want(2)
		if got, _ := c.getIf(t.Context(), func(n int) bool { return n > 2 }, read); got != 3 {
			t.Errorf("a caller for whom the reading would not do got %d", got)
		}

		time.Sleep(time.Hour)
		failure = errors.New("down")
		want(3)
		want(3)
		failure = nil
		time.Sleep(c.rest)
		want(5)
	})
}

package clock

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepEndsWithItsTimeOrItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cause := errors.New("the lease is lost")
		ctx, cancel := context.WithTimeoutCause(t.Context(), time.Hour, cause)
		defer cancel()
		start := time.Now()
		if err := Sleep(ctx, time.Minute); err != nil || time.Since(start) != time.Minute {
			t.Errorf("a minute's sleep took %s and returned %v", time.Since(start), err)
		}
		if err := Sleep(ctx, 2*time.Hour); !errors.Is(err, cause) || time.Since(start) != time.Hour {
			t.Errorf("an interrupted sleep ended after %s and returned %v", time.Since(start), err)
		}
	})
}

func TestLaterAndEarlier(t *testing.T) {
	var early time.Time
	late := time.Unix(1, 0)
	for _, pair := range [][2]time.Time{{early, late}, {late, early}} {
		if !Later(pair[0], pair[1]).Equal(late) || !Earlier(pair[0], pair[1]).Equal(early) {
			t.Errorf("%v are put in the wrong order", pair)
		}
	}
}

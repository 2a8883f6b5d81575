package store_test

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestClockClosesInAndFollowsAJump(t *testing.T) {
	const trip = 10 * time.Millisecond
	var clock store.Clock
	local := time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)
	for _, offset := range []time.Duration{250 * time.Millisecond, -time.Hour, time.Hour + 777*time.Millisecond} {
		var lo, hi time.Time
		for i := range 200 {
			local = local.Add(137 * time.Millisecond)
			stamp := local.Add(offset + trip*time.Duration(i%3)/2).Truncate(time.Second)
			clock.Observe(local, local.Add(trip), stamp, time.Second)
			lo, hi = clock.Bounds(local)
			if truth := local.Add(offset); truth.Before(lo) || truth.After(hi) {
				t.Fatalf("offset %s, answer %d: %s is outside %s to %s", offset, i, truth, lo, hi)
			}
		}
		if width := hi.Sub(lo); width > 5*trip {
			t.Errorf("offset %s: the bounds are still %s apart", offset, width)
		}
	}
}

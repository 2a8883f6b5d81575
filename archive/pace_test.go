package archive

import (
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestAnIdleNodePollsSeldom(t *testing.T) {
	var p pace
	var received wal.LSN
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	want := func(when string, ticks int, growth wal.LSN, want int) {
		t.Helper()
		polls := 0
		for range ticks {
			now = now.Add(pollEvery)
			received += growth
			if p.isDue(now, received) {
				polls++
			}
		}
		if polls != want {
			t.Errorf("%s: %d polls in %d ticks, want %d", when, polls, ticks, want)
		}
	}
	want("while idle", 600, 0, 100)
	want("with WAL", 50, 8, 50)
	want("just after WAL", 4, 0, 4)
	want("idle again", 60, 0, 10)

	p.sawRequest(now)
	want("after a request", 1, 8, 1)
	want("until a second one can come", 17, 0, 17)
	want("idle once more", 60, 0, 10)
}

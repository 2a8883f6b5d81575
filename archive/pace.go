package archive

import (
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// idlePoll is how often an idle node asks the store for requests. Most of such a node's
	// requests are these. Like pollEvery, it lands on ever new parts of a second.
	idlePoll = 6 * pollEvery

	// A node is idle once these have passed since its last WAL, and since the last request. A
	// formation's second request follows the answer of its slowest node.
	alertAfterWAL     = 3 * time.Second
	alertAfterRequest = 3 * idlePoll
)

// pace decides when the store is next asked for requests.
type pace struct {
	received   wal.LSN
	alertUntil time.Time
	polled     time.Time
}

// isDue is called every pollEvery with the end of the WAL that has arrived. If it returns true, the caller polls.
func (p *pace) isDue(now time.Time, received wal.LSN) bool {
	if received != p.received {
		p.received = received
		p.alertUntil = clock.Later(p.alertUntil, now.Add(alertAfterWAL))
	}
	if now.After(p.alertUntil) && now.Sub(p.polled) < idlePoll-pollEvery/2 {
		return false
	}
	p.polled = now
	return true
}

// sawRequest notes a new request.
func (p *pace) sawRequest(now time.Time) {
	p.alertUntil = now.Add(alertAfterRequest)
}

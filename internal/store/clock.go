package store

import (
	"sync"
	"time"
)

// maxDrift is how fast two working clocks may move apart: 1 part in 5,000.
const maxDrift = 5000

// Clock bounds a store's clock. It is the one clock that all nodes of a
// formation can see, so leases and the cut measure against it.
//
// An S3 answer gives the time only to the second, but each answer rules out
// some offsets, and the bounds close in to about one round trip.
type Clock struct {
	mu sync.Mutex
	// at is the local, monotonic time of the last observation.
	at time.Time
	// lo and hi bound what the store's clock showed at that time.
	lo, hi time.Time
}

// Observe notes that at some moment between the local times sent and received,
// the store's clock showed stamp, rounded down by less than resolution.
func (c *Clock) Observe(sent, received, stamp time.Time, resolution time.Duration) {
	stamp = stamp.Round(0)
	hi := stamp.Add(resolution + received.Sub(sent))
	lo := stamp

	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.at.IsZero() {
		// Bounds that contradict the new ones mean that a clock was set.
		if oldLo, oldHi := c.project(received); !oldLo.After(hi) && !oldHi.Before(lo) {
			if oldLo.After(lo) {
				lo = oldLo
			}
			if oldHi.Before(hi) {
				hi = oldHi
			}
		}
	}
	c.at = received
	c.lo = lo
	c.hi = hi
}

// Bounds returns the range in which the store's clock was at a local time.
// Before the first observation it takes the local clock for the store's.
func (c *Clock) Bounds(local time.Time) (lo, hi time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.at.IsZero() {
		return local.Round(0), local.Round(0)
	}
	return c.project(local)
}

// Known reports whether the store has shown its time. A directory does that only to those who write to it.
func (c *Clock) Known() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.at.IsZero()
}

// Now returns a time that the store's clock has certainly reached.
func (c *Clock) Now() time.Time {
	lo, _ := c.Bounds(time.Now())
	return lo.UTC()
}

// project moves the bounds to another local time, and widens them by the possible drift. The
// caller holds c.mu.
func (c *Clock) project(local time.Time) (lo, hi time.Time) {
	elapsed := local.Sub(c.at)
	drift := elapsed.Abs() / maxDrift
	return c.lo.Add(elapsed - drift), c.hi.Add(elapsed + drift)
}

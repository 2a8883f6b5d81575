package archive

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides what the server is told is stored. A flush position moves the
// slot on, but it also makes the agent a standby for a * in
// synchronous_standby_names, which only --sync may do.

// closingLasts is how long after the server has asked for all to be confirmed it
// is taken to be shutting down.
const closingLasts = 2 * time.Second

// confirmer is safe for concurrent use.
type confirmer struct {
	always   bool // --sync is set, or the server is a standby, which waits for nobody
	withSlot bool // the stream has the slot

	mu     sync.Mutex
	quorum pg.Quorum
	// cleared is how far the server had flushed when no * was in the setting. No
	// commit before that can be waiting, even if a * has come since.
	cleared wal.LSN
	closing time.Time
}

// observe takes the setting, and a flush position that was read before it.
func (c *confirmer) observe(q pg.Quorum, flushed wal.LSN) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.quorum = q
	if !q.Wildcard {
		c.cleared = max(c.cleared, flushed)
	}
}

// serverWaits notes that the server has asked for an answer, as it does until all
// is confirmed when it shuts down.
func (c *confirmer) serverWaits() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closing = time.Now()
}

// status returns what to report when the WAL is stored up to a position.
func (c *confirmer) status(stored wal.LSN) pg.Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.always || c.quorum.Named:
		// No level of synchronous_commit lets a commit through sooner, or never.
		return pg.Status{Write: stored, Flush: stored, Apply: stored}
	case !c.withSlot, c.quorum.Wildcard, stored > c.cleared && time.Since(c.closing) < closingLasts:
		return pg.Status{Write: stored} // which is enough for a server that shuts down
	}
	return pg.Status{Write: min(stored, c.cleared), Flush: min(stored, c.cleared)}
}

// standsAside reports whether the stream must report no flush position.
func (s *Shipper) standsAside(q pg.Quorum) bool { return q.Wildcard && !q.Named && !s.Sync }

// tendSlot moves on the slot of a stream that stands aside, and so does not have
// it. It asks for a new stream when that one should have the slot, or should not.
func (st *stream) tendSlot(ctx context.Context, q pg.Quorum) error {
	if st.slot.name == "" {
		return nil
	}
	if st.standsAside(q) == st.confirmer.withSlot {
		return errAgain
	}
	stored := st.uploads.position()
	if st.confirmer.withSlot || stored <= st.slot.restart {
		return nil
	}
	switch err := cmp.Or(st.slot.holder, st.prober.conn).AdvanceSlot(ctx, st.slot.name, stored); {
	case err == nil:
		st.slot.restart = stored
	case pg.Code(err) == codeInUse: // the stream before this one is still ending
	case pg.Code(err) == codeUndefined, pg.Code(err) == codeInvalidated, st.slot.holder != nil:
		return fmt.Errorf("the replication slot was dropped or lost: %w", err)
	default:
		st.prober.close() // the next probe meets the same failure
	}
	return nil
}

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

// shutdownWindow is how long a server is taken to be shutting down after it has asked for all WAL to be
// confirmed.
const shutdownWindow = 2 * time.Second

// confirmer works out the positions to report to the server. It is safe for concurrent use.
type confirmer struct {
	// always means that all stored WAL is confirmed: --sync is set, or the server is a standby, which waits
	// for nobody.
	always bool
	// withSlot means that the stream itself uses the replication slot.
	withSlot bool

	mu     sync.Mutex
	quorum pg.Quorum
	// cleared is how far the server had flushed when no * was in the setting. No
	// commit before that can be waiting, even if a * has come since.
	cleared wal.LSN
	// closing is when the server last asked for an answer.
	closing time.Time
}

// observe takes the server's synchronous_standby_names, and a flush position that was read before it.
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
		// All three positions are the same, so that at every level of synchronous_commit that waits for a
		// standby, a commit waits until its WAL is stored and no longer.
		return pg.Status{Write: stored, Flush: stored, Apply: stored}
	case !c.withSlot, c.quorum.Wildcard, stored > c.cleared && time.Since(c.closing) < shutdownWindow:
		// The write position alone is enough for a server that is shutting down.
		return pg.Status{Write: stored}
	}
	return pg.Status{Write: min(stored, c.cleared), Flush: min(stored, c.cleared)}
}

// withholdsFlush reports whether the stream must report no flush position, because a * in
// synchronous_standby_names would make the agent a synchronous standby without --sync.
func (s *Shipper) withholdsFlush(q pg.Quorum) bool { return q.Wildcard && !q.Named && !s.Sync }

// advanceSlot moves the slot forward over another connection, for a stream that withholds its flush position
// and so does not use the slot. It asks for a new stream if the server's setting has changed whether the
// stream should use it.
func (st *stream) advanceSlot(ctx context.Context, q pg.Quorum) error {
	if st.slot.name == "" {
		return nil
	}
	if st.withholdsFlush(q) == st.confirmer.withSlot {
		return errNewStream
	}
	stored := st.uploads.position()
	if st.confirmer.withSlot || stored <= st.slot.restart {
		return nil
	}
	err := cmp.Or(st.slot.holder, st.prober.conn).AdvanceSlot(ctx, st.slot.name, stored)
	switch {
	case err == nil:
		st.slot.restart = stored
	case pg.Code(err) == codeInUse:
		// The previous stream is still ending, and has the slot.
	case pg.Code(err) == codeUndefined, pg.Code(err) == codeInvalidated, st.slot.holder != nil:
		return fmt.Errorf("the replication slot was dropped or lost: %w", err)
	default:
		// The next probe meets the same failure, and reports it.
		st.prober.close()
	}
	return nil
}

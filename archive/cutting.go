package archive

import (
	"context"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides when a stream's WAL is cut into pending objects and sent.

// take passes WAL from the server to the indexer and the assembler. It sends each unit that fills, and ships
// the rest at once if someone is waiting for it.
func (st *stream) take(work context.Context, at wal.LSN, p []byte) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if at != st.assembler.received {
		return fmt.Errorf("the server sent WAL for %s where %s was due", at, st.assembler.received)
	}
	for len(p) > 0 {
		n := min(len(p), st.assembler.room())
		st.indexer.feed(st.assembler.received, p[:n])
		if err := st.recordBreaks(work); err != nil {
			return err
		}
		unit, err := st.assembler.add(p[:n])
		if err == nil && unit != nil {
			notify(st.shipped)
			err = st.uploads.send(work, delivery{object: unit, span: st.indexer.cut(), publish: publishSoon})
		}
		if err != nil {
			return err
		}
		p = p[n:]
	}
	if st.eager.Load() {
		notify(st.dirty)
	}
	if st.due() || st.membership != nil && st.membership.Touched() {
		return st.shipLocked(work, publishNow)
	}
	return nil
}

// ship sends the WAL that has not been shipped yet.
func (st *stream) ship(work context.Context, publish urgency) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.shipLocked(work, publish)
}

// shipLocked is ship for a caller that holds st.mu.
func (st *stream) shipLocked(work context.Context, publish urgency) error {
	if st.assembler.overlap.isPending() {
		return nil
	}
	d := delivery{object: st.assembler.cut(), publish: publish}
	if publish != publishNever {
		d.span = st.indexer.cut()
		notify(st.shipped)
		wanted := st.wanted.Load()
		if st.due() && st.wanted.CompareAndSwap(wanted, 0) {
			notify(st.arrived)
		}
	} else if d.object == nil {
		return nil
	}
	return st.uploads.send(work, d)
}

// want asks for WAL to be shipped and published as soon as it has arrived up to
// a position. It does not wait, even for a store that is down.
func (st *stream) want(lsn wal.LSN) {
	st.wanted.Store(uint64(lsn))
	notify(st.asked)
}

// due reports whether the position given to want has arrived. The caller holds st.mu.
func (st *stream) due() bool {
	wanted := wal.LSN(st.wanted.Load())
	return wanted != 0 && st.assembler.received >= wanted
}

// shipIfDue ships and publishes if the position given to want has arrived.
func (st *stream) shipIfDue(work context.Context) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if !st.due() {
		return nil
	}
	return st.shipLocked(work, publishNow)
}

// confirm is called by the uploader for each delivery that has become durable.
func (st *stream) confirm(d delivery) {
	st.journal.confirm(d)
	if d.object != nil {
		notify(st.link.due)
	}
	if changes := st.indexer.changes; changes != nil {
		notify(changes.confirmed)
	}
	if st.eager.Load() {
		notify(st.dirty)
	}
}

// cutOnTime ships when the interval passes. An eager stream also ships whenever
// no upload is under way, so commits that arrive during one share the next.
func (st *stream) cutOnTime(live, work context.Context) error {
	timer := time.NewTimer(st.Interval)
	defer timer.Stop()
	for {
		var err error
		select {
		case <-live.Done():
			return nil
		case <-st.shipped:
			timer.Reset(st.Interval)
		case <-timer.C:
			timer.Reset(st.Interval)
			err = st.ship(work, publishNow)
		case <-st.asked:
			err = st.shipIfDue(work)
		case <-st.dirty:
			if st.uploads.idle() {
				err = st.ship(work, publishNever)
			}
		}
		if err != nil {
			return err
		}
	}
}

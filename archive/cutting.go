package archive

import (
	"context"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file decides when a stream's WAL is cut into pending objects and sent.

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
			nudge(st.shipped)
			err = st.uploads.send(work, delivery{pendingObject: unit, span: st.indexer.cut(), publish: soon})
		}
		if err != nil {
			return err
		}
		p = p[n:]
	}
	if st.eager.Load() {
		nudge(st.dirty)
	}
	if st.due() || st.membership != nil && st.membership.Touched() {
		return st.shipLocked(work, now)
	}
	return nil
}

// ship sends what has not gone yet.
func (st *stream) ship(work context.Context, publish urgency) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.shipLocked(work, publish)
}

func (st *stream) shipLocked(work context.Context, publish urgency) error {
	if st.assembler.overlap != nil {
		return nil // the server has yet to prove that it is the one archived
	}
	d := delivery{pendingObject: st.assembler.cut(), publish: publish}
	if publish != never {
		d.span = st.indexer.cut()
		nudge(st.shipped)
		if wanted := st.wanted.Load(); st.due() && st.wanted.CompareAndSwap(wanted, 0) {
			nudge(st.arrived)
		}
	} else if d.pendingObject == nil {
		return nil
	}
	return st.uploads.send(work, d)
}

// want asks for WAL to be shipped and published as soon as it has arrived up to
// a position. It does not wait, even for a store that is down.
func (st *stream) want(lsn wal.LSN) {
	st.wanted.Store(uint64(lsn))
	nudge(st.asked)
}

// due reports whether what is wanted has arrived. The caller holds the lock.
func (st *stream) due() bool {
	wanted := wal.LSN(st.wanted.Load())
	return wanted != 0 && st.assembler.received >= wanted
}

func (st *stream) shipIfDue(work context.Context) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if !st.due() {
		return nil
	}
	return st.shipLocked(work, now)
}

// confirm is told of each delivery that is durable.
func (st *stream) confirm(d delivery) {
	st.journal.confirm(d)
	if d.pendingObject != nil {
		nudge(st.link.due)
	}
	if st.eager.Load() {
		nudge(st.dirty)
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
			err = st.ship(work, now)
		case <-st.asked:
			err = st.shipIfDue(work)
		case <-st.dirty:
			if st.uploads.idle() {
				err = st.ship(work, never)
			}
		}
		if err != nil {
			return err
		}
	}
}

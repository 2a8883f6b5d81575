package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// watchServer probes the server and hands the marks to the journal. When ctx ends, it takes one final mark.
func (st *stream) watchServer(ctx, live context.Context) error {
	defer st.prober.close()
	var request string
	first := true
	failures := 0
	var received uint64
	moved := time.Now()
	covered := time.Now()
	for st.from.timeline == st.conn.Timeline && ctx.Err() == nil {
		awaited := st.awaited.Swap(false)
		r, err := st.prober.probe(live)
		if latest := st.link.received.Load(); latest != received || r.mark.LSN <= max(wal.LSN(latest), st.uploads.position()) {
			received = latest
			moved = time.Now()
		} else if err == nil && st.prober.standby && time.Since(moved) > stuckLimit {
			err = errors.New("the standby is not getting its primary's WAL")
		}
		switch {
		case live.Err() != nil:
			return nil
		case pg.IsSetup(err) && st.Progress().Covered.IsZero() && len(st.Source.Hosts()) == 1:
			return err
		case err != nil && st.prober.standby && failures > 2 && st.Patience > 0 && time.Since(covered) > st.Patience:
			return fmt.Errorf("%w: %w", ErrStalled, err)
		case err != nil:
			failures++
			if failures > 2 {
				// The first failures are not reported, because a server that shuts down ends this connection
				// first.
				st.warn(fmt.Sprintf("coverage is not advancing: %v", err))
				st.update(func(p *Progress) { p.Stalled = true })
			}
		case r.mark.Time.IsZero():
			st.assess(r)
		default:
			st.journal.addMark(r.mark)
			if first || awaited || r.mark.Request != request {
				st.want(r.mark.LSN)
			}
			st.assess(r)
			request = r.mark.Request
			first = false
			failures = 0
		}
		if err == nil {
			covered = time.Now()
			if err := st.advanceSlot(live, r.quorum); err != nil {
				return err
			}
		}
		pause := pollEvery
		if st.prober.standby {
			pause = standbyPoll
		}
		select {
		case <-live.Done():
			return nil
		case <-ctx.Done():
		case <-st.prober.wake:
		case <-time.After(pause):
		}
	}
	select {
	case <-live.Done():
		return nil
	case <-ctx.Done():
		if err := st.shipFinalMark(ctx, live); err != nil && live.Err() == nil {
			st.Log.Warn("stopping before the server's last WAL is stored; the next agent carries on from there", "error", err)
		}
		return errStopped
	}
}

// shipFinalMark tries to cover the moment at which the agent was told to stop.
func (st *stream) shipFinalMark(ctx, live context.Context) error {
	if st.from.timeline != st.conn.Timeline || errors.Is(context.Cause(ctx), ErrAbandon) {
		return nil
	}
	live, cancel := context.WithTimeoutCause(live, finalMarkLimit, fmt.Errorf("the backlog takes more than %s", finalMarkLimit))
	defer cancel()
	var r reading
	for pause := min(st.prober.flushDelay(), finalMarkLimit/4); r.mark.Time.IsZero(); pause = 100 * time.Millisecond {
		err := clock.Sleep(live, pause)
		if err == nil {
			r, err = st.prober.probe(live)
		}
		if err != nil {
			return cmp.Or(context.Cause(live), err)
		}
	}
	st.confirmer.observe(r.quorum, r.mark.LSN)
	st.journal.addMark(r.mark)
	st.want(r.mark.LSN)
	for st.wanted.Load() != 0 {
		select {
		case <-st.arrived:
		case <-live.Done():
			return context.Cause(live)
		}
	}
	return nil
}

// assess acts on a reading: it decides whether to ship eagerly, and updates the warning and the progress.
func (st *stream) assess(r reading) {
	st.confirmer.observe(r.quorum, r.mark.LSN)
	notify(st.link.due)
	stored := st.uploads.position()
	backlog := wal.Range{Start: stored, End: r.mark.LSN}.Len()
	var warning string
	switch {
	case st.slotCap >= 0 && backlog > st.slotCap/2+int64(st.assembler.unit):
		warning = "the backlog is over half of max_slot_wal_keep_size; past it the server drops WAL that is not archived"
	case backlog > backlogWarning:
		warning = "the server is keeping more than 4 GiB of WAL for this agent; watch its disk"
	case r.doubt != "":
		warning = r.doubt
	case r.quorum.Named && !st.Sync:
		warning = fmt.Sprintf("synchronous_standby_names names %q, so this agent counts as a synchronous standby and ships as with --sync; pass --sync if that is meant, or else give it another application_name", st.conn.Application)
	case st.Sync && !r.quorum.Named && !r.quorum.Wildcard:
		warning = fmt.Sprintf("--sync protects no commit until synchronous_standby_names names %q on the primary", st.conn.Application)
	}
	st.sole.Store(r.mark.Sync)
	st.eager.Store(st.Sync || r.quorum.Named)
	if st.eager.Load() {
		notify(st.dirty)
	}
	if st.membership == nil || !st.membership.Failing() {
		st.warn(warning)
	}
	st.update(func(p *Progress) {
		p.Stalled = false
		p.Stored = stored
		p.Behind = backlog > (maxUploads+1)*int64(st.assembler.unit)
	})
}

// warn sets the standing warning, and logs it when it is new.
func (st *stream) warn(warning string) {
	if warning == st.Progress().Warning {
		return
	}
	if warning != "" {
		st.Log.Warn(warning)
	}
	st.update(func(p *Progress) { p.Warning = warning })
}

// watchShutdown hangs up on a server that is shutting down while the store is
// not taking its WAL. The server would wait for as long as the outage lasts.
func (st *stream) watchShutdown(live context.Context) error {
	var stuckAt wal.LSN
	for {
		if clock.Sleep(live, hostCheck) != nil {
			return nil
		}
		stored := st.uploads.position()
		if st.uploads.idle() || stored != stuckAt {
			stuckAt = stored
			continue
		}
		conn, err := st.conn.Host.Replicate(live)
		if err == nil {
			conn.Close()
		} else if pg.Code(err) == codeShuttingDown {
			_ = st.conn.PG.Conn().Close()
			return errors.New("the server is shutting down and the store is not answering; the server's slot keeps the WAL")
		}
	}
}

// watchHosts ends the stream when another host of the source should serve it:
// a primary has appeared, or one with a newer timeline.
func (st *stream) watchHosts(live context.Context) error {
	// A stream without a slot goes round only until it has looked once for a slot that an earlier agent or a
	// restore left.
	var dropped time.Time
	for len(st.Source.Hosts()) > 1 || st.Pushed && dropped.IsZero() {
		if clock.Sleep(live, hostCheck) != nil {
			return nil
		}
		best, err := st.Source.Connect(live)
		if err != nil {
			continue
		}
		best.Close()
		if best.Host != st.conn.Host && st.Source.Better(best, st.conn) {
			return errNewStream
		}
		if p := st.Progress(); time.Since(dropped) > time.Minute && p.Streaming && !p.Behind && !st.Temporary {
			dropped = time.Now()
			st.dropIdleSlots(live)
		}
	}
	return nil
}

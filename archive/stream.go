package archive

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// drainLimit is how long an ending stream may spend on what it holds.
	drainLimit = 20 * time.Second

	// finalMarkLimit is how long a stopping agent waits for the WAL of its last mark.
	finalMarkLimit = 10 * time.Second

	// hostCheck is how often a stream from a second-best host looks for a better.
	hostCheck = 5 * time.Second

	// stuckLimit is how long a server may send none of the WAL that it lacks.
	stuckLimit = 10 * time.Second

	// backlogWarning is the unshipped WAL at which to warn of the server's disk.
	backlogWarning = 4 << 30
)

// stream ships one timeline from one connection.
type stream struct {
	*Shipper
	conn    *pg.Conn
	history wal.History
	from    resumption
	// newTimeline means that the timeline has no journal yet.
	newTimeline bool
	// slotCap is max_slot_wal_keep_size, and negative for no limit.
	slotCap int64

	slot       slot
	confirmer  *confirmer
	link       *link
	prober     *prober
	uploads    *uploader
	journal    *journal
	membership *citus.Watcher // nil without Citus

	eager   atomic.Bool   // every byte is shipped at once
	sole    atomic.Bool   // the server waits for this agent and no other
	awaited atomic.Bool   // the next mark should be published at once
	dirty   chan struct{} // an eager stream may have WAL to ship
	shipped chan struct{} // the ship interval starts again

	// mu guards the assembler, the indexer and the breaks.
	mu        sync.Mutex
	assembler *assembler
	indexer   *indexer
	breaks    []repo.Break // the breaks that were seen and are not yet recorded

	// When the WAL up to wanted has arrived, all is shipped and published. asked signals that wanted has been
	// set, and arrived that it has been reached.
	wanted         atomic.Uint64
	asked, arrived chan struct{}
}

// newStream puts together the parts of a stream that begins at from. It does not start streaming.
func (s *Shipper) newStream(ctx context.Context, conn *pg.Conn, branch *catalog.Branch, from resumption, sl slot, quorum pg.Quorum) (*stream, error) {
	writerDelay, err := conn.ShowNumber(ctx, "wal_writer_delay")
	if err != nil {
		return nil, err
	}
	slotCap, err := conn.ShowNumber(ctx, "max_slot_wal_keep_size")
	if err != nil {
		return nil, err
	}
	hasCitus, err := conn.HasCitus(ctx)
	if err != nil {
		return nil, err
	}
	last, err := lastCovered(ctx, branch)
	if err != nil {
		return nil, err
	}

	system := branch.System
	entry, _ := branch.History.HistoryEntry(from.timeline)
	stored := from.stored()
	indexFrom := max(from.at, entry.Start, min(from.indexed, stored))
	st := &stream{
		Shipper: s, conn: conn, history: branch.History, from: from, slot: sl, slotCap: slotCap,
		dirty: make(chan struct{}, 1), shipped: make(chan struct{}, 1), asked: make(chan struct{}, 1), arrived: make(chan struct{}, 1),
		assembler: newAssembler(system.System, system.Info.Unit(), s.Compression, from),
		indexer:   &indexer{segment: system.Info.SegmentSize, from: indexFrom, citus: hasCitus, log: s.Log},
		journal: &journal{
			shipper: s, system: system.System, stored: stored, last: last,
			soon: make(chan struct{}, 1), now: make(chan struct{}, 1),
		},
	}
	st.newTimeline = !slices.ContainsFunc(system.JournalParts, func(p repo.JournalRef) bool { return p.Timeline == from.timeline })
	st.eager.Store(s.Sync)
	st.journal.startPart(from.timeline, indexFrom)
	st.uploads = newUploader(system.System, from.timeline, stored, st.confirm)
	// A segment of several units is pushed long after the first of them is complete.
	if s.Pushed && !s.Sync && system.Info.Unit() == system.Info.SegmentSize {
		st.assembler.lazy = true
		st.uploads.pushes = &pushes{log: s.Log}
	}
	st.confirmer = &confirmer{always: s.Sync || conn.Standby, withSlot: sl.name != "" && !s.withholdsFlush(quorum)}
	st.confirmer.observe(quorum, conn.Flush)
	st.link = newLink(conn, func() pg.Status { return st.confirmer.status(st.uploads.position()) })
	st.prober = &prober{
		node: s.Node, source: conn, hosts: s.Source.Hosts(), sync: s.Sync, ping: st.link.ping, asked: s.Asked, wake: make(chan struct{}, 1),
	}
	st.prober.writerDelay.Store(writerDelay)
	if hasCitus && from.timeline == conn.Timeline {
		st.membership = citus.NewWatcher(conn.Host, system.System, branch.History, system.Memberships, repo.Moment{Time: last.Time, LSN: last.LSN}, s.Interval)
		st.journal.membership = st.refreshMembership
	}
	st.indexer.observe = st.observe
	if !s.Temporary {
		st.indexer.changes = &changeLister{system: system.System, timeline: from.timeline, log: s.Log, confirmed: make(chan struct{}, 1)}
	}
	return st, nil
}

// observe is called for each new record, and notes those that the stream must act on.
func (st *stream) observe(r *wal.Record) {
	if st.membership != nil {
		st.membership.Observe(r)
	}
	if r.GoesMinimal() {
		st.breaks = append(st.breaks, repo.Break{Timeline: st.from.timeline, LSN: r.LSN})
	}
	if r.EndsBackup() {
		// The backup is waiting for a mark that covers its end.
		st.awaited.Store(true)
		notify(st.prober.wake)
	}
}

// recordBreaks stores the breaks that have been seen. It must run before their WAL is stored, or the window
// would seem to go on across them.
func (st *stream) recordBreaks(ctx context.Context) error {
	for ; len(st.breaks) > 0; st.breaks = st.breaks[1:] {
		b := st.breaks[0]
		if err := st.journal.system.Break(b).Set(ctx, b); err != nil {
			return err
		}
		st.Log.Warn(minimalWarning, "at", b.LSN)
		st.update(func(p *Progress) { p.Session++ })
	}
	return nil
}

// refreshMembership is the journal's membership function. A failure only sets the warning.
func (st *stream) refreshMembership(ctx context.Context, urgent bool) (wal.LSN, int) {
	if err := st.membership.Refresh(ctx, urgent); err != nil && ctx.Err() == nil {
		st.warn(fmt.Sprintf("cannot read the Citus metadata: %v", err))
	}
	return st.membership.Confirmed()
}

// followCoordinators measures the coordinators' clocks until live ends.
func (st *stream) followCoordinators(live context.Context) {
	st.prober.coordinators.Follow(live, st.membership, st.Interval, func(err error) {
		st.Log.Info("cannot read the coordinator's clock, so recoveries go by the store's, which is less exact; let this agent's role connect to the coordinator", "error", err)
	})
}

// run streams until something fails or ctx ends, and then drains.
func (st *stream) run(ctx context.Context) error {
	// Three contexts are in use: ctx is the caller's, live ends when the streaming does, and work is for
	// storing. The work outlives ctx, by at most drainLimit.
	work, abandon := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abandon(nil)
	giveUp := func() {
		time.AfterFunc(drainLimit, func() { abandon(errors.New("the store did not take the last WAL in time; the server's slot keeps it")) })
	}
	defer context.AfterFunc(ctx, giveUp)()

	storing, work := errgroup.WithContext(work)
	uploaded := make(chan struct{})
	storing.Go(func() error {
		err := st.uploads.run(work)
		if err == nil {
			close(uploaded)
		}
		return err
	})
	storing.Go(func() error { return st.journal.run(work, uploaded) })

	streaming, live := errgroup.WithContext(work)
	streaming.Go(func() error { return st.receive(work) })
	streaming.Go(func() error { return st.link.heartbeat(live) })
	streaming.Go(func() error { return st.cutOnTime(live, work) })
	streaming.Go(func() error { return st.watchHosts(live) })
	streaming.Go(func() error { return st.watchShutdown(live) })
	if st.from.timeline == st.conn.Timeline {
		// Only the current timeline answers requests, because an ancestor's WAL says nothing of the present.
		streaming.Go(func() error {
			st.prober.watchRequests(live, func() wal.LSN { return wal.LSN(st.link.received.Load()) })
			return nil
		})
	}
	if changes := st.indexer.changes; changes != nil {
		streaming.Go(func() error {
			changes.run(live, st.uploads.position)
			return nil
		})
	}
	if st.membership != nil {
		streaming.Go(func() error {
			st.followCoordinators(live)
			return nil
		})
	}
	streaming.Go(func() error { return st.watchServer(ctx, live) })
	interrupt := context.AfterFunc(live, st.link.interrupt)
	defer interrupt()

	streamErr := streaming.Wait()
	giveUp()
	// This fails only if storing has failed, and storing.Wait then returns the reason.
	_ = st.ship(work, publishNow)
	close(st.uploads.queue)
	if err := storing.Wait(); err != nil {
		return diverged(st.conn.Host.String(), err)
	}
	// A last report lets the slot advance as far as it can.
	_ = st.link.report(false)
	if errors.Is(streamErr, errStopped) {
		return nil
	}
	return diverged(st.conn.Host.String(), streamErr)
}

// errStopped ends a stream because the caller's context has ended. run does not return it.
var errStopped = errors.New("stopped")

// receive feeds the server's WAL to the assembler.
func (st *stream) receive(work context.Context) error {
	started := false
	start := func() error {
		if started {
			return nil
		}
		started = true
		st.announce()
		// A recovery finds a timeline by its journal, so that must exist before
		// any of the timeline's WAL is confirmed.
		if !st.newTimeline {
			return nil
		}
		return st.journal.publish(work, true)
	}
	end, err := st.link.receive(handlers{
		data: func(at wal.LSN, p []byte) error {
			if err := start(); err != nil {
				return err
			}
			return st.take(work, at, p)
		},
		hurried: func() bool { return st.eager.Load() || st.wanted.Load() != 0 },
		keepalive: func(sent wal.LSN, waiting bool) error {
			if sent >= st.conn.Flush {
				if err := start(); err != nil {
					return err
				}
			}
			if waiting {
				// A server that is shutting down waits until all its WAL is confirmed.
				st.confirmer.serverWaits()
				return st.ship(work, publishNever)
			}
			return nil
		},
	})
	switch {
	case pg.RemovedWAL(err):
		if !started {
			st.refused++
		}
		return errNewStream
	case err != nil:
		return fmt.Errorf("stream from %s: %w", st.conn.Host, err)
	case !end.shutdown:
		st.refused = 0
		return errNewStream
	}
	if !st.conn.Standby && st.from.timeline == st.conn.Timeline {
		// Nothing follows a shutdown checkpoint, so this mark needs no probe.
		st.journal.addMark(repo.Mark{Time: end.time, Flushed: end.time, LSN: st.uploads.position(), Offset: st.prober.offset(), Sync: st.sole.Load()})
	}
	return fmt.Errorf("the server at %s shut down", st.conn.Host)
}

// announce reports a stream that the server has accepted.
func (st *stream) announce() {
	st.refused = 0
	if st.from.gapFrom != 0 {
		st.Log.Error("the server no longer has WAL that the archive lacks; recovery cannot cross this gap, and a new backup is needed. Across a gap a server cannot be told from its clone, so check that --source is the right one",
			"from", st.from.gapFrom, "to", st.from.at)
	}
	if st.slot.name != "" && !st.confirmer.withSlot {
		st.Log.Info("synchronous_standby_names has a *, so this agent confirms no commit, and moves its slot on by another connection; the slot shows as inactive")
	}
	st.Log.Info("streaming WAL", "source", st.conn.Host.String(), "timeline", st.from.timeline, "from", st.uploads.position())
	st.update(func(p *Progress) {
		*p = Progress{
			Streaming: true, Session: p.Session + 1, Host: st.conn.Host, System: st.conn.System, History: st.history,
			Stored: st.uploads.position(), Covered: p.Covered, Journal: p.Journal, Behind: true,
		}
	})
}

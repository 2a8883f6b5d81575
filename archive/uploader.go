package archive

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// maxUploads bounds the agent's memory. When the store is slow, the stream
	// stalls and the server's slot keeps the WAL.
	maxUploads = 3

	// While whole units are stored in under quickUpload on average, one upload at a time keeps
	// up with the stream, and the memory for more is saved.
	quickUpload = 120 * time.Millisecond

	// replacedGrace is how long a piece outlives the object that replaces it,
	// so that a listing in progress finds one or the other.
	replacedGrace = time.Minute
)

// urgency says how soon the journal should tell of an upload.
type urgency int

const (
	publishNever urgency = iota
	publishSoon
	publishNow
)

// delivery is an object on its way to the store, with the span that it completes. Either may be missing.
type delivery struct {
	object  *pendingObject
	span    wal.Span
	publish urgency
	done    chan error
	// confirmed, if set, is closed once the delivery's memory is free.
	confirmed chan struct{}
}

// uploader stores objects concurrently, and confirms them in the order in which they were sent.
type uploader struct {
	system   repo.System
	timeline wal.Timeline
	confirm  func(delivery)
	pushes   *pushes // set if wal-push stores the whole units

	semaphore chan struct{}
	queue     chan delivery
	stored    atomic.Uint64

	// unitTime is a moving average of how long a whole unit takes to store.
	unitTime atomic.Int64
	// lastUnit is closed when the whole unit that was sent last is confirmed. Only send uses it.
	lastUnit chan struct{}

	replaced []replacement
}

// replacement is the keys of the pieces that one object has replaced, and when it did.
type replacement struct {
	keys []string
	at   time.Time
}

func newUploader(system repo.System, timeline wal.Timeline, stored wal.LSN, confirm func(delivery)) *uploader {
	u := &uploader{
		system: system, timeline: timeline, confirm: confirm,
		semaphore: make(chan struct{}, maxUploads), queue: make(chan delivery, maxUploads),
	}
	u.stored.Store(uint64(stored))
	return u
}

// position is how far WAL is durable.
func (u *uploader) position() wal.LSN { return wal.LSN(u.stored.Load()) }

// idle reports whether no delivery is under way.
func (u *uploader) idle() bool { return len(u.semaphore) == 0 }

// send starts a delivery, waiting while too many are under way.
func (u *uploader) send(ctx context.Context, d delivery) error {
	if d.object != nil && d.object.whole {
		if err := u.awaitLastUnit(ctx); err != nil {
			return err
		}
		d.confirmed = make(chan struct{})
		u.lastUnit = d.confirmed
	}
	select {
	case u.semaphore <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	d.done = make(chan error, 1)
	if d.object == nil {
		d.done <- nil
	} else {
		go func() { d.done <- u.store(ctx, d.object) }()
	}
	u.queue <- d
	return nil
}

// awaitLastUnit waits for the last whole unit, if the store is quick and stays so.
func (u *uploader) awaitLastUnit(ctx context.Context) error {
	if u.lastUnit == nil || time.Duration(u.unitTime.Load()) > quickUpload {
		return nil
	}
	select {
	case <-u.lastUnit:
	case <-time.After(10 * quickUpload):
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	return nil
}

// store makes an object durable.
func (u *uploader) store(ctx context.Context, p *pendingObject) error {
	o := repo.WALObject{Range: p.Range, Timeline: u.timeline}
	if p.whole {
		began := time.Now()
		defer func() { u.unitTime.Add((int64(time.Since(began)) - u.unitTime.Load()) / 8) }()
	}
	pushed := u.pushes != nil && p.whole && u.pushes.await(ctx, u.system, o)
	chunks := p.wait()
	switch {
	case pushed && u.system.HoldsWAL(ctx, o, chunks):
		// The bytes are compared because a clone of the server has its archive_command too.
		return nil
	case p.writer != nil:
		return p.writer.Store(ctx)
	}
	return u.system.PutWAL(ctx, o, chunks)
}

// run confirms deliveries until the queue is closed or one fails.
func (u *uploader) run(ctx context.Context) error {
	for {
		var d delivery
		var open bool
		select {
		case d, open = <-u.queue:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if !open {
			return nil
		}
		if err := <-d.done; err != nil {
			return err
		}
		if d.object != nil {
			u.stored.Store(uint64(d.object.End))
			u.retire(ctx, d.object.replaces)
			if d.object.release != nil {
				d.object.release()
			}
		}
		if d.confirmed != nil {
			close(d.confirmed)
		}
		<-u.semaphore
		u.confirm(d)
	}
}

// retire notes newly replaced pieces, and deletes those whose grace is over.
// Expiry removes any that are missed.
func (u *uploader) retire(ctx context.Context, pieces []wal.Range) {
	if len(pieces) > 0 {
		r := replacement{at: time.Now()}
		for _, piece := range pieces {
			r.keys = append(r.keys, u.system.WALKey(repo.WALObject{Range: piece, Timeline: u.timeline}))
		}
		u.replaced = append(u.replaced, r)
	}
	var due []string
	for len(u.replaced) > 0 && time.Since(u.replaced[0].at) > replacedGrace {
		due = append(due, u.replaced[0].keys...)
		u.replaced = u.replaced[1:]
	}
	if len(due) > 0 {
		go func() { _ = u.system.Repo.Delete(ctx, due...) }()
	}
}

// pushes waits for wal-push, so that a segment is uploaded once.
type pushes struct {
	log *slog.Logger
	// missed is the tick at which a push last failed to come in time.
	missed atomic.Int64
}

// await reports whether an object has been pushed. If it has not, the stream's own
// bytes are stored: coverage matters more than the upload saved.
func (p *pushes) await(ctx context.Context, system repo.System, o repo.WALObject) bool {
	// A push is awaited for patience. After one has failed to come, none is awaited for rest.
	const patience, rest = 10 * time.Second, time.Minute
	late := func() bool { return p.missed.Load() != 0 && since(p.missed.Load()) < rest }
	start := time.Now()
	for ctx.Err() == nil {
		if found, err := system.HasWAL(ctx, o); found || err != nil || late() {
			return found
		}
		if time.Since(start) > patience {
			p.missed.Store(tick())
			p.log.Warn("wal-push has not stored a segment, so the agent does; check archive_command, and pg_stat_archiver", "from", o.Start)
			break
		}
		_ = clock.Sleep(ctx, 50*time.Millisecond+time.Since(start)/4)
	}
	return false
}

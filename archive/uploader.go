package archive

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// maxUploads bounds the agent's memory. When the store is slow, the stream
	// stalls and the server's slot keeps the WAL.
	maxUploads = 3

	// replacedGrace is how long a piece outlives the object that replaces it,
	// so that a listing in progress finds one or the other.
	replacedGrace = time.Minute
)

// urgency says how soon the journal should tell of an upload.
type urgency int

const (
	never urgency = iota
	soon
	now
)

// delivery is a parcel on its way, with the span that it completes. Either may
// be missing.
type delivery struct {
	parcel  *parcel
	span    wal.Span
	publish urgency
	done    chan error
}

// uploader stores parcels side by side and confirms them in order.
type uploader struct {
	system   repo.System
	timeline wal.Timeline
	confirm  func(delivery)

	slots  chan struct{}
	queue  chan delivery
	stored atomic.Uint64

	replaced []replacement
}

type replacement struct {
	keys []string
	at   time.Time
}

func newUploader(system repo.System, timeline wal.Timeline, stored wal.LSN, confirm func(delivery)) *uploader {
	u := &uploader{
		system: system, timeline: timeline, confirm: confirm,
		slots: make(chan struct{}, maxUploads), queue: make(chan delivery, maxUploads),
	}
	u.stored.Store(uint64(stored))
	return u
}

// position is how far WAL is durable.
func (u *uploader) position() wal.LSN { return wal.LSN(u.stored.Load()) }

func (u *uploader) idle() bool { return len(u.slots) == 0 }

// send starts a delivery, waiting while too many are under way.
func (u *uploader) send(ctx context.Context, d delivery) error {
	select {
	case u.slots <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	d.done = make(chan error, 1)
	if d.parcel == nil {
		d.done <- nil
	} else {
		go func() {
			d.done <- u.system.PutWAL(ctx, repo.WALObject{Range: d.parcel.Range, Timeline: u.timeline}, d.parcel.wait())
		}()
	}
	u.queue <- d
	return nil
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
		if d.parcel != nil {
			u.stored.Store(uint64(d.parcel.End))
			u.retire(ctx, d.parcel.replaces)
		}
		<-u.slots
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
		due, u.replaced = append(due, u.replaced[0].keys...), u.replaced[1:]
	}
	if len(due) > 0 {
		go func() { _ = u.system.Repo.Delete(ctx, due...) }()
	}
}

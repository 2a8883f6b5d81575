package archive

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// maxPartWeight is the weight at which a journal part is closed, which is roughly 100 kB of JSON.
	maxPartWeight = 800

	// publishDelay is how long a write that is not urgent waits, so that the segments of a busy node share
	// one.
	publishDelay = time.Second

	// maxWaitingMarks bounds the marks that wait for their WAL in a backlog.
	maxWaitingMarks = 256

	// pauseAfter is how much longer than the ship interval two marks must be
	// apart for the time between them not to count towards retention.
	pauseAfter = time.Hour
)

// journal publishes coverage and the index of WAL that is stored.
type journal struct {
	shipper *Shipper
	system  repo.System

	// membership, if set, brings a Citus node's membership record up to date ahead of each write. It returns
	// where the record was last seen to hold, and how many such records there are.
	membership func(ctx context.Context, urgent bool) (wal.LSN, int)

	// soon asks run for a write after publishDelay, and now for one at once.
	soon, now chan struct{}

	// mu guards what is waiting to be published.
	mu      sync.Mutex
	stored  wal.LSN
	spans   []wal.Span
	waiting []repo.Mark

	// writing guards the remaining fields, which describe the part being written.
	writing sync.Mutex
	ref     repo.JournalRef
	part    repo.JournalPart
	weight  int       // an estimate of the part's size
	writes  int       // how often the part was written; an idle node's writes add no weight
	last    repo.Mark // the newest mark that was published
}

// startPart begins a new, empty journal part at a position.
func (j *journal) startPart(timeline wal.Timeline, at wal.LSN) {
	j.ref = repo.JournalRef{Generation: j.shipper.Generation, Timeline: timeline, Start: at}
	j.part = repo.JournalPart{TracksImages: true}
	j.weight = 0
	j.writes = 0
}

// addMark queues a mark, which can be published once its WAL is stored.
func (j *journal) addMark(m repo.Mark) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.waiting) == maxWaitingMarks {
		j.waiting = slices.Delete(j.waiting, maxWaitingMarks/2, maxWaitingMarks/2+1)
	}
	j.waiting = append(j.waiting, m)
	for len(j.waiting) > 1 && j.waiting[1].LSN <= j.stored {
		j.waiting = j.waiting[1:]
	}
}

// confirm takes a delivery that is durable, as are all before it, and asks for a write as urgently as the
// delivery says.
func (j *journal) confirm(d delivery) {
	j.mu.Lock()
	if d.object != nil {
		j.stored = d.object.End
	}
	if d.span.Len() > 0 {
		j.spans = append(j.spans, d.span)
	}
	j.mu.Unlock()
	switch d.publish {
	case publishNow:
		notify(j.now)
	case publishSoon:
		notify(j.soon)
	case publishNever:
	}
}

// notify signals on a buffered channel without waiting. It does nothing if a signal is already pending.
func notify(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// run writes the journal until finish is closed, and once more then.
func (j *journal) run(ctx context.Context, finish <-chan struct{}) error {
	var timer <-chan time.Time
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-j.soon:
			if timer == nil {
				timer = time.After(publishDelay)
			}
			continue
		case <-finish:
			return j.publish(ctx, false)
		case <-timer:
		case <-j.now:
		}
		timer = nil
		if err := j.publish(ctx, false); err != nil {
			return err
		}
	}
}

// take removes and returns what is ready to publish.
func (j *journal) take() (stored wal.LSN, spans []wal.Span, mark repo.Mark) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for len(j.waiting) > 0 && j.waiting[0].LSN <= j.stored {
		mark = j.waiting[0]
		j.waiting = j.waiting[1:]
	}
	spans = j.spans
	j.spans = nil
	return j.stored, spans, mark
}

// publish writes the current part if there is anything new in it, or in any case if must is set.
func (j *journal) publish(ctx context.Context, must bool) error {
	j.writing.Lock()
	defer j.writing.Unlock()
	stored, spans, mark := j.take()
	if len(spans) == 0 && mark.Time.IsZero() && !must {
		return nil
	}
	if j.weight >= maxPartWeight || j.writes >= repo.MaxRewrites && j.system.Repo.KeepsVersions() {
		next := j.ref.Start
		if n := len(j.part.Spans); n > 0 {
			next = j.part.Spans[n-1].End
		}
		j.startPart(j.ref.Timeline, next)
	}
	if j.ref.Sequence == 0 {
		// A part is numbered only when it is first written, so that a missing number means a lost part.
		j.shipper.sequence++
		j.ref.Sequence = j.shipper.sequence
	}
	if j.membership != nil && !must {
		j.part.Membership, j.part.Memberships = j.membership(ctx, mark.Request != "" && mark.Request != j.last.Request)
	}
	j.part.Stored = stored
	j.part.Spans = append(j.part.Spans, spans...)
	for _, s := range spans {
		j.weight += 1 + len(s.Opened) + len(s.CommitDecisions) + len(s.Points) + len(s.Closed)/8
		if s.Census != nil {
			j.weight += 1 + len(s.Census.Small)/6
		}
		for _, b := range s.Bulk {
			j.weight += 1 + len(b.Tables)/2
		}
	}
	if !mark.Time.IsZero() {
		if err := j.notePause(ctx, mark); err != nil {
			return err
		}
		// Of an idle node's marks, only the first and the last say anything.
		if n := len(j.part.Marks); n >= 2 && j.part.Marks[n-2].LSN == mark.LSN {
			j.part.Marks[n-1] = mark
		} else {
			j.part.Marks = append(j.part.Marks, mark)
			j.weight += 1 + len(mark.Coordinators)/2
		}
		j.last = mark
	}
	j.writes++
	if err := j.system.JournalPart(j.ref).Set(ctx, j.part); err != nil {
		return fmt.Errorf("record coverage: %w", err)
	}
	j.shipper.update(func(p *Progress) {
		p.Covered = j.last.Time
		p.Journal = j.ref
	})
	return nil
}

// notePause records a long time without coverage before a mark, so that it does not count towards retention.
func (j *journal) notePause(ctx context.Context, mark repo.Mark) error {
	if j.last.Time.IsZero() || mark.Time.Sub(j.last.Time) < j.shipper.Interval+pauseAfter {
		return nil
	}
	return j.system.Pauses().Record(repo.TimeName(j.last.Time)).Create(ctx, repo.Pause{From: j.last.Time, To: mark.Time})
}

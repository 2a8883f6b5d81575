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
	// pageWeight closes a journal page at roughly 100 kB of JSON.
	pageWeight = 800

	// settleIndex gathers the segments of a busy node into one journal write.
	settleIndex = time.Second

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

	// membership record brings a Citus node's membership record up to date ahead of each write, and
	// returns where it was last seen to hold, and how many membership records there are.
	membership func(ctx context.Context, urgent bool) (wal.LSN, int)

	soon, now chan struct{}

	mu      sync.Mutex
	stored  wal.LSN
	spans   []wal.Span
	waiting []repo.Mark

	writing sync.Mutex // guards the rest
	ref     repo.JournalRef
	page    repo.JournalPart
	weight  int
	writes  int // of the page; an idle node's add no weight
	last    repo.Mark
}

func (j *journal) startPage(timeline wal.Timeline, at wal.LSN) {
	j.ref = repo.JournalRef{Generation: j.shipper.Generation, Timeline: timeline, Start: at}
	j.page = repo.JournalPart{TracksImages: true}
	j.weight = 0
	j.writes = 0
}

// addMark takes a mark that becomes true once its WAL is stored.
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

// confirm takes a delivery that is durable, with all before it.
func (j *journal) confirm(d delivery) {
	j.mu.Lock()
	if d.pendingObject != nil {
		j.stored = d.pendingObject.End
	}
	if d.span.Len() > 0 {
		j.spans = append(j.spans, d.span)
	}
	j.mu.Unlock()
	switch d.publish {
	case now:
		nudge(j.now)
	case soon:
		nudge(j.soon)
	case never:
	}
}

func nudge(c chan struct{}) {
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
				timer = time.After(settleIndex)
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

// publish writes the page if there is news, or if it must.
func (j *journal) publish(ctx context.Context, must bool) error {
	j.writing.Lock()
	defer j.writing.Unlock()
	stored, spans, mark := j.take()
	if len(spans) == 0 && mark.Time.IsZero() && !must {
		return nil
	}
	if j.weight >= pageWeight || j.writes >= repo.MaxRewrites && j.system.Repo.KeepsVersions() {
		next := j.ref.Start
		if n := len(j.page.Spans); n > 0 {
			next = j.page.Spans[n-1].End
		}
		j.startPage(j.ref.Timeline, next)
	}
	if j.ref.Sequence == 0 { // numbered only now, so that a missing number means a lost page
		j.shipper.sequence++
		j.ref.Sequence = j.shipper.sequence
	}
	if j.membership != nil && !must {
		j.page.Membership, j.page.Memberships = j.membership(ctx, mark.Request != "" && mark.Request != j.last.Request)
	}
	j.page.Stored = stored
	j.page.Spans = append(j.page.Spans, spans...)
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
		if n := len(j.page.Marks); n >= 2 && j.page.Marks[n-2].LSN == mark.LSN {
			j.page.Marks[n-1] = mark
		} else {
			j.page.Marks = append(j.page.Marks, mark)
			j.weight = j.weight + 1 + len(mark.Coordinators)/2
		}
		j.last = mark
	}
	j.writes++
	if err := j.system.JournalPart(j.ref).Set(ctx, j.page); err != nil {
		return fmt.Errorf("record coverage: %w", err)
	}
	j.shipper.update(func(p *Progress) { p.Covered, p.Journal = j.last.Time, j.ref })
	return nil
}

func (j *journal) notePause(ctx context.Context, mark repo.Mark) error {
	if j.last.Time.IsZero() || mark.Time.Sub(j.last.Time) < j.shipper.Interval+pauseAfter {
		return nil
	}
	return j.system.Pauses().Record(repo.TimeName(j.last.Time)).Create(ctx, repo.Pause{From: j.last.Time, To: mark.Time})
}

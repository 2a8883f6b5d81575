package archive

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tidemark-backup/tidemark/internal/citus"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// pollEvery is how often the server is asked for its position, and, unless the node
	// is idle, the store for requests. The odd fraction lands the polls on ever new parts
	// of a second, which is what sharpens the store's clock.
	pollEvery = 618 * time.Millisecond

	// At first the store is polled every sharpeningPoll, until its clock is known to within sharpClock or
	// there have been sharpeningMax polls.
	sharpClock     = 100 * time.Millisecond
	sharpeningPoll = 40 * time.Millisecond
	sharpeningMax  = 30

	// A standby is probed by SQL, with a connection each time.
	standbyPoll = 2 * time.Second

	// pingLimit is how long a probe waits for the server's time to come through the stream.
	pingLimit = 5 * time.Second
)

// prober reads the server's time and position, and turns them into coverage marks.
//
// The stream alone cannot give them: a keepalive carries what the server has
// sent, not what it has flushed. So the prober takes the time from the stream
// and then the flush position from a second connection.
type prober struct {
	node repo.Node
	// source only describes the server. The stream owns the connection.
	source *pg.Conn
	hosts  []pg.Host
	sync   bool // --sync is set
	ping   func(context.Context) (time.Time, error)
	// asked, if set, is called when a new request to ship is seen.
	asked func()

	// writerDelay is the greatest wal_writer_delay seen, in milliseconds.
	writerDelay atomic.Int64
	last        repo.Mark

	conn    *pg.Conn // the prober's own connection, or nil
	standby bool
	clock   store.Clock // the node's clock
	wake    chan struct{}

	coordinators citus.Clocks

	mu       sync.Mutex
	requests []seenRequest
}

// seenRequest is a request to ship, with when it was first seen on the local clock.
type seenRequest struct {
	token string
	at    time.Time
}

// reading is the result of one probe.
type reading struct {
	mark   repo.Mark
	quorum pg.Quorum
	// doubt is a reason to trust the archive less than its settings suggest.
	doubt string
}

// flushDelay returns how long a commit that did not wait for the disk may take to reach it.
func (p *prober) flushDelay() time.Duration {
	return 3 * time.Duration(p.writerDelay.Load()) * time.Millisecond
}

// watchRequests polls the formation's request to ship until ctx ends, and wakes the prober after each new
// one. received returns the end of the WAL that has arrived.
func (p *prober) watchRequests(ctx context.Context, received func() wal.LSN) {
	var last string
	var pacing pace
	for ticks := 0; ; ticks++ {
		if pacing.isDue(time.Now(), received()) || p.isSharpening(ticks) {
			if request, _, err := p.node.Request().Get(ctx); err == nil && request.Token != last {
				last = request.Token
				pacing.sawRequest(time.Now())
				p.takeRequest(last)
			}
		}
		pause := pollEvery
		if p.isSharpening(ticks) {
			pause = sharpeningPoll
		}
		if clock.Sleep(ctx, pause) != nil {
			return
		}
	}
}

// isSharpening reports whether the store is still polled for the sake of its clock.
func (p *prober) isSharpening(polls int) bool {
	lo, hi := p.node.Repo.Clock().Bounds(time.Now())
	return hi.Sub(lo) > sharpClock && polls < sharpeningMax
}

// takeRequest notes a new request, and has it answered.
func (p *prober) takeRequest(token string) {
	p.mu.Lock()
	p.requests = append(p.requests, seenRequest{token, time.Now()})
	p.mu.Unlock()
	time.AfterFunc(p.flushDelay(), func() { notify(p.wake) })
	if p.asked != nil {
		p.asked()
	}
}

// seenBy returns the newest request that had been seen at a local time.
func (p *prober) seenBy(t time.Time) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.requests) > 1 && !p.requests[1].at.After(t) {
		p.requests = p.requests[1:]
	}
	if len(p.requests) == 0 || p.requests[0].at.After(t) {
		return ""
	}
	return p.requests[0].token
}

// close closes the prober's connection. The next probe opens another.
func (p *prober) close() {
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}

// probe takes one reading. Its mark is dated back by flushDelay, and has no time if the server's could not be
// had.
func (p *prober) probe(ctx context.Context) (r reading, err error) {
	defer func() {
		if err != nil {
			p.close()
		}
	}()
	if p.conn == nil {
		if p.conn, err = p.source.Host.Replicate(ctx); err != nil {
			return r, err
		}
		p.standby = p.conn.Standby
	}
	// local is a time on the local clock that is no later than the mark's Flushed.
	var local time.Time
	if p.standby {
		local, r, err = p.askUpstream(ctx)
	} else {
		local, r, err = p.askPrimary(ctx)
	}
	if err != nil || r.mark.Flushed.IsZero() {
		return r, err
	}
	r.mark.Time = r.mark.Flushed.Add(-p.flushDelay())
	// A longer delay takes back nothing, and must not pass for a clock set back.
	if r.mark.Time.Before(p.last.Time) && !r.mark.Flushed.Before(p.last.Flushed) {
		r.mark.Time = p.last.Time
	}
	r.mark.Request = p.seenBy(local.Add(-p.flushDelay()))
	r.mark.Offset = p.offset()
	r.mark.Coordinators = p.coordinators.Offsets(&p.clock)
	p.last = r.mark
	return r, nil
}

// offset returns bounds on the node's clock minus the store's.
func (p *prober) offset() repo.Offset {
	return repo.OffsetBetween(&p.clock, p.node.Repo.Clock(), time.Now())
}

// askPrimary reads a primary's time from the stream, and then its flush position and settings. It leaves the
// mark without a time when the stream is too backed up to bring one.
func (p *prober) askPrimary(ctx context.Context) (sent time.Time, r reading, err error) {
	ctx, cancel := context.WithTimeout(ctx, silenceLimit)
	defer cancel()
	pinging, stop := context.WithTimeout(ctx, pingLimit)
	defer stop()
	sent = time.Now()
	if serverTime, err := p.ping(pinging); err == nil {
		p.clock.Observe(sent, time.Now(), serverTime, time.Microsecond)
		r.mark.Flushed = serverTime.UTC()
	}
	id, err := p.conn.Identify(ctx)
	if err != nil {
		return sent, r, err
	}
	if id.System != p.source.System || id.Timeline != p.source.Timeline {
		return sent, r, fmt.Errorf("another server now answers at %s", p.source.Host)
	}
	// The setting is read each time, because a reload can raise it.
	delay, err := p.conn.ShowNumber(ctx, "wal_writer_delay")
	if err != nil {
		return sent, r, err
	}
	p.writerDelay.Store(max(delay, p.writerDelay.Load()))
	r.quorum, err = p.conn.Quorum(ctx)
	r.mark.LSN = id.Flush
	r.mark.Sync = r.quorum.Alone
	if err == nil && (r.quorum.Named || r.quorum.Wildcard && p.sync) {
		var level string
		level, err = p.conn.Show(ctx, "synchronous_commit")
		if level == "off" || level == "local" {
			r.mark.Sync = false
			r.doubt = "synchronous_commit is " + level + ", so commits do not wait for this agent"
		}
	}
	return sent, r, err
}

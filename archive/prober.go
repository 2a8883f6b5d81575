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
)

const (
	// pollEvery is how often the store is asked for requests, and the server
	// for its position. The odd fraction lands the polls on ever new parts of
	// a second, which is what sharpens the store's clock.
	pollEvery = 618 * time.Millisecond

	// At first the store is polled faster, until its clock is this sharp.
	sharpClock     = 100 * time.Millisecond
	sharpeningPoll = 40 * time.Millisecond
	sharpeningMax  = 30

	// A standby is probed by SQL, with a connection each time.
	standbyPoll = 2 * time.Second

	pingLimit = 5 * time.Second
)

// prober turns looks at the server into marks.
//
// The stream alone cannot give them: a keepalive carries what the server has
// sent, not what it has flushed. So the prober takes the time from the stream
// and then the flush position from a second connection.
type prober struct {
	node   repo.Node
	source *pg.Conn // for its description only; the stream owns the connection
	hosts  []pg.Host
	sync   bool // --sync is set
	ping   func(context.Context) (time.Time, error)
	asked  func() // may be nil

	// writerDelay is the greatest wal_writer_delay seen, in milliseconds.
	writerDelay atomic.Int64
	last        repo.Mark

	conn    *pg.Conn
	standby bool
	clock   store.Clock // the node's
	wake    chan struct{}

	coordinators citus.Clocks

	mu       sync.Mutex
	requests []sighting
}

// sighting is when a request was first seen, on the local clock.
type sighting struct {
	token string
	at    time.Time
}

// reading is one look at the server.
type reading struct {
	mark   repo.Mark
	quorum pg.Quorum
	// doubt is a reason to trust the archive less than its settings suggest.
	doubt string
}

// settle is how long a commit that did not wait for the disk may take to reach it.
func (p *prober) settle() time.Duration {
	return 3 * time.Duration(p.writerDelay.Load()) * time.Millisecond
}

// watchRequests polls the formation's request until ctx ends.
func (p *prober) watchRequests(ctx context.Context) {
	var last string
	for polls := 0; ; polls++ {
		if request, _, err := p.node.Request().Get(ctx); err == nil && request.Token != last {
			last = request.Token
			p.mu.Lock()
			p.requests = append(p.requests, sighting{last, time.Now()})
			p.mu.Unlock()
			time.AfterFunc(p.settle(), func() { nudge(p.wake) })
			if p.asked != nil {
				p.asked()
			}
		}
		pause := pollEvery
		if lo, hi := p.node.Repo.Clock().Bounds(time.Now()); hi.Sub(lo) > sharpClock && polls < sharpeningMax {
			pause = sharpeningPoll
		}
		if clock.Sleep(ctx, pause) != nil {
			return
		}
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

func (p *prober) close() {
	if p.conn != nil {
		p.conn.Close()
		p.conn = nil
	}
}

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
	var local time.Time // no later than the moment that the mark's Flushed tells of
	if p.standby {
		local, r, err = p.askUpstream(ctx)
	} else {
		local, r, err = p.askPrimary(ctx)
	}
	if err != nil || r.mark.Flushed.IsZero() {
		return r, err
	}
	r.mark.Time = r.mark.Flushed.Add(-p.settle())
	// A longer delay takes back nothing, and must not pass for a clock set back.
	if r.mark.Time.Before(p.last.Time) && !r.mark.Flushed.Before(p.last.Flushed) {
		r.mark.Time = p.last.Time
	}
	r.mark.Request = p.seenBy(local.Add(-p.settle()))
	r.mark.Offset = p.offset()
	r.mark.Coordinators = p.coordinators.Offsets(&p.clock)
	p.last = r.mark
	return r, nil
}

// offset bounds the node's clock minus the store's.
func (p *prober) offset() repo.Offset {
	return repo.OffsetBetween(&p.clock, p.node.Repo.Clock(), time.Now())
}

// askPrimary leaves the mark without a time when the stream is too backed up to
// bring one.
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
	delay, err := p.conn.ShowNumber(ctx, "wal_writer_delay") // a reload can raise it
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

package sftpstore

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// maxConnections limits those that take new calls. One is not enough, since it has at most
	// 2 MiB in flight, and its server does nothing else during an fsync.
	maxConnections = 4

	// busyLoad is the load at which a connection is worth relieving. A call counts as the bytes
	// that it transfers and callLoad more.
	busyLoad = 1 << 20
	callLoad = 32 << 10

	dialPatience = 30 * time.Second

	// refusalLasts is how long a refused login stands, and growthPause how long the pool makes do
	// after failing to add a connection. Servers ban clients that keep trying.
	refusalLasts = 3 * time.Second
	growthPause  = time.Minute

	// idleLife is how long an unused connection is kept. Nothing else closes a store's connections.
	idleLife = 30 * time.Second
)

// pool has the connections to one server. Calls share them.
type pool struct {
	dial dialFunc

	mu   sync.Mutex
	open []*connection
	// latest is the last attempt to connect, which may still be under way.
	latest *attempt
}

// connection is one SFTP session. The pool's lock guards load and idle.
type connection struct {
	client    *sftp.Client
	transport io.Closer
	load      int
	idle      *time.Timer
}

// attempt is one try to connect. The other fields are set before done is closed.
type attempt struct {
	done  chan struct{}
	ended time.Time
	err   error
}

func (a *attempt) running() bool { return a != nil && a.ended.IsZero() }

func (a *attempt) failedWithin(d time.Duration) bool {
	return a != nil && a.err != nil && time.Since(a.ended) < d
}

// acquire adds a load to the least busy connection, and connects first if there is none.
func (p *pool) acquire(ctx context.Context, load int) (*connection, error) {
	for {
		c, pending := p.choose(load)
		if c != nil {
			return c, nil
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-pending.done:
		}
		if pending.err != nil {
			return nil, pending.err
		}
	}
}

// choose returns a connection, or else the attempt to wait for. No call waits for an additional connection.
func (p *pool) choose(load int) (*connection, *attempt) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.open) == 0 {
		refused := p.latest.failedWithin(refusalLasts) && !store.IsTransient(p.latest.err)
		if !refused && !p.latest.running() {
			p.connect()
		}
		return nil, p.latest
	}
	c := slices.MinFunc(p.open, func(a, b *connection) int { return cmp.Compare(a.load, b.load) })
	if c.load >= busyLoad && len(p.open) < maxConnections && !p.latest.running() && !p.latest.failedWithin(growthPause) {
		p.connect()
	}
	c.load += load
	return c, nil
}

// connect starts an attempt, which outlives the call that wanted it so that a slow login gets
// through. The caller holds p.mu.
func (p *pool) connect() {
	a := &attempt{done: make(chan struct{})}
	p.latest = a
	go func() {
		defer close(a.done)
		ctx, cancel := context.WithTimeout(context.Background(), dialPatience)
		defer cancel()
		client, transport, err := p.dial(ctx)

		p.mu.Lock()
		defer p.mu.Unlock()
		a.ended = time.Now()
		a.err = err
		if err != nil {
			return
		}
		c := &connection{client: client, transport: transport}
		c.idle = time.AfterFunc(idleLife, func() { p.retireIfIdle(c) })
		p.open = append(p.open, c)
	}()
}

// release takes off a load that acquire added.
func (p *pool) release(c *connection, load int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.load -= load
	if slices.Contains(p.open, c) {
		c.idle.Reset(idleLife)
	} else if c.load == 0 {
		_ = c.transport.Close()
	}
}

// retire gives a connection no more calls. It is closed once those that it has are over, since
// it may be only slow.
func (p *pool) retire(c *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.remove(c)
}

func (p *pool) retireIfIdle(c *connection) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.load == 0 {
		p.remove(c)
	}
}

// remove is retire for a caller that holds p.mu.
func (p *pool) remove(c *connection) {
	p.open = slices.DeleteFunc(p.open, func(other *connection) bool { return other == c })
	if c.load == 0 {
		_ = c.transport.Close()
	}
}

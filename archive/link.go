package archive

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pglogrepl"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	heartbeatEvery = 500 * time.Millisecond

	// silenceLimit is how long a server may say nothing, though asked to.
	silenceLimit = 30 * time.Second

	// A server sends each commit by itself, and waking for each takes processor time from it. So after
	// a message of under smallMessage bytes, the next ones are left to gather for a while.
	smallMessage = 64 << 10
	gatherFor    = 10 * time.Millisecond
)

// link is the replication protocol on a streaming connection. One goroutine
// receives; any may send.
type link struct {
	conn   *pg.Conn
	status func() pg.Status
	// due signals that the server should hear of a new position.
	due chan struct{}
	// pinged signals that somebody is waiting for the server's answer.
	pinged chan struct{}

	sending sync.Mutex
	// The server answers each request for a reply once, and in order.
	asked, answered atomic.Int64
	pongs           chan pong

	// listening is the tick since which receive has been waiting, or zero while it works.
	listening atomic.Int64
	// received is the end of the WAL that has arrived.
	received atomic.Uint64
}

// pong is the server's answer to the numbered request for a reply, with the server's time.
type pong struct {
	number int64
	time   time.Time
}

// epoch is the start of the ticks, which are readings of the monotonic clock that fit in an atomic integer.
// It lies in the past, so that no tick is zero.
var epoch = time.Now().Add(-time.Second)

func tick() int64                 { return int64(time.Since(epoch)) }
func since(t int64) time.Duration { return time.Duration(tick() - t) }

func newLink(conn *pg.Conn, status func() pg.Status) *link {
	return &link{conn: conn, status: status, due: make(chan struct{}, 1), pinged: make(chan struct{}, 1), pongs: make(chan pong, 1)}
}

// send tells the server what is durable. With reply set it asks for an answer, and returns the number of that
// request.
func (l *link) send(reply bool) (number int64, err error) {
	l.sending.Lock()
	defer l.sending.Unlock()
	if reply {
		number = l.asked.Add(1)
	}
	status := l.status()
	status.Reply = reply
	_ = l.conn.PG.Conn().SetWriteDeadline(time.Now().Add(silenceLimit))
	return number, l.conn.SendStatus(status)
}

// report is send for a caller that does not wait for the answer.
func (l *link) report(reply bool) error {
	_, err := l.send(reply)
	return err
}

// ping returns a time that the server's clock showed during the call.
func (l *link) ping(ctx context.Context) (time.Time, error) {
	number, err := l.send(true)
	notify(l.pinged)
	for err == nil {
		select {
		case p := <-l.pongs:
			if p.number >= number {
				return p.time, nil
			}
		case <-ctx.Done():
			err = context.Cause(ctx)
		}
	}
	return time.Time{}, err
}

// heartbeat keeps the server informed, also while the store holds up receive.
func (l *link) heartbeat(ctx context.Context) error {
	ticker := time.NewTicker(heartbeatEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		case <-l.due:
		}
		var silent time.Duration
		if t := l.listening.Load(); t != 0 {
			silent = since(t)
		}
		if silent > silenceLimit {
			return fmt.Errorf("the server at %s has said nothing for %s", l.conn.Host, silenceLimit)
		}
		// The error is ignored, because receive meets the same failure and has the server's reason for it.
		_ = l.report(silent > 2*time.Second)
	}
}

// interrupt makes receive return.
func (l *link) interrupt() { _ = l.conn.PG.Conn().SetReadDeadline(time.Now()) }

// handlers are what receive calls for the server's messages.
type handlers struct {
	data      func(at wal.LSN, p []byte) error
	keepalive func(sent wal.LSN, waiting bool) error
	// hurried reports whether somebody is waiting for the WAL.
	hurried func() bool
}

// ending describes a stream that ended in good order, because its timeline ended or its server shut down.
type ending struct {
	shutdown bool
	time     time.Time // the time of the server's last message
}

// receive passes the server's messages to the handlers until the stream ends or fails.
func (l *link) receive(h handlers) (ending, error) {
	var end ending
	for {
		l.listening.Store(tick())
		message, err := l.conn.PG.Frontend().Receive()
		l.listening.Store(0)
		switch m := message.(type) {
		case *pgproto3.CopyData:
			end.time, err = l.handle(m.Data, h)
			if len(m.Data) < smallMessage && l.conn.PG.Frontend().ReadBufferLen() == 0 && !h.hurried() {
				l.gather()
			}
		case *pgproto3.ErrorResponse:
			err = pgconn.ErrorResponseToPgError(m)
		case *pgproto3.CopyDone:
			return end, nil
		case *pgproto3.CommandComplete:
			end.shutdown = true
			return end, nil
		}
		if err != nil {
			return end, err
		}
	}
}

// gather waits for more messages to arrive, unless the server owes an answer.
func (l *link) gather() {
	if l.asked.Load() > l.answered.Load() {
		return
	}
	select {
	case <-l.pinged:
	case <-time.After(gatherFor):
	}
}

// handle processes one message of WAL or one keepalive, and returns the server's time in it.
func (l *link) handle(data []byte, h handlers) (time.Time, error) {
	switch {
	case len(data) > 0 && data[0] == pglogrepl.XLogDataByteID:
		m, err := pglogrepl.ParseXLogData(data[1:])
		if err != nil {
			return time.Time{}, err
		}
		l.received.Store(uint64(m.WALStart) + uint64(len(m.WALData)))
		return m.ServerTime.UTC(), h.data(wal.LSN(m.WALStart), m.WALData)
	case len(data) > 0 && data[0] == pglogrepl.PrimaryKeepaliveMessageByteID:
		m, err := pglogrepl.ParsePrimaryKeepaliveMessage(data[1:])
		if err != nil {
			return time.Time{}, err
		}
		if !m.ReplyRequested {
			select {
			case <-l.pongs:
			default:
			}
			l.pongs <- pong{l.answered.Add(1), m.ServerTime}
		}
		return m.ServerTime.UTC(), h.keepalive(wal.LSN(m.ServerWALEnd), m.ReplyRequested)
	}
	return time.Time{}, errors.New("the server sent a message that is not part of physical replication")
}

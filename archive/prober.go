package archive

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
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
)

// prober turns looks at the server into marks.
//
// The stream alone cannot give them: a keepalive carries what the server has
// sent, not what it has flushed. So the prober takes the time from the stream
// and then the flush position from a second connection.
type prober struct {
	node   repo.Node
	source *pg.Conn // for its description only; the stream owns the connection
	ping   func(context.Context) (time.Time, error)

	// settle is how long a commit that did not wait for the disk may take to
	// reach it: three times wal_writer_delay.
	settle time.Duration

	conn    *pg.Conn
	standby bool
	clock   store.Clock // the node's
	wake    chan struct{}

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
	mark repo.Mark
	// named is set when the server may be waiting for this agent to confirm.
	named bool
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
			time.AfterFunc(p.settle, func() { nudge(p.wake) })
		}
		pause := pollEvery
		if lo, hi := p.node.Repo.Clock().Bounds(time.Now()); hi.Sub(lo) > sharpClock && polls < sharpeningMax {
			pause = sharpeningPoll
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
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
		local, r.mark, err = p.askReceiver(ctx)
	} else {
		local, r.mark, err = p.askPrimary(ctx)
	}
	if err != nil {
		return r, err
	}
	r.mark.Time = r.mark.Flushed.Add(-p.settle)
	r.mark.Request = p.seenBy(local.Add(-p.settle))

	r.mark.Offset = p.offset()
	if !p.standby {
		names, err := p.conn.Show(ctx, "synchronous_standby_names")
		r.named, r.mark.Sync = waitsFor(names, p.source.Application)
		return r, err
	}
	return r, nil
}

// offset bounds the node's clock minus the store's.
func (p *prober) offset() repo.Offset {
	at := time.Now()
	nodeLo, nodeHi := p.clock.Bounds(at)
	storeLo, storeHi := p.node.Repo.Clock().Bounds(at)
	return repo.Offset{Min: nodeLo.Sub(storeHi), Max: nodeHi.Sub(storeLo)}
}

func (p *prober) askPrimary(ctx context.Context) (time.Time, repo.Mark, error) {
	sent := time.Now()
	serverTime, err := p.ping(ctx)
	if err != nil {
		return sent, repo.Mark{}, err
	}
	p.clock.Observe(sent, time.Now(), serverTime, time.Microsecond)
	ctx, cancel := context.WithTimeout(ctx, silenceLimit)
	defer cancel()
	id, err := p.conn.Identify(ctx)
	if err == nil && (id.System != p.source.System || id.Timeline != p.source.Timeline) {
		err = fmt.Errorf("another server now answers at %s", p.source.Host)
	}
	return sent, repo.Mark{Flushed: serverTime.UTC(), LSN: id.Flush}, err
}

// askReceiver takes the primary's time and position from the last message that
// a standby had from it. The standby's own would claim coverage while it lags.
func (p *prober) askReceiver(ctx context.Context) (time.Time, repo.Mark, error) {
	ctx, cancel := context.WithTimeout(ctx, silenceLimit)
	defer cancel()
	db, err := p.source.Host.SQL(ctx, "")
	if err != nil {
		return time.Time{}, repo.Mark{}, err
	}
	defer db.Close()
	sent := time.Now()
	rows, err := db.Query(ctx, `SELECT (extract(epoch FROM last_msg_send_time) * 1e6)::int8,
		(extract(epoch FROM clock_timestamp() - last_msg_receipt_time) * 1e6)::int8, latest_end_lsn, received_tli, status
		FROM pg_stat_wal_receiver`)
	switch {
	case err != nil:
		return sent, repo.Mark{}, err
	case len(rows) == 0:
		return sent, repo.Mark{}, errors.New("the standby is not streaming from a primary, so it may lack recent commits")
	case rows[0][4] == "":
		return sent, repo.Mark{}, pg.Setupf("to archive from a standby, Tidemark must see how far it lags; run GRANT pg_read_all_stats TO %s", pg.QuoteIdent(p.source.User))
	}
	row := rows[0]
	micros, errTime := strconv.ParseInt(row[0], 10, 64)
	age, errAge := strconv.ParseInt(row[1], 10, 64)
	end, errEnd := wal.ParseLSN(row[2])
	if errTime != nil || errAge != nil || errEnd != nil || row[4] != "streaming" || row[3] != strconv.Itoa(int(p.source.Timeline)) {
		return sent, repo.Mark{}, errors.New("the standby has not yet heard from its primary on this timeline")
	}
	ago, flushed := time.Duration(age)*time.Microsecond, time.UnixMicro(micros).UTC()
	p.clock.Observe(sent.Add(-ago), time.Now().Add(-ago), flushed, sharpClock) // the allowance is for the network
	return sent.Add(-ago), repo.Mark{Flushed: flushed, LSN: end}, nil
}

// waitsFor reads synchronous_standby_names: whether the application may be
// waited for, and whether nothing else can confirm a commit in its place.
func waitsFor(setting, application string) (named, alone bool) {
	if open := strings.IndexByte(setting, '('); open >= 0 {
		setting = setting[open:]
	}
	names := strings.FieldsFunc(setting, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`(),"`, r) })
	for _, name := range names {
		named = named || name == "*" || strings.EqualFold(name, application)
	}
	return named, named && len(names) == 1 && names[0] != "*"
}

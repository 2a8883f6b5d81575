package archive

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// A standby's own time and position would claim coverage while it lags. So a
// stream from a standby takes its marks from the primary.

// maxCascade is how many standbys are followed upstream to find the primary.
const maxCascade = 4

// view is what a server says of the primary's time and position.
type view struct {
	reached bool // the server is of this cluster, and answered
	standby bool
	time    time.Time
	lsn     wal.LSN
	age     time.Duration // how long ago a standby last heard from upstream

	// The remaining fields are for a standby.
	receiving bool    // it has a WAL receiver
	visible   bool    // the role may see the receiver's details
	upstream  pg.Host // the server that it streams from
}

// view asks one server by SQL. A primary gives its own time and position, and a standby those that it last
// heard from upstream.
func (p *prober) view(ctx context.Context, host pg.Host) (v view, err error) {
	db, err := host.SQL(ctx, "")
	if err != nil {
		return v, err
	}
	defer db.Close()
	row, err := db.Row(ctx, `SELECT pg_is_in_recovery(), system_identifier, (extract(epoch FROM clock_timestamp()) * 1e6)::int8 FROM pg_control_system()`)
	if err != nil {
		return v, err
	}
	if id, _ := strconv.ParseInt(row[1], 10, 64); wal.SystemID(id) != p.source.System {
		return v, fmt.Errorf("the server at %s is another cluster", host)
	}
	v.reached = true
	query := `SELECT $1::int8, 0, pg_current_wal_flush_lsn(), ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int, 'streaming', '', 0`
	v.standby = row[0] == "t"
	if v.standby {
		query = `SELECT (extract(epoch FROM last_msg_send_time) * 1e6)::int8, greatest(0, $1::int8 - (extract(epoch FROM last_msg_receipt_time) * 1e6)::int8),
			latest_end_lsn, received_tli, status, sender_host, sender_port FROM pg_stat_wal_receiver`
	}
	rows, err := db.Query(ctx, query, row[2])
	v.receiving = len(rows) > 0
	if err != nil || !v.receiving {
		return v, err
	}
	row = rows[0]
	v.visible = row[4] != ""
	if !v.visible {
		return v, nil
	}
	micros, errTime := strconv.ParseInt(row[0], 10, 64)
	age, errAge := strconv.ParseInt(row[1], 10, 64)
	port, errPort := strconv.ParseUint(row[6], 10, 16)
	v.lsn, err = wal.ParseLSN(row[2])
	if errors.Join(err, errTime, errAge, errPort) != nil || row[4] != "streaming" || row[3] != fmt.Sprint(p.source.Timeline) {
		return v, fmt.Errorf("the server at %s is not on timeline %d, or has not yet heard from its primary", host, p.source.Timeline)
	}
	v.time = time.UnixMicro(micros).UTC()
	v.age = time.Duration(age) * time.Microsecond
	v.upstream = host.At(row[5], uint16(port))
	return v, nil
}

// askUpstream takes a reading for a stream from a standby. It looks for the primary among the source's hosts,
// and then upstream of the standby. If the primary is out of reach, it uses what the last standby has heard
// from it.
func (p *prober) askUpstream(ctx context.Context) (local time.Time, r reading, err error) {
	ctx, cancel := context.WithTimeout(ctx, silenceLimit)
	defer cancel()
	local = time.Now()
	v, err := p.view(ctx, p.source.Host)
	for _, host := range p.hosts {
		if err == nil && v.standby && v.receiving && host != p.source.Host {
			if other, otherErr := p.view(ctx, host); otherErr == nil && !other.standby {
				v = other
			}
		}
	}
	for depth := 0; err == nil && v.standby; depth++ {
		switch {
		case !v.receiving:
			return local, r, errors.New("the standby, or one upstream of it, is not streaming, so it may lack recent commits")
		case !v.visible:
			return local, r, pg.Setupf("to archive from a standby, Tidemark must see how far it lags; add the primary to --source, or run GRANT pg_read_all_stats TO %s",
				pg.QuoteIdent(p.source.User))
		}
		next, nextErr := p.view(ctx, v.upstream)
		if nextErr != nil && next.reached {
			return local, r, nextErr
		}
		if nextErr != nil || depth == maxCascade {
			r.doubt = fmt.Sprintf("cannot ask %s, so coverage takes it for the primary; if it is a standby too, add the primary to --source", v.upstream)
			break
		}
		v = next
	}
	if err != nil {
		return local, r, err
	}
	local = local.Add(-v.age)
	p.clock.Observe(local, time.Now().Add(-v.age), v.time, time.Millisecond)
	r.mark = repo.Mark{Flushed: v.time, LSN: v.lsn}
	return local, r, nil
}

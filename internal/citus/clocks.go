package citus

import (
	"context"
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file reads the clocks of a worker's coordinators. The store's clock can stand
// in, but an S3 answer tells the time only to the second, and some stores are late
// with even that.

const (
	// readings is how many round trips a measurement takes the best of.
	readings = 4
	// refusedPause spares a coordinator's log when it does not admit the agent.
	refusedPause = 10 * time.Minute
)

// Clocks keeps bounds on the coordinators' clocks. It is safe for concurrent use.
type Clocks struct {
	mu     sync.Mutex
	known  []coordinatorClock
	expiry time.Time
}

// coordinatorClock is what has been measured of one coordinator's clock.
type coordinatorClock struct {
	system wal.SystemID
	clock  *store.Clock
}

// Follow measures the clocks of the coordinators in a watcher's membership record, until ctx
// ends. It logs in to each as the agent does to its own server. Of several failures in a row,
// only the first is passed to failed.
func (c *Clocks) Follow(ctx context.Context, w *Watcher, interval time.Duration, failed func(error)) {
	every := min(max(interval/2, time.Second), 30*time.Second)
	for failing := false; ; {
		hosts := w.coordinators()
		known, err := readClocks(ctx, hosts)
		c.mu.Lock()
		c.known = known
		c.expiry = time.Now().Add(3 * every)
		c.mu.Unlock()
		if err != nil && !failing && ctx.Err() == nil {
			failed(err)
		}
		failing = err != nil

		pause := every
		// With no coordinator known, looking again costs nothing, so it is done soon.
		if len(hosts) == 0 {
			pause = 100 * time.Millisecond
		} else if code := pg.Code(err); len(known) == 0 && (code == "28000" || code == "28P01") {
			// The coordinator has refused the login.
			pause = refusedPause
		}
		if clock.Sleep(ctx, pause) != nil {
			return
		}
	}
}

// Offsets bounds a node's clock minus each coordinator's. It returns nothing once the
// measurements are too old.
func (c *Clocks) Offsets(node *store.Clock) []repo.CoordinatorOffset {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.After(c.expiry) {
		return nil
	}
	var offsets []repo.CoordinatorOffset
	for _, k := range c.known {
		offsets = append(offsets, repo.CoordinatorOffset{System: k.system, Offset: repo.OffsetBetween(node, k.clock, now)})
	}
	return offsets
}

// readClocks returns the clocks that it could measure, and the errors of the others.
func readClocks(ctx context.Context, hosts []pg.Host) (known []coordinatorClock, failures error) {
	for _, host := range hosts {
		k, err := readClock(ctx, host)
		if err == nil {
			known = append(known, k)
		}
		failures = errors.Join(failures, err)
	}
	return known, failures
}

// readClock measures a primary's clock, and reads its system identifier.
func readClock(ctx context.Context, host pg.Host) (coordinatorClock, error) {
	ctx, cancel := context.WithTimeout(ctx, refreshLimit)
	defer cancel()
	k := coordinatorClock{clock: new(store.Clock)}
	db, err := host.SQL(ctx, "")
	if err != nil {
		return k, err
	}
	defer db.Close()
	row, err := db.Row(ctx, `SELECT system_identifier, pg_is_in_recovery() FROM pg_control_system()`)
	if err != nil {
		return k, err
	}
	if row[1] == "t" {
		return k, errors.New("the server at the coordinator's address is a standby")
	}
	id, err := strconv.ParseInt(row[0], 10, 64)
	if err != nil {
		return k, err
	}
	k.system = wal.SystemID(id)

	for range readings {
		sent := time.Now()
		row, err := db.Row(ctx, `SELECT (extract(epoch FROM clock_timestamp()) * 1e6)::int8`)
		received := time.Now()
		if err != nil {
			return k, err
		}
		micros, err := strconv.ParseInt(row[0], 10, 64)
		if err != nil {
			return k, err
		}
		k.clock.Observe(sent, received, time.UnixMicro(micros), time.Microsecond)
	}
	return k, nil
}

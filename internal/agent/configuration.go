package agent

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/capture"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file keeps the history of the server's configuration, and warns when the server
// would not start again with it.

// configurationWatch remembers the last stored configuration and the last problems logged, so
// that only changes are written.
type configurationWatch struct {
	*term
	system   wal.SystemID
	last     *repo.Configuration // nil if none is stored
	problems []string
}

// watchConfiguration captures the configuration once in each ship interval, when the stream
// reconnects, and when a recovery asks the agents to ship.
func (t *term) watchConfiguration(ctx context.Context) {
	w := &configurationWatch{term: t}
	var next, refusedUntil time.Time
	session := 0
	for asked := false; ; {
		p := t.shipper.Progress()
		due := p.Session != session || !time.Now().Before(next) || asked && time.Now().After(refusedUntil)
		if p.Streaming && due {
			session = p.Session
			next = time.Now().Add(t.ShipInterval)
			err := w.look(ctx, p)
			if isRefusal(err) {
				// Each attempt would leave an error in the server's log, so the next is put off.
				next = time.Now().Add(reviewEvery)
				refusedUntil = next
			} else if err != nil && ctx.Err() == nil {
				t.Log.Debug("cannot store the server's configuration", "error", err)
			}
		}
		asked = false
		select {
		case <-ctx.Done():
			return
		case <-t.asked:
			asked = true
		case <-time.After(min(t.ShipInterval/2, time.Second)):
		}
	}
}

// isRefusal reports whether an error means that the role may not connect to a database,
// although it may replicate.
func isRefusal(err error) bool {
	code := pg.Code(err)
	return errors.Is(err, capture.ErrNoLook) && (strings.HasPrefix(code, "28") || code == "42501")
}

// look captures the configuration, and stores it if it has changed or the timeline has.
func (w *configurationWatch) look(ctx context.Context, p archive.Progress) error {
	ctx, cancel := context.WithTimeout(ctx, pollTimeout)
	defer cancel()
	look, err := capture.Configuration(ctx, p.Host, p.System)
	if err != nil {
		return err
	}
	w.logProblems(look.Problems)

	stored := w.node.System(p.System).Configurations()
	if w.system != p.System {
		if w.last, err = stored.Last(ctx); err != nil {
			return err
		}
		w.system = p.System
	}
	timeline := p.History.Timeline()
	if w.last != nil && w.last.Timeline == timeline && sameConfiguration(w.last.Captured, look.Captured) {
		return nil
	}
	c := repo.Configuration{Since: look.Time, Seen: look.Time, Timeline: timeline, LSN: p.Stored, Captured: look.Captured}
	if w.last != nil && w.last.Timeline == timeline && look.Loaded.After(w.last.Seen) {
		c.Since = look.Loaded
	}
	if err := stored.Record(repo.TimeName(c.Since)).Set(ctx, c); err != nil {
		return err
	}
	w.last = &c
	return nil
}

// sameConfiguration compares two configurations as they would be stored.
func sameConfiguration(a, b pgconf.Captured) bool {
	first, errFirst := json.Marshal(a)
	second, errSecond := json.Marshal(b)
	return errFirst == nil && errSecond == nil && bytes.Equal(first, second)
}

// logProblems reports what would keep the server from starting, in the log and in the lease,
// whenever that changes.
func (w *configurationWatch) logProblems(problems []string) {
	if slices.Equal(problems, w.problems) {
		return
	}
	w.problems = problems
	problem := ""
	if len(problems) == 0 {
		w.Log.Info("the server's configuration is in order again")
	} else {
		problem = "the server would not start again with its configuration as it is: " + strings.Join(problems, "; ")
		w.Log.Warn(problem)
	}
	w.set(func() { w.unstartable = problem })
}

package agent

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/basebackup"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/monitor"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// reviewEvery is how often the agent sees whether to back up and expire, when nothing
	// prompts it.
	reviewEvery = time.Hour

	// After an extra backup, expiry runs only if it has rested for this many times as long as it
	// last took. It lists the whole formation, and such backups can be minutes apart.
	expiryRest = 50

	// otherNodesTimeout bounds each wait for the other nodes to ship.
	otherNodesTimeout = 10 * time.Second

	// The pause after a failed backup doubles from firstRetry to lastRetry.
	firstRetry = 2 * time.Second
	lastRetry  = 15 * time.Minute
)

// Schedule says when backups are due.
type Schedule = cron.Schedule

// ParseSchedule reads a cron expression, a descriptor such as @daily, or "never".
func ParseSchedule(text string) (Schedule, error) {
	text = strings.TrimSpace(text)
	if text == "never" {
		return nil, nil
	}
	var s Schedule
	err := errors.New("it has no fields")
	// The parser panics on a time zone with nothing after it.
	if !strings.Contains(text, "TZ=") || strings.Contains(text, " ") {
		s, err = cron.NewParser(cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor).Parse(text)
	}
	if err != nil {
		return nil, fmt.Errorf("%q is not a cron schedule (%w); write it like '30 2 * * *', @daily or '@every 6h'", text, err)
	}
	if _, every, ok := strings.Cut(text, "@every "); ok {
		// The parser would silently make such an interval one second.
		if d, _ := time.ParseDuration(every); d <= 0 {
			return nil, fmt.Errorf("the schedule %q has no time between backups; write it like '@every 6h', or never", text)
		}
	}
	if s.Next(time.Now()).IsZero() {
		return nil, fmt.Errorf("the schedule %q never comes round; check its day and month", text)
	}
	return s, nil
}

// nextReview is when maintain looks again: after a time, or once the WAL is stored up to a position.
type nextReview struct {
	after  time.Duration
	stored wal.LSN
}

// maintain takes backups and runs expiry until ctx ends. It has its own goroutine, so it never
// holds up the shipping.
func (t *term) maintain(ctx context.Context) {
	retry := firstRetry
	session := 0
	var next time.Time
	extraAt := wal.MaxLSN
	for {
		p := t.shipper.Progress()
		due := p.Session != session || !time.Now().Before(next) || p.Stored >= extraAt
		if due && p.Streaming && !p.Covered.IsZero() {
			session = p.Session
			again, err := t.review(ctx, p)
			switch {
			case ctx.Err() != nil:
				return
			case err != nil:
				t.failures[monitor.Backup].Add(1)
				t.Log.Error("the backup failed", "error", err, "retry_in", retry)
				t.set(func() { t.backupFailed = "the last backup failed: " + err.Error() })
				again = nextReview{retry, wal.MaxLSN}
				retry = min(2*retry, lastRetry)
			default:
				retry = firstRetry
			}
			next = time.Now().Add(again.after)
			extraAt = again.stored
			debug.FreeOSMemory()
		}
		select {
		case <-ctx.Done():
			return
		case <-t.changed:
		case <-time.After(max(time.Until(next), 100*time.Millisecond)):
		}
	}
}

// review takes a backup if one is due, expires, and returns when to look again.
func (t *term) review(ctx context.Context, p archive.Progress) (nextReview, error) {
	// The policy is stored before a first backup, which may take hours. A failure is ignored
	// here, since expiry tries again and reports it.
	retention, _ := t.storePolicy(ctx)
	h, err := t.readHistory(ctx, p)
	if err != nil {
		return nextReview{}, err
	}
	first := h.isEmpty()
	t.set(func() { t.protected = !first })
	storeClock := t.node.Repo.Clock()
	why := t.occasionAt(h, storeClock.Now(), p.Stored)
	if why == notDue {
		t.set(func() { t.backupFailed = "" })
	} else {
		b, err := t.backup(ctx, why, spreadFor(why, storeClock.Now().Sub(h.newest.Started), time.Since(t.started)))
		if err != nil {
			return nextReview{}, err
		}
		h.add(b)
	}
	if first {
		t.flushOtherNodes(ctx)
	}
	if why != extra || time.Now().After(t.expiryRested) {
		began := time.Now()
		t.expire(ctx, t.node.Formation)
		t.expiryRested = time.Now().Add(min(expiryRest*time.Since(began), reviewEvery))
	}

	wait := min(reviewEvery, max(retention/4, time.Second))
	if t.Schedule != nil {
		wait = min(wait, t.Schedule.Next(h.scheduled.Local()).Sub(storeClock.Now()))
	}
	return nextReview{wait, h.extraAt(t.AfterWAL)}, nil
}

// backup takes a backup. One that finds pages wrong on the server still counts, and is reported as
// a problem.
func (t *term) backup(ctx context.Context, why occasion, spread time.Duration) (repo.Backup, error) {
	options := t.Backup
	options.Spread = spread
	options.Extra = why == extra
	options.CheckPacks = why != extra
	if options.Extra {
		t.Log.Info("taking a backup", "after_wal", progress.Bytes(t.AfterWAL.Bytes))
	} else {
		t.Log.Info("taking a backup")
	}
	start := time.Now()
	b, err := basebackup.Take(ctx, options)
	problem := ""
	if basebackup.IsStored(err) {
		problem = err.Error()
		t.Log.Error(problem)
	} else if err != nil {
		return b, err
	}
	t.Log.Info("the backup is stored", "backup", b.ID, "size", progress.Bytes(b.Size), "read", progress.Bytes(b.Read), "stored", progress.Bytes(b.Stored),
		"took", time.Since(start).Round(100*time.Millisecond))
	t.set(func() {
		t.protected = true
		t.backupFailed = problem
	})
	return b, nil
}

// flushOtherNodes asks the other nodes to ship, after this node's first backup. Its window
// begins after they last shipped, so until they ship again the formation has no moment in
// common.
func (t *term) flushOtherNodes(ctx context.Context) {
	if nodes, err := t.node.Nodes(ctx); err != nil || len(nodes) < 2 {
		return
	}
	// One round is enough unless the clocks differ.
	for pause := time.Second; pause < 2*t.ShipInterval; pause *= 2 {
		shipnow.Flush(ctx, t.node.Formation, otherNodesTimeout)
		f, err := catalog.LoadFormation(ctx, t.node.Formation)
		if err != nil || slices.ContainsFunc(f.Nodes, func(n *catalog.Node) bool { return len(n.Chains) == 0 && n.Retired == nil }) {
			// A node that has no backup yet does the same after its own first one.
			return
		}
		if len(f.Window(nil)) > 0 || pause > otherNodesTimeout || clock.Sleep(ctx, pause) != nil {
			return
		}
	}
}

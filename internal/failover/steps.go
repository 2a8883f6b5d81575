package failover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/tidemark-backup/tidemark/archive"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// failOver takes the steps that have not been taken. With wait set, it waits for
// the claim of a watcher that was killed to lapse.
func (w *watcher) failOver(ctx context.Context, timeline wal.Timeline, wait bool) (*repo.Failover, error) {
	c, err := w.claim(ctx, timeline)
	for v := (veto{}); wait && errors.As(err, &v) && clock.Sleep(ctx, time.Second) == nil; {
		c, err = w.claim(ctx, timeline)
	}
	if err != nil {
		return nil, err
	}
	ctx, lose := context.WithCancelCause(ctx)
	var keeping sync.WaitGroup
	keeping.Go(func() { lose(c.keep(ctx)) })
	err = c.run(ctx)
	interrupted := ctx.Err() != nil
	if lost := context.Cause(ctx); err != nil && errors.Is(lost, errClaimLost) {
		err = lost
	}
	lose(nil)
	keeping.Wait()
	c.release(ctx, !interrupted)
	switch state := c.state(); {
	case state.Committed() && err != nil:
		return &state, fmt.Errorf("%w; run `tidemark watch` again here to finish the failover", err)
	case state.Committed():
		return &state, nil
	case errors.Is(err, errClaimLost), errors.Is(err, lease.ErrLost):
		return nil, veto{error: err}
	}
	return nil, fmt.Errorf("%w; nothing was promoted", err)
}

// run takes the steps of a failover in order, and skips those that are recorded as done.
func (c *claim) run(ctx context.Context) error {
	if err := c.once(ctx, repo.Fenced, c.fence); err != nil {
		return err
	}
	// A failure to readdress or to announce is reported at the end, and does not stop the other steps.
	var leftovers error
	announce := func(ctx context.Context) {
		leftovers = errors.Join(c.once(ctx, repo.Readdressed, c.readdress), c.once(ctx, repo.Announced, c.announce))
	}
	if c.state().Has(repo.Archived) {
		announce(ctx)
	} else if err := c.asWriter(ctx, announce); err != nil {
		return errors.Join(err, leftovers)
	}
	return errors.Join(leftovers, c.once(ctx, repo.Protected, c.awaitAgent), c.once(ctx, repo.Replaced, c.replace))
}

// asWriter holds the node's lease from before the archive's end is read until the
// new timeline is in the archive, which shuts the old primary out for good.
func (c *claim) asWriter(ctx context.Context, announce func(context.Context)) error {
	l, err := lease.Acquire(ctx, c.Node, lease.Options{Command: "watch", TTL: c.LeaseTTL, Renew: c.LeaseTTL / 3, Force: true, Log: c.Log})
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	var background sync.WaitGroup
	background.Go(func() { stop(cmp.Or(l.Keep(ctx), archive.ErrAbandon)) })
	defer func() {
		stop(archive.ErrAbandon)
		background.Wait()
		release, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		// If this fails, the lease lapses by itself.
		_ = l.Release(release)
	}()

	err = c.once(ctx, repo.Leased, func(ctx context.Context) (string, error) {
		// An agent notices the loss at its next renewal. With its primary not fenced,
		// it could confirm commits until then.
		if l.Value().Start == repo.StartForced && c.Fence == "" {
			return "took the node's lease from a living agent", clock.Sleep(ctx, l.Outlast())
		}
		return fmt.Sprint("took the node's lease, in generation ", l.Value().Generation), nil
	})
	if err == nil {
		err = c.promote(ctx)
	}
	if err != nil {
		return err
	}

	// Shipping starts first, since the new primary's commits may wait for it.
	shipper := &archive.Shipper{Node: c.Node, Source: c.Standby, Generation: l.Value().Generation, Interval: time.Second, Compression: repo.LZ4, Log: c.Log}
	var failure error
	var mu sync.Mutex
	background.Go(func() {
		for ctx.Err() == nil {
			err := shipper.Run(ctx)
			mu.Lock()
			failure = err
			mu.Unlock()
			_ = clock.Sleep(ctx, time.Second)
		}
	})
	announce(ctx)
	return c.once(ctx, repo.Archived, func(ctx context.Context) (string, error) {
		for start := time.Now(); time.Since(start) < c.AgentTimeout; {
			if p := shipper.Progress(); p.Journal.Timeline > c.state().Timeline && p.Covered.After(c.state().Began) {
				l.Report(repo.Syncing, "", false, p.Journal)
				return fmt.Sprint("the archive goes on, on timeline ", p.Journal.Timeline), nil
			}
			if err := clock.Sleep(ctx, 50*time.Millisecond); err != nil {
				return "", err
			}
		}
		mu.Lock()
		defer mu.Unlock()
		return "", fmt.Errorf("the new primary's WAL is not reaching the archive: %w", cmp.Or(failure, errors.New("it is too slow")))
	})
}

// promote replays all that the archive holds, and promotes the standby. In between it records the
// step Replayed, which commits the failover, so that of two watchers only one ever promotes.
func (c *claim) promote(ctx context.Context) error {
	if c.state().Has(repo.Promoted) {
		return nil
	}
	history, err := c.system.History(ctx, c.state().Timeline)
	if err != nil {
		return err
	}
	end, err := c.archiveEnd(ctx, history)
	if err != nil {
		return err
	}
	err = c.standby.replayTo(ctx, history, end, c.Log)
	// Once the failover is committed, it was an earlier run of this watcher that promoted the standby.
	if errors.Is(err, errPromoted) && c.state().Committed() {
		err = nil
	}
	if err != nil {
		c.trail.Record(ctx, repo.ActionFailover, string(c.Node.Name), "%s: failed: %v", repo.Replayed, err)
		return err
	}
	err = c.once(ctx, repo.Replayed, func(context.Context) (string, error) {
		return fmt.Sprintf("%s has all of the archive, up to %s", c.standby.identity, end), nil
	})
	if err != nil {
		return err
	}
	return c.once(ctx, repo.Promoted, func(ctx context.Context) (string, error) {
		return c.standby.identity + " is the primary", c.standby.promote(ctx, c.Node.SlotName())
	})
}

// archiveEnd returns the end of the last whole record that the old primary stored.
func (c *claim) archiveEnd(ctx context.Context, history wal.History) (wal.LSN, error) {
	system, err := catalog.LoadSystem(ctx, c.system)
	if err != nil {
		return 0, err
	}
	if current := system.Current(); !c.state().Committed() && (current == nil || current.Timeline() != history.Timeline()) {
		return 0, vetof("the node has moved on to another timeline")
	}
	branch := system.Branch(history)
	var end, promised wal.LSN
	for _, stored := range system.Branches {
		if stored.Timeline() != history.Timeline() {
			continue
		}
		// A journal part's start may lie in the middle of a record.
		end = stored.HeadRef.Start.Floor(system.Info.SegmentSize)
		promised = stored.Head.Stored
		if n := len(stored.Head.Spans); n > 0 {
			end = stored.Head.Spans[n-1].End
		}
	}
	if branch.Reach(end) < promised {
		return 0, fmt.Errorf("%w, so how far the standby must replay is not known; run `tidemark verify`", &catalog.GapError{Timeline: history.Timeline(), At: branch.Reach(end)})
	}
	// WAL is stored before the journal part that describes it, so there may be more.
	err = branch.Scan(ctx, wal.Range{Start: end, End: wal.MaxLSN}, func(record *wal.Record) error {
		end = record.End
		return nil
	})
	return end, err
}

// awaitAgent waits until an agent has taken the archiving over from the watcher.
func (c *claim) awaitAgent(ctx context.Context) (string, error) {
	for start := time.Now(); time.Since(start) < c.AgentTimeout; {
		l, held, err := lease.Read(ctx, c.Node)
		if err == nil && held && l.Command == "agent" && l.State != repo.Starting && !l.Stalled {
			return fmt.Sprintf("the agent on %s (pid %d) is archiving the new primary", l.Holder.Host, l.Holder.PID), nil
		}
		if err := clock.Sleep(ctx, 200*time.Millisecond); err != nil {
			return "", err
		}
	}
	return "", errors.New("no agent is archiving the new primary, which keeps its WAL in a slot meanwhile; start `tidemark agent` beside it")
}

// replace builds a new standby of the promoted server, if one was asked for.
func (c *claim) replace(ctx context.Context) (string, error) {
	if c.Replacement == nil {
		return "", nil
	}
	state := c.state()
	source := cmp.Or(c.standby.upstream, c.Primary, c.Standby)
	options := c.Replacement.Options
	options.Standby = &recovery.Standby{Primary: source.Hosts()[0].At(state.Host, uint16(state.Port)).Conninfo()}
	runner := c.Replacement.Runner
	// With the same ID, a second watcher carries on in the same directory.
	runner.ID = fmt.Sprint("failover-", c.system.ID, "-", state.Timeline)
	result, err := runner.Run(ctx, options)
	if err != nil {
		return "", fmt.Errorf("build the new standby: %w", err)
	}
	return fmt.Sprintf("a new standby runs in %s, on port %d", result.Nodes[0].PGData, result.Nodes[0].Port), nil
}

package instant

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file has what a daemon does besides serving its mounts.

const (
	// commitEvery bounds what has to be fetched again after a crash, and how long a file that is whole
	// waits to be passed through.
	commitEvery = 5 * time.Second

	// After a failure, filling rests for longer each time, from leastRest up to mostRest. Damage is
	// mended by people, so it is tried less often.
	leastRest  = time.Second
	mostRest   = 15 * time.Second
	damageRest = time.Minute

	renewHold = 24 * time.Hour
	retryHold = time.Minute
	// holdPatience keeps a failing store from holding up the daemon's other work.
	holdPatience = 10 * time.Second
)

// fillUp returns when every page is durable, or ctx has ended.
func (d *daemon) fillUp(ctx context.Context) error {
	rest := leastRest
	for !d.set.Full() {
		pause := tick
		if _, err := d.pgdata.Lstat(pausedFile); err != nil {
			d.update(func(f *Fill) { f.State = Filling })
			err := d.set.Fill(ctx, d.spec.Jobs)
			switch {
			case d.set.Full():
				pause = 0
			case err == nil || ctx.Err() != nil:
				rest = leastRest
			case errors.Is(err, repo.ErrDamaged):
				d.noteFailure(err)
				pause = damageRest
			default:
				d.noteFailure(err)
				pause = rest
				rest = min(2*rest, mostRest)
			}
		}
		if d.rest(ctx, pause) != nil {
			return nil
		}
	}
	return d.set.Commit()
}

// rest waits for a time, or until the server's own reads and writes have made the set full.
func (d *daemon) rest(ctx context.Context, pause time.Duration) error {
	for end := time.Now().Add(pause); time.Now().Before(end) && !d.set.Full(); {
		if err := clock.Sleep(ctx, tick); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

// keepCommitting commits at intervals. It ends the daemon if the disk fails.
func (d *daemon) keepCommitting(ctx context.Context, end func()) {
	for clock.Sleep(ctx, commitEvery) == nil {
		if err := d.set.Commit(); errors.Is(err, lazy.ErrBroken) {
			d.noteFailure(err)
			end()
		}
	}
}

// watchMounts stops the server and ends the daemon if someone unmounts a tree that lacks pages.
func (d *daemon) watchMounts(ctx context.Context, end func()) {
	for clock.Sleep(ctx, time.Second) == nil {
		if len(Mounts(d.path)) < len(d.spec.Trees) && !d.set.Full() {
			d.abortServer("a directory of the fork has been unmounted")
			end()
		}
	}
}

// failedReader takes note of a failure that the server is about to meet.
func (d *daemon) failedReader(err error) {
	if lazyfs.OutOfFiles(err) {
		err = fmt.Errorf("%w; raise the hard limit of `ulimit -n`, and run `tidemark forks stop` and `forks start`", err)
		d.abortServer("the daemon cannot open its files")
	}
	d.noteFailure(err)
}

// hold keeps the backup from expiring.
func (d *daemon) hold(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, holdPatience)
	defer cancel()
	until, err := lease.HoldFiles(ctx, d.system, d.spec.ID, d.spec.Backup)
	if err == nil {
		d.update(func(f *Fill) { f.HeldUntil = until.UTC().Truncate(time.Second) })
	}
	return err
}

// keepHolding renews the hold each day, and tries for one that could not be had.
func (d *daemon) keepHolding(ctx context.Context) {
	for clock.Sleep(ctx, retryHold) == nil {
		d.mu.Lock()
		left := d.fill.HeldUntil.Sub(d.system.Repo.Clock().Now())
		d.mu.Unlock()
		if left > lease.FilesHeldFor-renewHold {
			continue
		}
		if err := d.hold(ctx); errors.Is(err, store.ErrDenied) {
			_ = clock.Sleep(ctx, renewHold)
		}
	}
}

// letGo lets the backup expire.
func (d *daemon) letGo(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, holdPatience)
	defer cancel()
	if err := lease.ReleaseFiles(ctx, d.system, d.spec.ID); !errors.Is(err, store.ErrDenied) {
		return err
	}
	return nil
}

// noteFailure shows why a page could not be had, and logs that unless it is the same as before.
func (d *daemon) noteFailure(err error) {
	done, _ := d.set.Progress()
	d.update(func(f *Fill) {
		if f.Error != err.Error() {
			d.log.Error("cannot get a page of the fork", "error", err)
		}
		f.Error = err.Error()
		f.Damaged = errors.Is(err, repo.ErrDamaged)
		f.Done = done
	})
}

// update changes what the daemon says of itself, and writes that at once.
func (d *daemon) update(change func(*Fill)) {
	d.mu.Lock()
	change(&d.fill)
	d.mu.Unlock()
	// If this fails, the next report may not.
	_ = d.report()
}

// keepReporting keeps the status file up to date.
func (d *daemon) keepReporting(ctx context.Context) {
	for clock.Sleep(ctx, 2*tick) == nil {
		_ = d.report()
	}
}

// report writes the status file, if it has changed.
func (d *daemon) report() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	done, total := d.set.Progress()
	if done > d.fill.Done {
		d.fill.Error = ""
		d.fill.Damaged = false
	}
	d.fill.Done = done
	d.fill.Total = total
	if d.fill == d.reported {
		return nil
	}
	err := writeStatus(d.status, d.fill)
	if err == nil {
		d.reported = d.fill
	}
	return err
}

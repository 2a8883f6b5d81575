package lease

import (
	"context"
	"time"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	holdTTL   = time.Hour
	holdRenew = 5 * time.Minute

	// holdReleaseTimeout bounds the attempt to remove a hold, which lapses anyway.
	holdReleaseTimeout = 10 * time.Second
)

// Hold keeps backups, and the WAL from a position on, from expiring until the
// returned function is called or the process ends.
//
// Expiry deletes a backup's record, then reads the holds, then deletes data. So
// a caller that still finds the record after Hold returns is safe.
func Hold(ctx context.Context, system repo.System, from wal.LSN, backups ...repo.BackupID) (release func(), err error) {
	record := system.Holds().Record(repo.NewID())
	write := func(ctx context.Context) error {
		return record.Set(ctx, repo.Hold{Holder: Self(), Backups: backups, From: from, Expires: system.Repo.Clock().Now().Add(holdTTL)})
	}
	if err := write(ctx); err != nil {
		return nil, err
	}
	renewing, stop := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		for renewals := 1; clock.Sleep(renewing, holdRenew) == nil; renewals++ {
			if renewals%repo.MaxRewrites == 0 {
				// The old record is left to lapse, since expiry may have listed only that one.
				record = system.Holds().Record(repo.NewID())
			}
			// A failure is ignored, since there are many more renewals before the hold lapses.
			_ = write(renewing)
		}
	}()
	return func() {
		stop()
		<-done
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), holdReleaseTimeout)
		defer cancel()
		_ = record.End(ctx)
	}, nil
}

// FilesHeldFor is how long HoldFiles lasts. It ends so that a fork whose host is gone does not keep a
// backup for ever.
const FilesHeldFor = 90 * 24 * time.Hour

// HoldFiles keeps a backup's files from expiring, for a recovery of some ID that goes on reading them. The hold
// names no process, so it outlasts this one and its host's restart. Calling this again renews it.
func HoldFiles(ctx context.Context, system repo.System, id string, backup repo.BackupID) (until time.Time, err error) {
	until = system.Repo.Clock().Now().Add(FilesHeldFor)
	hold := repo.Hold{Holder: repo.Process{Host: Self().Host}, Backups: []repo.BackupID{backup}, From: wal.MaxLSN, Expires: until, FilesOnly: true}
	return until, system.Holds().Record(id).Set(ctx, hold)
}

// ReleaseFiles undoes HoldFiles.
func ReleaseFiles(ctx context.Context, system repo.System, id string) error {
	return system.Holds().Record(id).End(ctx)
}

// InForce reports whether a hold still counts at a time on the store's clock.
func InForce(h repo.Hold, now time.Time) bool { return now.Before(h.Expires) && !Dead(h.Holder) }

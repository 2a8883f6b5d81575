package basebackup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file turns a copy into a backup.

// finish proves a copy and makes it a backup. Stored data is never replaced, so a
// copy that needs pages from the WAL goes on under a new ID, with the same packs.
func (j *job) finish(ctx context.Context, d *draft) error {
	d.entries.Flush()
	proving, stop := context.WithCancel(ctx)
	defer stop()
	var missing patches
	err := all(
		func() error {
			err := j.putManifest(ctx, d)
			if err != nil {
				stop()
			}
			return err
		},
		func() (err error) {
			missing, err = j.prove(proving, d)
			return err
		})
	if err != nil {
		return err
	}
	if len(missing) == 0 {
		return j.commit(ctx, d)
	}
	j.Log.Info("taking pages from the WAL that the server had not yet written", "files", len(missing))
	j.record.ID = repo.NewBackupID(j.Node.Repo.Clock().Now())
	if err := j.hold(ctx, nil); err != nil {
		return err
	}
	mended, err := d.patched(ctx, j, missing)
	if err != nil {
		return err
	}
	if err := j.putManifest(ctx, mended); err != nil {
		return err
	}
	return j.commit(ctx, mended)
}

// putManifest stores a draft's manifest under the backup's ID, and marks the backup as pending.
func (j *job) putManifest(ctx context.Context, d *draft) error {
	size, err := j.system.PutManifest(ctx, j.record.ID, d.packs, &d.entries)
	j.record.Stored += size
	if err != nil {
		return err
	}
	return j.system.Pending(j.record.ID).Set(ctx, struct{}{})
}

// commit writes the source info, and then the record that makes the backup exist.
func (j *job) commit(ctx context.Context, d *draft) error {
	j.warnOfConfiguration()
	j.sourceInfo.Warnings = append(j.sourceInfo.Warnings, j.corrupt[:min(len(j.corrupt), maxWarnings)]...)
	if err := j.system.SourceInfo(j.record.ID).Create(ctx, j.sourceInfo); err != nil {
		return err
	}
	if err := j.checkStored(ctx, d); err != nil {
		return err
	}
	if err := j.lock(ctx); err != nil {
		return err
	}
	j.record.Seconds = time.Since(j.began).Round(time.Millisecond).Seconds()
	if j.Keep > 0 {
		j.record.KeepUntil = j.Node.Repo.Clock().Now().Add(j.Keep)
	}
	if err := j.system.Backups().Record(string(j.record.ID)).Create(ctx, j.record); err != nil {
		return err
	}
	// If this fails, expiry removes the pending mark.
	j.atEnd(func() { _ = j.system.Pending(j.record.ID).Delete(ctx) })
	return nil
}

// checkStored looks for all of a backup's objects. If this process stood still until its hold lapsed,
// expiry may have deleted some.
func (j *job) checkStored(ctx context.Context, d *draft) error {
	objects, err := j.system.ListData(ctx)
	if err != nil {
		return err
	}
	sizes := make(map[string]int64, len(objects))
	for _, o := range objects {
		sizes[o.Key] = o.Size
	}
	if sizes[j.system.ManifestKey(j.record.ID)] == 0 || sizes[j.system.SourceInfo(j.record.ID).Key()] == 0 ||
		slices.ContainsFunc(d.packs, func(p repo.Pack) bool { return sizes[j.system.PackKey(p)] != p.Size }) {
		return errors.New("a part of the backup vanished from the repository before it was finished; take another")
	}
	return nil
}

// lock has a bucket's Object Lock keep all that the backup needs for as long as it keeps the backup.
func (j *job) lock(ctx context.Context) error {
	costly, err := j.system.LockBackup(ctx, j.record)
	switch {
	case errors.Is(err, repo.ErrLockUnknown):
		j.Log.Warn("if the bucket has a lock, the older objects that this backup needs lose theirs before it does", "reason", err)
	case err != nil:
		return fmt.Errorf("lock what the backup needs: %w", err)
	case costly != nil:
		j.Log.Warn("what the backup needs was uploaded again, since its locks could not be lengthened", "reason", costly)
	}
	return nil
}

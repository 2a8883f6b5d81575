package repo

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file makes a bucket's Object Lock protect whole backups. A lock counts from an
// object's upload, so all that a backup needs would lose its lock before the backup does.

const (
	// lockMargin is the time allowed for lengthening the locks. The backup's record,
	// which is written afterwards, then has the one that ends first.
	lockMargin = time.Hour

	lockRequests = 16
)

// ErrLockUnknown means that the credentials may not read a versioned bucket's lock.
var ErrLockUnknown = errors.New("cannot tell whether the bucket has Object Lock")

// LockRule returns the lock that new objects get. It is zero if they get none.
func (r *Repo) LockRule(ctx context.Context) (store.LockRule, error) {
	if !r.KeepsVersions() {
		return store.LockRule{}, nil
	}
	rule, err := r.store.Versioning().LockRule(ctx)
	if err != nil && !store.IsTransient(err) && ctx.Err() == nil {
		return rule, fmt.Errorf("%w: %w", ErrLockUnknown, err)
	}
	return rule, err
}

// Needs returns the keys of all that a recovery from a backup reads, but for the
// backup's record and the WAL after it. Some of them may not exist.
func (s System) Needs(ctx context.Context, b Backup) ([]string, error) {
	var keys, prefixes []string
	for _, d := range []Directory{s.Repo.directory(), s.Formation.Directory(), s.Node.Directory(), s.Directory(), s.backupDirectory(b.ID)} {
		records, folders := d.keys(func(k *kind) bool { return k.need == neededAlways })
		keys = append(keys, records...)
		prefixes = append(prefixes, folders...)
	}
	for _, dir := range prefixes {
		listing, err := s.Repo.store.List(ctx, dir)
		if err != nil {
			return nil, err
		}
		for _, o := range listing {
			keys = append(keys, o.Key)
		}
	}
	log, err := s.logNeeds(ctx, b)
	if err != nil {
		return nil, err
	}
	keys = append(keys, log...)
	manifest, err := s.ReadManifest(ctx, b.ID)
	if err != nil {
		return nil, err
	}
	for _, p := range manifest.Packs {
		keys = append(keys, s.PackKey(p))
	}
	return keys, nil
}

// logNeeds returns the keys of a backup's WAL, and of the journal parts that tell of it.
// Replay reads whole segments, and the first may have been begun weeks before.
func (s System) logNeeds(ctx context.Context, b Backup) ([]string, error) {
	info, err := s.Info().Need(ctx)
	if err != nil {
		return nil, err
	}
	needed := wal.Range{Start: b.WAL.Start.Floor(info.SegmentSize), End: max(b.WAL.End, b.Covered)}
	objects, err := s.ListWAL(ctx)
	if err != nil {
		return nil, err
	}
	var keys []string
	for _, o := range objects {
		if o.Timeline <= b.EndTimeline && o.Clip(needed).Len() > 0 {
			keys = append(keys, s.WALKey(o))
		}
	}
	parts, err := s.JournalParts(ctx)
	for _, p := range slices.Backward(parts) {
		if p.Timeline > b.EndTimeline || p.Start > needed.End {
			continue
		}
		keys = append(keys, s.JournalPart(p).Key())
		if p.Start < needed.Start {
			break
		}
	}
	return keys, err
}

// LockBackup lengthens the locks on all that a backup needs, so that they outlast the lock
// that its record is about to get. Where the store refuses, it uploads those objects again. It
// then returns the refusal as costly, which is no failure.
func (s System) LockBackup(ctx context.Context, b Backup) (costly, err error) {
	rule, err := s.Repo.LockRule(ctx)
	if err != nil || rule.Period == 0 {
		return nil, err
	}
	keys, err := s.Needs(ctx, b)
	if err != nil {
		return nil, err
	}
	_, now := s.Repo.Clock().Bounds(time.Now())
	wanted := store.Lock{Mode: rule.Mode, Until: now.Add(rule.Period + lockMargin).UTC().Truncate(time.Second)}

	refusals := make([]error, len(keys))
	g, locking := errgroup.WithContext(ctx)
	g.SetLimit(lockRequests)
	for i, key := range keys {
		g.Go(func() error {
			err := s.Repo.lengthenLock(locking, key, wanted)
			if store.IsTransient(err) || locking.Err() != nil {
				return err
			}
			refusals[i] = err
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	for i, key := range keys {
		// The lease is not uploaded again, because only its holder may write it.
		if refusals[i] == nil || key == s.Lease().Key() {
			continue
		}
		if err := s.Repo.uploadAgain(ctx, key); err != nil {
			return nil, err
		}
		costly = refusals[i]
	}
	return costly, nil
}

// lengthenLock never shortens a lock, nor changes its mode while it lasts.
func (r *Repo) lengthenLock(ctx context.Context, key string, wanted store.Lock) error {
	versions := r.store.Versioning()
	lock, err := versions.Lock(ctx, key)
	if err == nil && lock.Until.Before(wanted.Until) {
		if lock.Until.After(r.Clock().Now()) {
			wanted.Mode = lock.Mode
		}
		err = versions.SetLock(ctx, key, wanted)
	}
	if err == nil || errors.Is(err, store.ErrNotFound) {
		return nil
	}
	// Another node's backup may have got in between, with a later time.
	if lock, again := versions.Lock(ctx, key); again == nil && !lock.Until.Before(wanted.Until) {
		return nil
	}
	return err
}

// uploadAgain gives an object a new version, and with it a new lock.
func (r *Repo) uploadAgain(ctx context.Context, key string) error {
	data, version, err := r.store.Get(ctx, key, maxObject)
	if err == nil {
		_, err = r.put(ctx, key, data, store.Unchanged(version))
	}
	// An object that is gone needs no lock, and one that has just been written has a new one.
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrConflict) {
		return nil
	}
	return err
}

// Exposed returns the key of an object that a backup needs and that has no lock now, or
// nothing if there is none. Of the packs it looks only at the oldest, up to a number.
func (s System) Exposed(ctx context.Context, b Backup, most int) (string, error) {
	unlocked := func(key string) (bool, error) {
		lock, err := s.Repo.store.Versioning().Lock(ctx, key)
		if errors.Is(err, store.ErrNotFound) {
			return false, nil
		}
		return err == nil && !lock.Until.After(s.Repo.Clock().Now()), err
	}
	record := s.Backups().Record(string(b.ID)).Key()
	if exposed, err := unlocked(record); exposed || err != nil {
		return record, err
	}
	keys, err := s.Needs(ctx, b)
	if err != nil {
		return "", err
	}
	// Sorting puts the packs together, oldest first.
	slices.Sort(keys)
	packs := 0
	for _, key := range keys {
		if findKind(key) == packKind.kind {
			packs++
			if packs > most {
				continue
			}
		}
		if exposed, err := unlocked(key); exposed || err != nil {
			return key, err
		}
	}
	return "", nil
}

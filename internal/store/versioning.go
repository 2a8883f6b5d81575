package store

import (
	"context"
	"time"
)

// Versioning is what a bucket can do that keeps the objects which were replaced
// or deleted, and perhaps locks them.
type Versioning interface {
	// Seen reports whether an answer has shown that each write leaves a version.
	// It makes no request.
	Seen() bool
	// Enabled asks whether the bucket keeps versions, or ever has. It gives ErrNoPast if they do
	// not tell what was there at a time, as then do the three methods that read them.
	Enabled(ctx context.Context) (bool, error)

	// ListVersions returns one page of a listing, which is in the order of keys.
	ListVersions(ctx context.Context, q VersionQuery) (VersionPage, error)
	// GetVersion and ReadVersionAt are Get and ReadAt for one version.
	GetVersion(ctx context.Context, key string, id VersionID, limit int64) ([]byte, Version, error)
	ReadVersionAt(ctx context.Context, key string, id VersionID, buf []byte, off int64) (n int, err error)

	// LockRule returns the lock that the bucket gives to each new version.
	LockRule(ctx context.Context) (LockRule, error)
	// Lock returns the lock of an object's current version, which is zero if it has none.
	Lock(ctx context.Context, key string) (Lock, error)
	// SetLock lengthens the lock of an object's current version.
	SetLock(ctx context.Context, key string, lock Lock) error
}

// VersionID names one of an object's versions.
type VersionID string

// VersionQuery asks for the versions of the objects whose keys have a prefix.
type VersionQuery struct {
	Prefix string
	// Dirs asks for the names of the directories under the prefix, in place of what is in them.
	Dirs bool
	From VersionCursor
}

// VersionCursor is where a listing goes on. The zero value is its start.
type VersionCursor struct{ Key, ID string }

// VersionPage is a part of a listing of versions.
type VersionPage struct {
	// Versions has the newer versions of a key before the older.
	Versions []ObjectVersion
	Dirs     []string
	// Next is zero on the last page.
	Next VersionCursor
}

// ObjectVersion is an object as it was from its Modified time on.
type ObjectVersion struct {
	Object
	ID VersionID
	// Deleted means that this version is the marker of a deletion.
	Deleted bool
	Latest  bool
	// Ended is when the version was replaced or deleted, in a store that has no markers.
	Ended time.Time
}

// LockMode says who may lift a lock, in the store's own word.
type LockMode string

// Lock keeps a version from being deleted.
type Lock struct {
	Mode  LockMode
	Until time.Time
}

// LockRule is a bucket's default retention.
type LockRule struct {
	// Possible means that the bucket has Object Lock.
	Possible bool
	Mode     LockMode
	// Period is zero if new versions get no lock.
	Period time.Duration
}

// KeepsVersions reports whether a store has shown that each write leaves a version.
func KeepsVersions(s Store) bool {
	v := s.Versioning()
	return v != nil && v.Seen()
}

// Versioning implements Store.
func (r *Retry) Versioning() Versioning {
	if v := r.Store.Versioning(); v != nil {
		return retriedVersioning{v, r}
	}
	return nil
}

// retriedVersioning gives the requests of a Versioning the deadlines and retries of a Retry.
type retriedVersioning struct {
	Versioning
	retry *Retry
}

func (r retriedVersioning) Enabled(ctx context.Context) (bool, error) {
	return retried(ctx, r.retry, "ask about versions", r.Versioning.Enabled)
}

func (r retriedVersioning) ListVersions(ctx context.Context, q VersionQuery) (VersionPage, error) {
	return retried(ctx, r.retry, "list the versions of "+q.Prefix, func(ctx context.Context) (VersionPage, error) {
		return r.Versioning.ListVersions(ctx, q)
	})
}

func (r retriedVersioning) GetVersion(ctx context.Context, key string, id VersionID, limit int64) (data []byte, v Version, err error) {
	err = r.retry.do(ctx, "read "+key, 0, func(ctx context.Context) (err error) {
		data, v, err = r.Versioning.GetVersion(ctx, key, id, limit)
		return err
	})
	return data, v, err
}

func (r retriedVersioning) ReadVersionAt(ctx context.Context, key string, id VersionID, buf []byte, off int64) (int, error) {
	return r.retry.resume(ctx, key, buf, off, func(ctx context.Context, buf []byte, off int64) (int, error) {
		return r.Versioning.ReadVersionAt(ctx, key, id, buf, off)
	})
}

func (r retriedVersioning) LockRule(ctx context.Context) (LockRule, error) {
	return retried(ctx, r.retry, "read the default retention", r.Versioning.LockRule)
}

func (r retriedVersioning) Lock(ctx context.Context, key string) (Lock, error) {
	return retried(ctx, r.retry, "read the lock of "+key, func(ctx context.Context) (Lock, error) {
		return r.Versioning.Lock(ctx, key)
	})
}

func (r retriedVersioning) SetLock(ctx context.Context, key string, lock Lock) error {
	return r.retry.do(ctx, "lock "+key, 0, func(ctx context.Context) error { return r.Versioning.SetLock(ctx, key, lock) })
}

package storetest

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/contract"
)

// Versions checks what store.AsOf needs of an empty, versioned store.
func Versions(t *testing.T, s store.Store) {
	now := contract.Suite{T: t, Store: s}
	for _, key := range []string{"kept/a", "kept/ab", "replaced/a", "deleted/a", "earlier/a", "again/a"} {
		now.Put(key, []byte("first "+key), store.Condition{Absent: true})
	}
	nextMoment(now)
	now.Is(s.Delete(t.Context(), []string{"earlier/a", "again/a"}), nil, "delete")
	nextMoment(now)
	now.Put("again/a", []byte("second"), store.Condition{Absent: true})
	if !store.KeepsVersions(s) {
		t.Error("the store has not shown that it keeps versions")
	}
	then := nextMoment(now)

	now.Put("replaced/a", []byte("second"), store.Condition{})
	now.Is(s.Delete(t.Context(), []string{"deleted/a", "again/a"}), nil, "delete")
	now.Put("later/0", nil, store.Condition{})
	var g errgroup.Group
	g.SetLimit(16)
	for i := range 1010 { // so that the listings of versions have several pages
		g.Go(func() error {
			_, err := s.Put(t.Context(), fmt.Sprint("kept/", i%50), []byte{1}, store.Condition{})
			return err
		})
	}
	now.Is(g.Wait(), nil, "put")
	now.HasDirs("", "kept", "later", "replaced")

	view, err := store.AsOf(t.Context(), s, then)
	now.Is(err, nil, "open the past")
	past := contract.Suite{T: t, Store: view}
	past.Holds("replaced/a", []byte("first replaced/a"))
	past.Holds("kept/a", []byte("first kept/a"))
	past.Holds("again/a", []byte("second"))
	buf := make([]byte, 7)
	if n, err := view.ReadAt(t.Context(), "deleted/a", buf, 6); err != nil || string(buf[:n]) != "deleted" {
		t.Errorf("a part of a deleted object is %q, %v", buf[:n], err)
	}
	for _, key := range []string{"earlier/a", "later/0", "kept", "never"} {
		_, _, err := view.Get(t.Context(), key, 100)
		past.Is(err, store.ErrNotFound, "get "+key)
	}
	past.Lists("", "again/a", "deleted/a", "kept/a", "kept/ab", "replaced/a")
	past.HasDirs("", "again", "deleted", "kept", "replaced")
	_, err = view.Put(t.Context(), "kept/a", nil, store.Condition{})
	past.Is(err, store.ErrDenied, "write to the past")
}

// nextMoment returns a time after all that has been written, and before all that will be.
// Some stores tell their versions' times only to the second.
func nextMoment(s contract.Suite) time.Time {
	s.Helper()
	_, written := s.Store.Clock().Bounds(time.Now())
	moment := written.Truncate(time.Second).Add(time.Second)
	for s.Store.Clock().Now().Before(moment) {
		_, _, err := s.Store.Get(s.Context(), "never", 1)
		s.Is(err, store.ErrNotFound, "get")
		time.Sleep(20 * time.Millisecond)
	}
	return moment.Add(-time.Microsecond)
}

// Locks checks the locks of an empty store, which retain gives a default retention.
func Locks(t *testing.T, s store.Store, retain func(days int32)) {
	const day = 24 * time.Hour
	c := contract.Suite{T: t, Store: s}
	versions := s.Versioning()
	wantLock := func(key string, want time.Time, within time.Duration) {
		t.Helper()
		if lock, err := versions.Lock(t.Context(), key); err != nil || lock.Until.Sub(want).Abs() > within {
			t.Fatalf("%s has the lock %+v, %v; want it until %s", key, lock, err, want)
		}
	}
	if rule, err := versions.LockRule(t.Context()); err != nil || rule != (store.LockRule{Possible: true}) {
		t.Fatalf("the rule is %+v, %v", rule, err)
	}
	c.Put("before", nil, store.Condition{})
	retain(2)
	rule, err := versions.LockRule(t.Context())
	if err != nil || rule.Period != 2*day {
		t.Fatalf("the rule is %+v, %v", rule, err)
	}
	c.Put("after", []byte("x"), store.Condition{})
	wantLock("before", time.Time{}, 0)
	wantLock("after", time.Now().Add(2*day), time.Hour)

	longer := store.Lock{Mode: rule.Mode, Until: time.Now().Add(3 * day).Truncate(time.Second)}
	for _, key := range []string{"before", "after"} {
		c.Is(versions.SetLock(t.Context(), key, longer), nil, "lock "+key)
		wantLock(key, longer.Until, 0)
	}
	c.Is(s.Delete(t.Context(), []string{"after"}), nil, "delete")
	for _, key := range []string{"after", "never"} {
		// A delete marker may also pass for an object without a lock, but must not fail.
		if _, err := versions.Lock(t.Context(), key); !errors.Is(err, store.ErrNotFound) && (key == "never" || err != nil) {
			t.Errorf("the lock of %s: %v", key, err)
		}
	}
}

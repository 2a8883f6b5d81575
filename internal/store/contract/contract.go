// Package contract checks that a store does what store.Store says. The tests run it on every kind of
// store, and `doctor --store-test` on a user's own.
package contract

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// T is the part of a test that a check needs. Fatalf does not return.
type T interface {
	Context() context.Context
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
}

// Suite checks one store.
type Suite struct {
	T
	Store store.Store
}

// Check is one part of the contract. It needs an empty store.
type Check struct {
	Name string
	// Promise says for people what the store does if it passes.
	Promise string
	// Conditional means that Tidemark can do without, as long as each node has only one writer.
	Conditional bool
	Run         func(Suite)
}

// Checks is the whole contract.
var Checks = []Check{
	{"WholeReads", "reads return what was written", false, Suite.wholeReads},
	{"RangedReads", "parts of an object can be read", false, Suite.rangedReads},
	{"Missing", "an absent object is reported as such", false, Suite.missing},
	{"Absent", "a write can require that there is no object", true, Suite.absent},
	{"Match", "a write can require that an object is unchanged", true, Suite.match},
	{"RacingWriters", "of several such writes at once, just one succeeds", true, Suite.racingWriters},
	{"LongListing", "listings and deletes of over a thousand objects are complete", false, Suite.longListing},
	{"Prefixes", "listings keep similar names apart", false, Suite.prefixes},
	{"Delete", "deletes remove what they name, and nothing else", false, Suite.deletes},
}

// Noise returns n bytes that do not compress, the same for the same n.
func Noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(data)
	return data
}

// Is fails unless an error is the one that is wanted, and is final.
func (s Suite) Is(err, want error, what string) {
	s.Helper()
	if !errors.Is(err, want) || store.IsTransient(err) {
		s.Fatalf("%s: got error %v, want %v", what, err, want)
	}
}

// Put writes an object, which must succeed.
func (s Suite) Put(key string, data []byte, cond store.Condition) store.Version {
	s.Helper()
	version, err := s.Store.Put(s.Context(), key, data, cond)
	s.Is(err, nil, "put "+key)
	return version
}

// Holds checks an object's content, and returns its version.
func (s Suite) Holds(key string, want []byte) store.Version {
	s.Helper()
	got, version, err := s.Store.Get(s.Context(), key, int64(len(want)))
	if err != nil || !bytes.Equal(got, want) || version == "" {
		s.Fatalf("get %s: %d bytes, version %q, error %v; want the %d bytes that were put", key, len(got), version, err, len(want))
	}
	return version
}

// Lists checks the keys under a prefix.
func (s Suite) Lists(dir string, want ...string) {
	s.Helper()
	objects, err := s.Store.List(s.Context(), dir)
	s.Is(err, nil, "list "+dir)
	if !slices.EqualFunc(objects, want, func(o store.Object, key string) bool { return o.Key == key }) {
		s.Fatalf("list %q: got %d keys %v, want %d keys %v", dir, len(objects), objects[:min(len(objects), 9)], len(want), want[:min(len(want), 9)])
	}
}

// HasDirs checks the directories in one.
func (s Suite) HasDirs(dir string, want ...string) {
	s.Helper()
	if got, err := s.Store.Dirs(s.Context(), dir); err != nil || !slices.Equal(got, want) {
		s.Fatalf("directories of %q: got %q, %v; want %q", dir, got, err, want)
	}
}

func (s Suite) wholeReads() {
	for _, size := range []int{0, 1, 3<<20 + 1} {
		dir := fmt.Sprintf("%d/", size)
		data := Noise(size)
		written := s.Put(dir+"object", data, store.Condition{})
		clear(data) // the buffer is the caller's again
		if read := s.Holds(dir+"object", Noise(size)); read != written {
			s.Errorf("written as version %q, read as %q", written, read)
		}
		if got, err := s.Store.List(s.Context(), dir); err != nil || len(got) != 1 || got[0].Size != int64(size) || got[0].Modified.IsZero() {
			s.Errorf("an object of %d bytes is listed as %v, %v", size, got, err)
		}
		if size > 0 {
			_, _, err := s.Store.Get(s.Context(), dir+"object", int64(size-1))
			s.Is(err, store.ErrTooLarge, "get with a limit one byte too low")
		}
	}
}

func (s Suite) rangedReads() {
	data := Noise(1000)
	s.Put("object", data, store.Condition{})
	s.Put("empty", nil, store.Condition{})
	for _, c := range []struct {
		off, size, n int
		err          error
	}{
		{0, 1000, 1000, nil}, {0, 1, 1, nil}, {999, 1, 1, nil}, {123, 456, 456, nil}, {5, 0, 0, nil},
		{0, 1001, 1000, store.ErrShort}, {990, 20, 10, store.ErrShort}, {1000, 1, 0, store.ErrShort}, {5000, 1, 0, store.ErrShort},
	} {
		buf := make([]byte, c.size)
		n, err := s.Store.ReadAt(s.Context(), "object", buf, int64(c.off))
		s.Is(err, c.err, fmt.Sprintf("read %d bytes at %d", c.size, c.off))
		if n != c.n || !bytes.HasPrefix(data[min(c.off, len(data)):], buf[:n]) {
			s.Errorf("read %d bytes at %d: got %d bytes, want %d of the object's", c.size, c.off, n, c.n)
		}
	}
	_, err := s.Store.ReadAt(s.Context(), "empty", make([]byte, 1), 0)
	s.Is(err, store.ErrShort, "read from an empty object")
}

func (s Suite) missing() {
	s.Lists("")
	s.HasDirs("")
	s.Put("dir/other", nil, store.Condition{})
	for _, key := range []string{"nothing", "dir/nothing", "no/such/dir"} {
		_, _, err := s.Store.Get(s.Context(), key, 10)
		s.Is(err, store.ErrNotFound, "get "+key)
		_, err = s.Store.ReadAt(s.Context(), key, make([]byte, 1), 0)
		s.Is(err, store.ErrNotFound, "read "+key)
	}
	s.Lists("no/")
	s.HasDirs("no/")
}

// deleted deletes keys, and reports whether they should be gone. A store may say that it keeps them under a lock.
func (s Suite) deleted(keys ...string) bool {
	locked, err := store.Locked(s.Store.Delete(s.Context(), keys))
	s.Is(err, nil, fmt.Sprintf("delete %d keys", len(keys)))
	return len(locked) == 0
}

func (s Suite) absent() {
	s.Put("a/key", []byte("first"), store.Condition{Absent: true})
	for _, text := range []string{"second", "first"} {
		_, err := s.Store.Put(s.Context(), "a/key", []byte(text), store.Condition{Absent: true})
		s.Is(err, store.ErrConflict, "create what exists")
		s.Holds("a/key", []byte("first"))
	}
	if !s.deleted("a/key") {
		return
	}
	s.Put("a/key", []byte("third"), store.Condition{Absent: true})
	s.Holds("a/key", []byte("third"))
}

func (s Suite) match() {
	first := s.Put("a/key", []byte("first"), store.Condition{})
	second := s.Put("a/key", []byte("second"), store.Condition{Match: first})
	_, err := s.Store.Put(s.Context(), "a/key", []byte("third"), store.Condition{Match: first})
	s.Is(err, store.ErrConflict, "replace an outdated version")
	s.Holds("a/key", []byte("second"))

	if !s.deleted("a/key") {
		return
	}
	// MinIO and versitygw take a write over what was deleted, and nothing depends on its refusal.
	if _, err = s.Store.Put(s.Context(), "a/key", []byte("fourth"), store.Condition{Match: second}); err == nil {
		s.Holds("a/key", []byte("fourth"))
	} else {
		s.Is(err, store.ErrConflict, "replace what was deleted")
		s.Lists("")
	}
}

func (s Suite) racingWriters() {
	cond := store.Condition{Absent: true}
	for round := range 5 {
		won := make(chan []byte, 8)
		var g errgroup.Group
		for writer := range cap(won) {
			g.Go(func() error {
				data := fmt.Appendf(nil, "round %d, writer %d", round, writer)
				_, err := s.Store.Put(s.Context(), "a/key", data, cond)
				for try := 0; store.IsTransient(err) && try < 100; try++ { // S3 may ask racers to come again
					_, err = s.Store.Put(s.Context(), "a/key", data, cond)
				}
				if err == nil {
					won <- data
				} else if !errors.Is(err, store.ErrConflict) {
					return err
				}
				return nil
			})
		}
		if err := g.Wait(); err != nil || len(won) != 1 {
			s.Fatalf("%d writers won under %+v, error %v", len(won), cond, err)
		}
		cond = store.Condition{Match: s.Holds("a/key", <-won)}
	}
}

func (s Suite) longListing() {
	var keys []string
	var g errgroup.Group
	g.SetLimit(16)
	for i := range 1010 {
		key := fmt.Sprintf("long/%d/%d", min(i, 2), i)
		keys = append(keys, key)
		g.Go(func() error {
			_, err := s.Store.Put(s.Context(), key, []byte{1}, store.Condition{})
			return err
		})
	}
	s.Is(g.Wait(), nil, "put")
	slices.Sort(keys)
	s.Lists("long/", keys...)
	s.HasDirs("long/", "0", "1", "2")
	last := len(keys) - 1 // which comes after more than a page of any delete markers
	if !s.deleted(keys[:last]...) {
		return
	}
	s.Lists("", keys[last])
	s.HasDirs("", "long")
	s.HasDirs("long/", "2")
}

func (s Suite) prefixes() {
	// A slash sorts after '-' and before '0', so keys and names sort differently.
	keys := []string{"n/worker1-b/x", "n/worker1/a/x", "n/worker1/x", "n/worker10/x", "n/worker1x", "top"}
	for _, key := range keys {
		s.Put(key, []byte(key), store.Condition{})
	}
	s.Lists("", keys...)
	s.Lists("n/worker1/", "n/worker1/a/x", "n/worker1/x")
	s.Lists("n/worker/")
	s.Lists("n/worker1", keys[:5]...)
	s.HasDirs("", "n")
	s.HasDirs("n/", "worker1", "worker1-b", "worker10")
	s.HasDirs("n/worker1/", "a")
}

func (s Suite) deletes() {
	for _, key := range []string{"a/1", "a/10", "b/c/1"} {
		s.Put(key, nil, store.Condition{})
	}
	for _, keys := range [][]string{nil, {"never"}, {"a/1", "a/never", "never/1", "b/c/1"}, {"a/1", "b/c/1"}} {
		if !s.deleted(keys...) {
			return
		}
	}
	s.Lists("", "a/10")
	s.HasDirs("", "a")
}

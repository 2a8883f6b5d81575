// Package storetest has the suite that every store must pass, and the stores
// that tests of the higher layers run on.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Conformance checks the contract of store.Store. Each call of open must return
// an empty store. Any checks that are named are left out.
func Conformance(t *testing.T, open func(t *testing.T) store.Store, except ...string) {
	for _, c := range []struct {
		name string
		run  func(suite)
	}{
		{"WholeReads", suite.wholeReads},
		{"RangedReads", suite.rangedReads},
		{"Missing", suite.missing},
		{"Absent", suite.absent},
		{"Match", suite.match},
		{"RacingWriters", suite.racingWriters},
		{"LongListing", suite.longListing},
		{"Prefixes", suite.prefixes},
		{"Delete", suite.deletes},
	} {
		if !slices.Contains(except, c.name) {
			t.Run(c.name, func(t *testing.T) { c.run(suite{t, open(t)}) })
		}
	}
}

type suite struct {
	*testing.T
	store store.Store
}

// Noise returns n bytes that do not compress, the same for the same n.
func Noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n), byte(n >> 8), byte(n >> 16)}).Read(data)
	return data
}

func (s suite) is(err, want error, what string) {
	s.Helper()
	if !errors.Is(err, want) || store.IsTransient(err) {
		s.Fatalf("%s: got error %v, want %v", what, err, want)
	}
}

func (s suite) put(key string, data []byte, cond store.Condition) store.Version {
	s.Helper()
	version, err := s.store.Put(s.Context(), key, data, cond)
	s.is(err, nil, "put "+key)
	return version
}

func (s suite) holds(key string, want []byte) store.Version {
	s.Helper()
	got, version, err := s.store.Get(s.Context(), key, int64(len(want)))
	if err != nil || !bytes.Equal(got, want) || version == "" {
		s.Fatalf("get %s: %d bytes, version %q, error %v; want the %d bytes that were put", key, len(got), version, err, len(want))
	}
	return version
}

func (s suite) lists(dir string, want ...string) {
	s.Helper()
	objects, err := s.store.List(s.Context(), dir)
	s.is(err, nil, "list "+dir)
	if !slices.EqualFunc(objects, want, func(o store.Object, key string) bool { return o.Key == key }) {
		s.Fatalf("list %q: got %d keys %v, want %d keys %v", dir, len(objects), objects[:min(len(objects), 9)], len(want), want[:min(len(want), 9)])
	}
}

func (s suite) hasDirs(dir string, want ...string) {
	s.Helper()
	if got, err := s.store.Dirs(s.Context(), dir); err != nil || !slices.Equal(got, want) {
		s.Fatalf("directories of %q: got %q, %v; want %q", dir, got, err, want)
	}
}

func (s suite) wholeReads() {
	for _, size := range []int{0, 1, 3<<20 + 1} {
		dir := fmt.Sprintf("%d/", size)
		data := Noise(size)
		written := s.put(dir+"object", data, store.Condition{})
		clear(data) // the buffer is the caller's again
		if read := s.holds(dir+"object", Noise(size)); read != written {
			s.Errorf("written as version %q, read as %q", written, read)
		}
		if got, err := s.store.List(s.Context(), dir); err != nil || len(got) != 1 || got[0].Size != int64(size) || got[0].Modified.IsZero() {
			s.Errorf("an object of %d bytes is listed as %v, %v", size, got, err)
		}
		if size > 0 {
			_, _, err := s.store.Get(s.Context(), dir+"object", int64(size-1))
			s.is(err, store.ErrTooLarge, "get with a limit one byte too low")
		}
	}
}

func (s suite) rangedReads() {
	data := Noise(1000)
	s.put("object", data, store.Condition{})
	s.put("empty", nil, store.Condition{})
	for _, c := range []struct {
		off, size, n int
		err          error
	}{
		{0, 1000, 1000, nil}, {0, 1, 1, nil}, {999, 1, 1, nil}, {123, 456, 456, nil}, {5, 0, 0, nil},
		{0, 1001, 1000, store.ErrShort}, {990, 20, 10, store.ErrShort}, {1000, 1, 0, store.ErrShort}, {5000, 1, 0, store.ErrShort},
	} {
		buf := make([]byte, c.size)
		n, err := s.store.ReadAt(s.Context(), "object", buf, int64(c.off))
		s.is(err, c.err, fmt.Sprintf("read %d bytes at %d", c.size, c.off))
		if n != c.n || !bytes.HasPrefix(data[min(c.off, len(data)):], buf[:n]) {
			s.Errorf("read %d bytes at %d: got %d bytes, want %d of the object's", c.size, c.off, n, c.n)
		}
	}
	_, err := s.store.ReadAt(s.Context(), "empty", make([]byte, 1), 0)
	s.is(err, store.ErrShort, "read from an empty object")
}

func (s suite) missing() {
	s.lists("")
	s.hasDirs("")
	s.put("dir/other", nil, store.Condition{})
	for _, key := range []string{"nothing", "dir/nothing", "no/such/dir"} {
		_, _, err := s.store.Get(s.Context(), key, 10)
		s.is(err, store.ErrNotFound, "get "+key)
		_, err = s.store.ReadAt(s.Context(), key, make([]byte, 1), 0)
		s.is(err, store.ErrNotFound, "read "+key)
	}
	s.lists("no/")
	s.hasDirs("no/")
}

func (s suite) absent() {
	s.put("a/key", []byte("first"), store.Condition{Absent: true})
	for _, text := range []string{"second", "first"} {
		_, err := s.store.Put(s.Context(), "a/key", []byte(text), store.Condition{Absent: true})
		s.is(err, store.ErrConflict, "create what exists")
		s.holds("a/key", []byte("first"))
	}
	s.is(s.store.Delete(s.Context(), []string{"a/key"}), nil, "delete")
	s.put("a/key", []byte("third"), store.Condition{Absent: true})
	s.holds("a/key", []byte("third"))
}

func (s suite) match() {
	first := s.put("a/key", []byte("first"), store.Condition{})
	second := s.put("a/key", []byte("second"), store.Condition{Match: first})
	_, err := s.store.Put(s.Context(), "a/key", []byte("third"), store.Condition{Match: first})
	s.is(err, store.ErrConflict, "replace an outdated version")
	s.holds("a/key", []byte("second"))

	s.is(s.store.Delete(s.Context(), []string{"a/key"}), nil, "delete")
	// MinIO and versitygw take a write over what was deleted, and nothing depends on its refusal.
	if _, err = s.store.Put(s.Context(), "a/key", []byte("fourth"), store.Condition{Match: second}); err == nil {
		s.holds("a/key", []byte("fourth"))
	} else {
		s.is(err, store.ErrConflict, "replace what was deleted")
		s.lists("")
	}
}

func (s suite) racingWriters() {
	cond := store.Condition{Absent: true}
	for round := range 5 {
		won := make(chan []byte, 8)
		var g errgroup.Group
		for writer := range cap(won) {
			g.Go(func() error {
				data := fmt.Appendf(nil, "round %d, writer %d", round, writer)
				_, err := s.store.Put(s.Context(), "a/key", data, cond)
				for try := 0; store.IsTransient(err) && try < 100; try++ { // S3 may ask racers to come again
					_, err = s.store.Put(s.Context(), "a/key", data, cond)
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
		cond = store.Condition{Match: s.holds("a/key", <-won)}
	}
}

func (s suite) longListing() {
	var keys []string
	var g errgroup.Group
	g.SetLimit(16)
	for i := range 1010 {
		key := fmt.Sprintf("long/%d/%d", min(i, 2), i)
		keys = append(keys, key)
		g.Go(func() error {
			_, err := s.store.Put(s.Context(), key, []byte{1}, store.Condition{})
			return err
		})
	}
	s.is(g.Wait(), nil, "put")
	slices.Sort(keys)
	s.lists("long/", keys...)
	s.hasDirs("long/", "0", "1", "2")
	last := len(keys) - 1 // which comes after more than a page of any delete markers
	s.is(s.store.Delete(s.Context(), keys[:last]), nil, "delete more than one batch")
	s.lists("", keys[last])
	s.hasDirs("", "long")
	s.hasDirs("long/", "2")
}

func (s suite) prefixes() {
	// A slash sorts after '-' and before '0', so keys and names sort differently.
	keys := []string{"n/worker1-b/x", "n/worker1/a/x", "n/worker1/x", "n/worker10/x", "n/worker1x", "top"}
	for _, key := range keys {
		s.put(key, []byte(key), store.Condition{})
	}
	s.lists("", keys...)
	s.lists("n/worker1/", "n/worker1/a/x", "n/worker1/x")
	s.lists("n/worker/")
	s.lists("n/worker1", keys[:5]...)
	s.hasDirs("", "n")
	s.hasDirs("n/", "worker1", "worker1-b", "worker10")
	s.hasDirs("n/worker1/", "a")
}

func (s suite) deletes() {
	for _, key := range []string{"a/1", "a/10", "b/c/1"} {
		s.put(key, nil, store.Condition{})
	}
	for _, keys := range [][]string{nil, {"never"}, {"a/1", "a/never", "never/1", "b/c/1"}, {"a/1", "b/c/1"}} {
		s.is(s.store.Delete(s.Context(), keys), nil, fmt.Sprint("delete ", keys))
	}
	s.lists("", "a/10")
	s.hasDirs("", "a")
}

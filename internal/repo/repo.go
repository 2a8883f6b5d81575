// Package repo is the repository's format: which objects there are, what they
// are called and how their bytes are laid out. docs/format.md describes it.
package repo

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// Format is the newest format version that this program reads and writes.
	Format = 1

	formationsDir = "formations/"
	dataDir       = "data/"
	probeKey      = "probe"

	// MaxRewrites is how often a running process writes one key before it takes
	// another. In a versioned bucket each write leaves a version.
	MaxRewrites = 500

	// The most plain bytes in a record: an ordinary one, and one that lists
	// things of which there may be many.
	smallRecord = 1 << 20
	largeRecord = 64 << 20
)

// ErrNoRepository means that the store has no repository at that place.
var ErrNoRepository = errors.New("no repository")

// Repo is an open repository.
type Repo struct {
	store  store.Store
	marker marker
	copies *copies   // nil unless it is read through its mirrors
	cache  *walCache // nil unless it comes from WithWALCache

	// Of an encrypted one: its secret, and the key that gave it.
	secret   []byte
	openedBy KeyID

	// unconditional is set when the store ignores the conditions on writes. It is nil
	// unless the repository was opened for writing.
	unconditional *atomic.Bool
}

// Open opens an existing repository and writes nothing. An encrypted one takes
// any of its keys, and a plain one takes none.
func Open(ctx context.Context, s store.Store, keys ...Key) (*Repo, error) {
	m, _, err := readMarker(ctx, s)
	if err != nil {
		return nil, err
	}
	r := &Repo{store: s, marker: m}
	if err := r.unlock(keys); err != nil {
		return nil, err
	}
	return r, nil
}

// Create opens a repository for writing, and makes it first if there is none:
// encrypted, if any key is given.
func Create(ctx context.Context, s store.Store, keys ...Key) (*Repo, error) {
	r, err := Open(ctx, s, keys...)
	if errors.Is(err, ErrNoRepository) {
		if err = initialize(ctx, s, keys); err == nil {
			r, err = Open(ctx, s, keys...)
		}
	}
	if err != nil {
		return nil, err
	}
	if err := r.prepareWriting(ctx); err != nil {
		return nil, fmt.Errorf("write to the repository at %s: %w", s, err)
	}
	return r, nil
}

// initialize writes a new marker. It is no error if another process writes one first.
func initialize(ctx context.Context, s store.Store, keys []Key) error {
	m, err := newMarker(keys)
	if err == nil {
		err = writeMarker(ctx, s, m, store.Condition{Absent: true})
	}
	if err != nil && !errors.Is(err, store.ErrConflict) {
		return fmt.Errorf("create the repository at %s: %w", s, err)
	}
	return nil
}

// prepareWriting is what each writer does first: it finds out whether the store honours
// conditions, and mends the spare marker.
func (r *Repo) prepareWriting(ctx context.Context) error {
	ignores, err := r.probe(ctx)
	if err != nil {
		return err
	}
	r.unconditional = new(atomic.Bool)
	r.unconditional.Store(ignores)
	return r.mendSpare(ctx)
}

// probe finds out whether the store ignores conditions. One that does would keep two
// versions of the probe for each writer, and `wal-push` is one for each segment. So in a
// versioned bucket the finding is left in the probe, and stands until that is deleted.
func (r *Repo) probe(ctx context.Context) (bool, error) {
	const finding = "this store ignores conditional writes\n"
	if r.KeepsVersions() {
		if text, _, _ := r.store.Get(ctx, probeKey, int64(probeKind.limit)); string(text) == finding {
			return true, nil
		}
	}
	ignores, err := IgnoresConditions(ctx, r.store, probeKey)
	if ignores && err == nil && r.KeepsVersions() {
		_, err = r.store.Put(ctx, probeKey, []byte(finding), store.Condition{})
	}
	return ignores, err
}

// IgnoresConditions tries two writes to an object that a careful store must refuse.
func IgnoresConditions(ctx context.Context, s store.Store, key string) (bool, error) {
	probe := []byte("\n")
	accepts := func(cond store.Condition) (bool, error) {
		_, err := s.Put(ctx, key, probe, cond)
		if errors.Is(err, store.ErrConflict) {
			return false, nil
		}
		return err == nil, err
	}
	ignores, err := accepts(store.Condition{Absent: true})
	// The first write is rightly accepted if it made the object, so only a second one tells.
	if ignores {
		ignores, err = accepts(store.Condition{Absent: true})
	}
	if ignores || err != nil {
		return ignores, err
	}
	return accepts(store.Condition{Match: `"00000000000000000000000000000000"`})
}

// CheckReplace makes the conditional write with which a lease is renewed.
func CheckReplace(ctx context.Context, s store.Store, key string) error {
	r := &Repo{store: s}
	_, version, err := s.Get(ctx, key, smallRecord)
	// The first round uses the version from a read, and the second the version from a write.
	for round := 0; err == nil && round < 2; round++ {
		version, err = r.put(ctx, key, []byte(NewID()), store.Unchanged(version))
	}
	return err
}

// NewID returns a random name that is safe in keys and paths.
func NewID() string { return strings.ToLower(rand.Text()[:16]) }

// ID tells this repository from any other. A copy of it has the same ID.
func (r *Repo) ID() string { return r.marker.ID }

// Clock is the store's clock.
func (r *Repo) Clock() *store.Clock { return r.store.Clock() }

// Unconditional reports whether Create found that the store ignores
// conditional writes. Each write is then checked by a read before it, which
// leaves a short race between two writers.
func (r *Repo) Unconditional() bool { return r.unconditional != nil && r.unconditional.Load() }

// KeepsVersions reports whether the store has shown that each write leaves a version.
func (r *Repo) KeepsVersions() bool { return store.KeepsVersions(r.store) }

// Present returns the repository as it is now, if it was opened as of an earlier time.
func (r *Repo) Present() *Repo {
	now := *r
	if r.copies != nil {
		now.store = r.copies.Store
		now.copies = nil
	}
	now.store = store.Present(now.store)
	return &now
}

func (r *Repo) String() string { return r.store.String() }

// Delete removes objects by key.
func (r *Repo) Delete(ctx context.Context, keys ...string) error { return r.store.Delete(ctx, keys) }

// put writes an object. A write that conflicts with the same bytes is one whose
// first attempt got through unanswered, and counts as done.
func (r *Repo) put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	if r.Unconditional() && cond != (store.Condition{}) {
		_, version, err := r.store.Get(ctx, key, maxObject)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return "", err
		}
		if version != cond.Match {
			return r.settleConflict(ctx, key, data, cond)
		}
	}
	version, err := r.store.Put(ctx, key, data, cond)
	if errors.Is(err, store.ErrConflict) {
		version, err = r.settleConflict(ctx, key, data, cond)
	}
	if !errors.Is(err, store.ErrCondition) {
		return version, err
	}
	// Once it keeps versions, Ceph 16 tests a condition against the version that is being
	// written. It then ignores If-None-Match, and refuses every If-Match.
	if !r.Unconditional() {
		if ignores, _ := r.probe(ctx); !ignores {
			return "", err
		}
	}
	if r.unconditional != nil {
		r.unconditional.Store(true)
	}
	version, failure := r.store.Put(ctx, key, data, store.Condition{})
	if errors.Is(failure, store.ErrConflict) {
		return "", err
	}
	return version, failure
}

// settleConflict reads an object after a conditional write of it was refused. The write counts
// as done if the object has the same bytes.
func (r *Repo) settleConflict(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	stored, version, err := r.store.Get(ctx, key, int64(max(len(data), smallRecord)))
	switch {
	case err == nil && bytes.Equal(stored, data):
		return version, nil
	case err == nil && version == cond.Match:
		// The condition holds, so the refusal was wrong. Told of a conflict, the caller
		// would read the object and try again for ever.
		return "", fmt.Errorf("%s: %w; check any proxy before it, and see `tidemark doctor`", key, store.ErrCondition)
	case err == nil, errors.Is(err, store.ErrTooLarge), errors.Is(err, store.ErrNotFound):
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	}
	return "", err
}

// maxObject is the largest object of any kind.
const maxObject = 1 << 30

// putPlain compresses plain bytes into frames, and writes them as an object.
func (r *Repo) putPlain(ctx context.Context, key string, plain []byte, cond store.Condition) (store.Version, error) {
	return r.put(ctx, key, r.framer(key).seal(nil, LZ4.chunks(plain)), cond)
}

// getPlain reads an object from the first copy that has it sound, and refuses more than limit
// plain bytes.
func (r *Repo) getPlain(ctx context.Context, key string, limit int) (plain []byte, version store.Version, err error) {
	err = r.read(ctx, key, func(s store.Store) (err error) {
		var data []byte
		if data, version, err = s.Get(ctx, key, int64(limit+limit/64)); errors.Is(err, store.ErrTooLarge) {
			return damaged(key, "it is larger than the %d bytes that its kind may have", limit)
		} else if err != nil {
			return err
		}
		plain, err = r.framer(key).open(nil, 0, data, limit)
		return err
	})
	return plain, version, err
}

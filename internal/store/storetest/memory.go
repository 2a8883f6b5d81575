package storetest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Memory is a Store in memory. The zero value is empty and keeps local time.
type Memory struct {
	// Versioned has it say that each write leaves a version. It only counts them.
	Versioned bool

	writes  map[string]int
	mu      sync.Mutex
	objects map[string]object
	now     time.Time
}

type object struct {
	data     []byte
	version  store.Version
	modified time.Time
}

// SetTime stops the store's clock at t. Objects written next are that old.
func (m *Memory) SetTime(t time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.now = t
}

// Clone returns an independent copy.
func (m *Memory) Clone() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &Memory{objects: maps.Clone(m.objects), now: m.now}
}

// Keys returns every key, sorted.
func (m *Memory) Keys() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Sorted(maps.Keys(m.objects))
}

func (m *Memory) String() string { return "memory" }

// Versioning implements store.Store.
func (m *Memory) Versioning() store.Versioning {
	if !m.Versioned {
		return nil
	}
	return counted{}
}

// counted has no versions to give, and panics if it is asked for any.
type counted struct{ store.Versioning }

func (counted) Seen() bool { return true }

// Writes returns how often each key has been written.
func (m *Memory) Writes() map[string]int {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.writes)
}

// Clock implements store.Store.
func (m *Memory) Clock() *store.Clock {
	m.mu.Lock()
	defer m.mu.Unlock()
	clock := new(store.Clock)
	if local := time.Now(); !m.now.IsZero() {
		clock.Observe(local, local, m.now, 0)
	}
	return clock
}

func (m *Memory) find(ctx context.Context, key string) (object, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o, ok := m.objects[key]
	if !ok && ctx.Err() == nil {
		return o, fmt.Errorf("%s: %w", key, store.ErrNotFound)
	}
	return o, ctx.Err()
}

// Get implements store.Store.
func (m *Memory) Get(ctx context.Context, key string, limit int64) ([]byte, store.Version, error) {
	o, err := m.find(ctx, key)
	if err != nil {
		return nil, "", err
	}
	if int64(len(o.data)) > limit {
		return nil, "", fmt.Errorf("%s: %w", key, store.ErrTooLarge)
	}
	return slices.Clone(o.data), o.version, nil
}

// ReadAt implements store.Store.
func (m *Memory) ReadAt(ctx context.Context, key string, buf []byte, off int64) (int, error) {
	o, err := m.find(ctx, key)
	if err != nil {
		return 0, err
	}
	n := copy(buf, o.data[min(off, int64(len(o.data))):])
	if n < len(buf) {
		return n, fmt.Errorf("%s: %w", key, store.ErrShort)
	}
	return n, nil
}

// Put implements store.Store.
func (m *Memory) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if old, exists := m.objects[key]; cond.Absent && exists || cond.Match != "" && cond.Match != old.version {
		return "", fmt.Errorf("%s: %w", key, store.ErrConflict)
	}
	o := object{slices.Clone(data), store.Version(fmt.Sprint(xxh3.Hash(data))), m.now}
	if m.now.IsZero() {
		o.modified = time.Now()
	}
	if m.objects == nil {
		m.objects = map[string]object{}
	}
	if m.writes == nil {
		m.writes = map[string]int{}
	}
	m.objects[key] = o
	m.writes[key]++
	return o.version, nil
}

// List implements store.Store.
func (m *Memory) List(ctx context.Context, dir string) ([]store.Object, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	var objects []store.Object
	for key, o := range m.objects {
		if strings.HasPrefix(key, dir) {
			objects = append(objects, store.Object{Key: key, Size: int64(len(o.data)), Modified: o.modified})
		}
	}
	slices.SortFunc(objects, func(a, b store.Object) int { return strings.Compare(a.Key, b.Key) })
	return objects, nil
}

// Dirs implements store.Store.
func (m *Memory) Dirs(ctx context.Context, dir string) ([]string, error) {
	objects, err := m.List(ctx, dir)
	names := map[string]bool{}
	for _, o := range objects {
		if name, _, ok := strings.Cut(o.Key[len(dir):], "/"); ok {
			names[name] = true
		}
	}
	return slices.Sorted(maps.Keys(names)), err
}

// Delete implements store.Store.
func (m *Memory) Delete(ctx context.Context, keys []string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range keys {
		delete(m.objects, key)
	}
	return nil
}

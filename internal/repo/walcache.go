package repo

import (
	"slices"
	"sync"
)

// walCache keeps the WAL objects that were read last, as they are stored. A nil one keeps none.
type walCache struct {
	limit int

	mu      sync.Mutex
	objects map[string][]byte
	// order has the keys, the oldest first.
	order []string
	// size is that of the objects that are kept, and seen that of all that were offered.
	size, seen int
}

// WithWALCache returns the repository for work that reads the same WAL several times. It
// keeps up to some bytes of that in memory.
func (r *Repo) WithWALCache(bytes int) *Repo {
	caching := *r
	caching.cache = &walCache{limit: bytes, objects: map[string][]byte{}}
	return &caching
}

// get returns an object, which must not be changed, or nil.
func (c *walCache) get(key string) []byte {
	if c == nil {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.objects[key]
}

// put keeps a copy of an object that has been found whole. Once much more WAL has been read than
// fits, each object would be gone before its next use, so no more is copied.
func (c *walCache) put(key string, data []byte) {
	if c == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.objects[key] != nil {
		return
	}
	if c.seen += len(data); c.seen > 4*c.limit {
		clear(c.objects)
		return
	}
	c.objects[key] = slices.Clone(data)
	c.order = append(c.order, key)
	c.size += len(data)
	for c.size > c.limit {
		c.size -= len(c.objects[c.order[0]])
		delete(c.objects, c.order[0])
		c.order = c.order[1:]
	}
}

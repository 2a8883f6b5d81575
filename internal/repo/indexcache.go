package repo

import (
	"context"
	"sync"
)

// cachedPages is how many pages the indexes in an IndexCache may describe. Each takes 18 bytes.
const cachedPages = 1 << 20

// IndexCache reads the indexes of a manifest's packs, and keeps the latest. It is safe for concurrent use.
type IndexCache struct {
	system System
	packs  []Pack

	mu      sync.Mutex
	entries map[int]*cachedIndex
	// order has the keys of entries, oldest first, and pages is the sum of those packs' pages.
	order []int
	pages int
}

// cachedIndex is one pack's index, once it has been read.
type cachedIndex struct {
	// lock is a mutex that a caller can give up waiting for.
	lock  chan struct{}
	index *PackIndex
}

// IndexCache returns an empty cache for some of the system's packs.
func (s System) IndexCache(packs []Pack) *IndexCache {
	return &IndexCache{system: s, packs: packs, entries: map[int]*cachedIndex{}}
}

// Get returns the index of the pack at a place in the list. A failure is not remembered.
func (c *IndexCache) Get(ctx context.Context, pack int) (*PackIndex, error) {
	entry := c.entry(pack)
	select {
	case entry.lock <- struct{}{}:
		defer func() { <-entry.lock }()
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	var err error
	if entry.index == nil {
		entry.index, err = c.system.ReadIndex(ctx, c.packs[pack])
	}
	return entry.index, err
}

// entry finds or adds a pack's entry, and forgets the oldest ones to make room.
func (c *IndexCache) entry(pack int) *cachedIndex {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry := c.entries[pack]; entry != nil {
		return entry
	}
	c.pages += c.packs[pack].Pages
	for c.pages > cachedPages && len(c.order) > 0 {
		c.pages -= c.packs[c.order[0]].Pages
		delete(c.entries, c.order[0])
		c.order = c.order[1:]
	}
	c.entries[pack] = &cachedIndex{lock: make(chan struct{}, 1)}
	c.order = append(c.order, pack)
	return c.entries[pack]
}

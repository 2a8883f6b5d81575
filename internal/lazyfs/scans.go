package lazyfs

import (
	"fmt"
	"os"
	"sync"
)

// This file makes scans cheap.

const (
	// readAheadBytes is how much the kernel asks for at once during a scan, if root may set that. It
	// is otherwise 128 KiB.
	readAheadBytes = 1 << 20
	// scanRead is the size from which a read is taken to be such a one.
	scanRead = 64 << 10
	// scanCache is how much of what scans have read the kernel keeps while pages are missing.
	scanCache = 64 << 20
)

// raiseReadAhead sets the kernel's read-ahead for a mount, if it can.
func raiseReadAhead(dir string) {
	for _, m := range mounts() {
		if m.Mountpoint == dir {
			_ = os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", m.Major, m.Minor), fmt.Append(nil, readAheadBytes>>10), 0)
		}
	}
}

// span is some bytes of a node.
type span struct {
	node           uint64
	offset, length int64
}

// scanTrail is what scans have read and the kernel may still have, oldest first.
type scanTrail struct {
	mu    sync.Mutex
	spans []span
	bytes int64
}

// noteRead has the kernel forget the oldest of what scans have read, beyond scanCache. Filling needs the
// memory, and the files on the disk have those pages in their own cache. Once that is over, a second
// copy is the quicker way.
func (fs *fileSystem) noteRead(read span) {
	if read.length < scanRead || fs.tree.Full() {
		return
	}
	if old := fs.trail.add(read); old != nil {
		// The kernel waits for any read of those pages, which may be waiting for this one.
		go func() {
			for _, s := range old {
				// A node that is gone has no cache either.
				_ = fs.server.InodeNotify(s.node, s.offset, s.length)
			}
		}()
	}
}

// add appends a read. If the trail is too long, it cuts off an eighth and returns that.
func (t *scanTrail) add(read span) (old []span) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.spans = append(t.spans, read)
	t.bytes += read.length
	if t.bytes <= scanCache {
		return nil
	}
	for t.bytes > scanCache-scanCache/8 {
		old = append(old, t.spans[0])
		t.bytes -= t.spans[0].length
		t.spans = t.spans[1:]
	}
	return old
}

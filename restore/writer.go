package restore

import (
	"os"
	"slices"
	"sync"
	"unsafe"

	"github.com/tidemark-backup/tidemark/internal/disk"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

const (
	// maxHole is what a run of writes that is sent to the disk early may skip, for another pack to fill.
	maxHole = 4 * repo.PageSize

	// A file is written past the page cache if it has directFile bytes, in extents of directExtent
	// on average. That halves the processor time of a restore, and leaves the cache to any server
	// that is running on the host.
	directFile   = 4 << 20
	directExtent = 128 << 10
	// directAlignment is what such writes need of their memory.
	directAlignment = 4096
)

// skipsCache reports whether the files are better off outside the page cache. A fork is made to be
// read at once, and a long replay writes to many of its pages.
func (n *Node) skipsCache() bool {
	return !n.spec.Fork && !n.spec.Scratch && n.plan.Replay().Len() < n.plan.BackupSize/8
}

// suitsDirectWrites reports whether a file is worth writing past the page cache.
func suitsDirectWrites(f repo.File) bool {
	return f.Size >= directFile && f.Size%repo.PageSize == 0 && f.Size/int64(len(f.Extents)) >= directExtent
}

// alignedBuffers are for pages that follow a short one in their chunk.
var alignedBuffers = sync.Pool{New: func() any { return new([]byte) }}

// misalignment returns how far the start of data is from the next aligned address.
func misalignment(data []byte) int {
	return int(-uintptr(unsafe.Pointer(unsafe.SliceData(data))) % directAlignment)
}

// fileWriter keeps the last file open between writes.
type fileWriter struct {
	fileRestorer *fileRestorer
	target       *target
	file         *os.File
	from, to     int64 // the latest run of writes
}

// write puts data at an offset of a file. It closes the previous file if that was another.
func (w *fileWriter) write(t *target, offset int64, data []byte) (err error) {
	if t != w.target {
		if err := w.close(); err != nil {
			return err
		}
		if w.file, err = w.fileRestorer.open(t); err != nil {
			return err
		}
		w.target = t
	}
	if t.direct {
		return writeAligned(w.file, offset, data)
	}
	if offset < w.to || offset > w.to+maxHole {
		w.flush()
		w.from = offset
	}
	w.to = offset + int64(len(data))
	_, err = w.file.WriteAt(data, offset)
	return err
}

// writeAligned writes data from aligned memory.
func writeAligned(file *os.File, offset int64, data []byte) error {
	if misalignment(data) != 0 {
		buf := alignedBuffers.Get().(*[]byte)
		defer alignedBuffers.Put(buf)
		*buf = slices.Grow((*buf)[:0], len(data)+directAlignment)
		start := misalignment(*buf)
		data = append((*buf)[start:start], data...)
	}
	_, err := file.WriteAt(data, offset)
	return err
}

// flush starts sending the latest run of writes to the disk, if the run is long enough.
func (w *fileWriter) flush() {
	if w.to-w.from >= disk.EarlyWrite {
		disk.StartWriting(w.file, w.from, w.to-w.from)
	}
}

func (w *fileWriter) close() error {
	if w.file == nil {
		return nil
	}
	w.flush()
	err := w.file.Close()
	*w = fileWriter{fileRestorer: w.fileRestorer}
	return err
}

// prepareDirect creates a file at its full size, and sets it to be written past the page cache if a
// trial shows that its file system can do that. All of its writes then go that way, since the two
// ways do not mix safely.
func (r *fileRestorer) prepareDirect(t *target) error {
	file, err := r.open(t)
	if err != nil {
		return err
	}
	t.direct = disk.AllocateForDirect(file, t.size) && writeAligned(file, repo.PageSize, make([]byte, repo.PageSize)) == nil
	return file.Close()
}

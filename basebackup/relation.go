package basebackup

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"strconv"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// firstLoggedLSN is above the positions that PostgreSQL puts on pages which it has not logged.
const firstLoggedLSN wal.LSN = 1 << 20

// localRelation is a file of a relation in the data directory, which the packer's workers read.
type localRelation struct {
	*direct
	entry entry
	// expected has the runs that should be as the parent has them, if the tracking is being checked.
	expected []run
}

// addRelation hands a relation's file to the packer, with the runs of it that need not be read.
func (d *direct) addRelation(to *packer, e entry) error {
	source := &localRelation{direct: d, entry: e}
	var unchanged []run
	if t := d.tracker; t != nil && t.checking {
		source.expected = t.unchanged(e)
	} else if t != nil {
		unchanged = t.unchanged(e)
	}
	return to.addPages(&repo.File{Path: e.name, Size: e.size}, source, unchanged)
}

// read fills buf from the file. What has vanished or been cut off since the listing reads as
// zeros, and replay removes it again.
func (r *localRelation) read(buf []byte, offset int64) error {
	f, err := os.Open(r.source(r.entry))
	if errors.Is(err, fs.ErrNotExist) {
		r.vanished.Store(r.entry.name, true)
		clear(buf)
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	if err := readOrZero(f, buf, offset); err != nil || !r.checksums {
		return err
	}
	segmentNumber, _ := strconv.Atoi(strings.TrimPrefix(path.Ext(string(r.entry.name)), "."))
	for at := 0; at+repo.PageSize <= len(buf); at += repo.PageSize {
		page := buf[at : at+repo.PageSize]
		block := (offset + int64(at)) / repo.PageSize
		number := uint32(segmentNumber*pagesPerFile) + uint32(block)
		// A page can be caught in mid-write. Read again, it is whole or newer.
		for attempt := 0; !pageVerifies(page, number); attempt++ {
			if attempt == 3 {
				r.mu.Lock()
				r.badPages = append(r.badPages, badPage{r.entry.name, block, pageLSN(page)})
				r.mu.Unlock()
				break
			}
			if err := readOrZero(f, page, offset+int64(at)); err != nil {
				return err
			}
		}
	}
	return nil
}

// readOrZero fills buf from a file, and with zeros beyond its end.
func readOrZero(f *os.File, buf []byte, offset int64) error {
	n, err := f.ReadAt(buf, offset)
	clear(buf[n:])
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// announce tells the kernel of scattered pages that are about to be read, so that a disk can fetch
// many at once.
func (r *localRelation) announce(parts []part) {
	f, err := os.Open(r.source(r.entry))
	if err != nil {
		return
	}
	defer f.Close()
	for _, p := range parts {
		// The kernel reads ahead by itself in a longer part.
		startReading(f, p.offset, min(p.length, batchSize))
	}
}

// differs is told of each page that the last backup does not have as it is.
func (r *localRelation) differs(number int, page []byte) {
	if r.expected == nil || len(page) < repo.PageSize {
		return
	}
	if lsn := pageLSN(page); lsn >= firstLoggedLSN && lsn <= r.start.lsn {
		r.doubts.add(r.entry.name, r.expected, number, lsn)
	}
}

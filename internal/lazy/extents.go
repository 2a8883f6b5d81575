package lazy

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"os"
	"sort"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

var le = binary.LittleEndian

// extent is a manifest's extent, with the set's number for its first page.
type extent struct {
	page int64
	repo.Extent
}

const extentBytes = 20

func (e extent) pages() pageRange { return pageRange{e.page, e.page + int64(e.Count())} }

func (e extent) encode() []byte {
	data := le.AppendUint64(make([]byte, 0, extentBytes), uint64(e.page))
	for _, number := range e.Extent {
		data = le.AppendUint32(data, uint32(number))
	}
	return data
}

func decodeExtent(data [extentBytes]byte) extent {
	e := extent{page: int64(le.Uint64(data[:]))}
	for i := range e.Extent {
		e.Extent[i] = int32(le.Uint32(data[8+4*i:]))
	}
	return e
}

// extentTable says where in the backup each page is. It stays on the disk, because a backup with
// scattered changes can have an extent for every page.
type extentTable struct {
	file  *os.File
	count int
}

// openExtents opens the table, and checks it against its hash.
func openExtents(state *os.Root, want uint64) (extentTable, error) {
	f, err := state.Open(extentsFile)
	if err != nil {
		return extentTable{}, err
	}
	hash := xxh3.New()
	size, err := io.Copy(hash, f)
	if err == nil && hash.Sum64() != want {
		err = fmt.Errorf("%w: %s has changed", ErrState, extentsFile)
	}
	return extentTable{f, int(size / extentBytes)}, err
}

// within yields the extents that have a part of a range, in order.
func (t extentTable) within(r pageRange) iter.Seq2[extent, error] {
	return func(yield func(extent, error) bool) {
		var data [extentBytes]byte
		var failure error
		first := sort.Search(t.count, func(i int) bool {
			if _, err := t.file.ReadAt(data[:], int64(i)*extentBytes); err != nil {
				failure = err
			}
			return decodeExtent(data).pages().to > r.from
		})
		rest := bufio.NewReader(io.NewSectionReader(t.file, int64(first)*extentBytes, int64(t.count-first)*extentBytes))
		for i := first; i < t.count && failure == nil; i++ {
			if _, failure = io.ReadFull(rest, data[:]); failure != nil {
				break
			}
			if e := decodeExtent(data); e.page >= r.to || !yield(e, nil) {
				return
			}
		}
		if failure != nil {
			yield(extent{}, failure)
		}
	}
}

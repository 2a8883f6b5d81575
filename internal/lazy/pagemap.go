package lazy

import (
	"fmt"
	"io"
	"os"
)

const wordBytes = wordBits / 8

// pageMap is the bitmap of durable pages, in memory and on the disk. Its bits are only ever set, so
// a write that is torn leaves it true.
type pageMap struct {
	bitmap
	// staged also has the pages of the commit that is under way.
	staged bitmap
	file   *os.File
}

func openPageMap(state *os.Root, pages int64) (*pageMap, error) {
	f, err := state.OpenFile(mapFile, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	m := &pageMap{file: f}
	data, err := io.ReadAll(f)
	if err != nil {
		return m, err
	}
	if int64(len(data)) != wordsFor(pages)*wordBytes {
		return m, fmt.Errorf("%w: %s has the wrong size", ErrState, mapFile)
	}
	m.bitmap = newBitmap(pages)
	m.staged = newBitmap(pages)
	for i := range m.bitmap {
		m.bitmap[i].Store(le.Uint64(data[i*wordBytes:]))
	}
	m.staged.copy(m.bitmap, pageRange{0, pages})
	return m, nil
}

// save makes the staged pages of some files durable.
func (m *pageMap) save(files []*file) error {
	var data []byte
	for _, f := range files {
		data = data[:0]
		for word := range f.pages.words() {
			data = le.AppendUint64(data, m.staged[word].Load())
		}
		if _, err := m.file.WriteAt(data, f.pages.from/wordBits*wordBytes); err != nil {
			return err
		}
	}
	if err := m.file.Sync(); err != nil {
		return err
	}
	for _, f := range files {
		m.copy(m.staged, f.pages)
	}
	return nil
}

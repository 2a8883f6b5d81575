package lazy

import (
	"bufio"
	"errors"
	"io"
	"iter"
	"os"
	"sync"

	"github.com/zeebo/xxh3"
)

// journal notes each write to a page that is not durable, before the write is made. That keeps the
// writes of a server that never syncs when this process is killed.
//
// The journal is never synced, so after a crash of the host a note may have outlived its write. A
// note therefore has a hash, and counts only if the file has those bytes.
type journal struct {
	file *os.File

	mu   sync.Mutex
	size int64
}

// note says that a page was about to be written with bytes of that hash.
type note struct {
	page int64
	hash uint64
}

const noteBytes = 16

func openJournal(state *os.Root) (*journal, error) {
	f, err := state.OpenFile(journalFile, os.O_RDWR, 0)
	return &journal{file: f}, err
}

// add notes the pages of data, the first of which has a number.
func (j *journal) add(page int64, data []byte) error {
	var notes []byte
	for ; len(data) > 0; data = data[pageSize:] {
		notes = le.AppendUint64(le.AppendUint64(notes, uint64(page)), xxh3.Hash(data[:pageSize]))
		page++
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	// The next notes go over whatever a failure leaves.
	if _, err := j.file.WriteAt(notes, j.size); err != nil {
		return err
	}
	j.size += int64(len(notes))
	return nil
}

// notes yields what an earlier process has noted.
func (j *journal) notes() iter.Seq2[note, error] {
	return func(yield func(note, error) bool) {
		in := bufio.NewReader(j.file)
		for {
			var data [noteBytes]byte
			_, err := io.ReadFull(in, data[:])
			if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
				return
			}
			if !yield(note{int64(le.Uint64(data[:])), le.Uint64(data[8:])}, err) || err != nil {
				return
			}
		}
	}
}

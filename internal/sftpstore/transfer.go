package sftpstore

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/pkg/sftp"
	"golang.org/x/sync/errgroup"
)

const (
	// chunkSize is the most that every server must take in one request.
	chunkSize = 32 << 10

	// chunksInFlight fills the 2 MiB window of an SSH channel.
	chunksInFlight = 64
)

// sharedBuffer is a caller's buffer, which a transfer can use only until the caller takes it back.
type sharedBuffer struct {
	size int

	mu sync.Mutex
	// data is nil once it has been taken back.
	data []byte
	// received has the number of bytes that have arrived of each chunk.
	received []int
}

func share(data []byte) *sharedBuffer {
	return &sharedBuffer{size: len(data), data: data, received: make([]int, chunks(len(data)))}
}

func chunks(size int) int { return (size + chunkSize - 1) / chunkSize }

// takeBack ends the transfer's use of the buffer, and returns how many of its first bytes have arrived.
func (b *sharedBuffer) takeBack() (n int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.data = nil
	for _, received := range b.received {
		n += received
		if received < chunkSize {
			break
		}
	}
	return n
}

var errTakenBack = errors.New("the call has returned")

// download fills the buffer from an offset of a file. It gives io.EOF if the file ends first.
func (b *sharedBuffer) download(ctx context.Context, f *sftp.File, offset int64) error {
	var ended atomic.Bool
	err := b.eachChunk(ctx, func(start int, chunk []byte) error {
		n, err := f.ReadAt(chunk, offset+int64(start))
		// The error of a lost connection can wrap io.EOF too.
		if errors.Is(err, io.EOF) && !lost(err) {
			ended.Store(true)
			err = nil
		}
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.data == nil {
			return errTakenBack
		}
		b.received[start/chunkSize] = copy(b.data[start:], chunk[:n])
		return err
	})
	if err == nil && ended.Load() {
		return io.EOF
	}
	return err
}

// upload writes the buffer to a file.
func (b *sharedBuffer) upload(ctx context.Context, f *sftp.File) error {
	return b.eachChunk(ctx, func(start int, chunk []byte) error {
		if !b.copyOut(chunk, start) {
			return errTakenBack
		}
		_, err := f.WriteAt(chunk, int64(start))
		return err
	})
}

func (b *sharedBuffer) copyOut(chunk []byte, start int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.data == nil {
		return false
	}
	copy(chunk, b.data[start:])
	return true
}

var scratch = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// eachChunk calls move for many chunks at once, each with memory of its own. The library's own
// pipelining cannot be cancelled, and takes a short answer for the end of the file.
func (b *sharedBuffer) eachChunk(ctx context.Context, move func(start int, chunk []byte) error) error {
	g, ctx := errgroup.WithContext(ctx)
	var taken atomic.Int64
	for range min(chunksInFlight, chunks(b.size)) {
		g.Go(func() error {
			memory := scratch.Get().(*[chunkSize]byte)
			defer scratch.Put(memory)
			for ctx.Err() == nil {
				start := int(taken.Add(1)-1) * chunkSize
				if start >= b.size {
					return nil
				}
				if err := move(start, memory[:min(chunkSize, b.size-start)]); err != nil {
					return err
				}
			}
			return ctx.Err()
		})
	}
	return g.Wait()
}

package repo

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

var testFramer = new(Repo).framer("key")

func TestFramesRoundTrip(t *testing.T) {
	for _, size := range []int{0, 1, 64 << 10, MaxChunk - 1, MaxChunk, MaxChunk + 1, 2 * MaxChunk, 4 * MaxChunk} {
		for _, plain := range [][]byte{storetest.Noise(size), make([]byte, size), bytes.Repeat(storetest.Noise(999), size/999+1)[:size]} {
			for _, c := range []Compression{LZ4, Zstd} {
				data := testFramer.seal(nil, c.chunks(plain))
				if got, err := testFramer.open([]byte("x"), 0, data, size); err != nil || !bytes.Equal(got[1:], plain) {
					t.Errorf("compression %d, %d bytes: got %d, %v", c, size, len(got), err)
				}
				if _, err := testFramer.open(nil, 0, data, size-1); !errors.Is(err, ErrDamaged) {
					t.Errorf("compression %d, %d bytes: a lower limit gave %v", c, size, err)
				}
			}
		}
	}
}

func sampleChunks() []Chunk {
	return []Chunk{LZ4.Compress(nil, make([]byte, 500)), Zstd.Compress(nil, make([]byte, 600)), LZ4.Compress(nil, []byte("as it is"))}
}

func TestFramesDetectAnyDamage(t *testing.T) {
	chunks := sampleChunks()
	data := testFramer.seal(nil, chunks)
	a := testFramer.size(chunks[0])
	b := a + testFramer.size(chunks[1])
	for i, bad := range append(slices.Collect(eachDamage(data)),
		slices.Concat(data[a:b], data[:a], data[b:]), slices.Concat(data[:a], data[b:]), data[a:], slices.Concat(data, []byte{0}),
		new(Repo).framer("other key").seal(nil, chunks),
	) {
		if _, err := testFramer.open(nil, 0, bad, MaxChunk); !errors.Is(err, ErrDamaged) {
			t.Errorf("damage %d gave %v", i, err)
		}
	}
}

// FuzzFrame also seals its input, as a faulty compressor's output would be.
func FuzzFrame(f *testing.F) {
	for _, c := range sampleChunks() {
		f.Add([]byte(c))
	}
	f.Add(testFramer.seal(nil, sampleChunks()))
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := testFramer.open(nil, 0, data, MaxChunk); err != nil && !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
		plain, err := testFramer.open(nil, 0, testFramer.seal(nil, []Chunk{data}), MaxChunk)
		if err == nil && !bytes.Equal(LZ4.Compress(nil, plain)[1:chunkHeader], data[1:chunkHeader]) {
			t.Error("accepted bytes that have another length or checksum")
		}
	})
}

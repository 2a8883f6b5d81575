package repo

import (
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
	"github.com/zeebo/xxh3"
)

// Every object but the marker is a sequence of frames; docs/format.md has the
// layout. A frame's checksum covers its object's key and its place in the
// object, so bytes cannot be moved, swapped or cut off unnoticed. In an
// encrypted repository, so does the authentication of its body.

const (
	// MaxChunk is the most plain bytes that a frame holds.
	MaxChunk = 1 << 20

	frameHeader  = 5  // body length, flags
	frameTrailer = 8  // checksum of the stored bytes
	chunkHeader  = 13 // compression, plain length, checksum of the plain bytes
	lastFrame    = 0x01
)

// ErrDamaged means that stored bytes are not what was written.
var ErrDamaged = errors.New("damaged")

// DamageError names an object that is damaged, or missing though needed.
type DamageError struct {
	Key     string
	Reason  string
	Missing bool
}

func (e *DamageError) Error() string { return fmt.Sprintf("object %s is damaged: %s", e.Key, e.Reason) }
func (e *DamageError) Unwrap() error { return ErrDamaged }

// IsMissing reports whether err is about an object that is needed and absent.
func IsMissing(err error) bool {
	var d *DamageError
	return errors.As(err, &d) && d.Missing
}

func damaged(key, format string, args ...any) error {
	return &DamageError{Key: key, Reason: fmt.Sprintf(format, args...)}
}

// Compression is how a chunk is compressed.
type Compression uint8

// The values are part of the format.
const (
	uncompressed Compression = 0
	LZ4          Compression = 1
	Zstd         Compression = 2
)

// ParseCompression reads a compression's name.
func ParseCompression(name string) (Compression, error) {
	switch name {
	case "lz4":
		return LZ4, nil
	case "zstd":
		return Zstd, nil
	}
	return 0, fmt.Errorf("unknown compression %q; use lz4 or zstd", name)
}

// Chunk is up to MaxChunk bytes, compressed and ready for any object.
type Chunk []byte

var (
	le = binary.LittleEndian

	// On pages and WAL this compressor is about twice as fast as the library's usual one, for
	// 5% more bytes.
	lz4Compressors = sync.Pool{New: func() any { return &lz4.CompressorCCompat{Acceleration: 2} }}

	// The options are constants, so the constructors cannot fail.
	zstdEncoder = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(MaxChunk), zstd.WithLowerEncoderMem(true))
		return e
	})
	zstdDecoder = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(2*MaxChunk))
		return d
	})
)

// Compress makes a chunk, in buf if that has room.
func (c Compression) Compress(buf, plain []byte) Chunk {
	out := slices.Grow(buf[:0], chunkHeader+lz4.CompressBlockBound(len(plain)))[:chunkHeader]
	if c == Zstd {
		out = zstdEncoder().EncodeAll(plain, out)
	} else {
		compressor := lz4Compressors.Get().(*lz4.CompressorCCompat)
		n, err := compressor.CompressBlock(plain, out[chunkHeader:cap(out)])
		lz4Compressors.Put(compressor)
		out = out[:chunkHeader+n]
		c = LZ4
		if err != nil || n == 0 {
			c = uncompressed
		}
	}
	if c == uncompressed || len(out)-chunkHeader >= len(plain) {
		out = append(out[:chunkHeader], plain...)
		c = uncompressed
	}
	out[0] = byte(c)
	le.PutUint32(out[1:], uint32(len(plain)))
	le.PutUint64(out[5:], xxh3.Hash(plain))
	return out
}

// PlainLen is the number of bytes that the chunk expands to.
func (c Chunk) PlainLen() int { return int(le.Uint32(c[1:])) }

// expand appends the chunk's plain bytes to dst.
func (c Chunk) expand(dst []byte) ([]byte, bool) {
	size := c.PlainLen()
	start := len(dst)
	// No writer makes such a chunk, and lz4 would crash on the nil buffer.
	if size == 0 && Compression(c[0]) != uncompressed {
		return nil, false
	}
	dst = slices.Grow(dst, size)[:start+size]
	plain := dst[start:len(dst):len(dst)]
	payload := c[chunkHeader:]
	var n int
	var err error
	switch Compression(c[0]) {
	case uncompressed:
		n = copy(plain, payload)
	case LZ4:
		n, err = lz4.UncompressBlock(payload, plain)
	case Zstd:
		var out []byte
		out, err = zstdDecoder().DecodeAll(payload, plain[:0])
		n = len(out)
	default:
		return nil, false
	}
	return dst, err == nil && n == size && xxh3.Hash(plain) == le.Uint64(c[5:])
}

// framer writes and reads the frames of one object.
type framer struct {
	key  string
	seed uint64
	aead cipher.AEAD // nil in a plain repository
}

func (r *Repo) framer(key string) framer {
	return framer{key: key, seed: xxh3.HashString(key), aead: r.aead(key)}
}

// size is the length of the frame that holds c.
func (f framer) size(c Chunk) int {
	if f.aead != nil {
		return frameHeader + len(c) + f.aead.Overhead() + frameTrailer
	}
	return frameHeader + len(c) + frameTrailer
}

// additionalData is what a frame's encryption vouches for besides its body.
func additionalData(n int, flags byte) []byte { return append(le.AppendUint64(nil, uint64(n)), flags) }

// append adds frame number n to dst.
func (f framer) append(dst []byte, n int, c Chunk, last bool) []byte {
	start := len(dst)
	var flags byte
	if last {
		flags = lastFrame
	}
	dst = append(le.AppendUint32(dst, uint32(f.size(c)-frameHeader-frameTrailer)), flags)
	if f.aead != nil {
		dst = f.aead.Seal(dst, nil, c, additionalData(n, flags))
	} else {
		dst = append(dst, c...)
	}
	return le.AppendUint64(dst, xxh3.HashSeed(dst[start:], f.seed+uint64(n)))
}

// seal makes a whole object of chunks, in buf if that has room.
func (f framer) seal(buf []byte, chunks []Chunk) []byte {
	size := 0
	for _, c := range chunks {
		size += f.size(c)
	}
	buf = sized(buf, size)[:0]
	for n, c := range chunks {
		buf = f.append(buf, n, c, n == len(chunks)-1)
	}
	return buf
}

// visit checks frame number n at the start of data, and calls take with its chunk. The chunk
// is valid only during the call.
func (f framer) visit(n int, data []byte, take func(Chunk) bool) (rest []byte, last bool, err error) {
	if len(data) < frameHeader+frameTrailer || int64(le.Uint32(data)) > int64(len(data)-frameHeader-frameTrailer) {
		return nil, false, damaged(f.key, "it is cut short in frame %d", n)
	}
	end := frameHeader + int(le.Uint32(data))
	if xxh3.HashSeed(data[:end], f.seed+uint64(n)) != le.Uint64(data[end:]) {
		return nil, false, damaged(f.key, "frame %d fails its checksum", n)
	}
	c := Chunk(data[frameHeader:end])
	if f.aead != nil {
		buf := decrypted.Get().(*[]byte)
		defer decrypted.Put(buf)
		if c, err = f.aead.Open((*buf)[:0], nil, c, additionalData(n, data[4])); err != nil {
			return nil, false, damaged(f.key, "frame %d is not authentic: it was not written here with the repository's key", n)
		}
		*buf = c
	}
	if len(c) < chunkHeader || c.PlainLen() > MaxChunk || !take(c) {
		return nil, false, damaged(f.key, "frame %d does not expand to the bytes that were stored", n)
	}
	return data[end+frameTrailer:], data[4]&lastFrame != 0, nil
}

// next appends the plain bytes of frame number n, at the start of data, to dst.
func (f framer) next(dst []byte, n int, data []byte) (plain, rest []byte, last bool, err error) {
	rest, last, err = f.visit(n, data, func(c Chunk) (ok bool) {
		plain, ok = c.expand(dst)
		return ok
	})
	return plain, rest, last, err
}

// check goes through a whole object without expanding it.
func (f framer) check(data []byte) error {
	_, err := f.measure(data)
	return err
}

// measure is check, and also returns the number of plain bytes.
func (f framer) measure(data []byte) (size int64, err error) {
	for n, last := 0, false; !last && err == nil; n++ {
		data, last, err = f.visit(n, data, func(c Chunk) bool {
			size += int64(c.PlainLen())
			return true
		})
	}
	if err == nil && len(data) > 0 {
		return 0, damaged(f.key, "bytes follow its last frame")
	}
	return size, err
}

// open appends the plain bytes of all the frames in data, numbered from first
// to the object's last, and refuses more than limit bytes.
func (f framer) open(dst []byte, first int, data []byte, limit int) ([]byte, error) {
	limit += len(dst)
	for n, last := first, false; !last; n++ {
		var err error
		if dst, data, last, err = f.next(dst, n, data); err != nil {
			return nil, err
		}
		if len(dst) > limit {
			return nil, damaged(f.key, "it expands to more than %d bytes", limit)
		}
	}
	if len(data) > 0 {
		return nil, damaged(f.key, "bytes follow its last frame")
	}
	return dst, nil
}

// chunks cuts plain bytes of any length into at least one chunk.
func (c Compression) chunks(plain []byte) []Chunk {
	var out []Chunk
	for len(out) == 0 || len(plain) > 0 {
		n := min(len(plain), MaxChunk)
		out = append(out, c.Compress(nil, plain[:n]))
		plain = plain[n:]
	}
	return out
}

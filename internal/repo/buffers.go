package repo

import "sync"

// buffers hold objects on their way to and from the store.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

func borrow() *[]byte      { return buffers.Get().(*[]byte) }
func giveBack(buf *[]byte) { buffers.Put(buf) }

// sized returns a buffer of a length, which is buf if that has room. A new one has spare room,
// so that it fits the next object too.
func sized(buf []byte, length int) []byte {
	if cap(buf) < length {
		return make([]byte, length, length+length/8)
	}
	return buf[:length]
}

// chunkBuffers hold the plain bytes of one chunk.
var chunkBuffers = sync.Pool{New: func() any { return new([]byte) }}

func borrowChunk() *[]byte      { return chunkBuffers.Get().(*[]byte) }
func giveBackChunk(buf *[]byte) { chunkBuffers.Put(buf) }

// decrypted buffers hold one chunk between its decryption and its expansion.
var decrypted = sync.Pool{New: func() any { return new([]byte) }}

package httpstore

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// minClassed is the least size of an object that gets the storage class, since colder classes bill
// a smaller one as if it had this size.
const minClassed = 128 << 10

// Classed reports whether a write gets the storage class that the user has named. Any other
// object is small, or is rewritten all the time.
func Classed(size int, cond store.Condition) bool { return cond.Absent && size >= minClassed }

// CRC32C returns that checksum as services write it.
func CRC32C(data []byte) string {
	sum := crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))
	return base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, sum))
}

// Body lends a buffer to net/http, which can go on reading a body after
// the request has failed. Once released, the buffer is the caller's again.
type Body struct {
	mu sync.Mutex
	r  *bytes.Reader
}

// Lend returns a request's body, which the caller must release.
func Lend(data []byte) *Body { return &Body{r: bytes.NewReader(data)} }

var errReleased = errors.New("the request is over")

func (b *Body) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.r == nil {
		return 0, errReleased
	}
	return b.r.Read(p)
}

// Seek implements io.Seeker.
func (b *Body) Seek(offset int64, whence int) (int64, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.r == nil {
		return 0, errReleased
	}
	return b.r.Seek(offset, whence)
}

// Release ends the loan.
func (b *Body) Release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.r = nil
}

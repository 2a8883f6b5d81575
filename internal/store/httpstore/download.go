package httpstore

import (
	"bytes"
	"fmt"
	"io"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Download is the answer to a request for an object, or for a range of one.
type Download struct {
	Key  string
	Body io.Reader
	// Length is negative if the answer does not give it.
	Length int64
	// Ranged means that the answer has a Content-Range.
	Ranged bool
}

// Range returns the Range header that asks for the bytes of buf at an offset.
func Range(buf []byte, off int64) string {
	return fmt.Sprintf("bytes=%d-%d", off, off+int64(len(buf))-1)
}

// Whole reads the object as Store.Get does.
func (d Download) Whole(limit int64) ([]byte, error) {
	if d.Length > limit {
		return nil, fmt.Errorf("%s: %w", d.Key, store.ErrTooLarge)
	}
	buf := bytes.NewBuffer(make([]byte, 0, max(d.Length, 0)+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(d.Body, limit+1)); err != nil {
		return nil, store.Transient(fmt.Errorf("%s: %w", d.Key, err))
	}
	if int64(buf.Len()) > limit {
		return nil, fmt.Errorf("%s: %w", d.Key, store.ErrTooLarge)
	}
	return buf.Bytes(), nil
}

// Fill reads the range that was asked for as Store.ReadAt does.
func (d Download) Fill(buf []byte, off int64) (int, error) {
	if off > 0 && !d.Ranged {
		return 0, fmt.Errorf("%s: the store ignored a ranged read, which Tidemark needs", d.Key)
	}
	n, err := io.ReadFull(d.Body, buf)
	switch {
	case err == nil:
		return n, nil
	case d.Length == int64(n):
		return n, fmt.Errorf("%s: %w", d.Key, store.ErrShort)
	}
	return n, store.Transient(fmt.Errorf("%s: %w", d.Key, err))
}

package s3store

import (
	"strings"
	"time"
)

// This file recognises the S3 products whose quirks need handling of their own.

// product is what a store calls itself in the Server header.
type product string

const (
	// seaweedFS lists a directory until it has tidied it away. In a versioned bucket it
	// calls a listing complete once it has passed a page's worth of delete markers.
	seaweedFS product = "SeaweedFS"

	// versity dates a version from when it was replaced.
	versity product = "VERSITYGW"
)

// is reports whether the store's answers so far have named that product.
func (b *bucket) is(m product) bool {
	server := b.server.Load()
	return server != nil && strings.HasPrefix(*server, string(m))
}

// ulidTime reads the time at the front of a ULID, which versitygw's version IDs are.
func ulidTime(id string) (time.Time, bool) {
	const digits = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	if len(id) != 26 {
		return time.Time{}, false
	}
	var milliseconds int64
	for _, c := range id[:10] {
		digit := strings.IndexRune(digits, c)
		if digit < 0 {
			return time.Time{}, false
		}
		milliseconds = milliseconds<<5 | int64(digit)
	}
	return time.UnixMilli(milliseconds).UTC(), true
}

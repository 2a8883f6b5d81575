package repo

import (
	"bytes"
	"encoding/json"
	"fmt"
	"time"

	"github.com/zeebo/xxh3"
)

// marker is the one object that is plain JSON, so that any version of the
// program, or a person, can tell what the place holds.
type marker struct {
	Format   int       `json:"format"`
	ID       string    `json:"id"`
	Created  time.Time `json:"created"`
	Checksum string    `json:"checksum"`
}

func encodeMarker(m marker) ([]byte, error) {
	m.Checksum = ""
	data, err := json.Marshal(m)
	if err != nil {
		return nil, err
	}
	m.Checksum = fmt.Sprintf("%016x", xxh3.Hash(data))
	data, err = json.Marshal(m)
	return append(data, '\n'), err
}

func decodeMarker(data []byte) (marker, error) {
	var m marker
	if json.Unmarshal(data, &m) == nil && m.Format > 0 {
		if want, err := encodeMarker(m); err == nil && bytes.Equal(want, data) {
			return m, nil
		}
	}
	return marker{}, damaged(markerKey, "it fails its checksum; put it back from a copy")
}

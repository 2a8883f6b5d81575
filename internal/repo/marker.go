package repo

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	markerKey = "tidemark.json"

	// spareKey is a second copy of an encrypted repository's marker, without
	// which none of its data can be read.
	spareKey = "tidemark.spare.json"
)

// marker is the one object that is plain JSON, so that any version of the
// program, or a person, can tell what the place holds.
type marker struct {
	Format  int       `json:"format"`
	ID      string    `json:"id"`
	Created time.Time `json:"created"`

	Cipher   string          `json:"cipher,omitempty"`
	Check    []byte          `json:"check,omitempty"` // tells the right secret from any other
	Keys     []wrappedSecret `json:"keys,omitempty"`
	Revision int             `json:"revision,omitempty"` // counts the changes of keys

	Checksum string `json:"checksum"`
}

// newMarker makes the marker of a new repository, which is encrypted if any key is given.
func newMarker(keys []Key) (marker, error) {
	m := marker{Format: Format, ID: NewID(), Created: time.Now().UTC().Truncate(time.Second)}
	if len(keys) == 0 {
		return m, nil
	}
	secret := make([]byte, secretSize)
	_, _ = rand.Read(secret) // it never fails
	m.Cipher = cipherName
	m.Check = derive(secret, m.ID, "check")
	for _, k := range keys {
		wrapped, err := wrapSecret(k, secret)
		if err != nil {
			return m, err
		}
		m.Keys = append(m.Keys, wrapped)
	}
	return m, nil
}

// encodeMarker returns the marker's line, with its checksum filled in.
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

// decodeMarker parses a marker. It takes the checksum of the bytes as they are, so a field of
// a later version is no damage.
func decodeMarker(data []byte) (marker, error) {
	var m marker
	line, ended := bytes.CutSuffix(data, []byte("\n"))
	if ended && json.Unmarshal(line, &m) == nil && m.Format > 0 {
		blank := bytes.Replace(line, []byte(`"checksum":"`+m.Checksum), []byte(`"checksum":"`), 1)
		if m.Checksum == fmt.Sprintf("%016x", xxh3.Hash(blank)) {
			return m, nil
		}
	}
	return marker{}, damaged(markerKey, "it fails its checksum; %s", putBack)
}

const putBack = "put it back from a mirror, or from " + spareKey + " if there is one"

// ErrNewerFormat means that a later version of the program wrote the repository.
var ErrNewerFormat = errors.New("upgrade tidemark")

// readMarker reads and checks the marker. It tells a place with no repository from one that
// has lost its marker.
func readMarker(ctx context.Context, s store.Store) (marker, store.Version, error) {
	data, version, err := s.Get(ctx, markerKey, int64(markerKind.limit))
	if errors.Is(err, store.ErrNotFound) {
		dirs, listErr := s.Dirs(ctx, "")
		if listErr == nil && !slices.Contains(dirs, strings.TrimSuffix(formationsDir, "/")) {
			return marker{}, "", fmt.Errorf("%w at %s; check --repo, or start `tidemark agent` to create one there", ErrNoRepository, s)
		}
		// Another process may have created the repository since the first read.
		data, version, err = s.Get(ctx, markerKey, int64(markerKind.limit))
		if errors.Is(err, store.ErrNotFound) {
			err = cmp.Or[error](listErr, &DamageError{Key: markerKey, Missing: true,
				Reason: "the place holds Tidemark's data but not its marker; " + putBack + ", or use another --repo"})
		}
	}
	if err != nil {
		return marker{}, "", fmt.Errorf("open the repository at %s: %w", s, err)
	}
	var front struct {
		Format int `json:"format"`
	}
	if json.Unmarshal(data, &front) == nil && front.Format > Format {
		return marker{}, "", fmt.Errorf("the repository at %s has format %d, and this tidemark reads up to format %d; %w", s, front.Format, Format, ErrNewerFormat)
	}
	m, err := decodeMarker(data)
	return m, version, err
}

// writeMarker writes the marker if cond holds, and then the spare if the repository is
// encrypted.
func writeMarker(ctx context.Context, s store.Store, m marker, cond store.Condition) error {
	data, err := encodeMarker(m)
	if err != nil {
		return err
	}
	if _, err = (&Repo{store: s}).put(ctx, markerKey, data, cond); err == nil && m.Cipher != "" {
		_, err = s.Put(ctx, spareKey, data, store.Condition{})
	}
	return err
}

// checkSpare returns the marker and the spare's version, with a DamageError if
// the spare could not stand in for the marker.
func checkSpare(ctx context.Context, s store.Store) (marker, store.Version, error) {
	// The marker is read before the spare, since it is written before it.
	m, _, err := readMarker(ctx, s)
	if err != nil || m.Cipher == "" {
		return m, "", err
	}
	data, version, err := s.Get(ctx, spareKey, int64(spareKind.limit))
	if err != nil {
		return m, "", needed(spareKey, err)
	}
	switch spare, err := decodeMarker(data); {
	case err != nil || spare.ID != m.ID:
		return m, version, damaged(spareKey, "it is not a copy of the marker")
	case spare.Revision < m.Revision:
		return m, version, damaged(spareKey, "it has keys that have since been changed")
	}
	return m, version, nil
}

// CheckSpare finds damage to the second copy of an encrypted repository's marker.
func (r *Repo) CheckSpare(ctx context.Context) error {
	_, _, err := checkSpare(ctx, r.store)
	return err
}

// mendSpare writes the spare again if it is lost, damaged or out of date.
func (r *Repo) mendSpare(ctx context.Context) error {
	if r.secret == nil {
		return nil
	}
	m, version, err := checkSpare(ctx, r.store)
	var damage *DamageError
	if !errors.As(err, &damage) || damage.Key != spareKey {
		return err
	}
	data, err := encodeMarker(m)
	if err == nil {
		_, err = r.put(ctx, spareKey, data, store.Unchanged(version))
	}
	// A conflict means that another writer has mended it.
	if errors.Is(err, store.ErrConflict) {
		return nil
	}
	return err
}

package repo

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	cipherName = "aes-256-gcm"
	secretSize = 32
)

// ErrKey is in every error about a key that is wrong, missing or out of place.
var ErrKey = errors.New("key")

type keyError struct{ error }

func (keyError) Is(target error) bool { return target == ErrKey }

// KeyInfo describes one of the keys that open a repository.
type KeyInfo struct {
	ID    KeyID     `json:"id"`
	Kind  string    `json:"kind"`
	Added time.Time `json:"added"`
}

// wrappedSecret is the repository's secret, encrypted for one key.
type wrappedSecret struct {
	KeyInfo
	Wrapped []byte `json:"wrapped"`
}

func wrapSecret(k Key, secret []byte) (wrappedSecret, error) {
	wrapped := wrappedSecret{KeyInfo: KeyInfo{k.id, fileKey, time.Now().UTC().Truncate(time.Second)}}
	if k.id == "" {
		wrapped.ID = KeyID(NewID()[:12])
		wrapped.Kind = passphraseKey
	}
	var err error
	wrapped.Wrapped, err = k.wrap(secret)
	return wrapped, err
}

// derive returns the key for one purpose. It cannot fail at this length.
func derive(secret []byte, repository, purpose string) []byte {
	key, _ := hkdf.Key(sha256.New, secret, []byte(repository), purpose, secretSize)
	return key
}

// aead is an object's cipher, or nil in a plain repository. Each object has a key
// of its own, so none can stand in for another, and random nonces never run low.
func (r *Repo) aead(key string) cipher.AEAD {
	if r.secret == nil {
		return nil
	}
	// Neither can fail, given a key of this length.
	block, _ := aes.NewCipher(derive(r.secret, r.marker.ID, "object "+key))
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// unlock finds the repository's secret.
func (r *Repo) unlock(keys []Key) error {
	m := r.marker
	switch {
	case m.Cipher == "" && len(keys) == 0:
		return nil
	case m.Cipher == "":
		// The key is refused and not ignored, since a marker that was swapped would look like this too.
		return keyError{fmt.Errorf("the repository at %s is not encrypted, and a key was given; leave the key out, or start an encrypted repository under another --repo", r)}
	case m.Cipher != cipherName:
		return fmt.Errorf("the repository at %s is encrypted with %q, which this tidemark does not know; upgrade tidemark", r, m.Cipher)
	case len(keys) == 0:
		return keyError{fmt.Errorf("the repository at %s is encrypted, and no key was given; pass --key-file or --passphrase-file (%s)", r, r.describeKeys())}
	}
	var tried []string
	for _, k := range keys {
		for _, wrapped := range m.Keys {
			secret := k.unwrap(wrapped)
			if secret != nil && subtle.ConstantTimeCompare(derive(secret, m.ID, "check"), m.Check) == 1 {
				r.secret = secret
				r.openedBy = wrapped.ID
				if k.id == "" {
					// This gives back the 256 MiB that scrypt took for the passphrase.
					debug.FreeOSMemory()
				}
				return nil
			}
		}
		tried = append(tried, k.String())
	}
	return keyError{fmt.Errorf("wrong key: %s does not open the repository at %s (%s)", strings.Join(tried, " or "), r, r.describeKeys())}
}

// describeKeys says which keys open the repository, for an error message.
func (r *Repo) describeKeys() string {
	var texts []string
	for _, wrapped := range r.marker.Keys {
		if wrapped.Kind == passphraseKey {
			texts = append(texts, "a passphrase")
		} else {
			texts = append(texts, "key "+string(wrapped.ID))
		}
	}
	return "it takes " + strings.Join(slices.Compact(texts), ", or ")
}

// Keys lists the keys that open the repository, and says which one did. There are
// none if it is not encrypted.
func (r *Repo) Keys() (keys []KeyInfo, used KeyID) {
	for _, wrapped := range r.marker.Keys {
		keys = append(keys, wrapped.KeyInfo)
	}
	return keys, r.openedBy
}

// AddKey lets another key open the repository. One that does already is no error.
func (r *Repo) AddKey(ctx context.Context, k Key) (id KeyID, err error) {
	err = r.changeKeys(ctx, func(m *marker) error {
		if at := slices.IndexFunc(m.Keys, func(s wrappedSecret) bool { return k.unwrap(s) != nil }); at >= 0 {
			id = m.Keys[at].ID
			return nil
		}
		wrapped, err := wrapSecret(k, r.secret)
		id = wrapped.ID
		m.Keys = append(m.Keys, wrapped)
		return err
	})
	return id, err
}

// RemoveKey takes a key away. It cannot be the one that opened the repository,
// which proves that someone has a key that stays.
func (r *Repo) RemoveKey(ctx context.Context, id KeyID) error {
	return r.changeKeys(ctx, func(m *marker) error {
		has := func(id KeyID) bool {
			return slices.ContainsFunc(m.Keys, func(s wrappedSecret) bool { return s.ID == id })
		}
		switch {
		case !has(id):
			return fmt.Errorf("the repository has no key %q; `tidemark key list` shows them", id)
		case id == r.openedBy || !has(r.openedBy):
			return fmt.Errorf("key %s is the one in use, or the last; add another, and run this with that one", id)
		}
		m.Keys = slices.DeleteFunc(m.Keys, func(s wrappedSecret) bool { return s.ID == id })
		return nil
	})
}

// changeKeys applies a change to the stored marker, and starts again if another process has
// changed it in between.
func (r *Repo) changeKeys(ctx context.Context, change func(*marker) error) error {
	if r.secret == nil {
		return fmt.Errorf("the repository at %s is not encrypted, and cannot be made so; start a new one with --key-file", r)
	}
	for {
		m, version, err := readMarker(ctx, r.store)
		if err != nil {
			return err
		}
		m.Revision++
		if m.ID != r.marker.ID {
			return fmt.Errorf("the repository at %s has been replaced", r)
		}
		if err := change(&m); err != nil {
			return err
		}
		if err = writeMarker(ctx, r.store, m, store.Condition{Match: version}); !errors.Is(err, store.ErrConflict) {
			r.marker = m
			return err
		}
	}
}

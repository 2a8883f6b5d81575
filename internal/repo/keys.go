package repo

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"

	"filippo.io/age"
)

// KeyID names one of the keys that open a repository. It reveals nothing of it.
type KeyID string

// The kinds of key.
const (
	fileKey       = "file"
	passphraseKey = "passphrase"
)

// Key is a user's key: an age identity or a passphrase. It encrypts no data
// itself, only the repository's secret.
type Key struct {
	id        KeyID // empty for a passphrase, which has none until it is added
	identity  age.Identity
	recipient age.Recipient

	// opened remembers the secrets, since a passphrase takes a second each time.
	opened *sync.Map
}

// ID names the key. It is empty for a passphrase.
func (k Key) ID() KeyID { return k.id }

// NewKeyFile returns the text of a new key file.
func NewKeyFile() (string, error) {
	identity, err := age.GenerateX25519Identity()
	if err != nil {
		return "", err
	}
	return "# A Tidemark key, as an age identity. Keep a copy away from the server.\n" + identity.String() + "\n", nil
}

// ParseKeyFile reads the identities in a key file. Its errors quote none of it.
func ParseKeyFile(text string) ([]Key, error) {
	var keys []Key
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		identities, _ := age.ParseIdentities(strings.NewReader(line))
		k := Key{opened: new(sync.Map)}
		public := ""
		if len(identities) == 1 {
			k.identity = identities[0]
		}
		switch identity := k.identity.(type) {
		case *age.X25519Identity:
			k.recipient = identity.Recipient()
			public = identity.Recipient().String()
		case *age.HybridIdentity:
			k.recipient = identity.Recipient()
			public = identity.Recipient().String()
		default:
			return nil, errors.New("it is not a key file, or is damaged; `tidemark key generate` makes one, and a passphrase goes in --passphrase-file")
		}
		sum := sha256.Sum256([]byte(public))
		k.id = KeyID(hex.EncodeToString(sum[:6]))
		keys = append(keys, k)
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no key; `tidemark key generate` makes one")
	}
	return keys, nil
}

// Passphrase makes a key of a passphrase.
func Passphrase(text string) (Key, error) {
	if text == "" {
		return Key{}, errors.New("the passphrase is empty")
	}
	identity, errIdentity := age.NewScryptIdentity(text)
	recipient, errRecipient := age.NewScryptRecipient(text)
	if err := errors.Join(errIdentity, errRecipient); err != nil {
		return Key{}, err
	}
	// A marker that asked for more would take gigabytes to try.
	identity.SetMaxWorkFactor(20)
	return Key{identity: identity, recipient: recipient, opened: new(sync.Map)}, nil
}

func (k Key) String() string {
	if k.id == "" {
		return "the passphrase"
	}
	return "key " + string(k.id)
}

// wrap encrypts the repository's secret for this key.
func (k Key) wrap(secret []byte) ([]byte, error) {
	var wrapped bytes.Buffer
	w, err := age.Encrypt(&wrapped, k.recipient)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(secret)
	if err = errors.Join(err, w.Close()); err != nil {
		return nil, fmt.Errorf("encrypt the repository's secret: %w", err)
	}
	return wrapped.Bytes(), nil
}

// unwrap decrypts the repository's secret. It returns nil if that was encrypted for another
// key.
func (k Key) unwrap(wrapped wrappedSecret) []byte {
	if secret, ok := k.opened.Load(string(wrapped.Wrapped)); ok {
		return secret.([]byte)
	}
	r, err := age.Decrypt(bytes.NewReader(wrapped.Wrapped), k.identity)
	if err != nil {
		return nil
	}
	secret, err := io.ReadAll(io.LimitReader(r, secretSize+1))
	if err != nil || len(secret) != secretSize {
		return nil
	}
	k.opened.Store(string(wrapped.Wrapped), secret)
	return secret
}

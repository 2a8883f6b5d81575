package access

import (
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// Secrets are the contents of the key file and the passphrase.
type Secrets struct {
	KeyText    string `json:"KeyText"`
	Passphrase string `json:"Passphrase"`
}

// Keys parses the secrets.
func (s Secrets) Keys() (keys []repo.Key, err error) {
	if s.KeyText != "" {
		if keys, err = repo.ParseKeyFile(s.KeyText); err != nil {
			return nil, err
		}
	}
	if s.Passphrase == "" {
		return keys, nil
	}
	key, err := repo.Passphrase(s.Passphrase)
	return append(keys, key), err
}

// ReadSecret reads the file that an option names. It may be a pipe.
func ReadSecret(option, path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("--%s: cannot read the key: %w; it must be readable by the user who runs this", option, err)
	}
	defer f.Close()
	data, err := smallfile.ReadOpen(f, smallfile.Note)
	// An editor's last line end is no part of a passphrase.
	text := strings.TrimRight(strings.TrimPrefix(string(data), "\ufeff"), "\r\n")
	if err == nil && text == "" {
		err = fmt.Errorf("%s is empty", path)
	}
	if err != nil {
		return "", fmt.Errorf("--%s: %w", option, err)
	}
	return text, nil
}

// keyring holds the keys. They are read once, since a file may be a pipe and a
// passphrase is slow to try.
type keyring struct {
	secrets Secrets
	once    sync.Once
	keys    []repo.Key
	err     error
}

// Keys returns the keys that the repository is opened with.
func (a *Access) Keys() ([]repo.Key, error) {
	k := a.keyring
	k.once.Do(func() { k.err = k.read(a.config.KeyFile, a.config.PassphraseFile) })
	return k.keys, k.err
}

// read takes from the files whichever secrets the keyring was not given.
func (k *keyring) read(keyFile, passphraseFile string) (err error) {
	if keyFile != "" && k.secrets.KeyText == "" {
		if k.secrets.KeyText, err = ReadSecret("key-file", keyFile); err != nil {
			return err
		}
	}
	if passphraseFile != "" && k.secrets.Passphrase == "" {
		if k.secrets.Passphrase, err = ReadSecret("passphrase-file", passphraseFile); err != nil {
			return err
		}
	}
	if k.keys, err = k.secrets.Keys(); err != nil {
		return fmt.Errorf("--key-file: %s: %w", keyFile, err)
	}
	return nil
}

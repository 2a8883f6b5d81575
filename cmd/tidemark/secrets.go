package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// secrets are what the key options stand for.
type secrets struct{ KeyText, Passphrase string }

// secretFile refuses an empty name, as from an unset shell variable, which must
// not make a repository in the clear.
func (v *values) secretFile(option string) string {
	if v.IsSet(option) && strings.TrimSpace(v.String(option)) == "" {
		v.fail(option, errors.New("it is empty"))
	}
	return v.directory(option)
}

func readSecret(option, path string) (string, error) {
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

// keyring is a command's keys. They are read once, since a file may be a pipe and
// a passphrase is slow to try.
type keyring struct {
	secrets
	once sync.Once
	keys []repo.Key
	err  error
}

func (a access) readKeys() error {
	k := a.keyring
	k.once.Do(func() {
		if a.KeyFile != "" && k.KeyText == "" {
			k.KeyText, k.err = readSecret("key-file", a.KeyFile)
		}
		if a.PassphraseFile != "" && k.Passphrase == "" && k.err == nil {
			k.Passphrase, k.err = readSecret("passphrase-file", a.PassphraseFile)
		}
		if k.err != nil {
			return
		}
		if k.keys, k.err = k.parse(); k.err != nil {
			k.err = fmt.Errorf("--key-file: %s: %w", a.KeyFile, k.err)
		}
	})
	return k.err
}

func (s secrets) parse() (keys []repo.Key, err error) {
	if s.KeyText != "" {
		if keys, err = repo.ParseKeyFile(s.KeyText); err != nil {
			return nil, err
		}
	}
	if s.Passphrase != "" {
		k, err := repo.Passphrase(s.Passphrase)
		return append(keys, k), err
	}
	return keys, nil
}

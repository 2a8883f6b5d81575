package sftpstore

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

const (
	systemKnownHosts = "/etc/ssh/ssh_known_hosts"
	maxKnownHosts    = 64 << 20
)

// hostKeys is what the known-hosts files say of one server.
type hostKeys struct {
	address string
	// file is where the user would add the server.
	file   string
	lookUp ssh.HostKeyCallback
	// keys are the server's own. certified is set if an authority is trusted for it.
	keys      []knownhosts.KnownKey
	certified bool
}

// readHostKeys reads the named file, or else the user's and the system's. One that is missing is empty.
func readHostKeys(address, named string) (*hostKeys, error) {
	files := []string{named}
	if named == "" {
		files = []string{userFile("known_hosts"), systemKnownHosts}
	}
	var present []string
	lines := map[string][][]byte{}
	for _, file := range files {
		text, err := smallfile.Read(file, maxKnownHosts)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("read the known hosts: %w; name a file that this user can read with ?known-hosts=FILE in the URL", err)
		}
		present = append(present, file)
		lines[file] = bytes.Split(text, []byte("\n"))
	}
	lookUp, err := knownhosts.New(present...)
	if err != nil {
		return nil, fmt.Errorf("%w; correct that line, or name another file with ?known-hosts=FILE in the URL", err)
	}
	h := &hostKeys{address: address, file: files[0], lookUp: lookUp}
	for _, entry := range h.entries() {
		// The library does not say which entries are authorities.
		file := lines[entry.Filename]
		if entry.Line <= len(file) && bytes.HasPrefix(bytes.TrimSpace(file[entry.Line-1]), []byte("@cert-authority")) {
			h.certified = true
		} else {
			h.keys = append(h.keys, entry)
		}
	}
	return h, nil
}

// entries returns the lines that match the server. The library lists them only when it refuses a
// key, so it is shown one that nobody has.
func (h *hostKeys) entries() []knownhosts.KnownKey {
	nobodys, _ := ssh.NewPublicKey(make(ed25519.PublicKey, ed25519.PublicKeySize)) // It has the right size.
	var refusal *knownhosts.KeyError
	if errors.As(h.verify(nobodys), &refusal) {
		return refusal.Want
	}
	return nil
}

func (h *hostKeys) verify(key ssh.PublicKey) error { return h.lookUp(h.address, &net.TCPAddr{}, key) }

// algorithms puts first the types of key that can be checked. A server with several keys would
// otherwise show one that the files lack.
func (h *hostKeys) algorithms() []string {
	var first, others []string
	for _, algorithm := range ssh.SupportedAlgorithms().HostKeys {
		keyType := algorithm
		if strings.HasPrefix(algorithm, "rsa-") {
			keyType = ssh.KeyAlgoRSA
		}
		isCertificate := strings.Contains(algorithm, "-cert-")
		switch {
		case isCertificate && !h.certified:
		case isCertificate, slices.ContainsFunc(h.keys, func(known knownhosts.KnownKey) bool { return known.Key.Type() == keyType }):
			first = append(first, algorithm)
		default:
			others = append(others, algorithm)
		}
	}
	return append(first, others...)
}

// check accepts the key that the server has shown, or says what to do about it.
func (h *hostKeys) check(key ssh.PublicKey) error {
	host := knownhosts.Normalize(h.address)
	certificate, isCertificate := key.(*ssh.Certificate)
	parts := []ssh.PublicKey{key}
	if isCertificate {
		key = certificate.Key
		parts = []ssh.PublicKey{key, certificate.SignatureKey}
	}
	for _, part := range parts {
		var revoked *knownhosts.RevokedError
		if errors.As(h.verify(part), &revoked) {
			return fmt.Errorf("the host key of %s is revoked by %s:%d; give the server a new one", host, revoked.Revoked.Filename, revoked.Revoked.Line)
		}
	}
	if slices.ContainsFunc(h.keys, func(known knownhosts.KnownKey) bool { return bytes.Equal(known.Key.Marshal(), key.Marshal()) }) {
		return nil
	}
	if isCertificate {
		if err := h.verify(certificate); err != nil {
			return fmt.Errorf("the host certificate of %s is not accepted: %w; have it signed again by an authority in %s", host, err, h.file)
		}
		return nil
	}
	fingerprint := ssh.FingerprintSHA256(key)
	line := knownhosts.Line([]string{h.address}, key)
	if len(h.keys) == 0 {
		return fmt.Errorf("%s is not a known host; if `ssh-keygen -l -f` gives %s for one of that server's host keys, add this line to %s: %s", host, fingerprint, h.file, line)
	}
	return fmt.Errorf("the host key of %s has changed, so another machine may be posing as it; only if its administrator confirms %s, replace line %d of %s with: %s",
		host, fingerprint, h.keys[0].Line, h.keys[0].Filename, line)
}

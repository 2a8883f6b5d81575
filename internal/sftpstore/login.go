package sftpstore

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// agentPatience limits the wait for an ssh-agent's list of keys.
const agentPatience = 3 * time.Second

var defaultIdentities = []string{"id_ed25519", "id_ecdsa", "id_rsa"}

// login has the credentials for one connection. They are looked up afresh for each, so a renewed
// key or certificate needs no restart.
type login struct {
	signers  []ssh.Signer
	password string
	// notes say what was found and what could not be used, for the error if the server refuses.
	notes []string
}

// findLogin takes the named identity alone, since a server allows only a few tries. Without one it
// takes the ssh-agent's keys and the usual files. The ssh-agent can sign until ctx ends.
func findLogin(ctx context.Context, identity string) (*login, error) {
	l := &login{password: os.Getenv(passwordVariable)}
	inAgent := sync.OnceValue(func() []ssh.Signer {
		signers, err := agentSigners(ctx)
		if err != nil {
			l.notes = append(l.notes, fmt.Sprintf("could not ask the ssh-agent (%v)", err))
		}
		return signers
	})
	if identity != "" {
		if err := l.addFile(identity, inAgent); err != nil {
			return nil, fmt.Errorf("cannot use the URL's identity: %w", err)
		}
		return l, nil
	}
	if len(inAgent()) > 0 {
		l.signers = slices.Clone(inAgent())
		l.notes = append(l.notes, "offered the ssh-agent's keys")
	}
	for _, name := range defaultIdentities {
		if err := l.addFile(userFile(name), inAgent); err != nil && !errors.Is(err, fs.ErrNotExist) {
			l.notes = append(l.notes, fmt.Sprintf("left out a key (%v)", err))
		}
	}
	return l, nil
}

func agentSigners(ctx context.Context) ([]ssh.Signer, error) {
	socket := os.Getenv("SSH_AUTH_SOCK")
	if socket == "" {
		return nil, nil
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, err
	}
	hangUp := func() { _ = conn.Close() }
	context.AfterFunc(ctx, hangUp)
	defer time.AfterFunc(agentPatience, hangUp).Stop()
	return agent.NewClient(conn).Signers()
}

// addFile adds a private key, and before it the certificate that ssh-keygen puts beside it.
func (l *login) addFile(file string, inAgent func() []ssh.Signer) error {
	signer, err := readKey(file, inAgent)
	if err != nil {
		return err
	}
	l.notes = append(l.notes, "offered "+file)
	certified, err := withCertificate(signer, file+"-cert.pub")
	if err == nil {
		l.add(certified)
	} else if !errors.Is(err, fs.ErrNotExist) {
		l.notes = append(l.notes, fmt.Sprintf("left out its certificate (%v)", err))
	}
	l.add(signer)
	return nil
}

func (l *login) add(signer ssh.Signer) {
	if signerOf(signer.PublicKey(), l.signers) == nil {
		l.signers = append(l.signers, signer)
	}
}

// signerOf returns the signer that has a key, or nil.
func signerOf(key ssh.PublicKey, signers []ssh.Signer) ssh.Signer {
	for _, signer := range signers {
		if key != nil && bytes.Equal(signer.PublicKey().Marshal(), key.Marshal()) {
			return signer
		}
	}
	return nil
}

// readKey reads a private key. One that has a passphrase may be in the ssh-agent already.
func readKey(file string, inAgent func() []ssh.Signer) (ssh.Signer, error) {
	text, err := smallfile.Read(file, smallfile.Note)
	if err != nil {
		return nil, fmt.Errorf("%w; every user and host that opens the repository needs to read it", err)
	}
	signer, err := ssh.ParsePrivateKey(text)
	var locked *ssh.PassphraseMissingError
	if err == nil {
		return signer, nil
	} else if !errors.As(err, &locked) {
		return nil, fmt.Errorf("%s is not a private key that Tidemark can read (%w); give one from `ssh-keygen -t ed25519`, and not its .pub file", file, err)
	}
	if signer := signerOf(locked.PublicKey, inAgent()); signer != nil {
		return signer, nil
	}
	passphrase := os.Getenv(passphraseVariable)
	if passphrase == "" {
		return nil, fmt.Errorf("%s has a passphrase; put that in %s, or the key in an ssh-agent", file, passphraseVariable)
	}
	signer, err = ssh.ParsePrivateKeyWithPassphrase(text, []byte(passphrase))
	if err != nil {
		return nil, fmt.Errorf("%s does not open %s: %w", passphraseVariable, file, err)
	}
	return signer, nil
}

func withCertificate(signer ssh.Signer, file string) (ssh.Signer, error) {
	text, err := smallfile.Read(file, smallfile.Note)
	if err != nil {
		return nil, err
	}
	key, _, _, _, err := ssh.ParseAuthorizedKey(text)
	certificate, isCertificate := key.(*ssh.Certificate)
	if err != nil || !isCertificate {
		return nil, fmt.Errorf("%s is not a certificate", file)
	}
	return ssh.NewCertSigner(certificate, signer)
}

// methods returns the ways to log in, keys first.
func (l *login) methods() []ssh.AuthMethod {
	methods := []ssh.AuthMethod{ssh.PublicKeys(l.signers...)}
	if l.password != "" {
		methods = append(methods, ssh.Password(l.password), ssh.KeyboardInteractive(l.answer))
	}
	return methods
}

// answer gives the password to a server that asks for it through PAM, as its one hidden question.
func (l *login) answer(_, _ string, questions []string, echoed []bool) ([]string, error) {
	switch {
	case len(questions) == 0:
		return nil, nil
	case len(questions) == 1 && !echoed[0]:
		return []string{l.password}, nil
	}
	return nil, errors.New("the server asks for more than a password")
}

// String says what the server was offered.
func (l *login) String() string {
	notes := slices.Clone(l.notes)
	if len(l.signers) == 0 {
		notes = append(notes, "found no key to use in "+userFile("")+" or an ssh-agent")
	}
	if l.password != "" {
		notes = append(notes, "had the password in "+passwordVariable)
	}
	return "Tidemark " + strings.Join(notes, ", and ")
}

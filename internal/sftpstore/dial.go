package sftpstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"

	"github.com/pkg/sftp"
	"golang.org/x/crypto/ssh"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// dialFunc starts an SFTP session. Closing the io.Closer ends it without waiting for the server.
type dialFunc func(ctx context.Context) (*sftp.Client, io.Closer, error)

// dial is the dialFunc that goes through SSH.
func (c *config) dial(ctx context.Context) (*sftp.Client, io.Closer, error) {
	known, err := readHostKeys(c.address(), c.knownHosts)
	if err != nil {
		return nil, nil, err
	}
	credentials, err := findLogin(ctx, c.identity)
	if err != nil {
		return nil, nil, err
	}
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", c.address())
	if err != nil {
		return nil, nil, store.Transient(fmt.Errorf("%w; check the URL's host and port, and that sshd runs there", err))
	}
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var client *sftp.Client
	server, err := c.logIn(conn, known, credentials)
	if err == nil {
		client, err = c.startSFTP(server)
	}
	if err == nil {
		return client, conn, nil
	}
	_ = conn.Close()
	if ctx.Err() != nil {
		err = store.Transient(fmt.Errorf("%s did not start an SFTP session within %s", c.address(), dialPatience))
	}
	return nil, nil, err
}

// refusedHost marks the error of hostKeys.check on its way through the handshake.
type refusedHost struct{ error }

func (c *config) logIn(conn net.Conn, known *hostKeys, credentials *login) (*ssh.Client, error) {
	var trusted atomic.Bool
	server, channels, requests, err := ssh.NewClientConn(conn, c.address(), &ssh.ClientConfig{
		User:              c.user,
		Auth:              credentials.methods(),
		HostKeyAlgorithms: known.algorithms(),
		HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
			if err := known.check(key); err != nil {
				return refusedHost{err}
			}
			trusted.Store(true)
			return nil
		},
	})
	var refused refusedHost
	var mismatch *ssh.AlgorithmNegotiationError
	switch {
	case err == nil:
		return ssh.NewClient(server, channels, requests), nil
	case errors.As(err, &refused):
		return nil, refused.error
	case errors.As(err, &mismatch):
		return nil, fmt.Errorf("%s: %w; allow one of Tidemark's on the server", c.address(), err)
	case !trusted.Load() || dropped(err):
		return nil, store.Transient(fmt.Errorf("%s: %w; check that it is an SSH server, and see its log", c.address(), err))
	}
	return nil, fmt.Errorf("%w: %s does not let %s in (%s). %s. Name a key that it accepts with ?identity=FILE in the URL, or set %s",
		store.ErrDenied, c.address(), c.user, strings.TrimPrefix(err.Error(), "ssh: handshake failed: ssh: "), credentials, passwordVariable)
}

// dropped reports whether an error is the network's, and not an answer.
func dropped(err error) bool {
	var network *net.OpError
	return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &network)
}

func (c *config) startSFTP(server *ssh.Client) (*sftp.Client, error) {
	client, err := openSubsystem(server)
	if err == nil {
		return client, nil
	}
	err = fmt.Errorf("%s let %s in, but did not start SFTP: %w; check that its sshd_config has a Subsystem for sftp, and that the user's shell runs and prints nothing", c.address(), c.user, err)
	if dropped(err) || lost(err) {
		return nil, store.Transient(err)
	}
	return nil, err
}

func openSubsystem(server *ssh.Client) (*sftp.Client, error) {
	channel, requests, err := server.OpenChannel("session", nil)
	var refusal *ssh.OpenChannelError
	if errors.As(err, &refusal) {
		return nil, err
	} else if err != nil {
		// The library has no error of its own for a connection that ends at this point.
		return nil, sftp.ErrSSHFxConnectionLost
	}
	go ssh.DiscardRequests(requests)
	// Unread messages would use up the channel's window.
	go func() { _, _ = io.Copy(io.Discard, channel.Stderr()) }()
	accepted, err := channel.SendRequest("subsystem", true, ssh.Marshal(struct{ Name string }{"sftp"}))
	if err != nil {
		return nil, err
	}
	if !accepted {
		return nil, errors.New("the request was refused")
	}
	return newClient(channel, channel)
}

func newClient(answers io.Reader, requests io.WriteCloser) (*sftp.Client, error) {
	return sftp.NewClientPipe(answers, requestWriter{requests}, sftp.MaxPacket(chunkSize))
}

// requestWriter marks a failure to send as a lost connection. A closed channel gives io.EOF,
// which could be taken for the end of a file or of a directory.
type requestWriter struct{ io.WriteCloser }

func (w requestWriter) Write(p []byte) (int, error) {
	n, err := w.WriteCloser.Write(p)
	if err != nil {
		return n, fmt.Errorf("%w: %s", sftp.ErrSSHFxConnectionLost, err.Error())
	}
	return n, nil
}

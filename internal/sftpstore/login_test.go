package sftpstore

import (
	"crypto/ed25519"
	"errors"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pkg/sftp"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// sshServer serves SSH in this process, since sshd takes only the passwords of real accounts.
// It returns a URL, and the count of connections.
func sshServer(t *testing.T, config *ssh.ServerConfig, serve func(ssh.NewChannel)) (string, *atomic.Int32) {
	t.Helper()
	_, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	key, err := ssh.NewSignerFromKey(private)
	check(t, err)
	config.AddHostKey(key)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	connections := new(atomic.Int32)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			connections.Add(1)
			go func() {
				defer conn.Close() //nolint:errcheck // all is done by then
				if _, channels, _, err := ssh.NewServerConn(conn, config); err == nil {
					serve(<-channels)
				}
			}()
		}
	}()
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Setenv("SSH_AUTH_SOCK", "")
	address := listener.Addr().String()
	check(t, os.WriteFile(home+"/known", []byte(knownhosts.Line([]string{address}, key.PublicKey())), 0o600))
	return "sftp://me@" + address + home + "/repo?known-hosts=" + home + "/known", connections
}

func serveSFTP(session ssh.NewChannel) {
	channel, requests, err := session.Accept()
	if err != nil || (<-requests).Reply(true, nil) != nil {
		return
	}
	if server, err := sftp.NewServer(channel, sftp.ReadOnly()); err == nil {
		_ = server.Serve()
	}
}

func TestAConnectionThatEndsAfterTheLoginIsTransient(t *testing.T) {
	url, _ := sshServer(t, &ssh.ServerConfig{NoClientAuth: true}, func(ssh.NewChannel) {})
	l, err := store.Locate(url, store.Defaults{})
	check(t, err)
	s, err := l.Open(t.Context(), nil)
	check(t, err)
	if _, _, err := s.Get(t.Context(), "key", 1); !store.IsTransient(err) {
		t.Errorf("it gives %v", err)
	}
}

func TestPasswords(t *testing.T) {
	accept := func(password string) error {
		if password != "right s3cret" {
			return errors.New("wrong")
		}
		return nil
	}
	for name, config := range map[string]*ssh.ServerConfig{
		"password": {PasswordCallback: func(_ ssh.ConnMetadata, password []byte) (*ssh.Permissions, error) {
			return nil, accept(string(password))
		}},
		"keyboard-interactive": {KeyboardInteractiveCallback: func(_ ssh.ConnMetadata, ask ssh.KeyboardInteractiveChallenge) (*ssh.Permissions, error) {
			answers, _ := ask("", "", []string{"Password: "}, []bool{false})
			return nil, accept(strings.Join(answers, ""))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			url, connections := sshServer(t, config, serveSFTP)
			l, err := store.Locate(url, store.Defaults{})
			check(t, err)
			for password, want := range map[string]error{"right s3cret": store.ErrNotFound, "wrong s3cret": store.ErrDenied} {
				t.Setenv(passwordVariable, password)
				s, err := l.Open(t.Context(), nil)
				check(t, err)
				connections.Store(0)
				const reads = 20
				for range reads {
					if _, _, err := s.Get(t.Context(), "key", 1); !errors.Is(err, want) || store.IsTransient(err) || strings.Contains(err.Error(), "s3cret") {
						t.Fatalf("with the %s it gives %v", password, err)
					}
				}
				if connections.Load() == reads {
					t.Errorf("with the %s it logs in for every call", password)
				}
			}
		})
	}
}

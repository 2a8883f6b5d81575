package sftpstore

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// server runs OpenSSH's sftp-server over pipes, once for each connection, and can hold up a request.
type server struct {
	t       *testing.T
	program string
	options []string

	mu   sync.Mutex
	trap *trap
}

// trap holds the first request that has all of some words in it, as a pause of the client or of the
// network would.
type trap struct {
	words    []string
	caught   chan struct{}
	released chan struct{}
	// cut has the connection fail at the request.
	cut bool
	// ended is closed once the server process of that connection has exited.
	ended <-chan struct{}
}

func newServer(t *testing.T, options ...string) *server {
	t.Helper()
	for _, program := range []string{"/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/libexec/sftp-server"} {
		if _, err := os.Stat(program); err == nil {
			return &server{t: t, program: program, options: options}
		}
	}
	t.Skip("OpenSSH's sftp-server is not installed")
	return nil
}

func (s *server) open(root string) *remote { return newRemote("sftp://test"+root, root, s.dial) }

func newRoot(t *testing.T) string { return filepath.Join(t.TempDir(), "repo") }

func (s *server) holdAt(words ...string) *trap { return s.set(&trap{words: words}) }

func (s *server) cutAt(words ...string) { s.set(&trap{words: words, cut: true}) }

func (s *server) set(t *trap) *trap {
	t.caught = make(chan struct{})
	t.released = make(chan struct{})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.trap = t
	return t
}

// catch returns the trap if a request springs it.
func (s *server) catch(request []byte) *trap {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.trap
	if t == nil || slices.ContainsFunc(t.words, func(word string) bool { return !bytes.Contains(request, []byte(word)) }) {
		return nil
	}
	s.trap = nil
	return t
}

// wire carries one connection's requests. What it was given before Close still arrives.
type wire struct {
	server  *server
	process io.WriteCloser
	ended   chan struct{}
	mu      sync.Mutex
}

func (w *wire) Write(request []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if t := w.server.catch(request); t != nil {
		t.ended = w.ended
		close(t.caught)
		if t.cut {
			return 0, errors.Join(io.EOF, w.process.Close())
		}
		<-t.released
	}
	return w.process.Write(request)
}

func (w *wire) Close() error {
	go func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		_ = w.process.Close()
	}()
	return nil
}

func (s *server) dial(context.Context) (*sftp.Client, io.Closer, error) {
	cmd := exec.CommandContext(s.t.Context(), s.program, s.options...)
	requests, errIn := cmd.StdinPipe()
	answers, errOut := cmd.StdoutPipe()
	if err := errors.Join(errIn, errOut, cmd.Start()); err != nil {
		return nil, nil, err
	}
	w := &wire{server: s, process: requests, ended: make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(w.ended)
	}()
	client, err := newClient(answers, w)
	return client, w, err
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func put(t *testing.T, s store.Store, key, text string, cond store.Condition) store.Version {
	t.Helper()
	version, err := s.Put(t.Context(), key, []byte(text), cond)
	check(t, err)
	return version
}

// putLater starts a write, and returns the channel of its result.
func putLater(ctx context.Context, s store.Store, key, text string, cond store.Condition) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := s.Put(ctx, key, []byte(text), cond)
		done <- err
	}()
	return done
}

func wantFile(t *testing.T, file, want string) {
	t.Helper()
	if got, err := os.ReadFile(file); err != nil || string(got) != want {
		t.Fatalf("%s has %q (%v), want %q", file, got, err, want)
	}
}

// deadline is a context whose deadline passes when the test says so.
type deadline struct {
	context.Context //nolint:containedctx // it is one
	pass            func()
}

func newDeadline(t *testing.T) deadline {
	ctx, cancel := context.WithCancel(t.Context())
	t.Cleanup(cancel)
	return deadline{ctx, cancel}
}

func (d deadline) Err() error {
	if d.Context.Err() != nil {
		return context.DeadlineExceeded
	}
	return nil
}

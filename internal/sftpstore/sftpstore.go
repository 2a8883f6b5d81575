// Package sftpstore keeps a repository in a directory of an SFTP server, laid out as store.Dir does it.
//
// It speaks SSH itself, so it needs no ssh program and starts no process.
package sftpstore

import (
	"context"
	"errors"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// cancelPatience is how long the requests of a cancelled call may stay unanswered before their
// connection counts as hung.
const cancelPatience = 10 * time.Second

// remote is the Store for one directory of a server.
type remote struct {
	name string
	root string
	pool pool

	clock store.Clock
	// clockTried is when this process last tried to read the server's clock, or nil.
	clockTried atomic.Pointer[time.Time]

	// syncsDirs is set once the server has shown that it can sync a directory.
	syncsDirs atomic.Bool

	mu sync.Mutex
	// abandoned has the uploads that failed and may have left a file.
	abandoned []*upload
	// durable has directories whose own entries, and those of their parents, this process has synced.
	durable map[string]bool
}

func newRemote(name, root string, dial dialFunc) *remote {
	return &remote{name: name, root: root, pool: pool{dial: dial}, durable: map[string]bool{}}
}

func (r *remote) String() string             { return r.name }
func (r *remote) Clock() *store.Clock        { return &r.clock }
func (*remote) Versioning() store.Versioning { return nil }

// path returns a key's file.
func (r *remote) path(key string) (string, error) {
	return path.Join(r.root, key), store.CheckFileKey(key)
}

// temp returns the path of a name in the directory of temporary files.
func (r *remote) temp(name string) string { return path.Join(r.root, store.TempDir, name) }

// session is the store with the connection that one call uses.
type session struct {
	*remote
	client *sftp.Client
}

// call runs work, which transfers about size bytes, on a connection.
//
// A request cannot be interrupted, so when ctx ends call returns and leaves work running. Therefore
// work checks ctx between its steps, and reaches the caller's memory only through a sharedBuffer.
func call[T any](ctx context.Context, r *remote, size int, work func(session) (T, error)) (T, error) {
	var nothing T
	if err := ctx.Err(); err != nil {
		return nothing, err
	}
	c, err := r.pool.acquire(ctx, size+callLoad)
	if err != nil {
		return nothing, err
	}
	defer r.pool.release(c, size+callLoad)

	var answer T
	done := make(chan error, 1)
	go func() {
		s := session{r, c.client}
		s.keepClock()
		var err error
		answer, err = work(s)
		if lost(err) {
			r.pool.retire(c)
		}
		done <- err
	}()
	select {
	case err := <-done:
		return answer, explain(err)
	case <-ctx.Done():
	}
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		r.pool.retire(c)
		return nothing, store.Transient(ctx.Err())
	}
	time.AfterFunc(cancelPatience, func() {
		if len(done) == 0 {
			r.pool.retire(c)
		}
	})
	return nothing, ctx.Err()
}

// do is call for work that has no answer.
func do(ctx context.Context, r *remote, size int, work func(session) error) error {
	_, err := call(ctx, r, size, func(s session) (struct{}, error) { return struct{}{}, work(s) })
	return err
}

// closeLater closes a file that has not been written to, and does not wait for the server's answer.
func closeLater(f *sftp.File) {
	go func() { _ = f.Close() }()
}

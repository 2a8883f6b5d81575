package sftpstore

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"path"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// upload is one attempt to store an object.
type upload struct {
	key  string
	file string
	cond store.Condition
	data *sharedBuffer
	// name is that of the temporary file, wherever it is moved.
	name string
	// onServer is set while the temporary file may exist.
	onServer atomic.Bool
	// claimed is set before the file sets out for a lock.
	claimed atomic.Bool
}

func (r *remote) Put(ctx context.Context, key string, data []byte, cond store.Condition) (store.Version, error) {
	file, err := r.path(key)
	if err != nil {
		return "", err
	}
	u := &upload{key: key, file: file, cond: cond, data: share(data), name: rand.Text()}
	defer u.data.takeBack()
	err = do(ctx, r, len(data), func(s session) error { return s.put(ctx, u) })
	if err == nil {
		return store.FileVersion(data), nil
	}
	if u.onServer.Load() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.abandoned = append(r.abandoned, u)
	}
	return "", err
}

func (s session) put(ctx context.Context, u *upload) error {
	if err := s.beginWriting(); err != nil {
		return err
	}
	var err error
	// A write that is bound to be refused is spared the upload and the lock.
	if u.cond.Match != "" {
		err = s.checkCondition(ctx, u)
	}
	if err == nil {
		u.onServer.Store(true)
		err = s.writeTemp(ctx, u)
	}
	if err == nil {
		err = s.install(ctx, u)
	}
	if errors.Is(err, store.ErrConflict) {
		// The caller may go on to rely on the object that won, whose writer may have died before it
		// synced the directory.
		if errSync := s.syncPath(ctx, path.Dir(u.file)); errSync != nil && !missing(errSync) {
			err = errSync
		}
	} else if err == nil {
		u.onServer.Store(false)
		return s.explainWrite(s.syncPath(ctx, path.Dir(u.file)), 0)
	}
	err = s.explainWrite(err, u.data.size)
	if u.onServer.Load() {
		_ = s.discard(u) // If this fails, the next write does it.
	}
	return err
}

// beginWriting refuses a server that cannot write safely. It then removes the files of abandoned
// uploads, so that a request which a hung connection still holds cannot undo a later write.
func (s session) beginWriting() error {
	for _, extension := range []string{"fsync@openssh.com", "posix-rename@openssh.com"} {
		if _, offered := s.client.HasExtension(extension); !offered {
			return s.cannotWrite("does not offer " + extension)
		}
	}
	s.mu.Lock()
	abandoned := slices.Clone(s.abandoned)
	s.mu.Unlock()
	if len(abandoned) == 0 {
		return nil
	}
	var g errgroup.Group
	for _, u := range abandoned {
		g.Go(func() error { return s.discard(u) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.abandoned = slices.DeleteFunc(s.abandoned, func(u *upload) bool { return slices.Contains(abandoned, u) })
	return nil
}

// cannotWrite is a store.ErrDenied, so that commands which can do without writing go on.
func (s session) cannotWrite(reason string) error {
	return fmt.Errorf("%w: the server of %s %s, so it is read-only or cannot make a write safe; writing needs OpenSSH 6.5 or later, without -R", store.ErrDenied, s.name, reason)
}

// discard removes an upload's file. It looks in the order in which the file moves, so that it
// cannot miss one that is moving. It fails only if the connection does.
func (s session) discard(u *upload) error {
	for _, name := range []string{s.temp(u.name), path.Join(s.claimDir(u), u.name), s.claimDir(u), path.Join(s.lockDir(u), u.name)} {
		if err := s.client.Remove(name); lost(err) {
			return err
		}
		if !u.claimed.Load() {
			break
		}
	}
	u.onServer.Store(false)
	return nil
}

// writeTemp writes and syncs the temporary file. Its time is also a reading of the server's clock.
func (s session) writeTemp(ctx context.Context, u *upload) error {
	temp := s.temp(u.name)
	started := time.Now()
	f, err := s.create(temp)
	if missing(err) {
		if err := s.mkdir(s.temp("")); err != nil {
			return err
		}
		started = time.Now()
		f, err = s.create(temp)
	}
	if err != nil {
		return err
	}
	var g errgroup.Group
	g.Go(s.checkSyncsDirs)
	g.Go(func() error {
		made, err := s.observe(f, started)
		if err != nil {
			return err
		}
		return s.inherit(temp, made, store.FileMask)
	})
	// The error of the upload goes first, since it may be that the connection is lost.
	err = cmp.Or(u.data.upload(ctx, f), g.Wait())
	if err == nil {
		err = f.Sync()
	}
	if errors.Is(err, store.ErrDenied) {
		closeLater(f)
		return err
	}
	return about("write", u.file, cmp.Or(err, f.Close()))
}

// checkSyncsDirs finds out, before an object is put in place, whether that could be made durable.
func (s session) checkSyncsDirs() error {
	if s.syncsDirs.Load() {
		return nil
	}
	err := s.syncDir(s.temp(""))
	if err != nil && !lost(err) {
		return s.cannotWrite(fmt.Sprintf("cannot sync a directory (%v)", err))
	}
	s.syncsDirs.Store(err == nil)
	return err
}

// install gives the finished file its name, if the condition holds.
func (s session) install(ctx context.Context, u *upload) error {
	temp := s.temp(u.name)
	if u.cond == (store.Condition{}) {
		return s.place(ctx, s.client.PosixRename, temp, u.file)
	}
	if _, offered := s.client.HasExtension("hardlink@openssh.com"); !offered || u.cond.Match != "" {
		return s.installUnderLock(ctx, u)
	}
	err := s.place(ctx, s.client.Link, temp, u.file)
	if err == nil {
		return s.remove(temp)
	}
	if !failed(err) && !unsupported(err) {
		return err
	}
	if err := s.checkCondition(ctx, u); err != nil {
		return err
	}
	// The name is free, so the file system may have no hard links.
	return s.installUnderLock(ctx, u)
}

// place moves or links a file to its name, and makes the directories for that.
func (s session) place(ctx context.Context, move func(from, to string) error, from, to string) error {
	var err error
	// A Delete may remove an empty directory between the mkdir and the move, so both are tried again.
	for range 5 {
		if err := ctx.Err(); err != nil {
			return err
		}
		err = move(from, to)
		if !missing(err) {
			break
		}
		if _, err := s.client.Lstat(from); err != nil {
			return about("store", to, err)
		}
		s.forgetDurable()
		if err := s.mkdir(path.Dir(to)); err != nil && !missing(err) {
			return err
		}
	}
	return about("store", to, err)
}

// checkCondition gives store.ErrConflict unless the upload's condition holds at this moment.
func (s session) checkCondition(ctx context.Context, u *upload) error {
	// maxReplaced limits an object that is replaced under a condition, which has to be read for that.
	const maxReplaced = 1 << 30
	conflict := fmt.Errorf("%s: %w", u.file, store.ErrConflict)
	if u.cond.Match == "" {
		_, err := s.client.Lstat(u.file)
		if missing(err) {
			return nil
		}
		return cmp.Or(about("stat", u.file, err), conflict)
	}
	current, err := s.readAll(ctx, u.file, maxReplaced)
	if errors.Is(err, store.ErrNotFound) || err == nil && (u.cond.Absent || store.FileVersion(current) != u.cond.Match) {
		return conflict
	}
	return err
}

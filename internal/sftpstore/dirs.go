package sftpstore

import (
	"context"
	"crypto/rand"
	"fmt"
	"io/fs"
	"path"

	"github.com/pkg/sftp"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file makes directories, and makes their entries durable.

// maxDurable limits how many directories are remembered as durable.
const maxDurable = 1024

// mkdir creates a directory and its parents.
func (s session) mkdir(dir string) error {
	made, err := s.mkdirOne(dir)
	if missing(err) && path.Dir(dir) != dir {
		if err := s.mkdir(path.Dir(dir)); err != nil {
			return err
		}
		made, err = s.mkdirOne(dir)
	}
	if made || lost(err) {
		return about("mkdir", dir, err)
	}
	info, errStat := s.client.Stat(dir)
	switch {
	case lost(errStat):
		return errStat
	case errStat != nil:
		if target, errLink := s.client.ReadLink(dir); errLink == nil {
			return fmt.Errorf("%s on the server is a link to %q, which cannot be reached; check that its disk is mounted", dir, target)
		}
		return about("mkdir", dir, err)
	case !info.IsDir():
		return fmt.Errorf("%s on the server is not a directory; the URL must name one", dir)
	}
	return nil
}

// mkdirOne creates a directory in one that exists. It can fail after it has made it.
func (s session) mkdirOne(dir string) (made bool, err error) {
	if dir == s.root {
		err = s.makeRoot()
	} else {
		err = s.client.Mkdir(dir)
	}
	if err != nil {
		return false, err
	}
	// Each write syncs the directories from the root down.
	if len(dir) <= len(s.root) {
		return true, s.syncDir(path.Dir(dir))
	}
	info, err := s.client.Stat(dir)
	if err != nil {
		return true, err
	}
	return true, s.inherit(dir, info, store.DirMask)
}

// makeRoot makes the root under another name first. The library cannot give a mode to a new
// directory, and a dropped connection must not leave the repository open to every user.
func (s session) makeRoot() error {
	fresh := path.Join(path.Dir(s.root), ".tidemark-"+rand.Text())
	if err := s.client.Mkdir(fresh); err != nil {
		return err
	}
	made, err := s.client.Stat(fresh)
	if err == nil {
		err = s.client.Chmod(fresh, store.RootMode|made.Mode()&fs.ModeSetgid)
	}
	if err == nil || unsupported(err) {
		err = s.client.Rename(fresh, s.root)
	}
	if err != nil {
		_ = s.client.RemoveDirectory(fresh)
	}
	return err
}

// inherit gives a new file those permissions of the root that are in mask, and its owner too if
// this user is the superuser.
func (s session) inherit(name string, made fs.FileInfo, mask fs.FileMode) error {
	root, err := s.client.Stat(s.root)
	if err != nil {
		return err
	}
	owner := root.Sys().(*sftp.FileStat)
	maker := made.Sys().(*sftp.FileStat)
	if maker.UID == 0 && (owner.UID != 0 || owner.GID != maker.GID) {
		if err := s.client.Chown(name, int(owner.UID), int(owner.GID)); err != nil {
			return err
		}
	}
	if made.Mode()&^fs.ModeType == root.Mode()&mask {
		return nil
	}
	if err := s.client.Chmod(name, root.Mode()&mask); !unsupported(err) {
		return err
	}
	return nil
}

// syncDir opens a directory as if it were a file, which is the only way to have it synced.
func (s session) syncDir(dir string) error {
	f, err := s.client.Open(dir)
	if err == nil {
		err = f.Sync()
		closeLater(f)
	}
	return about("sync", dir, err)
}

// syncPath makes a directory's entries durable. The first time it does that for each of its parents
// too, since whoever made them may have lost the connection before syncing them.
func (s session) syncPath(ctx context.Context, dir string) error {
	dirs := []string{dir}
	s.mu.Lock()
	for ; dir != s.root && !s.durable[dir]; dir = path.Dir(dir) {
		dirs = append(dirs, path.Dir(dir))
	}
	s.mu.Unlock()
	if err := forAll(ctx, dirsInFlight, dirs, s.syncDir); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.durable) > maxDurable {
		clear(s.durable)
	}
	for _, dir := range dirs {
		s.durable[dir] = true
	}
	return nil
}

// forgetDurable is for when directories may have been removed and made again.
func (r *remote) forgetDurable() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.durable)
}

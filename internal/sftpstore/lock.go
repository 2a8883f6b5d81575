package sftpstore

import (
	"context"
	"fmt"
	"math/rand/v2"
	"path"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// SFTP has no lock that ends with its holder, so this file makes one from renames.
//
// A key's lock is a directory, and it is held while it has a writer's finished file in it. The writer
// takes it by renaming a directory of its own onto it, which fails unless it is empty or absent. It
// then checks its condition, and renames that very file onto the key, which also releases the lock.
//
// Anyone may break the lock by removing the file. A holder that was only paused then has nothing to
// rename, so no write depends on a clock or on the holder being dead.

const (
	lockSuffix = ".lock"

	// lockPatience is how long a writer watches one holder before it breaks the lock.
	lockPatience = 2 * time.Second
	lockPause    = 20 * time.Millisecond

	// maxUnexplained is how often a lock may be refused while nobody is seen to hold it.
	maxUnexplained = 20
)

func (r *remote) lockDir(u *upload) string {
	return r.temp(fmt.Sprintf("%016x%s", xxh3.HashString(u.key), lockSuffix))
}

// claimDir is the directory that becomes the lock.
func (r *remote) claimDir(u *upload) string { return r.temp(u.name + lockSuffix) }

// installUnderLock checks the condition and renames the file, with no other conditional write in between.
func (s session) installUnderLock(ctx context.Context, u *upload) error {
	if err := s.lock(ctx, u); err != nil {
		return about("lock", u.file, err)
	}
	// This removes only a lock that is empty, and so is nobody's.
	defer func() { _ = s.client.RemoveDirectory(s.lockDir(u)) }()
	held := path.Join(s.lockDir(u), u.name)
	if err := s.checkCondition(ctx, u); err != nil {
		_ = s.client.Remove(held) // If this fails, discard does it.
		return err
	}
	if u.cond.Match != "" {
		return s.place(ctx, s.client.PosixRename, held, u.file)
	}
	// The protocol's own rename does not replace a file, such as one that was linked without the lock.
	err := s.place(ctx, s.client.Rename, held, u.file)
	if failed(err) {
		if err := s.checkCondition(ctx, u); err != nil {
			return err
		}
	}
	return err
}

// lock returns once the upload's file has been moved into the key's lock.
func (s session) lock(ctx context.Context, u *upload) error {
	u.claimed.Store(true)
	claim := s.claimDir(u)
	if _, err := s.mkdirOne(claim); err != nil {
		return err
	}
	if err := s.client.PosixRename(s.temp(u.name), path.Join(claim, u.name)); err != nil {
		return err
	}
	seen := map[string]time.Time{}
	for unexplained := 0; ; {
		refusal := s.client.PosixRename(claim, s.lockDir(u))
		if !failed(refusal) {
			return refusal
		}
		held, err := s.watchLock(ctx, s.lockDir(u), seen)
		if err != nil {
			return err
		}
		if !held {
			unexplained++
		}
		if unexplained > maxUnexplained {
			return store.Transient(refusal)
		}
		if err := clock.Sleep(ctx, rand.N(lockPause)); err != nil {
			return err
		}
	}
}

// watchLock reports whether a lock is held, and breaks it if its holder has been seen for too long.
func (s session) watchLock(ctx context.Context, lock string, seen map[string]time.Time) (bool, error) {
	holders, err := s.readDir(ctx, lock)
	if err != nil {
		return false, err
	}
	for _, holder := range holders {
		since, known := seen[holder.Name()]
		if !known {
			seen[holder.Name()] = time.Now()
		} else if time.Since(since) > lockPatience {
			return true, s.remove(path.Join(lock, holder.Name()))
		}
	}
	if len(holders) == 0 {
		// Some file systems do not rename onto an empty directory.
		_ = s.client.RemoveDirectory(lock)
	}
	return len(holders) > 0, nil
}

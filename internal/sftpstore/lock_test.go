package sftpstore

import (
	"errors"
	"os"
	"strconv"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
)

func TestAHolderThatWakesUpLateFails(t *testing.T) {
	for name, c := range map[string]struct {
		options []string
		absent  bool
	}{
		"match":                     {},
		"absent without hard links": {[]string{"-P", "hardlink"}, true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := newRoot(t)
			slow := newServer(t, c.options...)
			other := newServer(t, c.options...).open(root)
			cond := store.Condition{Absent: true}
			put(t, other, "a/other", "", cond)
			if !c.absent {
				cond = store.Condition{Match: put(t, other, "a/lease", "first", cond)}
			}

			// The holder has checked its condition, and pauses with the commit in its hand.
			commit := slow.holdAt(lockSuffix+"/", "a/lease")
			holder := slow.open(root)
			late := putLater(t.Context(), holder, "a/lease", "late", cond)
			<-commit.caught
			put(t, other, "a/lease", "second", cond)
			close(commit.released)
			if err := <-late; !store.IsTransient(err) || errors.Is(err, store.ErrNotFound) {
				t.Errorf("the late commit gave %v", err)
			}
			if err := <-putLater(t.Context(), holder, "a/lease", "late", cond); !errors.Is(err, store.ErrConflict) {
				t.Errorf("its next attempt gave %v", err)
			}
			wantFile(t, root+"/a/lease", "second")
			if left, err := os.ReadDir(root + "/" + store.TempDir); err != nil || len(left) > 0 {
				t.Errorf("the writers left %v, %v", left, err)
			}
		})
	}
}

// A holder that wakes up while its successor holds the lock must neither commit nor release it.
func TestALateHolderLeavesTheNextAlone(t *testing.T) {
	t.Parallel()
	root := newRoot(t)
	first := newServer(t)
	second := newServer(t)
	cond := store.Condition{Match: put(t, store.NewDir(root), "lease", "old", store.Condition{})}
	firstCommit := first.holdAt(lockSuffix+"/", root+"/lease")
	secondCommit := second.holdAt(lockSuffix+"/", root+"/lease")
	firstDone := putLater(t.Context(), first.open(root), "lease", "first", cond)
	<-firstCommit.caught
	secondDone := putLater(t.Context(), second.open(root), "lease", "second", cond)
	<-secondCommit.caught

	close(firstCommit.released)
	if err := <-firstDone; err == nil {
		t.Error("the first holder's write succeeded")
	}
	wantFile(t, root+"/lease", "old")
	close(secondCommit.released)
	check(t, <-secondDone)
	wantFile(t, root+"/lease", "second")
}

func TestADeadHolderDoesNotWedgeTheKey(t *testing.T) {
	t.Parallel()
	root := newRoot(t)
	dying := newServer(t)
	cond := store.Condition{Match: put(t, store.NewDir(root), "lease", "old", store.Condition{})}
	dying.cutAt(lockSuffix+"/", root+"/lease")
	if err := <-putLater(t.Context(), dying.open(root), "lease", "dead", cond); !store.IsTransient(err) {
		t.Fatalf("the write gave %v", err)
	}
	put(t, newServer(t).open(root), "lease", "new", cond)
	wantFile(t, root+"/lease", "new")
}

func TestWritersOnSeparateConnectionsLoseNoUpdate(t *testing.T) {
	t.Parallel()
	const writers, each = 6, 15
	root := newRoot(t)
	server := newServer(t)
	put(t, server.open(root), "count", "0", store.Condition{})
	var g errgroup.Group
	for range writers {
		s := server.open(root)
		g.Go(func() error {
			for added := 0; added < each; {
				text, version, err := s.Get(t.Context(), "count", 10)
				if err != nil {
					return err
				}
				n, _ := strconv.Atoi(string(text))
				_, err = s.Put(t.Context(), "count", []byte(strconv.Itoa(n+1)), store.Condition{Match: version})
				if err == nil {
					added++
				} else if !errors.Is(err, store.ErrConflict) && !store.IsTransient(err) {
					return err
				}
			}
			return nil
		})
	}
	check(t, g.Wait())
	wantFile(t, root+"/count", strconv.Itoa(writers*each))
}

package sftpstore

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func TestContractWithoutHardLinks(t *testing.T) {
	storetest.Conformance(t, func(t *testing.T) store.Store { return newServer(t, "-P", "hardlink").open(newRoot(t)) }, "LongListing")
}

func TestARootUnderTheHome(t *testing.T) {
	home := t.TempDir()
	s := newServer(t, "-d", home).open("backups/pg")
	put(t, s, "a/b", "text", store.Condition{Absent: true})
	wantFile(t, home+"/backups/pg/a/b", "text")
	check(t, s.Delete(t.Context(), []string{"a/b"}))
	if entries, err := os.ReadDir(home + "/backups/pg"); err != nil || len(entries) != 1 {
		t.Errorf("the root has %v, %v", entries, err)
	}
}

// tree returns the mode and the owner of everything under a root.
func tree(t *testing.T, root string) map[string]string {
	t.Helper()
	found := map[string]string{}
	check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Name() != ".lock" {
			owner := info.Sys().(*syscall.Stat_t)
			found[strings.TrimPrefix(path, root)] = fmt.Sprint(info.Mode(), owner.Uid, owner.Gid)
		}
		return err
	}))
	return found
}

func TestTheLayoutIsThatOfDir(t *testing.T) {
	for _, mode := range []fs.FileMode{0, 0o750, 0o770 | fs.ModeSetgid} {
		local := newRoot(t)
		served := newRoot(t)
		for root, s := range map[string]store.Store{local: store.NewDir(local), served: newServer(t, "-u", "022").open(served)} {
			if mode != 0 {
				check(t, os.Mkdir(root, 0o700))
				_ = os.Chown(root, 4321, 1234) // Only the superuser can.
				check(t, os.Chmod(root, mode))
			}
			put(t, s, "a/b/new", "text", store.Condition{Absent: true})
			version := put(t, s, "c/replaced", "first", store.Condition{})
			put(t, s, "c/replaced", "second", store.Condition{Match: version})
		}
		if got, want := tree(t, served), tree(t, local); !maps.Equal(got, want) {
			t.Errorf("under a root of mode %v there is\n%v, want\n%v", mode, got, want)
		}
	}
}

func TestAServerThatCannotWriteSafelyIsOnlyRead(t *testing.T) {
	root := newRoot(t)
	put(t, store.NewDir(root), "old", "text", store.Condition{})
	for _, options := range [][]string{{"-R"}, {"-P", "fsync"}, {"-P", "posix-rename"}} {
		s := newServer(t, options...).open(root)
		_, errPut := s.Put(t.Context(), "new", nil, store.Condition{})
		for _, err := range []error{errPut, s.Delete(t.Context(), []string{"old"})} {
			if !errors.Is(err, store.ErrDenied) {
				t.Errorf("with %q, a write gives %v", options, err)
			}
		}
		objects, errList := s.List(t.Context(), "")
		if text, _, err := s.Get(t.Context(), "old", 4); string(text) != "text" || len(objects) != 1 {
			t.Errorf("with %q, it reads %q (%v) and lists %v (%v)", options, text, err, objects, errList)
		}
	}
}

func TestAWriteSyncsTheFileAndItsDirectories(t *testing.T) {
	root := newRoot(t)
	check(t, os.MkdirAll(root+"/a/b", 0o700))
	server := newServer(t)
	s := server.open(root)
	put(t, s, "first", "text", store.Condition{})
	server.cutAt("fsync@")
	err := <-putLater(t.Context(), s, "second", "text", store.Condition{})
	if _, errStat := os.Stat(root + "/second"); err == nil || errStat == nil {
		t.Errorf("the file got its name before it was synced (%v)", err)
	}
	// A write that is cut off at a request must have made it, and must not succeed.
	for _, request := range []string{root + "/a/b\x00", root + "/a\x00", root + "\x00"} {
		server.cutAt(request)
		if err := <-putLater(t.Context(), server.open(root), "a/b/key", "text", store.Condition{}); !store.IsTransient(err) {
			t.Errorf("cut off at %q, it gives %v", request, err)
		}
	}
}

func TestALostConnectionProvesNothing(t *testing.T) {
	const read, readDir = "\x00\x00\x00\x19\x05", "\x00\x00\x00\x0d\x0c" // each request's length and type
	root := newRoot(t)
	server := newServer(t)
	s := server.open(root)
	put(t, s, "a/key", "text", store.Condition{})
	for _, request := range []string{"a/key", read} {
		server.cutAt(request)
		if _, err := s.ReadAt(t.Context(), "a/key", make([]byte, 4), 0); !store.IsTransient(err) || errors.Is(err, store.ErrNotFound) || errors.Is(err, store.ErrShort) {
			t.Errorf("cut off at %q, a read gives %v", request, err)
		}
	}
	for _, request := range []string{root + "/a", readDir} {
		server.cutAt(request)
		if objects, err := s.List(t.Context(), ""); !store.IsTransient(err) || objects != nil {
			t.Errorf("cut off at %q, a listing gives %v, %v", request, objects, err)
		}
	}
	if objects, err := s.List(t.Context(), ""); len(objects) != 1 {
		t.Errorf("afterwards it lists %v, %v", objects, err)
	}
}

func TestADirectoryThatCannotBeEnteredIsNotEmpty(t *testing.T) {
	root := newRoot(t)
	put(t, store.NewDir(root), "a/key", "text", store.Condition{})
	check(t, os.Chmod(root+"/a", 0o400))
	defer os.Chmod(root+"/a", 0o700) //nolint:errcheck // only so that it can be removed
	server := newServer(t)
	if os.Geteuid() == 0 {
		// Without these capabilities the superuser is bound by the mode.
		const drop = "--bounding-set=-dac_override,-dac_read_search"
		if err := exec.Command("setpriv", drop, "true").Run(); err != nil {
			t.Skipf("the superuser cannot drop its capabilities: %v", err)
		}
		server.options = []string{drop, server.program}
		server.program = "setpriv"
	}
	if objects, err := server.open(root).List(t.Context(), ""); !errors.Is(err, store.ErrDenied) {
		t.Errorf("it lists %v, %v", objects, err)
	}
}

func TestAnAbandonedWriteCannotUndoALaterOne(t *testing.T) {
	root := newRoot(t)
	server := newServer(t)
	s := server.open(root)
	put(t, s, "journal", "first", store.Condition{})
	commit := server.holdAt("posix-rename", root+"/journal")
	ctx := newDeadline(t)
	hung := putLater(ctx, s, "journal", "second", store.Condition{})
	<-commit.caught
	ctx.pass()
	if err := <-hung; !store.IsTransient(err) {
		t.Fatalf("the hung write gave %v", err)
	}
	put(t, s, "journal", "third", store.Condition{})
	close(commit.released)
	<-commit.ended
	wantFile(t, root+"/journal", "third")
}

func TestACancelledReadLeavesTheBufferAlone(t *testing.T) {
	root := newRoot(t)
	data := storetest.Noise(4 << 20)
	put(t, store.NewDir(root), "key", string(data), store.Condition{})
	server := newServer(t)
	s := server.open(root)
	chunk := server.holdAt("\x00\x00\x00\x00\x00\x30\x00\x00\x00\x00\x80\x00") // the read at 3 MiB
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-chunk.caught
		cancel()
	}()
	buf := make([]byte, len(data))
	n, err := s.ReadAt(ctx, "key", buf, 0)
	if !errors.Is(err, context.Canceled) || n > 3<<20 || !bytes.Equal(buf[:n], data[:n]) {
		t.Fatalf("it gave %d bytes and %v", n, err)
	}
	clear(buf)
	close(chunk.released)
	// The server answers in order, so these come after the held request's answer.
	if got, _, err := s.Get(t.Context(), "key", int64(len(data))); !bytes.Equal(got, data) {
		t.Fatalf("the next read gives %d bytes and %v", len(got), err)
	}
	if !bytes.Equal(buf, make([]byte, len(buf))) {
		t.Error("the buffer was written to after the call had returned")
	}
}

func TestTheFirstCallReadsTheClock(t *testing.T) {
	root := newRoot(t)
	put(t, store.NewDir(root), "key", "text", store.Condition{})
	s := newServer(t).open(root)
	_, _, err := s.Get(t.Context(), "key", 4)
	check(t, err)
	now := time.Now()
	if lo, hi := s.Clock().Bounds(now); !lo.Before(now) || !hi.After(now) {
		t.Errorf("at %v the server's clock is taken to be from %v to %v", now, lo, hi)
	}
}

func TestDeleteSweepsWhatDeadWritersLeft(t *testing.T) {
	root := newRoot(t)
	s := newServer(t).open(root)
	put(t, s, "key", "text", store.Condition{})
	fresh := s.temp(rand.Text())
	lock := s.temp("0123" + lockSuffix)
	check(t, os.Mkdir(lock, 0o700))
	old := []string{s.temp(rand.Text()), s.temp("notes"), lock + "/" + rand.Text()}
	for _, file := range append(old, fresh) {
		check(t, os.WriteFile(file, nil, 0o600))
	}
	for _, file := range append(old, lock) {
		check(t, os.Chtimes(file, time.Time{}, time.Now().Add(-2*store.StaleTemp)))
	}
	check(t, s.Delete(t.Context(), []string{"key"}))
	if left, _ := filepath.Glob(s.temp("*")); fmt.Sprint(left) != fmt.Sprint([]string{fresh, s.temp("notes")}) {
		t.Errorf("it left %q", left)
	}
}

func TestBadPlaces(t *testing.T) {
	root := newRoot(t)
	s := newServer(t).open(root)
	for _, key := range []string{"../out", "a/../../out", "", ".tmp/x"} {
		if _, err := s.Put(t.Context(), key, nil, store.Condition{}); err == nil {
			t.Errorf("the key %q was accepted", key)
		}
	}
	check(t, os.Symlink("unmounted", root))
	if _, err := s.Put(t.Context(), "key", nil, store.Condition{}); err == nil || !strings.Contains(err.Error(), "is a link to") {
		t.Errorf("under a link to nothing, a write gives %v", err)
	}
	check(t, os.Remove(root))
	check(t, os.WriteFile(root, nil, 0o600))
	if _, err := s.Put(t.Context(), "key", nil, store.Condition{}); err == nil || !strings.Contains(err.Error(), "is not a directory") {
		t.Errorf("under a file, a write gives %v", err)
	}
}

package lazyfs_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/lazy/lazytest"
	"github.com/tidemark-backup/tidemark/internal/lazyfs"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

const page = repo.PageSize

var names = []string{"5/16384", "5/16385", "7/16384"}

// mounted is a set of three files on a directory.
type mounted struct {
	*lazytest.Backup
	set      *lazy.Set
	mount    *lazyfs.Mount
	dir      string
	failures atomic.Int32
	// down makes the store fail, with an error that PostgreSQL would take for a file that has been dropped.
	down atomic.Bool
}

func mount(t *testing.T, random *rand.Rand, cached bool) *mounted {
	t.Helper()
	if err := lazyfs.Check(); err != nil {
		t.Skipf("NOT TESTED: FUSE cannot be used: %v", err)
	}
	m := &mounted{Backup: lazytest.New(t, random, names, []int{200 * page, 3 * page, 40*page + 5}), dir: filepath.Join(t.TempDir(), "a b,c")}
	m.Faults.Before = func(context.Context, storetest.Op) error {
		if m.down.Load() {
			return syscall.ENOENT
		}
		return nil
	}
	var err error
	m.set, err = m.Open()
	m.Must(errors.Join(err, os.Mkdir(m.dir, 0o700)))
	options := lazyfs.Options{Name: "test", Log: slog.New(slog.DiscardHandler), Failed: func(error) { m.failures.Add(1) }, Cached: cached}
	m.mount, err = lazyfs.New(m.dir, m.set.Trees()[0], options)
	m.Must(err)
	t.Cleanup(func() { m.Must(errors.Join(lazyfs.Detach(lazyfs.Resolve(m.dir)), m.set.Close())) })
	return m
}

// contents returns the mode and the bytes of everything under a directory.
func contents(t *testing.T, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := d.Info()
		if err != nil {
			return err
		}
		var data []byte
		if !d.IsDir() {
			data, err = os.ReadFile(filepath.Join(dir, name))
		}
		all[name] = info.Mode().String() + string(data)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return all
}

// side is one of two directories to which the same is done, with the files that are kept open in it.
type side struct {
	dir  string
	open [4]*os.File
}

// step does something that a seed decides, and returns what came of it.
func (s *side) step(seed uint64) string {
	random := rand.New(rand.NewPCG(seed, 0))
	slot := &s.open[random.IntN(len(s.open))]
	name := filepath.Join(s.dir, names[random.IntN(len(names))])
	other := filepath.Join(s.dir, "5", fmt.Sprint("new", random.IntN(3)))
	var err error
	if *slot == nil || random.IntN(6) == 0 {
		_ = (*slot).Close()
		*slot, err = os.OpenFile(name, os.O_RDWR, 0)
		return fmt.Sprint("open ", errors.Unwrap(err))
	}
	f := *slot
	size, _ := f.Seek(0, io.SeekEnd)
	offset, length := lazytest.Span(random, size)
	data := lazytest.Bytes(random, length)
	switch choice := random.IntN(100); {
	case choice < 40:
		length, err = f.ReadAt(data, offset)
	case choice < 75:
		_, err = f.WriteAt(data, offset)
	case choice < 79:
		err = f.Truncate(max(0, size-offset/8+page))
	case choice < 82:
		err = os.Truncate(name, 190*page-offset/8)
	case choice < 85:
		err = f.Sync()
	case choice < 90:
		err = os.WriteFile(other, data, 0o600)
	case choice < 94:
		err = os.Rename(other, filepath.Join(s.dir, "7", "renamed"))
	case choice < 96:
		err = os.Remove(other)
	case choice < 98:
		err = os.Mkdir(other+".d", 0o700)
	default:
		err = os.Chmod(name, 0o640)
	}
	return fmt.Sprint(size, " ", errors.Unwrap(err), " ", xxh3.Hash(data[:length]))
}

// Files stay open while they become full, so some are passed through and others are not.
func TestAMountIsLikeAPlainDirectory(t *testing.T) {
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			m := mount(t, random, seed%3 == 0)
			lazySide := &side{dir: m.dir}
			plainSide := &side{dir: t.TempDir()}
			for name, content := range m.Content {
				path := filepath.Join(plainSide.dir, name)
				m.Must(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)))
			}
			filled := make(chan error, 1)
			for step := range 400 {
				if step == 100 {
					go func() { filled <- errors.Join(m.set.Fill(t.Context(), 2), m.set.Commit()) }()
				}
				choice := random.Uint64()
				if got, want := lazySide.step(choice), plainSide.step(choice); got != want {
					t.Errorf("step %d gave %q, and not %q", step, got, want)
					break
				}
			}
			if m.mount.Leave() {
				t.Error("it was unmounted while files were open")
			}
			for _, f := range append(lazySide.open[:], plainSide.open[:]...) {
				_ = f.Close()
			}
			if t.Failed() {
				return
			}
			m.Must(<-filled)
			want := contents(t, plainSide.dir)
			if !maps.Equal(contents(t, m.dir), want) || !maps.Equal(contents(t, m.Tree), want) {
				t.Error("the directories differ")
			}
		})
	}
}

func TestAFailingStoreGivesAnIOError(t *testing.T) {
	m := mount(t, rand.New(rand.NewPCG(1, 0)), false)
	m.down.Store(true)
	path := filepath.Join(m.dir, names[0])
	if _, err := os.ReadFile(path); !errors.Is(err, syscall.EIO) || m.failures.Load() == 0 {
		t.Errorf("reading gave %v", err)
	}
	m.down.Store(false)
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, m.Content[names[0]]) {
		t.Errorf("afterwards, reading gave %d other bytes and %v", len(got), err)
	}
}

package lazy_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/lazy/lazytest"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

const page = repo.PageSize

var (
	names = []string{"5/16384", "5/16385", "5/16386", "7/16384"}
	sizes = []int{150 * page, page, 70*page + 100, 33 * page}

	errOutage = errors.New("the store is down")
)

func seeds() uint64 {
	if testing.Short() {
		return 8
	}
	return 60
}

// twin is a lazy file beside a plain one, to which the same is done.
type twin struct {
	*lazytest.Backup
	t      *testing.T
	random *rand.Rand
	name   string
	tree   *lazy.Tree
	lazy   *lazy.Handle
	plain  *os.File
}

func (w *twin) open(set *lazy.Set) {
	var err error
	w.tree = set.Trees()[0]
	w.lazy, err = w.tree.Open(w.name, os.O_RDWR, 0)
	w.check(err)
}

// check is Must for any goroutine.
func (w *twin) check(err error) {
	if err != nil {
		w.t.Errorf("%s: %v", w.name, err)
	}
}

// retry repeats a step for as long as the store is down. A step that fails must have changed nothing.
func retry(step func() error) error {
	for {
		if err := step(); !errors.Is(err, errOutage) {
			return err
		}
	}
}

func (w *twin) compare(offset int64, length int) {
	got := make([]byte, length)
	want := make([]byte, length)
	var n int
	w.check(retry(func() (err error) {
		n, err = w.lazy.ReadAt(w.t.Context(), got, offset)
		return err
	}))
	wanted, err := w.plain.ReadAt(want, offset)
	if !errors.Is(err, io.EOF) {
		w.check(err)
	}
	if !bytes.Equal(got[:n], want[:wanted]) {
		w.t.Errorf("%s differs in the %d bytes at %d", w.name, length, offset)
	}
}

func (w *twin) size() int64 {
	size, err := w.plain.Seek(0, io.SeekEnd)
	w.check(err)
	return size
}

func (w *twin) step() {
	ctx := w.t.Context()
	offset, length := lazytest.Span(w.random, w.size())
	switch choice := w.random.IntN(100); {
	case choice < 45:
		w.compare(offset, length)
	case choice < 88:
		data := lazytest.Bytes(w.random, length)
		w.check(retry(func() error { return w.lazy.WriteAt(ctx, data, offset) }))
		_, err := w.plain.WriteAt(data, offset)
		w.check(err)
	case choice < 96:
		// Most truncations leave most of the file, and some make it longer.
		size := max(0, w.size()-offset/6+4*page)
		size -= size % []int64{1, page, page}[w.random.IntN(3)]
		w.check(retry(func() error { return w.lazy.Truncate(ctx, size) }))
		w.check(w.plain.Truncate(size))
	case choice < 99:
		w.check(w.lazy.Sync())
	default:
		w.check(errors.Join(w.lazy.Close(), w.tree.Remove(w.name), w.plain.Truncate(0)))
		var err error
		w.lazy, err = w.tree.Open(w.name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
		w.check(err)
	}
}

// Each file has a goroutine of its own, and meets late fetches from the others' reads and from filling. The
// store fails now and then, and the process is killed after each round.
func TestLazyFilesAreLikePlainOnes(t *testing.T) {
	t.Parallel()
	for seed := range seeds() {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			b := lazytest.New(t, rand.New(rand.NewPCG(seed, 0)), names, sizes)
			var requests atomic.Uint64
			b.Faults.After = func(context.Context, storetest.Op) error {
				runtime.Gosched()
				if requests.Add(1)%7 == 0 {
					return errOutage
				}
				return nil
			}
			var twins []*twin
			for i, name := range names {
				plain, err := os.Create(filepath.Join(t.TempDir(), "plain"))
				b.Must(err)
				defer plain.Close()
				_, err = plain.Write(b.Content[name])
				b.Must(err)
				twins = append(twins, &twin{Backup: b, t: t, random: rand.New(rand.NewPCG(seed, uint64(1+i))), name: name, plain: plain})
			}
			for round := range 8 {
				set, err := b.Open()
				b.Must(err)
				var work sync.WaitGroup
				for _, w := range twins {
					w.open(set)
					work.Go(func() {
						for range 8 {
							w.step()
						}
						w.check(w.lazy.Close())
					})
				}
				if round%3 == 2 {
					work.Go(func() { _ = set.Fill(t.Context(), 2) })
				}
				work.Wait()
				set.Kill()
			}

			set, err := b.Open()
			b.Must(err)
			for !set.Full() {
				b.Must(retry(func() error { return set.Fill(t.Context(), 2) }))
			}
			b.Must(set.Close())
			for _, w := range twins {
				got, err := os.ReadFile(filepath.Join(b.Tree, w.name))
				want, errPlain := os.ReadFile(w.plain.Name())
				b.Must(errors.Join(err, errPlain))
				if !bytes.Equal(got, want) {
					t.Errorf("%s is not like its twin once it is full", w.name)
				}
			}
		})
	}
}

// After a power cut, each page is one of those that it has been since its file was last synced.
func TestAPowerCutLeavesNoZeros(t *testing.T) {
	t.Parallel()
	const name, pages = "5/16384", 300
	for seed := range seeds() {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			ctx := t.Context()
			random := rand.New(rand.NewPCG(seed, 0))
			b := lazytest.New(t, random, []string{name}, []int{pages * page})
			var versions [][][]byte
			for content := range slices.Chunk(b.Content[name], page) {
				versions = append(versions, [][]byte{content})
			}
			for round := range 6 {
				set, err := b.Open()
				b.Must(err)
				h, err := set.Trees()[0].Open(name, os.O_RDWR, 0)
				b.Must(err)
				read := func(number int) {
					got := make([]byte, page)
					_, err := h.ReadAt(ctx, got, int64(number)*page)
					b.Must(err)
					if !slices.ContainsFunc(versions[number], func(v []byte) bool { return bytes.Equal(v, got) }) {
						t.Fatalf("page %d has bytes that it may not have, in round %d", number, round)
					}
				}
				for range 30 {
					number := random.IntN(pages)
					switch choice := random.IntN(20); {
					case choice < 5:
						read(number)
					case choice < 19:
						data := lazytest.Bytes(random, page)
						b.Must(h.WriteAt(ctx, data, int64(number)*page))
						versions[number] = append(versions[number], data)
					default:
						// What this run has written is now the only choice, so it is read back to learn that.
						b.Must(h.Sync())
						for number := range pages {
							if len(versions[number]) > 1 && h.Has(int64(number)*page, page) {
								got := make([]byte, page)
								_, err := h.ReadAt(ctx, got, int64(number)*page)
								b.Must(err)
								read(number)
								versions[number] = [][]byte{got}
							}
						}
					}
				}
				if round == 5 {
					for number := range pages {
						read(number)
					}
				}
				b.Must(errors.Join(h.Close(), set.PowerOff(func() bool { return random.IntN(3) == 0 })))
			}
		})
	}
}

// opened returns a set of the usual files, with one of them open.
func opened(t *testing.T) (*lazytest.Backup, *lazy.Set, *lazy.Handle) {
	t.Helper()
	b := lazytest.New(t, rand.New(rand.NewPCG(1, 0)), names, sizes)
	set, err := b.Open()
	b.Must(err)
	t.Cleanup(set.Kill)
	h, err := set.Trees()[0].Open(names[0], os.O_RDWR, 0)
	b.Must(err)
	t.Cleanup(func() { _ = h.Close() })
	return b, set, h
}

func TestALateFetchChangesNothing(t *testing.T) {
	t.Parallel()
	b, set, h := opened(t)
	ctx := t.Context()
	tree := set.Trees()[0]
	arrived := make(chan struct{})
	gate := make(chan struct{})
	arrive := sync.OnceFunc(func() { close(arrived) })
	var requests atomic.Int32
	b.Faults.After = func(context.Context, storetest.Op) error {
		// There is one request for each pack's index, so any further one is for pages.
		if int(requests.Add(1)) > len(b.Packs) {
			arrive()
			<-gate
		}
		return nil
	}
	filled := make(chan error)
	go func() { filled <- set.Fill(ctx, 2) }()
	<-arrived
	written := bytes.Repeat([]byte{7}, 50*page)
	b.Must(errors.Join(h.WriteAt(ctx, written, 0), h.Truncate(ctx, 50*page), h.Truncate(ctx, 150*page), tree.Remove(names[2]), tree.Remove(names[3])))
	again, err := tree.Open(names[3], os.O_RDWR|os.O_CREATE, 0o600)
	b.Must(errors.Join(err, again.Close()))
	close(gate)
	b.Must(<-filled)

	for name, want := range map[string][]byte{names[0]: append(written, make([]byte, 100*page)...), names[1]: b.Content[names[1]], names[3]: {}} {
		if got, err := os.ReadFile(filepath.Join(b.Tree, name)); err != nil || !bytes.Equal(got, want) {
			t.Errorf("%s has %d other bytes: %v", name, len(got), err)
		}
	}
	if _, err := os.Stat(filepath.Join(b.Tree, names[2])); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the removed file is back: %v", err)
	}
}

func TestARemovedFileGivesNoZeros(t *testing.T) {
	t.Parallel()
	b, set, h := opened(t)
	b.Must(errors.Join(set.Trees()[0].Remove(names[0]), set.Commit()))
	if _, err := h.ReadAt(t.Context(), make([]byte, page), 0); err == nil || h.Plain() {
		t.Error("a page that was never fetched could be read")
	}
}

func TestFillingGoesOnPastDamage(t *testing.T) {
	t.Parallel()
	b, set, h := opened(t)
	ctx := t.Context()
	mend := b.Corrupt(b.System.PackKey(b.Packs[0]))
	if err := set.Fill(ctx, 2); !errors.Is(err, repo.ErrDamaged) || set.Full() {
		t.Fatalf("filling gave %v", err)
	}
	if done, total := set.Progress(); done < total-int64(b.Packs[0].Pages)*page {
		t.Errorf("only %d of %d bytes were fetched", done, total)
	}
	for at := 0; at < sizes[0]; at += page {
		got := make([]byte, page)
		if _, err := h.ReadAt(ctx, got, int64(at)); !errors.Is(err, repo.ErrDamaged) && !bytes.Equal(got, b.Content[names[0]][at:at+page]) {
			t.Fatalf("the page at %d is wrong: %v", at, err)
		}
	}
	mend()
	if err := set.Fill(ctx, 2); err != nil || !set.Full() {
		t.Errorf("once mended, filling gave %v", err)
	}
}

func TestAPageTakesTwoRequestsAndAWriteNone(t *testing.T) {
	t.Parallel()
	b, set, h := opened(t)
	var requests atomic.Int32
	b.Faults.Before = func(context.Context, storetest.Op) error {
		requests.Add(1)
		return nil
	}
	b.Must(h.WriteAt(t.Context(), make([]byte, page), 9*page))
	for range 2 {
		_, err := h.ReadAt(t.Context(), make([]byte, page), 100*page)
		b.Must(err)
	}
	if done, _ := set.Progress(); requests.Load() != 2 || done > 9*page {
		t.Errorf("%d requests have fetched %d bytes", requests.Load(), done)
	}
}

func TestOnlyWholeFilesAreRenamed(t *testing.T) {
	t.Parallel()
	b, set, _ := opened(t)
	tree := set.Trees()[0]
	b.Must(os.WriteFile(filepath.Join(b.Tree, "plain"), nil, 0o600))
	renames := [][2]string{{names[1], "other"}, {"plain", names[2]}, {"7", "8"}}
	for _, r := range renames {
		if err := tree.Rename(r[0], r[1]); !errors.Is(err, syscall.EBUSY) {
			t.Errorf("renaming %q gave %v", r, err)
		}
	}
	b.Must(set.Fill(t.Context(), 2))
	for _, r := range renames {
		b.Must(tree.Rename(r[0], r[1]))
	}
}

func TestDamagedStateIsRefused(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"files.json", "extents", "pages"} {
		b := lazytest.New(t, rand.New(rand.NewPCG(1, 0)), names, sizes)
		b.Must(os.Truncate(filepath.Join(b.State, name), 20))
		if _, err := b.Open(); !errors.Is(err, lazy.ErrState) {
			t.Errorf("with %s cut short, opening gave %v", name, err)
		}
	}
}

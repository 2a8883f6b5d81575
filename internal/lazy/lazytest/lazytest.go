// Package lazytest makes small sets of lazy files, from a backup in memory.
package lazytest

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/archivetest"
	"github.com/tidemark-backup/tidemark/internal/lazy"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// Backup is a backup, and a tree in which none of its pages is local yet.
type Backup struct {
	*archivetest.Archive
	System repo.System
	Packs  []repo.Pack
	// Content is what the backup has of each file. No page of it is all zeros.
	Content map[string][]byte
	// Tree and State are the directories.
	Tree, State string

	t testing.TB
}

const (
	packs      = 3
	chunkPages = 8
)

// New makes a backup of files with the given names and sizes. Runs of their pages are spread over
// several packs, as after a few daily backups.
func New(t testing.TB, random *rand.Rand, names []string, sizes []int) *Backup {
	t.Helper()
	b := &Backup{Archive: archivetest.New(t), Content: map[string][]byte{}, Tree: t.TempDir(), State: t.TempDir(), t: t}
	b.System = b.Node("main").System
	var pages [packs][][]byte
	var files []repo.File
	pack := 0
	for i, name := range names {
		f := repo.File{Path: repo.Path(name), Size: int64(sizes[i])}
		b.Content[name] = Bytes(random, sizes[i])
		for at := 0; at < sizes[i]; at += repo.PageSize {
			if random.IntN(20) == 0 {
				pack = random.IntN(packs)
			}
			f.AddPage(pack, len(pages[pack]))
			pages[pack] = append(pages[pack], b.Content[name][at:min(at+repo.PageSize, sizes[i])])
		}
		files = append(files, f)
	}
	for number, own := range pages {
		b.storePack(number, own)
	}
	builder, err := lazy.NewBuilder(b.root(b.State), b.Packs)
	b.Must(err)
	for _, f := range files {
		path := filepath.Join(b.Tree, string(f.Path))
		b.Must(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, nil, 0o600), os.Truncate(path, f.Size)))
		b.Must(builder.Add(0, string(f.Path), f))
	}
	b.Must(builder.Close())
	return b
}

func (b *Backup) storePack(number int, pages [][]byte) {
	w := b.System.NewPack("backup", number, nil)
	for chunk := range slices.Chunk(pages, chunkPages) {
		var infos []repo.PageInfo
		for _, page := range chunk {
			infos = append(infos, repo.DescribePage(page))
		}
		w.Add(repo.LZ4.Compress(nil, slices.Concat(chunk...)), infos)
	}
	b.Packs = append(b.Packs, w.Close())
	_, err := w.Store(b.t.Context())
	b.Must(err)
}

func (b *Backup) root(dir string) *os.Root {
	root, err := os.OpenRoot(dir)
	b.Must(err)
	b.t.Cleanup(func() { _ = root.Close() })
	return root
}

// Open opens the set, whose only tree is b.Tree.
func (b *Backup) Open() (*lazy.Set, error) {
	return lazy.Open(b.System, b.root(b.State), []*os.Root{b.root(b.Tree)})
}

// Bytes returns random bytes, none of which is zero.
func Bytes(random *rand.Rand, size int) []byte {
	data := make([]byte, size)
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], random.Uint64())
	_, _ = rand.NewChaCha8(seed).Read(data)
	for i := range data {
		data[i] |= 1
	}
	return data
}

// Span returns a random part of a file of some size, or one a little past its end. Most are whole pages,
// as PostgreSQL's are.
func Span(random *rand.Rand, size int64) (offset int64, length int) {
	offset = random.Int64N(size + 3*repo.PageSize)
	length = 1 + random.IntN(5*repo.PageSize)
	if random.IntN(5) > 0 {
		return offset - offset%repo.PageSize, repo.PageSize * (1 + length/repo.PageSize)
	}
	return offset, length
}

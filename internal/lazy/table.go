package lazy

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// The files in a set's state directory.
const (
	tableFile   = "files.json"
	extentsFile = "extents"
	mapFile     = "pages"
	journalFile = "journal"
)

const (
	tableVersion = 1

	// MaxFiles is the most files that a set can have. Each takes about 200 bytes of memory.
	MaxFiles = 2_000_000
	// maxFileSize keeps a file's page numbers within a Piece's.
	maxFileSize = 1 << 43
)

// table lists a set's files. It never changes.
type table struct {
	Version int          `json:"version"`
	Packs   []repo.Pack  `json:"packs"`
	Files   []tableEntry `json:"files"`
	// Extents is the hash of the extents file.
	Extents uint64 `json:"extents"`
}

type tableEntry struct {
	Tree int    `json:"tree"`
	Name string `json:"name"`
	Size int64  `json:"size"`
}

// readTable reads the table of a set that has some number of trees.
func readTable(state *os.Root, trees int) (table, error) {
	f, err := state.Open(tableFile)
	if err != nil {
		return table{}, err
	}
	defer f.Close()
	data, err := smallfile.ReadOpen(f, smallfile.Document)
	if err != nil {
		return table{}, err
	}
	return parseTable(data, trees)
}

func parseTable(data []byte, trees int) (table, error) {
	var t table
	if err := json.Unmarshal(data, &t); err != nil {
		return table{}, fmt.Errorf("%w: %s: %w", ErrState, tableFile, err)
	}
	if t.Version != tableVersion {
		return table{}, errors.New("another version of tidemark keeps these files; use the one that made them")
	}
	for _, f := range t.Files {
		if f.Tree < 0 || f.Tree >= trees || f.Size <= 0 || f.Size > maxFileSize {
			return table{}, fmt.Errorf("%w: %s has an impossible file", ErrState, tableFile)
		}
	}
	return t, nil
}

// Builder makes the state of a new set. The caller makes the sparse files, and syncs everything
// before it relies on the set's surviving a crash.
type Builder struct {
	state *os.Root
	table table
	pages int64

	file    *os.File
	hash    *xxh3.Hasher
	extents *bufio.Writer
}

// NewBuilder begins a set of files from a manifest with these packs.
func NewBuilder(state *os.Root, packs []repo.Pack) (*Builder, error) {
	f, err := state.OpenFile(extentsFile, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, err
	}
	hash := xxh3.New()
	return &Builder{state: state, table: table{Version: tableVersion, Packs: packs}, file: f, hash: hash, extents: bufio.NewWriter(io.MultiWriter(f, hash))}, nil
}

// Add adds a manifest's file, which is not empty, under a name in one of the trees.
func (b *Builder) Add(tree int, name string, f repo.File) error {
	if len(b.table.Files) == MaxFiles {
		return fmt.Errorf("the backup has more than %d files, the limit for an instant fork; leave --instant out", MaxFiles)
	}
	b.table.Files = append(b.table.Files, tableEntry{tree, name, f.Size})
	for _, e := range f.Extents {
		if _, err := b.extents.Write(extent{b.pages, e}.encode()); err != nil {
			return err
		}
		b.pages += int64(e.Count())
	}
	return nil
}

// Close writes the state, in which no page is local.
func (b *Builder) Close() error {
	if err := errors.Join(b.extents.Flush(), b.file.Close()); err != nil {
		return err
	}
	b.table.Extents = b.hash.Sum64()
	data, err := json.Marshal(b.table)
	if err != nil {
		return err
	}
	return errors.Join(
		b.state.WriteFile(tableFile, data, 0o600),
		// The map is not sparse, so that it can still be written when the disk is full.
		b.state.WriteFile(mapFile, make([]byte, wordsFor(b.pages)*wordBytes), 0o600),
		b.state.WriteFile(journalFile, nil, 0o600))
}

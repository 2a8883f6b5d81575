package pgconf

import (
	"fmt"
	"io/fs"
	"os"

	"github.com/tidemark-backup/tidemark/internal/smallfile"
)

// MaxFile is the size of the largest configuration file or certificate list that is read.
const MaxFile = 16 << 20

// LocalFiles reads files with the given Open function, such as that of an os.Root.
type LocalFiles struct {
	Open func(path string) (*os.File, error)
}

// ReadFile implements Files.
func (l LocalFiles) ReadFile(path string) ([]byte, error) {
	file, err := l.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return smallfile.ReadOpen(file, MaxFile)
}

// ReadDir implements Files.
func (l LocalFiles) ReadDir(path string) ([]string, error) {
	dir, err := l.Open(path)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	return dir.Readdirnames(0)
}

// Snapshot is a Files that remembers what has been read, and can be stored as JSON. The zero value has no
// files.
type Snapshot struct {
	// From, if set, is where to read what is not remembered yet.
	From Files `json:"-"`

	Files map[string][]byte   `json:"files"`
	Dirs  map[string][]string `json:"dirs"`
}

// ReadFile implements Files.
func (s *Snapshot) ReadFile(path string) ([]byte, error) {
	return remember(s.From, Files.ReadFile, &s.Files, path)
}

// ReadDir implements Files.
func (s *Snapshot) ReadDir(path string) ([]string, error) {
	return remember(s.From, Files.ReadDir, &s.Dirs, path)
}

// remember returns what known has for a path. If it has nothing, it reads the path and adds the result.
func remember[T any](from Files, read func(Files, string) (T, error), known *map[string]T, path string) (T, error) {
	value, ok := (*known)[path]
	if ok {
		return value, nil
	}
	if from == nil {
		return value, fmt.Errorf("%s: %w", path, fs.ErrNotExist)
	}
	value, err := read(from, path)
	if err != nil {
		return value, err
	}
	if *known == nil {
		*known = map[string]T{}
	}
	(*known)[path] = value
	return value, nil
}

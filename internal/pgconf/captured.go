package pgconf

import (
	"io/fs"
	"os"
)

// CapturedPath is where a backup keeps its Captured, among the files of the
// data directory.
const CapturedPath = ".tidemark/configuration.json"

// Captured is a source's configuration as the running server had it, wherever
// its files were. Any part may be missing if the role could not read it.
type Captured struct {
	Settings []Setting `json:"settings,omitempty"`
	HBA      []byte    `json:"hba,omitempty"`
	Ident    []byte    `json:"ident,omitempty"`
	CA       []byte    `json:"ssl_ca,omitempty"`
	CRL      []byte    `json:"ssl_crl,omitempty"`
}

// LocalFiles reads files with the given functions, such as those of an os.Root.
type LocalFiles struct {
	Open func(path string) (*os.File, error)
}

// ReadFile implements Files.
func (l LocalFiles) ReadFile(path string) ([]byte, error) {
	return fs.ReadFile(opener(l.Open), path)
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

type opener func(path string) (*os.File, error)

func (o opener) Open(path string) (fs.File, error) { return o(path) }

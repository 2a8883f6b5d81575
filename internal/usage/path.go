package usage

import (
	"errors"
	"path/filepath"
	"strings"
)

// ErrTilde is the error for a path that starts with a ~, which only a shell understands.
var ErrTilde = errors.New("the shell did not expand the ~; write the whole path")

// Path makes the path that an option gives absolute. An empty one stays empty.
func Path(option, path string) (string, error) {
	if path == "" {
		return "", nil
	}
	if strings.HasPrefix(path, "~") {
		return path, Option(option, ErrTilde)
	}
	absolute, err := filepath.Abs(path)
	return absolute, Option(option, err)
}

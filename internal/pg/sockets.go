package pg

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// MaxSocketDir is the longest path of a socket's directory that leaves room for the socket's name within the
// system's limit.
const MaxSocketDir = 85

// MkdirForSockets makes a temporary directory of the user's, with a path short
// enough for a socket. It goes in TMPDIR if that allows it.
func (u User) MkdirForSockets(ctx context.Context, prefix string) (string, error) {
	// random is the longest that the separator and MkdirTemp's suffix can be.
	const random = len("/4294967295")
	var failures error
	for _, parent := range []string{os.TempDir(), "/tmp", "/var/tmp", "/dev/shm"} {
		if !filepath.IsAbs(parent) || strings.Contains(parent, ",") || len(parent)+len(prefix)+random > MaxSocketDir || !u.Can(ctx, "-x", parent) {
			continue
		}
		dir, err := os.MkdirTemp(parent, prefix)
		if err == nil {
			return dir, u.Own(dir)
		}
		failures = errors.Join(failures, err)
	}
	return "", fmt.Errorf("there is no place for the server's socket (%w); set TMPDIR to a directory with a short path that can be written to", failures)
}

package smallfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestReadStopsAtTheLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, make([]byte, Note), 0o600); err != nil {
		t.Fatal(err)
	}
	if data, err := Read(path, Note); err != nil || len(data) != Note {
		t.Errorf("at the limit: %d bytes, %v", len(data), err)
	}
	if err := os.Truncate(path, Note+1); err != nil {
		t.Fatal(err)
	}
	for _, large := range []string{path, "/dev/zero"} {
		if _, err := Read(large, Note); err == nil || !strings.Contains(err.Error(), "larger than 1 MiB") {
			t.Errorf("%s: %v", large, err)
		}
	}
}

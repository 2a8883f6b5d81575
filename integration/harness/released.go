package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
)

// firstRelease is the commit of the release that wrote format 1.
const firstRelease = "947ab27"

var buildReleased = sync.OnceValues(func() (string, error) {
	source := filepath.Join(root, "released-source")
	path := filepath.Join(root, "tidemark-released")
	const script = `mkdir "$1" && git -C "$(git rev-parse --show-toplevel)" archive "$2" | tar -xC "$1" && cd "$1" && go build -buildvcs=false -o "$3" ./cmd/tidemark`
	defer os.RemoveAll(source)
	if out, err := exec.Command("sh", "-c", script, "sh", source, firstRelease, path).CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the first release: %w: %s", err, out)
	}
	return path, nil
})

// Released returns the lab with its commands run by the first release, which is built from the history.
func (l *Lab) Released() *Lab {
	l.Helper()
	if exec.Command("git", "cat-file", "-e", firstRelease+"^{commit}").Run() != nil {
		SkipLoudly(l, "upgrades, since this copy of the source lacks commit %s", firstRelease)
	}
	other := *l
	var err error
	other.program, err = buildReleased()
	Check(l, err)
	return &other
}

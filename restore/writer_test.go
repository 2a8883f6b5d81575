package restore

import (
	"bytes"
	"os"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

// Pages reach a file past the page cache in any order, from memory at any address.
func TestDirectWrites(t *testing.T) {
	const pages = 64
	root, err := os.OpenRoot(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer root.Close()
	r := &fileRestorer{Node: &Node{}}
	file := &target{root: root, name: "16384", size: pages * repo.PageSize}
	if err := r.prepareDirect(file); err != nil {
		t.Fatal(err)
	}
	if !file.direct {
		t.Log("NOT TESTED: the temporary directory's file system takes no direct writes")
	}
	want := storetest.Noise(pages * repo.PageSize)
	w := fileWriter{fileRestorer: r}
	for i := range pages {
		at := i * 37 % pages * repo.PageSize
		shifted := append(make([]byte, i, i+repo.PageSize), want[at:at+repo.PageSize]...)[i:]
		if err := w.write(file, int64(at), shifted); err != nil {
			t.Fatal(err)
		}
	}
	if err := w.close(); err != nil {
		t.Fatal(err)
	}
	if got, err := root.ReadFile(file.name); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the file has %d other bytes, %v", len(got), err)
	}
}

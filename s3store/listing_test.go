package s3store

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// Whatever the keys, each entry is read exactly once: by skim, or after it.
func FuzzSkim(f *testing.F) {
	f.Add("wal/00000001\na&b\n</Contents>\n<!--\nx\ry", int64(7))
	f.Add("plain\nkeys", int64(1<<40))
	type page struct {
		Contents []struct {
			Key          string
			LastModified time.Time
			Size         int64
		}
	}
	read := func(t *testing.T, text []byte, objects []store.Object) []store.Object {
		var p page
		if err := xml.Unmarshal(text, &p); err != nil {
			t.Fatal(err)
		}
		for _, c := range p.Contents {
			objects = append(objects, store.Object{Key: c.Key, Size: c.Size, Modified: c.LastModified})
		}
		slices.SortFunc(objects, func(a, b store.Object) int { return a.Modified.Compare(b.Modified) })
		return objects
	}
	f.Fuzz(func(t *testing.T, keys string, size int64) {
		skim([]byte(keys))
		var p page
		for i, key := range strings.Split(keys, "\n") {
			p.Contents = slices.Grow(p.Contents, 1)[:i+1]
			p.Contents[i].Key, p.Contents[i].Size, p.Contents[i].LastModified = key, size, time.UnixMilli(int64(i)).UTC()
		}
		text, err := xml.Marshal(p)
		if err != nil {
			t.Fatal(err)
		}
		skimmed, rest := skim(text)
		if got, want := read(t, rest, skimmed), read(t, text, nil); !slices.Equal(got, want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

package lazy

import (
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestBitmapIsLikeASliceOfBooleans(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		const pages = 200
		b := newBitmap(pages)
		model := make([]bool, pages)
		for range 10 {
			from := rapid.Int64Range(0, pages).Draw(t, "from")
			r := pageRange{from, rapid.Int64Range(from, pages).Draw(t, "to")}
			var unset, gaps []int64
			atEnd := int64(0)
			for page := r.from; page < r.to; page++ {
				atEnd++
				if !model[page] {
					unset = append(unset, page)
					atEnd = 0
				}
			}
			for gap := range b.gaps(r) {
				for page := gap.from; page < gap.to; page++ {
					gaps = append(gaps, page)
				}
			}
			if !slices.Equal(gaps, unset) || b.hasAll(r) != (unset == nil) || b.setAtEnd(r) != atEnd {
				t.Fatalf("in %v the gaps are %v, and not %v", r, gaps, unset)
			}
			value := rapid.Bool().Draw(t, "set")
			if !value {
				b.clear(r)
			} else if added := b.set(r); added != int64(len(unset)) {
				t.Fatalf("setting %v added %d", r, added)
			}
			for page := r.from; page < r.to; page++ {
				model[page] = value
			}
		}
	})
}

func FuzzTable(f *testing.F) {
	f.Add([]byte(`{"version":1,"files":[{"tree":0,"name":"5/1","size":8192}]}`))
	f.Add([]byte(`{"version":1,"files":[{"tree":1,"name":"5/1","size":-1}]}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		table, _ := parseTable(data, 1)
		for _, entry := range table.Files {
			if entry.Tree != 0 || pagesOf(entry.Size) <= 0 {
				t.Errorf("it took %+v", entry)
			}
		}
	})
}

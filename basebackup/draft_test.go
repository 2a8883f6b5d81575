package basebackup

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Patches replace pages, lengthen files, fill holes with zeros and add files, and
// leave everything else as it was.
func TestPatchedDraft(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		r, err := repo.Create(t.Context(), new(storetest.Memory))
		check(t, err)
		j := &job{Options: Options{Compression: repo.LZ4}, system: r.Formation("f").Node("n").System(1), record: repo.Backup{ID: "b"}}
		d, want := &draft{}, map[repo.Path][]byte{"base/1/untouched": nil}
		check(t, d.entries.Add(repo.File{Path: "base/1/untouched"}))

		for range 3 {
			all := patches{}
			for range 1 + random.IntN(5) {
				name, number := repo.Path("base/1/"+string(rune('a'+random.IntN(3)))), random.IntN(12)
				page := bytes.Repeat([]byte{byte(1 + random.IntN(255))}, repo.PageSize)
				all.add(name, number, page)
				want[name] = append(want[name], make([]byte, max(0, (number+1)*repo.PageSize-len(want[name])))...)
				copy(want[name][number*repo.PageSize:], page)
			}
			d, err = d.patched(t.Context(), j, all)
			check(t, err)
		}

		_, err = j.system.PutManifest(t.Context(), "b", d.packs, &d.entries)
		check(t, err)
		manifest, err := j.system.ReadManifest(t.Context(), "b")
		check(t, err)
		for f, err := range manifest.Files() {
			check(t, err)
			var got []byte
			for number := range int(f.Size / repo.PageSize) {
				page, err := d.readPage(t.Context(), j.system, f, number)
				check(t, err)
				got = append(got, page...)
			}
			if !bytes.Equal(got, want[f.Path]) {
				t.Fatalf("seed %d: %s is wrong", seed, f.Path)
			}
			delete(want, f.Path)
		}
		if len(want) > 0 {
			t.Fatalf("seed %d: %d files are missing", seed, len(want))
		}
	}
}

func TestHoldsImage(t *testing.T) {
	page := func(lsn byte, tail byte) []byte {
		p := make([]byte, repo.PageSize)
		p[4], p[len(p)-1] = lsn, tail
		return p
	}
	for name, c := range map[string]struct {
		page []byte
		want bool
	}{
		"absent": {nil, false}, "a hole": {page(0, 0), false}, "cut short": {page(50, 1)[:4096], false}, "half written": {page(50, 0), false},
		"older": {page(49, 1), false}, "the same": {page(50, 1), true}, "newer": {page(51, 0), true},
	} {
		if holdsImage(c.page, 50) != c.want {
			t.Errorf("%s: want %t", name, c.want)
		}
	}
}

package repo

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/tidemark-backup/tidemark/internal/store/storetest"
)

var packChunks = [][]byte{make([]byte, 2*PageSize), []byte("short"), bytes.Repeat([]byte("ab"), PageSize/2+1)}

func samplePack(s System) *PackWriter {
	w := s.NewPack("backup", 3, nil)
	for _, plain := range packChunks {
		var pages []PageInfo
		for page := range slices.Chunk(plain, PageSize) {
			pages = append(pages, DescribePage(page))
		}
		w.Add(LZ4.Compress(nil, plain), pages)
	}
	return w
}

func TestPack(t *testing.T) {
	m := new(storetest.Memory)
	s := newSystem(t, m)
	w := samplePack(s)
	pack := w.Close()
	stored, err := w.Store(t.Context())
	ok(t, err)
	read := func(from int) (chunks [][]byte, err error) {
		x, err := s.ReadIndex(t.Context(), pack)
		if err != nil {
			return nil, err
		}
		if x.ChunkOf(1) != 0 || x.ChunkOf(2) != 1 || x.ChunkOf(4) != 2 || x.Pages[2] != DescribePage(packChunks[1]) {
			t.Fatalf("the index is %+v", x)
		}
		err = x.ReadChunks(t.Context(), from, x.Chunks(), func(int) bool { return true }, func(_ int, plain []byte) error {
			chunks = append(chunks, slices.Clone(plain))
			return nil
		})
		return chunks, err
	}
	for from := range packChunks {
		if got, err := read(from); err != nil || !reflect.DeepEqual(got, packChunks[from:]) {
			t.Errorf("from chunk %d: got %d chunks, %v", from, len(got), err)
		}
	}
	for data := range eachDamage(stored) {
		set(t, m, s.PackKey(pack), data)
		if _, err := read(0); !errors.Is(err, ErrDamaged) {
			t.Fatalf("a damaged pack gave %v", err)
		}
	}
}

func FuzzPackIndex(f *testing.F) {
	w := samplePack(newSystem(f, new(storetest.Memory)))
	p := w.Close()
	f.Add(w.index, uint8(p.Chunks), uint8(p.Pages), p.IndexAt)
	f.Fuzz(func(t *testing.T, plain []byte, chunks, pages uint8, at int64) {
		x, ok := parseIndex(plain, Pack{Chunks: int(chunks), Pages: int(pages), IndexAt: at})
		for page := 0; ok && page < int(pages); page++ {
			c, size := x.ChunkOf(page), x.Pages[page].Len
			if x.FirstPage(c) > page || x.FirstPage(c+1) <= page || x.StoredSize(0, c+1) > at || size == 0 || size > PageSize {
				t.Fatalf("page %d is misplaced in %+v", page, x)
			}
		}
	})
}

func manifestFiles(data []byte, f framer) (files []File, err error) {
	m, err := parseManifest(f, data)
	if err != nil {
		return nil, err
	}
	for file, err := range m.Files() {
		if err != nil {
			return files, err
		}
		files = append(files, file)
	}
	return files, nil
}

func TestManifestRoundTrip(t *testing.T) {
	m := new(storetest.Memory)
	s := newSystem(t, m)
	want := []File{{Path: "base", Dir: true}, {Path: "caf\xe9 %41 +\n\"é"}, {Path: "..a", Size: PageSize + 1, Extents: []Extent{{0, 4, 1}, {0, 0, 1}}}}
	for i := range 3000 { // enough for several frames
		want = append(want, File{Path: Path(fmt.Sprintf("%0400d", i))})
	}
	var w ManifestWriter
	for _, f := range want {
		ok(t, w.Add(f))
	}
	_, err := s.PutManifest(t.Context(), "backup", []Pack{samplePack(s).Close()}, &w)
	ok(t, err)
	data, f := get(t, m, s.ManifestKey("backup")), s.Repo.framer(s.ManifestKey("backup"))
	if got, err := manifestFiles(data, f); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %d files, %v", len(got), err)
	}
	// A manifest cut between frames ends on a whole line.
	for end := 0; end < len(data); end += frameHeader + int(le.Uint32(data[end:])) + frameTrailer {
		if got, err := manifestFiles(data[:end], f); !errors.Is(err, ErrDamaged) {
			t.Errorf("cut at %d: got %d files, %v", end, len(got), err)
		}
	}
}

const packsLine = `{"packs":[{"backup":"b","size":100,"index_at":50,"chunks":1,"pages":2}]}` + "\n"

var badManifests = []string{
	"", "[", strings.Repeat("[", 100_000),
	`{"packs":[{"backup":"../b","size":100}]}`,
	`{"packs":[{"backup":"b","size":9000000000000}]}`,
	`{"packs":[{"backup":"b","size":100,"pages":2000000000}]}`,
	packsLine + `{"path":"../a"}`, packsLine + `{"path":"/a"}`, packsLine + `{"path":"a/../../b"}`, packsLine + `{"path":"%2E%2E/a"}`,
	packsLine + `{"path":"a%00"}`, packsLine + `{"path":"."}`, packsLine + `{}`, packsLine + `{"path":"a"`,
	packsLine + `{"path":"a","size":1}`, packsLine + `{"path":"a","size":-1}`, packsLine + `{"path":"a","size":9223372036854775807}`,
	packsLine + `{"path":"a","size":1,"extents":[[1,0,1]]}`, packsLine + `{"path":"a","size":1,"extents":[[0,2,1]]}`,
	packsLine + `{"path":"a","size":1,"extents":[[0,2147483647,1]]}`, packsLine + `{"path":"a","size":1,"extents":[[0,0,2]]}`,
}

func TestManifestRefuses(t *testing.T) {
	for _, text := range badManifests {
		if got, err := manifestFiles(testFramer.seal(nil, LZ4.chunks([]byte(text))), testFramer); !errors.Is(err, ErrDamaged) {
			t.Errorf("%.200q: got %v, %v", text, got, err)
		}
	}
}

func TestAnOversizedRecordIsDamage(t *testing.T) {
	m := new(storetest.Memory)
	record := newSystem(t, m).Info()
	inflating := record.repo.framer(record.key).seal(nil, slices.Repeat(Zstd.chunks(make([]byte, MaxChunk)), 5000))
	for _, data := range [][]byte{make([]byte, 2*smallRecord), inflating} {
		set(t, m, record.key, data)
		if _, _, err := record.Get(t.Context()); !errors.Is(err, ErrDamaged) || !strings.Contains(err.Error(), fmt.Sprint(smallRecord)) {
			t.Errorf("got %v", err)
		}
	}
}

func FuzzManifest(f *testing.F) {
	f.Add([]byte(packsLine + `{"path":"a/b","size":1,"extents":[[0,1,1]]}`))
	for _, text := range badManifests[3:] {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		files, err := manifestFiles(testFramer.seal(nil, LZ4.chunks(text)), testFramer)
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
		for _, file := range files {
			if parts := strings.Split(string(file.Path), "/"); slices.Contains(parts, "..") || slices.Contains(parts, "") {
				t.Errorf("accepted the path %q", file.Path)
			}
		}
	})
}

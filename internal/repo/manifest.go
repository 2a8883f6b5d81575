package repo

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/url"
	"path"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/store"
)

// A manifest is lines of JSON: first the packs, then one line for each
// directory and file. It holds no links; a restore makes its own.

const maxManifestLine = 256 << 20

// Path is a file's place below the data directory. A tablespace's files are
// under pg_tblspc/OID.
type Path string

// Valid reports whether the path stays below the directory that it starts in.
func (p Path) Valid() bool {
	s := string(p)
	return path.Clean(s) == s && s != "." && s != ".." && !strings.HasPrefix(s, "../") && !path.IsAbs(s) &&
		!strings.ContainsRune(s, 0)
}

// MarshalText escapes what JSON cannot carry: file names are bytes, not UTF-8.
func (p Path) MarshalText() ([]byte, error) {
	var out []byte
	for _, b := range []byte(p) {
		if b == '%' || b >= 0x80 {
			out = fmt.Appendf(out, "%%%02X", b)
		} else {
			out = append(out, b)
		}
	}
	return out, nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Path) UnmarshalText(text []byte) error {
	s, err := url.PathUnescape(string(text))
	*p = Path(s)
	return err
}

// Extent is a run of a file's pages that lie side by side in a pack: the
// pack's place in the manifest, the first page in it, and the count.
type Extent [3]int32

// Pack is the index of the extent's pack in the manifest.
func (e Extent) Pack() int { return int(e[0]) }

// First is the extent's first page within the pack.
func (e Extent) First() int { return int(e[1]) }

// Count is the number of pages.
func (e Extent) Count() int { return int(e[2]) }

// File is an entry of a manifest. Its extents, in order, are its content.
type File struct {
	Path    Path     `json:"path"`
	Dir     bool     `json:"dir,omitempty"`
	Size    int64    `json:"size,omitempty"`
	Extents []Extent `json:"extents,omitempty"`
}

// AddPage appends one page to the file's extents.
func (f *File) AddPage(pack, page int) { f.AddPages(pack, page, 1) }

// AddPages appends consecutive pages of a pack to the file's extents.
func (f *File) AddPages(pack, page, count int) {
	if n := len(f.Extents) - 1; n >= 0 && f.Extents[n].Pack() == pack && f.Extents[n].First()+f.Extents[n].Count() == page {
		f.Extents[n][2] += int32(count)
		return
	}
	f.Extents = append(f.Extents, Extent{int32(pack), int32(page), int32(count)})
}

// manifestHeader is a manifest's first line.
type manifestHeader struct {
	Packs []Pack `json:"packs"`
}

// ManifestKey is the key of a backup's manifest.
func (s System) ManifestKey(id BackupID) string { return manifestKind.key(s.backupDirectory(id)) }

// ManifestWriter gathers a manifest in compressed form.
type ManifestWriter struct {
	chunks []Chunk
	plain  []byte
}

// Add appends an entry.
func (w *ManifestWriter) Add(f File) error {
	line, err := json.Marshal(f)
	w.plain = append(append(w.plain, line...), '\n')
	if len(w.plain) >= MaxChunk/8 {
		w.Flush()
	}
	return err
}

// Flush compresses the entries that have been added since the last flush. Until the next is added,
// the writer can then be read by several goroutines at once.
func (w *ManifestWriter) Flush() {
	if len(w.plain) == 0 && len(w.chunks) > 0 {
		return
	}
	for _, c := range LZ4.chunks(w.plain) {
		// The chunk is copied so that its spare capacity is not kept in memory.
		w.chunks = append(w.chunks, append(Chunk(nil), c...))
	}
	w.plain = w.plain[:0]
}

// Files yields the entries that have been added.
func (w *ManifestWriter) Files() iter.Seq2[File, error] {
	w.Flush()
	f := framer{key: "manifest"}
	return func(yield func(File, error) bool) {
		lines := (&Manifest{framer: f, data: f.seal(nil, w.chunks)}).lines()
		for lines.Scan() {
			var file File
			err := json.Unmarshal(lines.Bytes(), &file)
			if !yield(file, err) || err != nil {
				return
			}
		}
		if err := lines.Err(); err != nil {
			yield(File{}, err)
		}
	}
}

// PutManifest stores a manifest and returns its size.
func (s System) PutManifest(ctx context.Context, id BackupID, packs []Pack, w *ManifestWriter) (int64, error) {
	header, err := json.Marshal(manifestHeader{packs})
	if err != nil {
		return 0, err
	}
	w.Flush()
	key := s.ManifestKey(id)
	data := s.Repo.framer(key).seal(nil, append(LZ4.chunks(append(header, '\n')), w.chunks...))
	if len(data) > manifestKind.limit {
		return 0, fmt.Errorf("the manifest would have %d bytes; take the backup with --full, which needs a shorter one", len(data))
	}
	_, err = s.Repo.put(ctx, key, data, store.Condition{Absent: true})
	return int64(len(data)), err
}

// Manifest lists a backup's files. It stays compressed in memory.
type Manifest struct {
	Packs []Pack

	framer framer
	data   []byte
}

// ReadManifest fetches a backup's manifest.
func (s System) ReadManifest(ctx context.Context, id BackupID) (m *Manifest, err error) {
	key := s.ManifestKey(id)
	f := s.Repo.framer(key)
	err = s.Repo.read(ctx, key, func(from store.Store) error {
		data, _, err := from.Get(ctx, key, int64(manifestKind.limit))
		if errors.Is(err, store.ErrTooLarge) {
			return damaged(key, "it is larger than the %d bytes that a manifest may have", manifestKind.limit)
		} else if err != nil {
			return needed(key, err)
		}
		if err = f.check(data); err == nil {
			m, err = parseManifest(f, data)
		}
		return err
	})
	return m, err
}

func parseManifest(f framer, data []byte) (*Manifest, error) {
	m := &Manifest{framer: f, data: data}
	var header manifestHeader
	lines := m.lines()
	if !lines.Scan() || json.Unmarshal(lines.Bytes(), &header) != nil {
		return nil, m.failure(lines.Err())
	}
	for _, p := range header.Packs {
		if !p.valid() {
			return nil, damaged(f.key, "it describes an impossible pack")
		}
	}
	m.Packs = header.Packs
	return m, nil
}

// failure turns an error from reading a line into damage, unless it is damage already.
func (m *Manifest) failure(err error) error {
	if errors.Is(err, ErrDamaged) {
		return err
	}
	return damaged(m.framer.key, "it has a malformed or overlong line")
}

// Files yields the entries in order, each checked: its path stays inside the
// directory, and its extents add up to its size and lie inside their packs.
func (m *Manifest) Files() iter.Seq2[File, error] {
	return func(yield func(File, error) bool) {
		lines := m.lines()
		lines.Scan() // the header
		for lines.Scan() {
			var f File
			err := json.Unmarshal(lines.Bytes(), &f)
			if err != nil {
				err = m.failure(lines.Err())
			} else {
				err = m.check(f)
			}
			if !yield(f, err) || err != nil {
				return
			}
		}
		if err := lines.Err(); err != nil {
			yield(File{}, m.failure(err))
		}
	}
}

// check refuses an entry with an unsafe path, or with extents that do not fit its size or its
// packs.
func (m *Manifest) check(f File) error {
	if !f.Path.Valid() {
		return damaged(m.framer.key, "the path %q leads out of the data directory", f.Path)
	}
	var pages int64
	for _, e := range f.Extents {
		if e.Pack() < 0 || e.Pack() >= len(m.Packs) || e.First() < 0 || e.Count() <= 0 || e.First()+e.Count() > m.Packs[e.Pack()].Pages {
			return damaged(m.framer.key, "%s has pages outside every pack", f.Path)
		}
		pages += int64(e.Count())
	}
	if f.Size < 0 || pages != (f.Size+PageSize-1)/PageSize {
		return damaged(m.framer.key, "the pages of %s do not add up to its size", f.Path)
	}
	return nil
}

func (m *Manifest) lines() *bufio.Scanner {
	s := bufio.NewScanner(&frameReader{framer: m.framer, data: m.data})
	s.Buffer(make([]byte, 64<<10), maxManifestLine)
	return s
}

// frameReader expands an object one frame at a time.
type frameReader struct {
	framer      framer
	data        []byte
	n           int
	last        bool
	buf, unread []byte
}

func (r *frameReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if r.last {
			if len(r.data) > 0 {
				return 0, damaged(r.framer.key, "bytes follow its last frame")
			}
			return 0, io.EOF
		}
		var err error
		if r.buf, r.data, r.last, err = r.framer.next(r.buf[:0], r.n, r.data); err != nil {
			return 0, err
		}
		r.unread = r.buf
		r.n++
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

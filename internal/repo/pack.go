package repo

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"sort"

	"github.com/zeebo/xxh3"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// A pack is a run of frames that hold file pages, then the frames of an index
// that gives each page's length and hash. Pages are numbered within the pack.

const (
	// PageSize is the unit in which files are compared and stored. Only a
	// file's last page may be shorter.
	PageSize = wal.PageSize

	// PackBytes and packPages are the limits at which a pack is closed, if it has not been before.
	PackBytes = 20 << 20
	packPages = 1 << 16

	maxPackBytes = 64 << 20
	maxIndex     = 8 << 20
)

// PageHash identifies a page's content.
type PageHash [16]byte

// PageInfo describes a page in a pack.
type PageInfo struct {
	Hash PageHash
	Len  uint16
}

// DescribePage hashes a page.
func DescribePage(page []byte) PageInfo {
	return PageInfo{xxh3.Hash128(page).Bytes(), uint16(len(page))}
}

// Pack says where a pack is and how to find its index.
type Pack struct {
	Backup  BackupID `json:"backup"` // the backup that wrote it
	Number  int      `json:"number"`
	Size    int64    `json:"size"`
	IndexAt int64    `json:"index_at"`
	Chunks  int      `json:"chunks"`
	Pages   int      `json:"pages"`
	Used    int      `json:"used"` // pages that the manifest points to
}

// valid reports whether a stored description of a pack is within the format's limits.
func (p Pack) valid() bool {
	return namePattern.MatchString(string(p.Backup)) && p.Number >= 0 && p.IndexAt >= 0 && p.IndexAt < p.Size &&
		p.Size <= maxPackBytes && p.Chunks >= 0 && p.Chunks <= p.Pages && p.Pages <= 2*packPages
}

// PackKey is the key of a pack.
func (s System) PackKey(p Pack) string {
	return fmt.Sprintf("%s%06d", s.backupDirectory(p.Backup).prefix, p.Number)
}

// PackWriter gathers chunks into one pack.
type PackWriter struct {
	system System
	pack   Pack
	framer framer
	data   []byte
	index  []byte
}

// NewPack starts a pack, in buf if that has room.
func (s System) NewPack(id BackupID, number int, buf []byte) *PackWriter {
	p := Pack{Backup: id, Number: number}
	return &PackWriter{system: s, pack: p, framer: s.Repo.framer(s.PackKey(p)), data: buf[:0]}
}

// Add appends a chunk that holds the given pages, and returns the number of
// the first.
func (w *PackWriter) Add(c Chunk, pages []PageInfo) (first int) {
	w.data = w.framer.append(w.data, w.pack.Chunks, c, false)
	w.index = binary.AppendUvarint(w.index, uint64(w.framer.size(c)))
	w.index = binary.AppendUvarint(w.index, uint64(len(pages)))
	for _, p := range pages {
		w.index = append(binary.AppendUvarint(w.index, uint64(PageSize-p.Len)), p.Hash[:]...)
	}
	first = w.pack.Pages
	w.pack.Chunks++
	w.pack.Pages += len(pages)
	return first
}

// Full reports whether the pack should be closed.
func (w *PackWriter) Full() bool { return len(w.data) >= PackBytes || w.pack.Pages >= packPages }

// Len is the number of bytes in the pack so far, with those of its index.
func (w *PackWriter) Len() int { return len(w.data) + len(w.index) }

// Close adds the index and describes the pack, which is then ready to store.
func (w *PackWriter) Close() Pack {
	w.pack.IndexAt = int64(len(w.data))
	chunks := LZ4.chunks(w.index)
	for i, c := range chunks {
		w.data = w.framer.append(w.data, w.pack.Chunks+i, c, i == len(chunks)-1)
	}
	w.pack.Size = int64(len(w.data))
	return w.pack
}

// Store uploads the closed pack and hands back its buffer.
func (w *PackWriter) Store(ctx context.Context) ([]byte, error) {
	_, err := w.system.Repo.put(ctx, w.framer.key, w.data, store.Condition{Absent: true})
	return w.data, err
}

// PackIndex tells where a pack's pages are.
type PackIndex struct {
	Pages []PageInfo

	system System
	framer framer
	// Chunk i starts at byte offsets[i] with page firsts[i]. Both have one more
	// entry, for the end.
	offsets []int64
	firsts  []int
}

// ReadIndex reads a pack's index.
func (s System) ReadIndex(ctx context.Context, p Pack) (*PackIndex, error) {
	key := s.PackKey(p)
	data := make([]byte, p.Size-p.IndexAt)
	f := s.Repo.framer(key)
	var plain []byte
	err := s.Repo.read(ctx, key, func(from store.Store) (err error) {
		if _, err = from.ReadAt(ctx, key, data, p.IndexAt); err == nil {
			plain, err = f.open(nil, p.Chunks, data, maxIndex)
		}
		return needed(key, err)
	})
	if err != nil {
		return nil, err
	}
	x, ok := parseIndex(plain, p)
	if !ok {
		return nil, damaged(key, "its index does not match the manifest")
	}
	x.system = s
	x.framer = f
	return x, nil
}

// parseIndex reads an index's plain bytes, and reports whether they agree with the pack's
// description.
func parseIndex(plain []byte, p Pack) (*PackIndex, bool) {
	ok := true
	number := func(limit uint64) int {
		v, n := binary.Uvarint(plain)
		if n <= 0 || v > limit {
			ok = false
			plain = nil
			return 0
		}
		plain = plain[n:]
		return int(v)
	}
	x := &PackIndex{Pages: make([]PageInfo, 0, p.Pages), offsets: []int64{0}, firsts: []int{0}}
	for len(plain) > 0 {
		size := number(2 * MaxChunk)
		for range number(packPages) {
			page := PageInfo{Len: uint16(PageSize - number(PageSize-1))}
			if len(plain) < len(page.Hash) {
				return nil, false
			}
			plain = plain[copy(page.Hash[:], plain):]
			x.Pages = append(x.Pages, page)
		}
		x.offsets = append(x.offsets, x.offsets[len(x.offsets)-1]+int64(size))
		x.firsts = append(x.firsts, len(x.Pages))
	}
	return x, ok && len(x.Pages) == p.Pages && len(x.firsts) == p.Chunks+1 && x.offsets[p.Chunks] == p.IndexAt
}

// Chunks is the number of chunks in the pack.
func (x *PackIndex) Chunks() int { return len(x.firsts) - 1 }

// ChunkOf returns the chunk that holds a page.
func (x *PackIndex) ChunkOf(page int) int { return sort.SearchInts(x.firsts, page+1) - 1 }

// FirstPage returns the first page of a chunk, or the end of the last.
func (x *PackIndex) FirstPage(chunk int) int { return x.firsts[chunk] }

// StoredSize is the number of bytes in the chunks from one up to another.
func (x *PackIndex) StoredSize(from, to int) int64 { return x.offsets[to] - x.offsets[from] }

// ReadChunks fetches the chunks from one up to another in a single request,
// and calls visit with the plain bytes of each that want accepts. The bytes
// are valid only during the call.
func (x *PackIndex) ReadChunks(ctx context.Context, from, to int, want func(chunk int) bool, visit func(chunk int, plain []byte) error) error {
	// An error from visit is kept apart, since reading from another copy would not mend it.
	var refusal error
	err := x.system.Repo.read(ctx, x.framer.key, func(s store.Store) error {
		err := x.readChunks(ctx, s, from, to, want, func(chunk int, plain []byte) error {
			refusal = visit(chunk, plain)
			from = chunk + 1
			return refusal
		})
		if refusal != nil {
			return nil
		}
		return err
	})
	return cmp.Or(refusal, err)
}

// readChunks is ReadChunks for one copy of the repository.
func (x *PackIndex) readChunks(ctx context.Context, s store.Store, from, to int, want func(int) bool, visit func(int, []byte) error) error {
	buf := borrow()
	plain := borrowChunk()
	defer giveBack(buf)
	defer giveBackChunk(plain)
	size := int(x.StoredSize(from, to))
	*buf = sized(*buf, size)
	if _, err := s.ReadAt(ctx, x.framer.key, *buf, x.offsets[from]); err != nil {
		return needed(x.framer.key, err)
	}
	for chunk := from; chunk < to; chunk++ {
		if !want(chunk) {
			continue
		}
		data, _, _, err := x.framer.next((*plain)[:0], chunk, (*buf)[x.StoredSize(from, chunk):x.StoredSize(from, chunk+1)])
		if err != nil {
			return err
		}
		*plain = data
		total := 0
		for _, p := range x.Pages[x.firsts[chunk]:x.firsts[chunk+1]] {
			total += int(p.Len)
		}
		if total != len(data) {
			return damaged(x.framer.key, "chunk %d does not have the length that the index says", chunk)
		}
		if err := visit(chunk, data); err != nil {
			return err
		}
	}
	return nil
}

// AppendPages appends some of the pack's pages to dst.
func (x *PackIndex) AppendPages(ctx context.Context, dst []byte, first, count int) ([]byte, error) {
	all := func(int) bool { return true }
	err := x.ReadChunks(ctx, x.ChunkOf(first), x.ChunkOf(first+count-1)+1, all, func(chunk int, plain []byte) error {
		for page := x.firsts[chunk]; page < x.firsts[chunk+1]; page++ {
			if first <= page && page < first+count {
				dst = append(dst, plain[:x.Pages[page].Len]...)
			}
			plain = plain[x.Pages[page].Len:]
		}
		return nil
	})
	return dst, err
}

// ReceiptSuffix ends the key of a receipt.
const ReceiptSuffix = ".receipt"

// Receipt says what a pack holds before any manifest does, so that the next
// backup can use the packs of one that was interrupted.
type Receipt struct {
	Pack Pack  `json:"pack"`
	Runs []Run `json:"runs"` // the pack's pages, in order
}

// Run is consecutive pages of a file.
type Run struct {
	Path  Path  `json:"path"`
	Page  int32 `json:"page"`
	Count int32 `json:"count"`
}

// Receipt is the receipt of a pack.
func (s System) Receipt(p Pack) Record[Receipt] {
	return Record[Receipt]{s.Repo, s.PackKey(p) + receiptKind.name, receiptKind.limit}
}

// ReadReceipt reads a listed receipt.
func (s System) ReadReceipt(ctx context.Context, key string) (Receipt, error) {
	r, err := Record[Receipt]{s.Repo, key, receiptKind.limit}.Need(ctx)
	if err == nil && !r.Pack.valid() {
		err = damaged(key, "it describes an impossible pack")
	}
	return r, err
}

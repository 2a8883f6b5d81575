package basebackup

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file adds to a backup the pages that were logged before it began, and written only after it had read
// their place in the file. Such an image is the last record about its relation before the backup's WAL, so
// replay from an earlier backup gives the same page.

// findPatches returns the unwritten pages that a draft lacks.
func (j *job) findPatches(ctx context.Context, branch *catalog.Branch, d *draft) (patches, error) {
	if j.conn.Standby {
		// A standby has none, because replay writes every page through the shared buffers.
		return nil, nil
	}
	suspects, complete, err := j.findUnwritten(ctx, branch)
	if err != nil {
		return nil, err
	}
	if !complete {
		if err := j.checkWriters(); err != nil {
			return nil, err
		}
	}
	j.record.WrittenBefore = j.record.WAL.Start
	if len(suspects) == 0 {
		return nil, nil
	}

	m := &patchFinder{job: j, draft: d, patches: patches{}}
	if err := m.findFiles(suspects); err != nil {
		return nil, err
	}
	g, checking := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for _, images := range suspects {
		g.Go(func() error { return m.check(checking, branch, images) })
	}
	err = g.Wait()
	return m.patches, err
}

// patchFinder checks the page images that may have been unwritten against a draft, and collects those that it
// lacks.
type patchFinder struct {
	*job
	draft *draft
	// files are the draft's files that the images concern, by their paths without the catalog version.
	files map[repo.Path]repo.File

	mu      sync.Mutex
	patches patches
}

// place returns the file that holds a block, and the block's page in it.
func (m *patchFinder) place(images wal.Images, block uint32) (repo.Path, int) {
	var dir string
	switch r := images.Relation; r.Tablespace {
	case wal.SharedTablespace:
		dir = "global"
	case wal.DefaultTablespace:
		dir = fmt.Sprintf("base/%d", r.Database)
	default:
		dir = fmt.Sprintf("pg_tblspc/%d/PG_%d/%d", r.Tablespace, m.conn.Version, r.Database)
	}
	return repo.Path(fmt.Sprintf("%s/%d%s%s", dir, images.File, images.Fork.Suffix(), segmentSuffix(block))), int(block % pagesPerFile)
}

// segmentSuffix returns the suffix of the relation segment that holds a block, such as ".1". The first has
// none.
func segmentSuffix(block uint32) string {
	if block < pagesPerFile {
		return ""
	}
	return fmt.Sprintf(".%d", block/pagesPerFile)
}

// findFiles looks up in the draft the file that each suspect page is in, the file before that, and its
// relation's first file.
func (m *patchFinder) findFiles(suspects []wal.Images) error {
	wanted := map[repo.Path]bool{}
	for _, images := range suspects {
		for _, block := range images.Blocks {
			for _, near := range []uint32{0, block - min(block, pagesPerFile), block} {
				name, _ := m.place(images, near)
				wanted[name] = true
			}
		}
	}
	m.files = map[repo.Path]repo.File{}
	for f, err := range m.draft.entries.Files() {
		if err != nil {
			return err
		}
		if name := withoutCatalogVersion(f.Path); wanted[name] {
			m.files[name] = f
		}
	}
	return nil
}

// file returns the draft's file that holds a block, and the block's page in it.
func (m *patchFinder) file(images wal.Images, block uint32) (f repo.File, page int, ok bool) {
	name, page := m.place(images, block)
	f, ok = m.files[name]
	return f, page, ok
}

// check adds patches for a record whose pages the backup lacks.
func (m *patchFinder) check(ctx context.Context, branch *catalog.Branch, images wal.Images) error {
	// A relation whose earlier files are gone was dropped, or is cut by replay.
	first, _, exists := m.file(images, 0)
	lowest := slices.Min(images.Blocks)
	_, _, ok := m.file(images, lowest-min(lowest, pagesPerFile))
	if !exists || !ok {
		return nil
	}
	// lacking has the indexes, in images.Blocks, of the pages that the backup lacks.
	var lacking []int
	for i, block := range images.Blocks {
		f, number, _ := m.file(images, block)
		page, err := m.draft.readPage(ctx, m.system, f, number)
		if err != nil {
			return err
		}
		if !holdsImage(page, images.End) {
			lacking = append(lacking, i)
		}
	}
	if len(lacking) == 0 {
		return nil
	}
	pages, err := m.lastPages(ctx, branch, images)
	if err != nil || pages == nil {
		return err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	for _, i := range lacking {
		block := images.Blocks[i]
		setChecksum(pages[i], block)
		m.patches.add(first.Path+repo.Path(segmentSuffix(block)), int(block%pagesPerFile), pages[i])
	}
	m.record.WrittenBefore = min(m.record.WrittenBefore, images.Start)
	return nil
}

// holdsImage reports whether a page is the one that was logged up to a position,
// or a later one. A write that is under way shows as half a page of zeros.
func holdsImage(page []byte, logged wal.LSN) bool {
	const half = repo.PageSize / 2
	if len(page) < repo.PageSize {
		return false
	}
	lsn := pageLSN(page)
	return lsn > logged || lsn == logged && !bytes.Equal(page[half:], make([]byte, half))
}

// lastPages returns a record's pages, or nil if a later one before the backup's
// start concerns the same relation.
func (m *patchFinder) lastPages(ctx context.Context, branch *catalog.Branch, images wal.Images) (pages [][]byte, err error) {
	err = branch.Scan(ctx, wal.Range{Start: images.Start, End: m.record.WAL.Start}, func(r *wal.Record) (err error) {
		if r.LSN == images.Start {
			pages, err = r.Pages()
			return err
		}
		if r.Concerns(images.Relation) || r.Restarts() {
			pages = nil
			return catalog.ErrStop
		}
		return nil
	})
	if err == nil && pages != nil && len(pages) != len(images.Blocks) {
		err = errors.New("the journal does not describe the WAL")
	}
	if err != nil {
		return nil, fmt.Errorf("the backup lacks a page that was logged at %s, and cannot take it from the WAL: %w; take another", images.Start, err)
	}
	return pages, nil
}

// setChecksum writes a page's checksum, unless the page is new. That does no harm on a server that keeps no
// checksums.
func setChecksum(page []byte, block uint32) {
	isNew := binary.LittleEndian.Uint16(page[14:]) == 0
	if !isNew {
		binary.LittleEndian.PutUint16(page[8:], pageChecksum((*[repo.PageSize]byte)(page), block))
	}
}

// patches are the pages to put into a backup, by file and page number.
type patches map[repo.Path]map[int][]byte

func (p patches) add(file repo.Path, number int, page []byte) {
	if p[file] == nil {
		p[file] = map[int][]byte{}
	}
	p[file][number] = page
}

// pagesOf returns how many pages a file has at least, once it is patched.
func (p patches) pagesOf(file repo.Path) int {
	return slices.Max(slices.Collect(maps.Keys(p[file]))) + 1
}

package basebackup

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store/storetest"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func TestMainForkOf(t *testing.T) {
	type result struct {
		wal.Relation
		first uint32
	}
	for name, want := range map[repo.Path]result{
		"base/5/16384":                          {wal.Relation{Tablespace: 1663, Database: 5, File: 16384}, 0},
		"base/5/4294967295.3":                   {wal.Relation{Tablespace: 1663, Database: 5, File: 4294967295}, 3 * pagesPerFile},
		"global/1262":                           {wal.Relation{Tablespace: 1664, File: 1262}, 0},
		"pg_tblspc/700/PG_15_202209061/5/900.1": {wal.Relation{Tablespace: 700, Database: 5, File: 900}, pagesPerFile},
	} {
		if relation, first, ok := mainForkOf(name); !ok || (result{relation, first}) != want {
			t.Errorf("%s gives %v from %d, %v", name, relation, first, ok)
		}
	}
	for _, name := range []repo.Path{
		"base/5/16384_vm", "base/5/16384_fsm.1", "base/5/16384_init", "base/5/pg_filenode.map", "pg_xact/0000", "base/5", "16384",
		"base/5/4294967296", "base/5/16384.32767", "base/5/16384.32768", "base/copy/16384", "old/base/5/16384",
	} {
		if _, _, ok := mainForkOf(name); ok {
			t.Errorf("%s counts as a main fork", name)
		}
	}
}

// memoryFile is a pageSource that counts what is read of it.
type memoryFile struct {
	data      []byte
	bytesRead atomic.Int64

	mu        sync.Mutex
	differing int
}

func (f *memoryFile) read(buf []byte, offset int64) error {
	f.bytesRead.Add(int64(copy(buf, f.data[offset:])))
	return nil
}

func (*memoryFile) announce([]part) {}
func (f *memoryFile) differs(int, []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.differing++
}

// A relation's second file changes, shrinks and grows. Each backup takes over what it can, and has
// the file as it is.
func TestBackupsThatTakePagesOverHaveTheFile(t *testing.T) {
	const name = "base/5/100.1"
	relation, first, _ := mainForkOf(name)
	for seed := range uint64(10) {
		random := rand.New(rand.NewPCG(seed, 0))
		r, err := repo.Create(t.Context(), new(storetest.Memory))
		check(t, err)
		system := r.Formation("f").Node("n").System(1)
		var data []byte
		var last repo.Backup
		var takenOver int64
		for round := range 12 {
			changes := wal.NewChanges(0)
			note := func(list wal.ChangeList) {
				list.End = changes.End + 1
				check(t, changes.Merge(list))
			}
			if pages := len(data) / repo.PageSize; pages > 0 && random.IntN(3) == 0 {
				length := random.IntN(pages)
				data = data[:length*repo.PageSize]
				note(wal.ChangeList{Cuts: []wal.Cut{{Relation: relation, Length: first + uint32(length)}}})
			}
			// A file grows by zeros, without a record, and can be caught in the middle of that.
			data = append(data, make([]byte, random.IntN(100)*repo.PageSize/2)...)
			for range min(len(data)/repo.PageSize, random.IntN(12)) {
				page := random.IntN(len(data) / repo.PageSize)
				data[page*repo.PageSize+100+round] = byte(1 + random.IntN(255))
				block := first + uint32(page)
				note(wal.ChangeList{Pages: []wal.ChangedPages{{Relation: relation, Gaps: []byte{byte(block) | 0x80, byte(block>>7) | 0x80, byte(block >> 14)}}}})
			}

			j := &job{Options: Options{Compression: repo.LZ4, Jobs: 2, Log: slog.Default()}, system: system}
			j.record.ID = repo.NewBackupID(time.Unix(int64(round), 0))
			b := &bases{system: system, indexes: map[int]func() (*repo.PackIndex, error){}}
			var unchanged []run
			if round > 0 {
				check(t, b.addBackup(t.Context(), last, func(repo.Pack) bool { return random.IntN(8) > 0 }))
				unchanged = (&tracker{changeFinder: &changeFinder{Changes: changes}, parent: b.parent}).unchanged(entry{name: name, size: int64(len(data))})
			}
			source := &memoryFile{data: data}
			p, _ := newPacker(t.Context(), j, b, 0)
			d, err := p.close(p.addPages(&repo.File{Path: name, Size: int64(len(data))}, source, unchanged))
			check(t, err)
			check(t, j.putManifest(t.Context(), d))
			last = j.record

			manifest, err := system.ReadManifest(t.Context(), last.ID)
			check(t, err)
			files := 0
			used := make([]int, len(manifest.Packs))
			for f, err := range manifest.Files() {
				check(t, err)
				got, err := system.FileReader(manifest).Read(t.Context(), f)
				check(t, err)
				if files++; !bytes.Equal(got, data) {
					t.Fatalf("seed %d, backup %d: the file is wrong", seed, round)
				}
				for _, e := range f.Extents {
					used[e.Pack()] += e.Count()
				}
			}
			counted := slices.EqualFunc(manifest.Packs, used, func(p repo.Pack, pages int) bool { return p.Used == pages })
			if files != 1 || !counted || last.Size != int64(len(data)) || last.Read != source.bytesRead.Load() {
				t.Fatalf("seed %d, backup %d: %d files of %d bytes, of which %d were read, in %+v; the record is %+v",
					seed, round, files, len(data), source.bytesRead.Load(), manifest.Packs, last)
			}
			takenOver += last.Size - last.Read
		}
		if takenOver == 0 {
			t.Errorf("seed %d: nothing was taken over", seed)
		}
	}
}

func TestAFileThatChangedWithoutAnyRecordIsRead(t *testing.T) {
	listed := time.Now()
	p := &parent{files: map[repo.Path][]run{"base/5/100": {{count: 4}}}}
	p.Tracking.Listed = listed
	tr := &tracker{changeFinder: &changeFinder{Changes: wal.NewChanges(0)}, parent: p}
	e := entry{name: "base/5/100", size: 4 * repo.PageSize, modified: listed.Add(-time.Second)}
	if runs := tr.unchanged(e); len(runs) != 1 {
		t.Errorf("an untouched file gives %v", runs)
	}
	e.modified = listed.Add(time.Second)
	if runs := tr.unchanged(e); len(runs) != 0 {
		t.Errorf("a file that was written gives %v", runs)
	}
}

// The page that a check finds changed may have been uploaded by an earlier try at that check.
func TestAPageOfAnInterruptedBackupStillDiffers(t *testing.T) {
	const name = "base/5/100"
	r, err := repo.Create(t.Context(), new(storetest.Memory))
	check(t, err)
	system := r.Formation("f").Node("n").System(1)
	b := &bases{system: system, indexes: map[int]func() (*repo.PackIndex, error){}}
	backUp := func(id repo.BackupID, source *memoryFile, from *bases) repo.Backup {
		j := &job{Options: Options{Compression: repo.LZ4, Jobs: 1}, system: system, record: repo.Backup{ID: id, WAL: wal.Range{End: wal.MaxLSN}}}
		p, _ := newPacker(t.Context(), j, from, 0)
		d, err := p.close(p.addPages(&repo.File{Path: name, Size: repo.PageSize}, source, nil))
		check(t, err)
		check(t, j.putManifest(t.Context(), d))
		return j.record
	}
	old := bytes.Repeat([]byte{1}, repo.PageSize)
	changed := bytes.Repeat([]byte{2}, repo.PageSize)
	usable := func(repo.Pack) bool { return true }
	// The parent is the last layer.
	check(t, b.addBackup(t.Context(), backUp("interrupted", &memoryFile{data: changed}, &bases{}), usable))
	check(t, b.addBackup(t.Context(), backUp("parent", &memoryFile{data: old}, &bases{}), usable))
	for id, c := range map[repo.BackupID]struct {
		page []byte
		want int
	}{"same": {old, 0}, "other": {changed, 1}} {
		source := &memoryFile{data: c.page}
		if backUp(id, source, b); source.differing != c.want {
			t.Errorf("%s: %d pages differ", id, source.differing)
		}
	}
}

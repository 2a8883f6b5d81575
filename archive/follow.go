package archive

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file serves a server that fetches one segment after another, as a standby does.

const (
	// FetchDir is where, in pg_wal, segments are fetched ahead to. No backup
	// includes it.
	FetchDir = "tidemark"

	// positionFile, in FetchDir, names the segment that was last asked for.
	positionFile = "position"

	// fetchAhead is how much WAL is fetched along with a segment.
	fetchAhead = 128 << 20
)

// walDir returns the server's pg_wal, if that is where a file is to go.
func walDir(path string) (string, bool) {
	return filepath.Dir(path), filepath.Base(filepath.Dir(path)) == "pg_wal"
}

// takePrefetched delivers a segment that an earlier call has fetched, and drops
// those that replay has passed. A file has its name only once it is whole.
func takePrefetched(name, path string) bool {
	dir, ok := walDir(path)
	if _, _, isSegment := wal.ParseSegmentName(name, 1<<20); !ok || !isSegment {
		return false
	}
	dir = filepath.Join(dir, FetchDir)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if _, _, ok := wal.ParseSegmentName(strings.TrimSuffix(e.Name(), partSuffix), 1<<20); ok && e.Name()[8:24] < name[8:] {
			_ = os.Remove(filepath.Join(dir, e.Name()))
		}
	}
	// The write fails if there is no FetchDir, and then no one is waiting to read the position.
	_ = os.WriteFile(filepath.Join(dir, positionFile), []byte(name), 0o600)
	return os.Rename(filepath.Join(dir, name), path) == nil
}

// Position returns the start of the segment that a server last asked for.
func Position(pgdata string, size wal.Size) wal.LSN {
	name, _ := smallfile.Read(filepath.Join(pgdata, "pg_wal", FetchDir, positionFile), smallfile.Note)
	_, start, _ := wal.ParseSegmentName(string(name), size)
	return start
}

// branchPoint returns where the newest timeline leaves an ancestor. PostgreSQL
// looks for a new timeline only when it runs out of WAL, and can never follow one
// whose start it has passed.
func branchPoint(ctx context.Context, system repo.System, t wal.Timeline) (wal.LSN, error) {
	timelines, err := system.Timelines(ctx)
	if err != nil || len(timelines) == 0 || slices.Max(timelines) <= t {
		return wal.MaxLSN, err
	}
	history, err := system.History(ctx, slices.Max(timelines))
	if entry, ok := history.HistoryEntry(t); ok {
		return entry.End, err
	}
	return wal.MaxLSN, err
}

// prefetch starts fetching the whole segments that follow one, up to end, and returns a function that waits
// for them. Whatever fails is fetched again in its turn, and reported then.
func (f Fetcher) prefetch(ctx context.Context, branch *catalog.Branch, segment wal.Range, end wal.LSN, path string) (wait func()) {
	var fetches sync.WaitGroup
	dir, ok := walDir(path)
	size := wal.LSN(segment.Len())
	semaphore := make(chan struct{}, 3)
	for at := segment.End; ok && !f.Single && at+size <= min(branch.Reach(segment.Start), segment.End+fetchAhead, end); at += size {
		ahead := filepath.Join(dir, FetchDir, wal.SegmentName(branch.Timeline(), at, wal.Size(size)))
		if _, err := os.Stat(ahead); err != nil && os.MkdirAll(filepath.Dir(ahead), 0o700) == nil {
			fetches.Go(func() {
				semaphore <- struct{}{}
				defer func() { <-semaphore }()
				// After a power cut, zeros under this name would pass for the end of the WAL.
				_ = writeWhole(ahead, func(file *os.File) error {
					return errors.Join(f.fill(ctx, branch, wal.Range{Start: at, End: at + size}, file), file.Sync())
				})
			})
		}
	}
	return fetches.Wait
}

// hasLocally reports whether the server's own copy of a segment has all that is
// stored of it. That copy may have more, by streaming, and must then be kept.
func hasLocally(path, name string, stored wal.Range, size wal.Size) bool {
	dir, _ := walDir(path)
	file, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return false
	}
	defer file.Close()
	page := make([]byte, wal.PageSize)
	decoder := wal.NewDecoder(size, stored.Start)
	valid := stored.Start
	r := bufio.NewReaderSize(file, 1<<20)
	for at := stored.Start; valid < stored.End; at += wal.PageSize {
		if _, err := io.ReadFull(r, page); err != nil {
			return errors.Is(err, io.EOF) && at > stored.Start
		}
		if !wal.IsPageAt(page, at) {
			return false
		}
		// A page is begun only when the one before it is full.
		valid = max(valid, at)
		err := decoder.Feed(page, func(record *wal.Record) error {
			valid = record.End
			return nil
		})
		if err != nil {
			break
		}
	}
	return valid >= stored.End
}

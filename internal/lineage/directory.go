package lineage

import (
	"context"
	"io"
	"os"
	"path/filepath"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// InDirectory returns the WAL of a timeline in a server's pg_wal. It ends at the first segment
// that cannot be read. One that has been recycled fails the decoder's checks.
func InDirectory(dir string, timeline wal.Timeline, segment wal.Size) Log {
	return Log{segment, func(_ context.Context, r wal.Range) (io.ReadCloser, error) {
		return &segmentFiles{dir: dir, timeline: timeline, segment: segment, rest: r}, nil
	}}
}

// After returns the WAL of an archive as far as that has it without a gap, and the log's from there on.
func (l Log) After(branch *catalog.Branch) Log {
	return Log{l.SegmentSize, func(ctx context.Context, r wal.Range) (io.ReadCloser, error) {
		archived := r.Clip(wal.Range{Start: r.Start, End: branch.Reach(r.Start)})
		from, to := io.Pipe()
		go func() {
			err := branch.Copy(ctx, archived, func(_ wal.LSN, data []byte) error {
				_, err := to.Write(data)
				return err
			})
			if err == nil {
				err = l.copy(ctx, to, wal.Range{Start: archived.End, End: r.End})
			}
			to.CloseWithError(err)
		}()
		return from, nil
	}}
}

// segmentFiles reads a range of WAL from one segment's file after another.
type segmentFiles struct {
	dir      string
	timeline wal.Timeline
	segment  wal.Size
	rest     wal.Range
	// file has the start of rest, or is nil.
	file *os.File
}

func (s *segmentFiles) Read(p []byte) (int, error) {
	if s.rest.Start >= s.rest.End {
		return 0, io.EOF
	}
	if s.file == nil {
		file, err := os.Open(filepath.Join(s.dir, wal.SegmentName(s.timeline, s.rest.Start, s.segment)))
		if err != nil {
			return 0, io.EOF
		}
		s.file = file
	}
	start := s.rest.Start.Floor(s.segment)
	end := min(s.rest.End, start+wal.LSN(s.segment))
	n, err := s.file.ReadAt(p[:min(wal.LSN(len(p)), end-s.rest.Start)], int64(s.rest.Start-start))
	s.rest.Start += wal.LSN(n)
	if err != nil {
		return n, io.EOF
	}
	if s.rest.Start == end {
		return n, s.Close()
	}
	return n, nil
}

func (s *segmentFiles) Close() error {
	file := s.file
	s.file = nil
	if file == nil {
		return nil
	}
	return file.Close()
}

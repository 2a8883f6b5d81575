package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/lineage"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/smallfile"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	// pushedDir, in pg_wal, notes the segments that were stored ahead of their
	// turn. The server's own status files are left to it, since archive_command
	// may have other programs to run too.
	pushedDir = "tidemark_pushed"

	// lookAhead is how much WAL one call stores when the server has a backlog.
	lookAhead = 512 << 20
)

// Pusher stores WAL files, as archive_command must.
type Pusher struct {
	// Open opens the node's archive for writing. It is not called for a segment
	// that an earlier call has stored.
	Open func(context.Context) (repo.Node, error)
	// Place tells one node's archive from another's, without opening it.
	Place string

	Compression repo.Compression
	Jobs        int // how many segments to store at once (at least four); zero for one on each core
	Log         *slog.Logger
}

// Push stores the file at path, and beside it the segments that wait behind it.
func (p Pusher) Push(ctx context.Context, path string) error {
	dir, name := filepath.Split(path)
	_, isHistory := wal.ParseHistoryName(name)
	_, _, isSegment := wal.ParseSegmentName(name, 1<<20)
	switch {
	case strings.HasSuffix(name, ".backup"), strings.HasSuffix(name, ".partial"):
		// Neither is stored. The next timeline's first segment has all of a partial one.
		return nil
	case !isSegment && !isHistory:
		return fmt.Errorf("%q is not the name of a WAL file; the command is `tidemark wal-push %%p`", name)
	}
	if done, err := p.alreadyPushed(dir, name); done || err != nil {
		return err
	}
	s, err := readServer(path)
	if err != nil {
		return err
	}
	node, err := p.Open(ctx)
	if err != nil {
		return err
	}
	if err := s.admit(ctx, node); err != nil {
		return err
	}
	// With --node left out or misspelt, the WAL would go where no backup has a use for it.
	if systems, err := node.Systems(ctx); err != nil {
		return err
	} else if len(systems) == 0 {
		if err := s.refuseAnotherNode(ctx, node); err != nil {
			return fmt.Errorf("%w, or start the agent of node %q if this server is a clone", err, node.Name)
		}
	}
	system := node.System(s.system)
	if err := s.register(ctx, system); err != nil || isHistory {
		// A history file needs nothing more, because register has stored it.
		return err
	}

	if err := p.checkPushed(ctx, system, s, path); err != nil {
		return diverged(s.place, err)
	}
	var g errgroup.Group
	g.SetLimit(max(4, cmp.Or(p.Jobs, min(runtime.GOMAXPROCS(0), 16))))
	g.Go(func() error {
		_, err := p.store(ctx, system, s, path)
		return err
	})
	for _, next := range readySegments(dir, name, lookAhead/int(s.info.SegmentSize)) {
		g.Go(func() error {
			// Whatever fails here fails again in its turn, and is reported then.
			sum, err := p.store(ctx, system, s, filepath.Join(dir, next))
			if err == nil && os.MkdirAll(filepath.Join(dir, pushedDir), 0o700) == nil {
				_ = os.WriteFile(filepath.Join(dir, pushedDir, next), p.note(sum), 0o600)
			}
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return diverged(s.place, err)
	}
	if err := journalPushed(ctx, system, s, name); err != nil {
		p.Log.Warn("the WAL is stored, and its index is left to a later call", "error", err)
	}
	return nil
}

// note returns the content of the file in pushedDir for a segment with the given hash.
func (p Pusher) note(sum uint64) []byte { return fmt.Appendf(nil, "%016x %s\n", sum, p.Place) }

// alreadyPushed reports whether an earlier call has stored these same bytes in this same archive, and removes
// that call's note.
func (p Pusher) alreadyPushed(dir, name string) (bool, error) {
	path := filepath.Join(dir, pushedDir, name)
	note, err := smallfile.Read(path, smallfile.Note)
	if err != nil {
		return false, nil
	}
	defer os.Remove(path) //nolint:errcheck // a note that stays is only ever true
	f, err := os.Open(filepath.Join(dir, name))
	if err != nil {
		return false, err
	}
	defer f.Close()
	hash := xxh3.New()
	_, err = io.Copy(hash, f)
	return err == nil && bytes.Equal(note, p.note(hash.Sum64())), err
}

// readySegments returns up to most segments after name that are ready to archive.
func readySegments(dir, name string, most int) []string {
	entries, _ := os.ReadDir(filepath.Join(dir, "archive_status"))
	var names []string
	for _, e := range entries {
		next, ready := strings.CutSuffix(e.Name(), ".ready")
		if _, _, ok := wal.ParseSegmentName(next, 1<<20); ok && ready && next > name && len(names) < most {
			names = append(names, next)
		}
	}
	return names
}

// store uploads a segment, one unit at a time, and returns its hash.
func (p Pusher) store(ctx context.Context, system repo.System, s server, path string) (uint64, error) {
	f, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer f.Close()
	timeline, start, err := s.checkSegment(f)
	if err != nil {
		return 0, err
	}
	if err := p.recordBreaks(ctx, system, lineage.InFile(f, start, s.info.SegmentSize), s.history, start); err != nil {
		return 0, err
	}
	hash := xxh3.New()
	block := blocks.Get().(*[blockSize]byte)
	unit := wal.LSN(s.info.Unit())
	defer blocks.Put(block)
	for at := start; at < start+wal.LSN(s.info.SegmentSize); at += unit {
		o := repo.WALObject{Range: wal.Range{Start: at, End: at + unit}, Timeline: timeline}
		if err := checkPieces(ctx, system, o, f, start); err != nil {
			return 0, err
		}
		var chunks []repo.Chunk
		for range unit / blockSize {
			if _, err := io.ReadFull(f, block[:]); err != nil {
				return 0, fmt.Errorf("read %s: %w", path, err)
			}
			_, _ = hash.Write(block[:])
			chunks = append(chunks, compress(p.Compression, block[:]))
		}
		if err := system.PutWAL(ctx, o, chunks); err != nil {
			return 0, err
		}
	}
	return hash.Sum64(), nil
}

// checkPieces keeps a clone's segment from superseding what the agent has shipped of the real one. Logs that
// have diverged never meet again, so comparing the last piece is enough.
func checkPieces(ctx context.Context, system repo.System, unit repo.WALObject, segment io.ReaderAt, start wal.LSN) error {
	objects, err := system.ListWALWithin(ctx, unit)
	if err != nil {
		return err
	}
	for _, o := range slices.Backward(objects) {
		if o.Range == unit.Range {
			// A whole unit is compared when the new one is stored.
			continue
		}
		stored, err := system.ReadWAL(ctx, nil, o)
		if errors.Is(err, repo.ErrDamaged) {
			continue
		} else if err != nil {
			return err
		}
		own := make([]byte, len(stored))
		if _, err = segment.ReadAt(own, int64(o.Start-start)); err == nil && !bytes.Equal(own, stored) {
			err = fmt.Errorf("%w for timeline %d, %s", repo.ErrDiverged, o.Timeline, o.Range)
		}
		return err
	}
	return nil
}

// readServer describes a server from one of its WAL files, and those beside it.
func readServer(path string) (server, error) {
	dir, name := filepath.Split(path)
	header, err := headerOf(path)
	timeline, isHistory := wal.ParseHistoryName(name)
	if !isHistory {
		timeline, _, _ = wal.ParseSegmentName(name, 1<<20)
	}
	entries, _ := os.ReadDir(filepath.Clean(dir))
	for _, e := range entries {
		if t, _, ok := wal.ParseSegmentName(e.Name(), 1<<20); ok {
			// After a promotion the server may still have its parent's segments to archive.
			timeline = max(timeline, t)
			if isHistory && err != nil {
				header, err = headerOf(filepath.Join(dir, e.Name()))
			}
		}
	}
	if err != nil {
		return server{}, err
	}
	pgdata, _ := filepath.Abs(filepath.Join(dir, ".."))
	s := server{place: pgdata, system: header.System, info: repo.SystemInfo{Version: header.Version, SegmentSize: header.SegmentSize}}
	s.historyFile = func(_ context.Context, t wal.Timeline) ([]byte, bool, error) {
		file, err := smallfile.Read(filepath.Join(dir, t.HistoryName()), smallfile.Note)
		if errors.Is(err, os.ErrNotExist) {
			return nil, false, nil
		}
		return file, true, err
	}
	file, found, err := s.historyFile(context.Background(), timeline)
	if err == nil && !found && timeline > 1 {
		err = fmt.Errorf("there is no %s beside %s; wal-push takes files where the server keeps them", timeline.HistoryName(), path)
	}
	if err == nil {
		s.history, err = wal.ParseHistory(timeline, file)
	}
	return s, err
}

// headerOf reads the header of the segment at path.
func headerOf(path string) (wal.SegmentHeader, error) {
	f, err := os.Open(path)
	if err != nil {
		return wal.SegmentHeader{}, err
	}
	defer f.Close()
	return readHeader(f)
}

func readHeader(f *os.File) (wal.SegmentHeader, error) {
	start := make([]byte, 64)
	// The error is ignored, because a short read fails to parse below.
	n, _ := f.ReadAt(start, 0)
	header, err := wal.ParseSegmentHeader(start[:n])
	if err != nil {
		return header, fmt.Errorf("%s: %w", f.Name(), err)
	}
	return header, nil
}

// checkSegment makes sure that a file is the whole segment that its name says.
func (s server) checkSegment(f *os.File) (wal.Timeline, wal.LSN, error) {
	header, err := readHeader(f)
	if err != nil {
		return 0, 0, err
	}
	info, err := f.Stat()
	if err != nil {
		return 0, 0, err
	}
	timeline, start, _ := wal.ParseSegmentName(filepath.Base(f.Name()), s.info.SegmentSize)
	known := slices.ContainsFunc(s.history, func(entry wal.HistoryEntry) bool { return entry.Timeline == timeline })
	switch {
	case info.Size() != int64(s.info.SegmentSize):
		return 0, 0, fmt.Errorf("%s has %d bytes, and a whole segment has %d; nothing was stored", f.Name(), info.Size(), s.info.SegmentSize)
	case header.System != s.system || header.Start != start || !known:
		return 0, 0, fmt.Errorf("%s does not hold the WAL that its name says; nothing was stored", f.Name())
	}
	return timeline, start, nil
}

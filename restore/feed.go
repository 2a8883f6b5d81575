package restore

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

const (
	requestPipe = workDir + "/request"
	replyPipe   = workDir + "/reply"
	spoolDir    = "pg_wal/tidemark_spool"

	// restoreCommand asks this process for each file. It has no path and no
	// credential in it, and needs no program that the server's user can run.
	// PostgreSQL takes 1 for the end of the archive, and 255 for a failure.
	restoreCommand = `echo "%f %p" >` + requestPipe + ` && read status <` + replyPipe + ` && exit "$status"; exit 255`

	// spoolBytes is the disk that WAL fetched ahead of replay may take. It is small enough for the
	// kernel not to write the spool out.
	spoolBytes = 128 << 20
	// Each fetcher holds a segment in memory as it is stored.
	fetchers = 4
)

// feed serves a recovering server exactly the WAL of its plan. Nothing from the
// stop on is in it, so replay cannot pass the stop, nor the copy reveal it.
type feed struct {
	*Node
	branch *catalog.Branch
	edits  []wal.Edit
	// filter is nil unless the recovery is a partial one.
	filter *filter

	cancel  context.CancelFunc
	workers sync.WaitGroup
	queue   chan *segment

	// Only one goroutine at a time uses the following fields.
	spooled map[wal.LSN]*segment
	// last is the start of the segment that the server last asked for.
	last   wal.LSN
	spares []string // files that replay has finished with
}

// segment is a file in the spool, which is complete once done is closed.
type segment struct {
	start wal.LSN
	// spare is a file to write over, if there is one.
	spare string
	// names are the names under which the server has taken the segment into pg_wal.
	names []string
	done  chan struct{}
	err   error
}

// startFeed begins fetching WAL, so that it overlaps the download of the files.
func (n *Node) startFeed(ctx context.Context) (*feed, error) {
	size := n.plan.SegmentSize
	needed := wal.Range{Start: n.plan.Start.Floor(size), End: n.plan.Stored}
	branch, err := catalog.Near(ctx, n.system, n.plan.SystemInfo, n.plan.History, needed)
	if err != nil {
		return nil, err
	}
	if reach := branch.Reach(needed.Start); reach < needed.End {
		return nil, &catalog.GapError{Timeline: n.plan.History.At(reach).Timeline, At: reach}
	}
	f := &feed{Node: n, branch: branch, spooled: map[wal.LSN]*segment{}, last: wal.MaxLSN}
	if n.plan.Partial != nil {
		f.filter = newFilter(f)
	}
	for _, t := range n.plan.Tablespaces {
		if err := f.hideLocation(ctx, t.LSN); err != nil {
			return nil, err
		}
	}
	if err := n.cluster.User.Mkdir(n.path(spoolDir)); err != nil {
		return nil, err
	}

	ctx, f.cancel = context.WithCancel(ctx)
	f.queue = make(chan *segment, 4*f.ahead())
	for range min(n.spec.Jobs+1, fetchers) {
		f.workers.Go(func() {
			for {
				select {
				case s := <-f.queue:
					s.err = f.fetch(ctx, s)
					close(s.done)
				case <-ctx.Done():
					return
				}
			}
		})
	}
	// The download needs the cores now; replay leaves all but one of them idle.
	f.spool(ctx, needed.Start, max(2, f.ahead()/2))
	return f, nil
}

// asked reports whether the server got as far as reading WAL.
func (f *feed) asked() bool { return f.last != wal.MaxLSN }

// ahead returns how many segments may be fetched ahead of replay.
func (f *feed) ahead() int { return max(2, spoolBytes/int(f.plan.SegmentSize)) }

// hideLocation adds the edits that blank the path in the CREATE TABLESPACE record at a position, so that
// replay never uses the source's directory.
func (f *feed) hideLocation(ctx context.Context, at wal.LSN) error {
	found := false
	err := f.branch.Scan(ctx, wal.Range{Start: at, End: f.plan.Stop}, func(r *wal.Record) error {
		edits, err := r.WithoutLocation(f.plan.SegmentSize)
		f.edits = append(f.edits, edits...)
		found = r.LSN == at
		return cmp.Or(err, catalog.ErrStop)
	})
	if err == nil && !found {
		return fmt.Errorf("the plan has a tablespace created at %s, and the WAL does not", at)
	}
	return err
}

// stop ends the fetching and removes the spool.
func (f *feed) stop() {
	f.cancel()
	f.workers.Wait()
	_ = os.RemoveAll(f.path(spoolDir))
}

// file returns the path in the spool of the segment that begins at start.
func (f *feed) file(start wal.LSN) string {
	return f.path(spoolDir, fmt.Sprintf("%016X", uint64(start)))
}

// spool queues count segments from start on, unless they are there already.
func (f *feed) spool(ctx context.Context, start wal.LSN, count int) {
	for ; count > 0 && start < f.plan.Stored; count, start = count-1, start+wal.LSN(f.plan.SegmentSize) {
		if f.spooled[start] == nil {
			s := &segment{start: start, done: make(chan struct{})}
			// The last segment must end in zeros, so it starts from nothing.
			if n := len(f.spares) - 1; n >= 0 && start+wal.LSN(f.plan.SegmentSize) <= f.plan.Stored {
				s.spare = f.spares[n]
				f.spares = f.spares[:n]
			}
			f.spooled[start] = s
			select {
			case f.queue <- s:
			case <-ctx.Done():
			}
		}
	}
}

// fetch writes one segment into the spool, and applies the edits that fall within it.
func (f *feed) fetch(ctx context.Context, s *segment) error {
	start := s.start
	flags := os.O_EXCL
	if s.spare != "" && os.Rename(s.spare, f.file(start)) == nil {
		flags = 0
	}
	file, err := f.cluster.User.Create(f.file(start), flags)
	if err != nil {
		return err
	}
	r := wal.Range{Start: start, End: min(start+wal.LSN(f.plan.SegmentSize), f.plan.Stored)}
	err = f.branch.WriteSegment(ctx, file, r)
	for _, e := range f.edits {
		if err == nil && r.Contains(e.LSN) {
			_, err = file.WriteAt([]byte{e.Byte}, int64(e.LSN-start))
		}
	}
	return errors.Join(err, file.Close())
}

// serve answers the server's requests until ctx ends or one fails.
func (f *feed) serve(ctx context.Context, requests, replies *os.File) error {
	// When ctx ends, an empty line wakes the scanner.
	defer context.AfterFunc(ctx, func() { _, _ = requests.WriteString("\n") })()
	lines := bufio.NewScanner(requests)
	for lines.Scan() && ctx.Err() == nil {
		name, path, _ := strings.Cut(lines.Text(), " ")
		if path != "pg_wal/RECOVERYXLOG" && path != "pg_wal/RECOVERYHISTORY" {
			return fmt.Errorf("the server asked for %q", lines.Text())
		}
		found, err := f.deliver(ctx, name, f.path(path))
		if err != nil {
			// No reply is sent, because the server is about to be killed.
			return err
		}
		status := "1\n"
		if found {
			status = "0\n"
		}
		if _, err := replies.WriteString(status); err != nil {
			return err
		}
	}
	return lines.Err()
}

// deliver puts the segment or history file with the given name at path. It reports false if the server is not
// to have that file.
func (f *feed) deliver(ctx context.Context, name, path string) (found bool, err error) {
	if timeline, ok := wal.ParseHistoryName(name); ok {
		file, err := f.historyFile(ctx, timeline)
		if file == nil || err != nil {
			return false, err
		}
		return true, f.cluster.User.WriteFile(path, file)
	}
	size := f.plan.SegmentSize
	_, start, ok := wal.ParseSegmentName(name, size)
	if !ok || start >= f.plan.Stored || start < f.plan.Start.Floor(size) {
		return false, nil
	}
	// The server first looks ahead for the backup's checkpoint and then goes
	// back, so only a step forward moves the spool on.
	f.spool(ctx, start, 1)
	if start == f.last+wal.LSN(size) {
		f.forget(f.last)
		f.spool(ctx, start, f.ahead())
		f.report(progress.Replay, int64(max(start, f.plan.Start)-f.plan.Start), f.plan.Replay().Len())
	}
	f.last = start
	err = f.await(ctx, start)
	if err == nil && f.filter != nil {
		err = f.filter.finish(ctx, start)
	}
	if err != nil {
		return false, fmt.Errorf("fetch segment %s: %w", name, err)
	}
	f.spooled[start].names = append(f.spooled[start].names, name)
	if os.Link(f.file(start), path) == nil {
		return true, nil
	}
	return true, f.copySegment(start, path)
}

// await returns when the segment that begins at start is in the spool.
func (f *feed) await(ctx context.Context, start wal.LSN) error {
	f.spool(ctx, start, 1)
	select {
	case <-f.spooled[start].done:
		return f.spooled[start].err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// copySegment copies a segment out of the spool, for a file system that has no hard links.
func (f *feed) copySegment(start wal.LSN, path string) error {
	from, err := os.Open(f.file(start))
	if err != nil {
		return err
	}
	defer from.Close()
	to, err := f.cluster.User.Create(path, os.O_EXCL)
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	return errors.Join(err, to.Close())
}

// forget removes the finished segments before a position.
func (f *feed) forget(before wal.LSN) {
	for start, s := range f.spooled {
		select {
		case <-s.done:
			if start < before {
				f.recycle(s)
				delete(f.spooled, start)
			}
		default:
		}
	}
}

// recycle takes a replayed segment back from the server, which would keep it
// until a checkpoint. That bounds the disk used, and writing over a file costs
// far less than filling a new one. Only for a prepared transaction does the
// server look into pg_wal again without asking.
func (f *feed) recycle(s *segment) {
	if f.plan.Limits.PreparedTransactions == 0 {
		for _, name := range s.names {
			_ = os.Remove(f.path("pg_wal", name))
		}
	}
	file := f.file(s.start)
	spare := fmt.Sprintf("%s.%s", file, repo.NewID())
	if info, err := os.Lstat(file); err == nil && isReusable(fs.FileInfoToDirEntry(info)) && len(f.spares) < fetchers && os.Rename(file, spare) == nil {
		f.spares = append(f.spares, spare)
	} else {
		_ = os.Remove(file)
	}
}

// historyFile returns a timeline's history file, or nil from the timeline that the server is to begin
// onwards. Every timeline before that must seem to exist, or the server would reuse its number.
func (f *feed) historyFile(ctx context.Context, t wal.Timeline) ([]byte, error) {
	if t >= f.plan.NewTimeline || t == 1 {
		return nil, nil
	}
	for i, entry := range f.plan.History {
		if entry.Timeline == t {
			return f.plan.History[:i+1].File()
		}
	}
	file, err := f.system.HistoryFile(ctx, t)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, repo.ErrDamaged) {
		return []byte("# unknown\n"), nil
	}
	return file, err
}

// openPipe makes a named pipe and holds both its ends, so that neither side
// ever sees it closed.
func (f *feed) openPipe(name string) (*os.File, error) {
	path := filepath.Join(f.cluster.Dir, name)
	if err := errors.Join(syscall.Mkfifo(path, 0o600), f.cluster.User.Own(path)); err != nil {
		return nil, fmt.Errorf("make the pipe %s: %w", path, err)
	}
	return os.OpenFile(path, os.O_RDWR, 0)
}

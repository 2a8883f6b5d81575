package basebackup

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// packWriter puts processed batches into packs, and their files into the manifest.
type packWriter struct {
	job      *job
	bases    *bases
	estimate int64

	draft
	places map[int]int // of the bases' packs in the draft's

	buffers chan []byte
	uploads sync.WaitGroup
	open    *repo.PackWriter
	place   int // of the open pack
	runs    []repo.Run
}

func newPackWriter(j *job, bases *bases, estimate int64) *packWriter {
	// One buffer fills while the others are on their way.
	s := &packWriter{job: j, bases: bases, estimate: estimate, places: map[int]int{}, buffers: make(chan []byte, min(max(4, j.Jobs/2), 6))}
	for range cap(s.buffers) {
		s.buffers <- nil
	}
	return s
}

func (s *packWriter) run(ctx context.Context, group *errgroup.Group, batches <-chan *batch, free chan<- *batch) error {
	record := &s.job.record
	for b := range batches {
		select {
		case <-b.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := s.write(ctx, b); err != nil {
			return err
		}
		record.Size += int64(len(b.plain))
		s.report(max(s.estimate, record.Size+1))
		free <- b
		if s.open != nil && s.open.Full() {
			s.closePack(ctx, group, true)
		}
	}
	if s.open != nil {
		s.closePack(ctx, group, false)
	}
	s.uploads.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.report(record.Size)
	return nil
}

func (s *packWriter) report(total int64) {
	if s.job.Progress != nil {
		s.job.Progress(progress.Update{Node: string(s.job.Node.Name), Phase: progress.Backup, Done: s.job.record.Size, Total: total})
	}
}

func (s *packWriter) write(ctx context.Context, b *batch) error {
	next := 0
	if len(b.fresh) > 0 {
		if s.open == nil {
			select {
			case buf := <-s.buffers:
				s.open = s.job.system.NewPack(s.job.record.ID, s.written, buf)
				s.place = len(s.packs)
				s.packs = append(s.packs, repo.Pack{})
				s.written = s.written + 1
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		next = s.open.Add(b.chunk, b.fresh)
	}
	pages := b.pages
	for _, it := range b.items {
		count := (it.length + repo.PageSize - 1) / repo.PageSize
		for i, p := range pages[:count] {
			if p.reused {
				it.file.AddPage(s.borrow(p.pack), p.number)
				continue
			}
			it.file.AddPage(s.place, next)
			s.noteRun(it.file.Path, int32(it.firstPage+i))
			next++
		}
		pages = pages[count:]
		if it.last {
			if !it.file.Dir {
				s.job.record.Files++
			}
			if err := s.entries.Add(*it.file); err != nil {
				return err
			}
		}
	}
	return nil
}

// borrow counts a use of an earlier pack, and returns its place in the table.
func (s *packWriter) borrow(pack int) int {
	place, ok := s.places[pack]
	if !ok {
		place = len(s.packs)
		s.places[pack] = place
		s.packs = append(s.packs, s.bases.packs[pack])
		s.packs[place].Used = 0
	}
	s.packs[place].Used++
	return place
}

func (s *packWriter) noteRun(path repo.Path, page int32) {
	if n := len(s.runs) - 1; n >= 0 && s.runs[n].Path == path && s.runs[n].Page+s.runs[n].Count == page {
		s.runs[n].Count++
	} else {
		s.runs = append(s.runs, repo.Run{Path: path, Page: page, Count: 1})
	}
}

// closePack starts the open pack's upload. The last one needs no receipt.
func (s *packWriter) closePack(ctx context.Context, group *errgroup.Group, receipt bool) {
	w := s.open
	runs := s.runs
	pack := w.Close()
	pack.Used = pack.Pages
	s.packs[s.place] = pack
	s.open = nil
	s.runs = nil
	s.job.record.Stored += pack.Size
	s.uploads.Add(1)
	group.Go(func() error {
		defer s.uploads.Done()
		buf, err := w.Store(ctx)
		s.buffers <- buf
		if err != nil || !receipt {
			return err
		}
		return s.job.system.Receipt(pack).Create(ctx, repo.Receipt{Pack: pack, Runs: runs})
	})
}

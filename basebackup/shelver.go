package basebackup

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// shelver puts processed batches into packs, and their files into the manifest.
type shelver struct {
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

func newShelver(j *job, bases *bases, estimate int64) *shelver {
	// One buffer fills while the others are on their way.
	s := &shelver{job: j, bases: bases, estimate: estimate, places: map[int]int{}, buffers: make(chan []byte, min(max(4, j.Jobs/2), 6))}
	for range cap(s.buffers) {
		s.buffers <- nil
	}
	return s
}

func (s *shelver) run(ctx context.Context, group *errgroup.Group, batches <-chan *batch, free chan<- *batch) error {
	record := &s.job.record
	for b := range batches {
		select {
		case <-b.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := s.shelve(ctx, b); err != nil {
			return err
		}
		record.Size += int64(len(b.plain))
		s.report(max(s.estimate, record.Size+1))
		if free <- b; s.open != nil && s.open.Full() {
			s.closePack(ctx, group, true)
		}
	}
	if s.open != nil {
		s.closePack(ctx, group, false)
	}
	if s.uploads.Wait(); ctx.Err() != nil {
		return context.Cause(ctx)
	}
	s.report(record.Size)
	return nil
}

func (s *shelver) report(total int64) {
	if s.job.Progress != nil {
		s.job.Progress(progress.Update{Node: string(s.job.Node.Name), Phase: progress.Backup, Done: s.job.record.Size, Total: total})
	}
}

func (s *shelver) shelve(ctx context.Context, b *batch) error {
	next := 0
	if len(b.fresh) > 0 {
		if s.open == nil {
			select {
			case buf := <-s.buffers:
				s.open, s.place = s.job.system.NewPack(s.job.record.ID, s.written, buf), len(s.packs)
				s.packs, s.written = append(s.packs, repo.Pack{}), s.written+1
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
		if pages = pages[count:]; it.last {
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
func (s *shelver) borrow(pack int) int {
	place, ok := s.places[pack]
	if !ok {
		place = len(s.packs)
		s.places[pack], s.packs = place, append(s.packs, s.bases.packs[pack])
		s.packs[place].Used = 0
	}
	s.packs[place].Used++
	return place
}

func (s *shelver) noteRun(path repo.Path, page int32) {
	if n := len(s.runs) - 1; n >= 0 && s.runs[n].Path == path && s.runs[n].Page+s.runs[n].Count == page {
		s.runs[n].Count++
	} else {
		s.runs = append(s.runs, repo.Run{Path: path, Page: page, Count: 1})
	}
}

// closePack starts the open pack's upload. The last one needs no receipt.
func (s *shelver) closePack(ctx context.Context, group *errgroup.Group, receipt bool) {
	w, runs := s.open, s.runs
	pack := w.Close()
	pack.Used = pack.Pages
	s.packs[s.place], s.open, s.runs = pack, nil, nil
	s.job.record.Stored += pack.Size
	s.uploads.Add(1)
	group.Go(func() error {
		defer s.uploads.Done()
		buf, err := w.Store(ctx)
		if s.buffers <- buf; err != nil || !receipt {
			return err
		}
		return s.job.system.Receipt(pack).Create(ctx, repo.Receipt{Pack: pack, Runs: runs})
	})
}

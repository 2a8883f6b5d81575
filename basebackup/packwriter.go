package basebackup

import (
	"context"
	"slices"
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
	// places maps the number of a pack among the bases' to its number in the draft.
	places map[int]int

	// packSize is the size at which a pack is closed.
	packSize int
	buffers  chan []byte
	uploads  sync.WaitGroup
	open     *repo.PackWriter
	place    int        // the open pack's number in the draft
	runs     []repo.Run // the pages in the open pack, for its receipt
}

// packSizeFor returns the size of a backup's packs. Each upload holds one in memory, so they are small
// where that can be: with few cores to keep busy, and where they do not grow too many.
func packSizeFor(jobs int, estimate int64) int {
	const least, perJob, mostPacks = 2560 << 10, 1280 << 10, 16 << 10
	return int(min(max(least, int64(jobs)*perJob, estimate/mostPacks), repo.PackBytes))
}

func newPackWriter(j *job, bases *bases, estimate int64) *packWriter {
	// One buffer fills while the others are on their way.
	w := &packWriter{job: j, bases: bases, estimate: estimate, places: map[int]int{}, buffers: make(chan []byte, min(max(4, j.Jobs/2), 6))}
	w.packSize = packSizeFor(j.Jobs, estimate)
	for range cap(w.buffers) {
		w.buffers <- nil
	}
	return w
}

// run writes the batches in order as the workers finish them, and returns once every upload has ended.
func (w *packWriter) run(ctx context.Context, group *errgroup.Group, batches <-chan *batch, free chan<- *batch) error {
	record := &w.job.record
	for b := range batches {
		select {
		case <-b.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := w.write(ctx, b); err != nil {
			return err
		}
		record.Size += int64(len(b.plain))
		record.Read += int64(len(b.plain))
		w.report(max(w.estimate, record.Size+1))
		free <- b
		if w.open != nil && (w.open.Full() || w.open.Len()+batchSize/2 > w.packSize) {
			w.closePack(ctx, group, true)
		}
	}
	if w.open != nil {
		w.closePack(ctx, group, false)
	}
	w.uploads.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	w.report(record.Size)
	return nil
}

// report passes the backup's progress to the caller.
func (w *packWriter) report(total int64) {
	if w.job.Progress != nil {
		w.job.Progress(progress.Update{Node: string(w.job.Node.Name), Phase: progress.Backup, Done: w.job.record.Size, Total: total})
	}
}

// write adds a batch's chunk to the open pack, and each file that the batch ends to the manifest.
func (w *packWriter) write(ctx context.Context, b *batch) error {
	next := 0
	if len(b.fresh) > 0 {
		if w.open == nil {
			select {
			case buf := <-w.buffers:
				w.open = w.job.system.NewPack(w.job.record.ID, w.written, slices.Grow(buf[:0], w.packSize+batchSize/2+repo.PageSize))
				w.place = len(w.packs)
				w.packs = append(w.packs, repo.Pack{})
				w.written++
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
		next = w.open.Add(b.chunk, b.fresh)
	}
	pages := b.pages
	for _, it := range b.items {
		if r := it.stored; r.count > 0 {
			it.file.AddPages(w.borrow(int(r.pack), int(r.count)), int(r.first), int(r.count))
			w.job.record.Size += int64(r.count) * repo.PageSize
		}
		count := (it.length + repo.PageSize - 1) / repo.PageSize
		for i, p := range pages[:count] {
			if p.reused {
				it.file.AddPage(w.borrow(p.pack, 1), p.number)
				continue
			}
			it.file.AddPage(w.place, next)
			w.noteRun(it.file.Path, int32(it.firstPage+i))
			next++
		}
		pages = pages[count:]
		if it.last {
			if !it.file.Dir {
				w.job.record.Files++
			}
			if err := w.entries.Add(*it.file); err != nil {
				return err
			}
		}
	}
	return nil
}

// borrow counts a use of pages in an earlier backup's pack, and returns that pack's number in the draft.
func (w *packWriter) borrow(pack, pages int) int {
	place, ok := w.places[pack]
	if !ok {
		place = len(w.packs)
		w.places[pack] = place
		w.packs = append(w.packs, w.bases.packs[pack])
		w.packs[place].Used = 0
	}
	w.packs[place].Used += pages
	return place
}

// noteRun records for the receipt that a file's page is the next in the open pack.
func (w *packWriter) noteRun(path repo.Path, page int32) {
	if n := len(w.runs) - 1; n >= 0 && w.runs[n].Path == path && w.runs[n].Page+w.runs[n].Count == page {
		w.runs[n].Count++
	} else {
		w.runs = append(w.runs, repo.Run{Path: path, Page: page, Count: 1})
	}
}

// closePack starts the open pack's upload. With receipt set, it then stores a receipt, by which the next
// backup can use the pack if this one is interrupted. The last pack needs none.
func (w *packWriter) closePack(ctx context.Context, group *errgroup.Group, receipt bool) {
	open := w.open
	runs := w.runs
	pack := open.Close()
	pack.Used = pack.Pages
	w.packs[w.place] = pack
	w.open = nil
	w.runs = nil
	w.job.record.Stored += pack.Size
	w.uploads.Add(1)
	group.Go(func() error {
		defer w.uploads.Done()
		buf, err := open.Store(ctx)
		w.buffers <- buf
		if err != nil || !receipt {
			return err
		}
		return w.job.system.Receipt(pack).Create(ctx, repo.Receipt{Pack: pack, Runs: runs})
	})
}

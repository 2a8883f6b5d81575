package basebackup

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// batchSize is the most that a chunk of file pages holds, uncompressed.
const batchSize = 512 << 10

// packer is the front of a pipeline. Its caller cuts files into batches, workers hash, compare and compress
// them concurrently, and the packWriter takes them back in order. Memory is bounded by the number of batches
// and pack buffers.
type packer struct {
	job   *job
	bases *bases
	ctx   context.Context //nolint:containedctx // it is the pipeline's, which lives for one call of copyFiles
	fail  context.CancelCauseFunc
	group *errgroup.Group

	// A batch comes from free. Once filled, it goes both to work, for the workers, and to ordered, for the
	// packWriter, which returns it to free.
	free, work, ordered chan *batch
	filling             *batch
	packWriter          *packWriter

	// started and read, the bytes added since then, are for keeping to MaxRate.
	started time.Time
	read    int64
}

// batch is up to batchSize bytes from one or more files.
type batch struct {
	plain []byte
	items []item
	done  chan struct{}

	// A worker sets these fields, and then closes done.
	pages []page
	fresh []repo.PageInfo // the pages that are in chunk
	chunk repo.Chunk
}

// item is a part of a file within a batch. It starts at a page boundary.
type item struct {
	file      *repo.File
	firstPage int
	length    int
	last      bool // whether this part ends the file

	// source, if set, is where a worker reads the part.
	source pageSource
	// stored, if it has any pages, is the whole of the part. An earlier backup has them, and they are not read.
	stored run
}

// pageSource is a relation's file, which several workers may read at once.
type pageSource interface {
	read(buf []byte, offset int64) error
	// announce is told of the parts that will be read, if those are not the whole file.
	announce([]part)
	// differs is told of each page that the last backup does not have as it is.
	differs(number int, page []byte)
}

// part is a range of a file's bytes.
type part struct{ offset, length int64 }

// page describes a page of a batch. If reused is set, it is already stored, at a page number in one of the
// bases' packs.
type page struct {
	info         repo.PageInfo
	lsn          wal.LSN // zero unless the page is known to be a relation's
	reused       bool
	inParent     bool // it is reused from the last backup, and not from one that was interrupted
	pack, number int
}

// newPacker starts the pipeline for a backup of about size bytes. The context that it returns ends when any
// stage fails.
func newPacker(ctx context.Context, j *job, bases *bases, size int64) (*packer, context.Context) {
	ctx, fail := context.WithCancelCause(ctx)
	group, pipeline := errgroup.WithContext(ctx)
	batches := 2*j.Jobs + 2
	p := &packer{
		job: j, bases: bases, ctx: pipeline, fail: fail, group: group, started: time.Now(),
		free: make(chan *batch, batches), work: make(chan *batch, batches), ordered: make(chan *batch, batches),
		packWriter: newPackWriter(j, bases, size),
	}
	for range batches {
		p.free <- &batch{}
	}
	for range j.Jobs {
		group.Go(func() error {
			for b := range p.work {
				if err := p.process(b); err != nil {
					return err
				}
				close(b.done)
			}
			return nil
		})
	}
	group.Go(func() error { return p.packWriter.run(pipeline, group, p.ordered, p.free) })
	return p, pipeline
}

// addDir adds a directory.
func (p *packer) addDir(path repo.Path) error {
	return p.add(&repo.File{Path: path, Dir: true}, part{}, nil, nil)
}

// addStream adds a file whose bytes come in order.
func (p *packer) addStream(path repo.Path, size int64, r io.Reader) error {
	return p.add(&repo.File{Path: path, Size: size}, part{0, size}, r, nil)
}

// addPages adds a file that the workers read, but for some runs that are stored already.
func (p *packer) addPages(f *repo.File, source pageSource, stored []run) error {
	// parts has what comes before each run, and after the last.
	parts := make([]part, 0, len(stored)+1)
	offset := int64(0)
	for _, r := range stored {
		parts = append(parts, part{offset, int64(r.page)*repo.PageSize - offset})
		offset = int64(r.page+r.count) * repo.PageSize
	}
	parts = append(parts, part{offset, f.Size - offset})
	if len(stored) > 0 && p.job.MaxRate == 0 {
		if toRead := slices.DeleteFunc(slices.Clone(parts), func(p part) bool { return p.length == 0 }); len(toRead) > 1 {
			source.announce(toRead)
		}
	}

	for i, next := range parts {
		if next.length > 0 || f.Size == 0 {
			if err := p.add(f, next, nil, source); err != nil {
				return err
			}
		}
		if i == len(stored) {
			break
		}
		if err := p.makeRoom(); err != nil {
			return err
		}
		r := stored[i]
		p.filling.items = append(p.filling.items, item{file: f, stored: r, last: int64(r.page+r.count)*repo.PageSize == f.Size})
	}
	return nil
}

// add cuts a part of a file into batches. Its bytes are read now from r, or later by the workers from source.
func (p *packer) add(f *repo.File, rest part, r io.Reader, source pageSource) error {
	if !f.Path.Valid() {
		return fmt.Errorf("the server sent a file named %q, which is not within its data directory", f.Path)
	}
	for {
		if err := p.makeRoom(); err != nil {
			return err
		}
		b := p.filling
		n := min(rest.length, int64(batchSize-len(b.plain))/repo.PageSize*repo.PageSize)
		b.plain = b.plain[:len(b.plain)+int(n)]
		if r != nil {
			if _, err := io.ReadFull(r, b.plain[len(b.plain)-int(n):]); err != nil {
				return err
			}
		}
		b.items = append(b.items, item{file: f, firstPage: int(rest.offset / repo.PageSize), length: int(n), last: rest.offset+n == f.Size, source: source})
		p.read += n
		rest = part{rest.offset + n, rest.length - n}
		if rest.length == 0 {
			return nil
		}
	}
}

// makeRoom makes sure that p.filling can take at least a page. Before it begins a new batch, it waits as long
// as MaxRate requires.
func (p *packer) makeRoom() error {
	if b := p.filling; b != nil && len(b.plain)+repo.PageSize <= batchSize && len(b.items) < 1024 {
		return nil
	}
	p.dispatch()
	if rate := p.job.MaxRate; rate > 0 {
		due := p.started.Add(time.Duration(float64(p.read) / float64(rate) * float64(time.Second)))
		if err := clock.Sleep(p.ctx, time.Until(due)); err != nil {
			return err
		}
	}
	select {
	case b := <-p.free:
		if b.plain == nil {
			b.plain = make([]byte, batchSize)
		}
		b.plain = b.plain[:0]
		b.items = b.items[:0]
		b.done = make(chan struct{})
		p.filling = b
		return context.Cause(p.ctx)
	case <-p.ctx.Done():
		return context.Cause(p.ctx)
	}
}

// dispatch sends the batch that is filling down the pipeline.
func (p *packer) dispatch() {
	if p.filling != nil {
		p.ordered <- p.filling
		p.work <- p.filling
		p.filling = nil
	}
}

// drain returns once everything that was added has been read.
func (p *packer) drain() error {
	p.dispatch()
	idle := make([]*batch, 0, cap(p.free))
	for len(idle) < cap(idle) {
		select {
		case b := <-p.free:
			idle = append(idle, b)
		case <-p.ctx.Done():
			return context.Cause(p.ctx)
		}
	}
	for _, b := range idle {
		p.free <- b
	}
	return nil
}

// process makes a chunk of the batch's pages that are not stored yet.
func (p *packer) process(b *batch) error {
	b.pages = b.pages[:0]
	b.fresh = b.fresh[:0]
	rest := b.plain
	kept := 0
	for _, it := range b.items {
		if it.length == 0 {
			continue
		}
		data := rest[:it.length]
		if it.source != nil {
			if err := it.source.read(data, int64(it.firstPage)*repo.PageSize); err != nil {
				return err
			}
		}
		first := len(b.pages)
		for content := range slices.Chunk(data, repo.PageSize) {
			pg := page{info: repo.DescribePage(content)}
			if it.source != nil && len(content) == repo.PageSize {
				pg.lsn = pageLSN(content)
			}
			b.pages = append(b.pages, pg)
		}
		if err := p.bases.find(p.ctx, it.file.Path, it.firstPage, b.pages[first:]); err != nil {
			return err
		}
		for i, pg := range b.pages[first:] {
			if !pg.inParent && it.source != nil {
				it.source.differs(it.firstPage+i, rest[:pg.info.Len])
			}
			if !pg.reused {
				// The new pages are moved together at the front of the buffer.
				if kept != len(b.plain)-len(rest) {
					copy(b.plain[kept:], rest[:pg.info.Len])
				}
				kept += int(pg.info.Len)
				b.fresh = append(b.fresh, pg.info)
			}
			rest = rest[pg.info.Len:]
		}
	}
	if kept > 0 {
		b.chunk = p.job.Compression.Compress(b.chunk, b.plain[:kept])
	}
	return nil
}

// close ends the pipeline. Unless it is given a failure, it returns once every
// pack is stored.
func (p *packer) close(failure error) (*draft, error) {
	defer p.fail(nil)
	if failure != nil {
		// A failure further down shows up at the front as a cancelled read.
		failure = cmp.Or(context.Cause(p.ctx), failure)
		p.fail(failure)
	} else {
		p.dispatch()
	}
	close(p.work)
	close(p.ordered)
	if err := cmp.Or(failure, p.group.Wait()); err != nil {
		return nil, err
	}
	// The draft is copied, so that it does not keep the writer's buffers in memory.
	return new(p.packWriter.draft), nil
}

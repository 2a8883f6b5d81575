package basebackup

import (
	"context"
	"errors"
	"slices"
	"sort"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

const (
	// maxPackAge is when a pack's pages are stored afresh, so that rot in an
	// object that nothing reads cannot reach every later backup.
	maxPackAge = 90 * 24 * time.Hour

	// cachedPages bounds the pack indexes in memory, at about 18 MiB.
	cachedPages = 1 << 20

	// indexesAhead is how many pack indexes are read ahead of a backup that compares every page.
	indexesAhead = 6
)

// bases are the pages that a backup need not store again: those of the newest
// backup, and those that an interrupted one had uploaded.
type bases struct {
	system repo.System
	packs  []repo.Pack
	// layers has a map for each backup that is built on, from a file to its runs in order.
	layers []map[repo.Path][]run
	// parent is nil if no finished backup is built on. Otherwise its files are the last layer.
	parent *parent
	// checksPacks means that the index of each of the parent's packs is read, whether it is needed or not.
	checksPacks bool

	// mu guards the cache of pack indexes. loaded has the cached packs, oldest first, and pages counts their
	// pages.
	mu      sync.Mutex
	indexes map[int]func() (*repo.PackIndex, error)
	loaded  []int
	pages   int
	// readsAhead is set if every page is compared. ahead is then the next pack whose index is read ahead.
	readsAhead bool
	ahead      int
}

// readAhead says that every page will be compared.
func (b *bases) readAhead() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.readsAhead = true
}

// parent is the finished backup that the next one builds on.
type parent struct {
	repo.Backup
	// files has the runs of each file that are in packs fit to build on.
	files map[repo.Path][]run
	// ragged has the files that end in a part of a page.
	ragged map[repo.Path]bool
}

// run is count pages of a file, from page number page on, that lie side by side in a pack from page number
// first on.
type run struct{ page, count, pack, first int32 }

// candidates is what the repository has that a backup may build on.
type candidates struct {
	objects []repo.DataObject
	// newest is the last finished backup, or zero.
	newest repo.Backup
	// receipts are those of the backups that were interrupted since.
	receipts []repo.DataObject
	findings repo.Findings
}

// findCandidates reads what there is to build on, and writes nothing.
func (j *job) findCandidates(ctx context.Context) (c candidates, err error) {
	var finished []repo.Entry[repo.Backup]
	err = all(
		func() (err error) {
			finished, err = j.system.Backups().All(ctx)
			return err
		},
		func() (err error) {
			c.objects, err = j.system.ListData(ctx)
			return err
		},
		func() (err error) {
			c.findings, _, err = j.system.Findings().Get(ctx)
			if errors.Is(err, store.ErrNotFound) || errors.Is(err, repo.ErrDamaged) {
				return nil
			}
			return err
		})
	var searched time.Time
	for _, b := range finished {
		if b.Value.WrittenBefore != 0 && b.Value.Timeline == j.conn.Timeline && b.Value.Started.After(searched) {
			searched = b.Value.Started
			j.writtenBefore = b.Value.WrittenBefore
		}
		if b.Damage == nil && !j.Full && b.Value.Started.After(c.newest.Started) {
			c.newest = b.Value
		}
	}
	// A backup that ran beside the one which raised an alarm has taken over the wrong pages.
	if slices.ContainsFunc(finished, func(b repo.Entry[repo.Backup]) bool { return b.Value.Doubts(c.newest) }) {
		c.newest.Tracking.ServerStart = time.Time{}
	}
	for _, o := range c.objects {
		if !j.Full && strings.HasSuffix(o.Key, repo.ReceiptSuffix) && o.Backup != c.newest.ID && !o.Modified.Before(c.newest.Started.Add(-time.Second)) {
			c.receipts = append(c.receipts, o)
		}
	}
	return c, err
}

// backups returns the backups, finished or not, whose packs may be used.
func (c candidates) backups() []repo.BackupID {
	ids := []repo.BackupID{c.newest.ID}
	for _, o := range c.receipts {
		ids = append(ids, o.Backup)
	}
	return slices.DeleteFunc(slices.Compact(ids), func(id repo.BackupID) bool { return id == "" })
}

// loadBases reads where the candidates have each file's pages.
func (j *job) loadBases(ctx context.Context, c candidates) (*bases, error) {
	b := &bases{system: j.system, indexes: map[int]func() (*repo.PackIndex, error){}}
	isUsable := j.usablePacks(c)
	if err := b.addReceipts(ctx, c.receipts, isUsable); err != nil || c.newest.ID == "" {
		return b, err
	}
	b.checksPacks = j.CheckPacks
	err := b.addBackup(ctx, c.newest, isUsable)
	if errors.Is(err, repo.ErrDamaged) {
		j.Log.Warn("cannot build on the last backup; storing every page", "error", err)
		return b, nil
	}
	return b, err
}

// usablePacks returns a test for whether a pack is fit to build on: it is stored at its full size, is younger
// than maxPackAge, and has not been found damaged.
func (j *job) usablePacks(c candidates) func(repo.Pack) bool {
	sizes := map[string]int64{}
	now := j.Node.Repo.Clock().Now()
	for _, o := range c.objects {
		if now.Sub(o.Modified) < maxPackAge && !slices.Contains(c.findings.Damaged, o.Key) {
			sizes[o.Key] = o.Size
		}
	}
	return func(p repo.Pack) bool { return sizes[j.system.PackKey(p)] == p.Size }
}

// addBackup adds a layer with the pages of a finished backup.
func (b *bases) addBackup(ctx context.Context, backup repo.Backup, isUsable func(repo.Pack) bool) error {
	manifest, err := b.system.ReadManifest(ctx, backup.ID)
	if err != nil {
		return err
	}
	// A pack that is mostly dead is let go, and its live pages stored again.
	// That bounds the waste without any compaction.
	usable := make([]bool, len(manifest.Packs))
	for i, p := range manifest.Packs {
		usable[i] = isUsable(p) && 2*p.Used >= p.Pages
	}
	if b.checksPacks {
		if err := b.dropDamaged(ctx, manifest.Packs, usable); err != nil {
			return err
		}
	}
	layer := map[repo.Path][]run{}
	ragged := map[repo.Path]bool{}
	for f, err := range manifest.Files() {
		if err != nil {
			return err
		}
		if f.Size%repo.PageSize != 0 {
			ragged[f.Path] = true
		}
		page := 0
		for _, e := range f.Extents {
			if usable[e.Pack()] {
				layer[f.Path] = append(layer[f.Path], run{int32(page), int32(e.Count()), int32(len(b.packs) + e.Pack()), int32(e.First())})
			}
			page += e.Count()
		}
	}
	b.packs = append(b.packs, manifest.Packs...)
	b.layers = append(b.layers, layer)
	b.parent = &parent{Backup: backup, files: layer, ragged: ragged}
	return nil
}

// dropDamaged marks the packs whose indexes are damaged as not usable.
func (b *bases) dropDamaged(ctx context.Context, packs []repo.Pack, usable []bool) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, p := range packs {
		if !usable[i] {
			continue
		}
		g.Go(func() error {
			_, err := b.system.ReadIndex(ctx, p)
			if errors.Is(err, repo.ErrDamaged) {
				usable[i] = false
				return nil
			}
			return err
		})
	}
	return g.Wait()
}

// addReceipts adds a layer for each interrupted backup, from the receipts of the packs that it had uploaded.
func (b *bases) addReceipts(ctx context.Context, objects []repo.DataObject, isUsable func(repo.Pack) bool) error {
	layers := map[repo.BackupID]map[repo.Path][]run{}
	receipts, err := b.readReceipts(ctx, objects)
	if err != nil {
		return err
	}
	// The receipts come in the order of their packs, and so of their pages.
	for i, o := range objects {
		receipt := receipts[i]
		if len(receipt.Runs) == 0 || !isUsable(receipt.Pack) {
			continue
		}
		if layers[o.Backup] == nil {
			layers[o.Backup] = map[repo.Path][]run{}
			b.layers = append(b.layers, layers[o.Backup])
		}
		first := int32(0)
		for _, r := range receipt.Runs {
			layers[o.Backup][r.Path] = append(layers[o.Backup][r.Path], run{r.Page, r.Count, int32(len(b.packs)), first})
			first += r.Count
		}
		b.packs = append(b.packs, receipt.Pack)
	}
	return nil
}

// readReceipts reads several receipts at once. One that is damaged reads as empty.
func (b *bases) readReceipts(ctx context.Context, objects []repo.DataObject) ([]repo.Receipt, error) {
	receipts := make([]repo.Receipt, len(objects))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(16)
	for i, o := range objects {
		g.Go(func() error {
			receipt, err := b.system.ReadReceipt(ctx, o.Key)
			if err == nil {
				receipts[i] = receipt
			} else if !errors.Is(err, repo.ErrDamaged) {
				return err
			}
			return nil
		})
	}
	return receipts, g.Wait()
}

// find marks as reused each of a file's pages that a base has with the same content at the same place, and
// fills in where it is stored.
func (b *bases) find(ctx context.Context, path repo.Path, firstPage int, pages []page) error {
	for i, layer := range b.layers {
		isParent := b.parent != nil && i == len(b.layers)-1
		mayHave := func(p page) bool { return !p.reused && (!isParent || p.lsn <= b.parent.WAL.End) }
		runs := layer[path]
		at := sort.Search(len(runs), func(i int) bool { return int(runs[i].page+runs[i].count) > firstPage })
		for _, r := range runs[at:] {
			from := max(int(r.page), firstPage)
			to := min(int(r.page+r.count), firstPage+len(pages))
			if from >= to {
				break
			}
			// This spares the index of a pack whose pages have all been changed since.
			if !slices.ContainsFunc(pages[from-firstPage:to-firstPage], mayHave) {
				continue
			}
			index, err := b.index(ctx, int(r.pack))
			if errors.Is(err, repo.ErrDamaged) {
				continue
			} else if err != nil {
				return err
			}
			for n := from; n < to; n++ {
				p := &pages[n-firstPage]
				old := int(r.first) + n - int(r.page)
				if !p.reused && old >= 0 && old < len(index.Pages) && index.Pages[old] == p.info {
					p.reused = true
					p.inParent = isParent
					p.pack = int(r.pack)
					p.number = old
				}
			}
		}
	}
	return nil
}

// prefetch starts reading the indexes that a tracked backup is sure to need, so that the workers do
// not wait for one after another. Those are of the packs that have other files than main forks.
func (b *bases) prefetch(ctx context.Context) {
	wanted := make([]bool, len(b.packs))
	for name, runs := range b.parent.files {
		if _, _, main := mainForkOf(name); !main {
			for _, r := range runs {
				wanted[r.pack] = true
			}
		}
	}
	var readers errgroup.Group
	readers.SetLimit(8)
	for pack, pages := 0, 0; pack < len(b.packs) && pages < cachedPages/2 && ctx.Err() == nil; pack++ {
		if wanted[pack] {
			pages += b.packs[pack].Pages
			readers.Go(func() error {
				// Whoever needs this index is given the same error.
				_, _ = b.index(ctx, pack)
				return nil
			})
		}
	}
	_ = readers.Wait()
}

// index returns a pack's index from the cache, and reads it if it is not there.
func (b *bases) index(ctx context.Context, pack int) (*repo.PackIndex, error) {
	b.mu.Lock()
	load, _ := b.loader(ctx, pack)
	// A manifest lists its packs in the order in which its files first use them.
	for ; b.readsAhead && b.ahead < min(pack+1+indexesAhead, len(b.packs)); b.ahead++ {
		b.ahead = max(b.ahead, pack)
		if next, isNew := b.loader(ctx, b.ahead); isNew {
			go next() //nolint:errcheck // whoever needs the index is given the error
		}
	}
	b.mu.Unlock()
	return load()
}

// loader returns the cache's function that reads a pack's index once. The oldest indexes make room for a
// new one. The caller holds b.mu.
func (b *bases) loader(ctx context.Context, pack int) (load func() (*repo.PackIndex, error), isNew bool) {
	if load = b.indexes[pack]; load != nil {
		return load, false
	}
	load = sync.OnceValues(func() (*repo.PackIndex, error) { return b.system.ReadIndex(ctx, b.packs[pack]) })
	b.indexes[pack] = load
	b.loaded = append(b.loaded, pack)
	b.pages += b.packs[pack].Pages
	for b.pages > cachedPages {
		delete(b.indexes, b.loaded[0])
		b.pages -= b.packs[b.loaded[0]].Pages
		b.loaded = b.loaded[1:]
	}
	return load, true
}

package verify

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// chunksPerRead is about 4 MiB of a pack.
const chunksPerRead = 16

// always is the period for damage that cannot be narrowed down to some times.
var always = catalog.Period{To: catalog.Forever}

func missing(key, reason string) error {
	return &repo.DamageError{Key: key, Reason: reason, Missing: true}
}

// group returns an error group that runs as many reads at once as the options allow.
func (c *checker) group(ctx context.Context) (*errgroup.Group, context.Context) {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(max(4, c.Jobs))
	return g, ctx
}

// records reports what loading could not read, and reads the history files.
func (c *checker) records(ctx context.Context) error {
	for _, damage := range c.system.Damage {
		if err := c.noteDamage(damage, always); err != nil {
			return err
		}
	}
	timelines, err := c.system.Timelines(ctx)
	if err != nil {
		return err
	}
	for _, branch := range c.system.Branches {
		for _, entry := range branch.History {
			timelines = append(timelines, entry.Timeline)
		}
	}
	slices.Sort(timelines)
	for _, t := range slices.Compact(timelines) {
		_, err := c.system.History(ctx, t)
		if err := c.noteDamage(err, always); err != nil {
			return err
		}
	}
	c.count(1+len(c.system.Memberships), 0)
	return nil
}

// journal reads every journal part, and looks for holes in their numbering. Expiry removes
// parts from the front only.
func (c *checker) journal(ctx context.Context) error {
	refs := c.system.JournalParts
	g, ctx := c.group(ctx)
	for i, ref := range refs {
		g.Go(func() error {
			if before := refs[max(i, 1)-1]; before.Generation == ref.Generation && before.Timeline == ref.Timeline &&
				before.Sequence+1 < ref.Sequence && c.afterOldestBackup(before.Start) {
				_ = c.noteDamage(missing(c.system.JournalPart(ref).Key(), "the journal page before it is missing"), always)
			}
			part, err := c.system.JournalPart(ref).Need(ctx)
			c.mu.Lock()
			c.membershipCount = max(c.membershipCount, part.Memberships)
			c.mu.Unlock()
			return c.noteDamage(err, always)
		})
	}
	// A backup's WAL is shipped while it runs, so some journal part begins before it ends.
	for _, b := range c.system.Backups {
		if len(refs) > 0 && !c.system.StandsAlone(b) && !slices.ContainsFunc(refs, func(p repo.JournalRef) bool { return p.Timeline <= b.EndTimeline && p.Start < b.WAL.End }) {
			_ = c.noteDamage(missing(c.system.JournalPart(refs[0]).Key(), "the journal page before it is missing"), always)
		}
	}
	c.count(len(refs), 0)
	return g.Wait()
}

// afterOldestBackup reports whether a position is after the start of the oldest backup that
// is kept for the window. It is always true unless some backup stands alone.
func (c *checker) afterOldestBackup(at wal.LSN) bool {
	s := c.system
	return !slices.ContainsFunc(s.Backups, s.StandsAlone) ||
		slices.ContainsFunc(s.Backups, func(b repo.Backup) bool { return !s.StandsAlone(b) && b.WAL.Start <= at })
}

// checkLease reports a damaged or missing lease. The lease names the newest journal part, so
// it also shows when that part is missing.
func checkLease(ctx context.Context, n *catalog.Node, report *Report) error {
	l, _, err := n.ReadLease(ctx)
	var d *repo.DamageError
	switch {
	case errors.As(err, &d):
		report.Damage = append(report.Damage, Damage{Object: d.Key, Reason: d.Reason + "; the next agent replaces it"})
	case errors.Is(err, store.ErrNotFound):
		// No journal part is written without a lease, and a lease is never deleted.
		if slices.ContainsFunc(n.Systems, func(s *catalog.System) bool { return len(s.JournalParts) > 0 }) {
			report.Damage = append(report.Damage, Damage{Object: n.Lease().Key(), Reason: "it is missing; the next agent replaces it"})
		}
	case err != nil:
		return err
	case len(n.Systems) > 0:
		head, err := catalog.ReadHead(ctx, n.Node)
		if err == nil && l.Journal.After(head.Ref) {
			system := n.Systems[len(n.Systems)-1]
			report.Damage = append(report.Damage, Damage{Object: system.JournalPart(l.Journal).Key(), Reason: "it is missing", suspect: always})
		}
		return err
	}
	return nil
}

// usableFrom returns the times for which a recovery may use a backup.
func usableFrom(b repo.Backup) catalog.Period {
	return catalog.Period{From: b.Finished, To: catalog.Forever}
}

// backups reads each backup's manifest, and checks that its packs are there with the right
// sizes. A pack that several backups share is checked once.
func (c *checker) backups(ctx context.Context) error {
	s := c.system
	objects, err := s.ListData(ctx)
	if err != nil {
		return err
	}
	sizes := map[string]int64{}
	for _, o := range objects {
		sizes[o.Key] = o.Size
	}
	packs := map[string]repo.Pack{}
	users := map[string][]repo.Backup{}
	for _, b := range s.Backups {
		manifest, err := c.manifest(ctx, b)
		if err != nil {
			if err := c.noteDamage(err, usableFrom(b), b.ID); err != nil {
				return err
			}
			continue
		}
		for _, p := range manifest.Packs {
			users[s.PackKey(p)] = append(users[s.PackKey(p)], b)
			packs[s.PackKey(p)] = p
		}
	}
	c.report.Backups += len(s.Backups)
	c.count(3*len(s.Backups)+len(packs), 0)

	g, gctx := c.group(ctx)
	for _, key := range slices.Sorted(maps.Keys(packs)) {
		g.Go(func() error {
			var err error
			switch size, ok := sizes[key]; {
			case !ok:
				err = missing(key, "it is missing")
			case size != packs[key].Size:
				err = &repo.DamageError{Key: key, Reason: fmt.Sprintf("it has %d bytes and should have %d", size, packs[key].Size)}
			case c.readsAll(key):
				err = c.readPack(gctx, packs[key])
			}
			var ids []repo.BackupID
			for _, b := range users[key] {
				ids = append(ids, b.ID)
			}
			return c.noteDamage(err, usableFrom(users[key][0]), ids...)
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return c.lostRecords(ctx, objects)
}

// manifest reads a backup's source info and every entry of its manifest.
func (c *checker) manifest(ctx context.Context, b repo.Backup) (*repo.Manifest, error) {
	if _, err := c.system.SourceInfo(b.ID).Need(ctx); err != nil {
		return nil, err
	}
	manifest, err := c.system.ReadManifest(ctx, b.ID)
	if err != nil {
		return nil, err
	}
	for _, err := range manifest.Files() {
		if err != nil {
			return nil, err
		}
	}
	return manifest, nil
}

// readPack reads a whole pack, and compares each page with its hash.
func (c *checker) readPack(ctx context.Context, p repo.Pack) error {
	index, err := c.system.ReadIndex(ctx, p)
	for first := 0; err == nil && first < index.Chunks(); first += chunksPerRead {
		err = index.ReadChunks(ctx, first, min(first+chunksPerRead, index.Chunks()), func(int) bool { return true }, func(chunk int, plain []byte) error {
			for _, page := range index.Pages[index.FirstPage(chunk):index.FirstPage(chunk+1)] {
				if repo.DescribePage(plain[:page.Len]) != page {
					return &repo.DamageError{Key: c.system.PackKey(p), Reason: "a page does not match its hash"}
				}
				plain = plain[page.Len:]
			}
			return nil
		})
	}
	c.count(0, p.Size)
	return err
}

// lostRecords looks for backups that have everything but their record. The source info is
// written just before the record, and expiry deletes it just after. A backup that failed in
// between is still marked as pending.
func (c *checker) lostRecords(ctx context.Context, objects []repo.DataObject) error {
	s := c.system
	holds, err := s.Holds().All(ctx)
	if err != nil {
		return err
	}
	names, err := s.System.Backups().Names(ctx)
	for _, o := range objects {
		busy := slices.ContainsFunc(holds, func(h repo.Entry[repo.Hold]) bool { return slices.Contains(h.Value.Backups, o.Backup) })
		if err != nil || o.Key != s.SourceInfo(o.Backup).Key() || busy || slices.Contains(names, string(o.Backup)) ||
			slices.ContainsFunc(objects, func(p repo.DataObject) bool { return p.Key == s.Pending(o.Backup).Key() }) {
			continue
		}
		_ = c.noteDamage(missing(s.System.Backups().Record(string(o.Backup)).Key(),
			"it is missing, though the backup's data is there; if expiry was interrupted, `tidemark expire` finishes it"), always)
	}
	return err
}

// wal looks for gaps, and when asked reads the objects.
func (c *checker) wal(ctx context.Context) error {
	s := c.system
	used := map[repo.WALObject]bool{}
	for _, branch := range s.Branches {
		for _, gap := range branch.Gaps() {
			o := repo.WALObject{Range: gap, Timeline: branch.History.At(gap.Start).Timeline}
			// A gap at the end of an old timeline is not reported, because that WAL may have
			// expired.
			if branch == s.Current() || len(branch.Objects(wal.Range{Start: gap.End, End: wal.MaxLSN})) > 0 {
				c.report.Damage = append(c.report.Damage, Damage{
					Object: s.WALKey(o), Reason: fmt.Sprintf("the WAL from %s on timeline %d is missing", gap, o.Timeline), suspect: c.timesReplaying(gap.Start),
				})
			}
		}
		for _, o := range branch.Objects(wal.Range{End: wal.MaxLSN}) {
			used[o] = true
		}
	}
	c.report.Damage = slices.CompactFunc(c.report.Damage, func(a, b Damage) bool { return a.Object == b.Object })
	c.count(len(used), 0)
	g, ctx := c.group(ctx)
	buffers := make(chan []byte, max(4, c.Jobs))
	for _, o := range s.WAL {
		if !c.readsAll(s.WALKey(o)) {
			continue
		}
		g.Go(func() error {
			var buf []byte
			select {
			case buf = <-buffers:
			default:
			}
			buf, err := s.ReadWAL(ctx, buf[:0], o)
			buffers <- buf
			c.count(0, int64(o.Size))
			if repo.IsMissing(err) && !used[o] {
				// The object was a piece, which its whole segment has replaced.
				return nil
			}
			return c.noteDamage(err, c.timesReplaying(o.Start))
		})
	}
	return g.Wait()
}

// timesReplaying returns the times whose recovery may replay a position: from the backup
// before it to the backup after.
func (c *checker) timesReplaying(at wal.LSN) catalog.Period {
	p := always
	for _, b := range c.system.Backups {
		if b.WAL.Start > at {
			p.To = b.Finished
			break
		}
		if b.WAL.End <= at {
			p.From = b.Finished
		}
	}
	return p
}

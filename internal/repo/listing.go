package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/store"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file saves readers from listing a long archive, which takes a request for each thousand
// objects. Expiry lists it every hour anyway, and notes which of the WAL's directories are full.

const (
	// walDirBytes is how much WAL has its objects in one directory.
	walDirBytes = 1 << 32

	// longArchive is the number of objects from which a listing is noted.
	longArchive = 10_000
	// listingLasts is for how long a noted listing is gone by. An agent replaces it twice in that time.
	listingLasts = 2*time.Hour + 10*time.Minute
	// mostRelisted is how many directories are listed singly, before all are listed in larger steps.
	mostRelisted = 64
)

// WALListing says which of the WAL's directories had a whole object for every unit.
type WALListing struct {
	// Time is when the WAL was listed, on the store's clock.
	Time time.Time `json:"time"`
	Full []FullWAL `json:"full"`
}

// FullWAL is consecutive directories of a timeline's WAL that are full.
type FullWAL struct {
	Timeline wal.Timeline `json:"timeline"`
	wal.Range
}

// walDir is the directory of a timeline's WAL that begins at a position.
type walDir struct {
	timeline wal.Timeline
	start    wal.LSN
}

func (l WALListing) has(dir walDir) bool {
	return slices.ContainsFunc(l.Full, func(f FullWAL) bool { return f.Timeline == dir.timeline && f.Contains(dir.start) })
}

// passesOver reports whether the listing lacks a directory, and has a later one.
func (l WALListing) passesOver(dir walDir) bool {
	return !l.has(dir) && slices.ContainsFunc(l.Full, func(f FullWAL) bool { return f.Timeline == dir.timeline && f.Start > dir.start })
}

func (s System) listings() Folder[WALListing] { return listingKind.folder(s.Directory()) }

// NoteListing replaces the noted listing with one of some objects, which were listed at a time. It
// must come before any of the others is deleted.
func (s System) NoteListing(ctx context.Context, objects []WALObject, unit wal.Size, listed time.Time) error {
	names, err := s.listings().Names(ctx)
	if err != nil {
		return err
	}
	// Once there is a note, there goes on being one, since a lock may keep the old one from being deleted.
	if len(objects) >= longArchive || len(names) > 0 {
		// Another expiry may have noted and deleted more since these objects were listed.
		last, err := s.RecentListing(ctx)
		if err != nil {
			return err
		}
		note := WALListing{Time: listed, Full: fullDirectories(objects, unit, last)}
		if err := s.listings().Record(TimeName(s.Repo.Clock().Now())).Create(ctx, note); err != nil {
			return err
		}
	}
	for _, name := range names {
		if _, err := store.Locked(s.listings().Record(name).Delete(ctx)); err != nil {
			return err
		}
	}
	return nil
}

// fullDirectories returns the directories that have a whole object for every unit, without those that
// another listing passes over.
func fullDirectories(objects []WALObject, unit wal.Size, other WALListing) []FullWAL {
	units := map[walDir]int64{}
	for _, o := range objects {
		if o.Len() == int64(unit) && o.Start == o.Start.Floor(unit) {
			units[walDir{o.Timeline, o.Start / walDirBytes * walDirBytes}]++
		}
	}
	var full []FullWAL
	byPlace := func(a, b walDir) int {
		return cmp.Or(cmp.Compare(a.timeline, b.timeline), cmp.Compare(a.start, b.start))
	}
	for _, dir := range slices.SortedFunc(maps.Keys(units), byPlace) {
		last := len(full) - 1
		switch {
		case units[dir]*int64(unit) != walDirBytes, other.passesOver(dir):
		case last >= 0 && full[last].Timeline == dir.timeline && full[last].End == dir.start:
			full[last].End += walDirBytes
		default:
			full = append(full, FullWAL{dir.timeline, wal.Range{Start: dir.start, End: dir.start + walDirBytes}})
		}
	}
	return full
}

// RecentListing returns the noted listing, or a zero one if none is recent.
func (s System) RecentListing(ctx context.Context) (WALListing, error) {
	names, err := s.listings().Names(ctx)
	if err != nil || len(names) == 0 {
		return WALListing{}, err
	}
	listing, _, err := s.listings().Record(names[len(names)-1]).Get(ctx)
	if errors.Is(err, ErrDamaged) || errors.Is(err, store.ErrNotFound) {
		return WALListing{}, nil
	}
	if age := s.Repo.Clock().Now().Sub(listing.Time); age > listingLasts || age < -time.Minute {
		return WALListing{}, err
	}
	return listing, err
}

// SkimWAL is ListWAL for a reader that can do with a noted listing. It lists the directories that
// are not in that, and any with a neighbour gone, since whatever deletes a range has stopped there. The
// objects of the others have neither size nor time. skimmed reports whether there are any such.
func (s System) SkimWAL(ctx context.Context, listing WALListing, unit wal.Size) (objects []WALObject, skimmed bool, err error) {
	dirs, err := s.walDirs(ctx)
	if err != nil {
		return nil, false, err
	}
	isKnown := func(i int) bool {
		before := walDir{dirs[i].timeline, dirs[i].start - walDirBytes}
		after := walDir{dirs[i].timeline, dirs[i].start + walDirBytes}
		return i > 0 && i < len(dirs)-1 && dirs[i-1] == before && dirs[i+1] == after && listing.has(dirs[i])
	}
	var unknown []int
	for i := range dirs {
		if !isKnown(i) {
			unknown = append(unknown, i)
		}
	}
	if len(unknown) > mostRelisted || len(unknown) == len(dirs) {
		objects, err = s.listWALDirs(ctx, dirs)
		return objects, false, err
	}

	listed := make([][]WALObject, len(dirs))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for _, i := range unknown {
		g.Go(func() (err error) {
			listed[i], err = s.ListWALNear(ctx, dirs[i].timeline, dirs[i].start)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, false, err
	}
	objects = make([]WALObject, 0, len(dirs)*(walDirBytes/int(unit)))
	for i, dir := range dirs {
		objects = append(objects, listed[i]...)
		if slices.Contains(unknown, i) {
			continue
		}
		for at := dir.start; at < dir.start+walDirBytes; at += wal.LSN(unit) {
			objects = append(objects, WALObject{Range: wal.Range{Start: at, End: at + wal.LSN(unit)}, Timeline: dir.timeline})
		}
	}
	return objects, true, nil
}

// walDirs lists the directories of the WAL, in order.
func (s System) walDirs(ctx context.Context) ([]walDir, error) {
	timelines, err := s.Repo.store.Dirs(ctx, walKind.key(s.Directory()))
	if err != nil {
		return nil, err
	}
	var dirs []walDir
	for _, t := range timelines {
		parts, err := s.Repo.store.Dirs(ctx, walKind.key(s.Directory())+t+"/")
		if err != nil {
			return nil, err
		}
		for _, part := range parts {
			if f, ok := hexFields(t+"/"+part, 2); ok {
				dirs = append(dirs, walDir{wal.Timeline(f[0]), wal.LSN(f[1]) * walDirBytes})
			}
		}
	}
	return dirs, nil
}

// listWALDirs lists the objects of some directories. A store answers a long listing in one request
// after another, so each 16 directories are listed by themselves, several at once.
func (s System) listWALDirs(ctx context.Context, dirs []walDir) ([]WALObject, error) {
	var prefixes []string
	for _, dir := range dirs {
		prefixes = append(prefixes, fmt.Sprintf("%08X/%07X", uint32(dir.timeline), uint64(dir.start/walDirBytes/16)))
	}
	prefixes = slices.Compact(prefixes)
	lists := make([][]WALObject, len(prefixes))
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(8)
	for i, prefix := range prefixes {
		g.Go(func() (err error) {
			lists[i], err = s.listWAL(ctx, prefix)
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return nil, err
	}
	return slices.Concat(lists...), nil
}

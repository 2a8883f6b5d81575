package mirror

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// system copies one cluster's archive. As when it was first written, data goes
// before the record that points to it.
type system struct {
	*pass
	from, to repo.System

	// What has been copied, for follow to go on from.
	head    repo.JournalRef
	tail    wal.LSN         // all that follows is new
	copied  map[string]bool // of the WAL objects near the tail
	backups []string
}

// view is a system's journal and then its WAL, read in that order so that the
// pages promise no WAL that the listing lacks.
type view struct {
	journal []repo.JournalRef
	last    repo.Raw // the only page that is still growing
	wal     []repo.WALObject
}

func (s *system) look(ctx context.Context, list func(head repo.JournalRef) ([]repo.WALObject, error)) (v view, err error) {
	if v.journal, err = s.from.JournalParts(ctx); err != nil {
		return v, err
	}
	var head repo.JournalRef
	if n := len(v.journal); n > 0 {
		head = v.journal[n-1]
		if raw, ok, err := s.read(ctx, s.from.JournalPart(head).Key()); err != nil {
			return v, err
		} else if ok {
			v.last = raw
		}
	}
	v.wal, err = list(head)
	return v, err
}

// fill copies everything: the newest WAL, the newest backup, and then back
// through time, so that the copy's window starts at once and grows.
func (s *system) fill(ctx context.Context) error {
	backups, err := s.from.Backups().All(ctx)
	if err != nil {
		return err
	}
	v, err := s.look(ctx, func(repo.JournalRef) ([]repo.WALObject, error) { return s.from.ListWAL(ctx) })
	if err != nil {
		return err
	}
	s.noteTail(v)
	if whole, err := s.describe(ctx); err != nil || !whole {
		return err // it is being removed, or has only just been begun
	}
	info, err := s.to.Info().Need(ctx)
	if err != nil {
		return err
	}
	theirWAL, errWAL := s.to.ListWAL(ctx)
	theirJournal, errJournal := s.to.JournalParts(ctx)
	theirBackups, errBackups := s.to.Backups().Names(ctx)
	if err := errors.Join(errWAL, errJournal, errBackups); err != nil {
		return err
	}
	missing := s.lacking(v.wal, theirWAL)
	journal := s.stale(v.journal, theirJournal)
	var ids []repo.BackupID
	for _, b := range backups {
		s.backups = append(s.backups, b.Name)
		ids = append(ids, repo.BackupID(b.Name))
	}
	if len(missing) > 0 || slices.ContainsFunc(s.backups, func(name string) bool { return !slices.Contains(theirBackups, name) }) {
		release, err := lease.Hold(ctx, s.to, 0, ids...) // or expiry would sweep what has no record yet
		if err != nil {
			return err
		}
		defer release()
	}

	slices.SortStableFunc(backups, func(a, b repo.Entry[repo.Backup]) int { return b.Value.Started.Compare(a.Value.Started) })
	for _, b := range append(backups, repo.Entry[repo.Backup]{}) { // and last, whatever is older than any
		start := b.Value.WAL.Start.Floor(info.SegmentSize)
		var keys []string
		missing = slices.DeleteFunc(missing, func(o repo.WALObject) bool {
			due := o.End > start && o.Timeline >= b.Value.Timeline
			if due {
				keys = append(keys, s.from.WALKey(o))
			}
			return due
		})
		if _, err := s.copy(ctx, keys...); err != nil {
			return err
		}
		for older := false; len(journal) > 0 && !older; journal = journal[1:] { // up to the one in which the backup begins
			if err := s.copyPage(ctx, journal[0], v); err != nil {
				return err
			}
			older = journal[0].Start < start
		}
		if b.Name != "" && b.Damage == nil {
			if err := s.copyBackup(ctx, b, slices.Contains(theirBackups, b.Name)); err != nil {
				return err
			}
		}
	}
	return nil
}

// describe copies the small records that all else depends on.
func (s *system) describe(ctx context.Context) (whole bool, err error) {
	if whole, err = s.copy(ctx, s.from.Info().Key()); err != nil {
		return false, err
	}
	if !whole {
		if _, _, err := s.to.Info().Get(ctx); err != nil {
			return false, nil
		}
	}
	timelines, errOurs := s.from.Timelines(ctx)
	theirs, errTheirs := s.to.Timelines(ctx)
	var keys []string
	for _, t := range timelines {
		if key := s.from.HistoryKey(t); !slices.Contains(theirs, t) || s.suspect[key] {
			keys = append(keys, key)
		}
	}
	if err := errors.Join(errOurs, errTheirs); err != nil {
		return false, err
	}
	if _, err := s.copy(ctx, keys...); err != nil {
		return false, err
	}
	if err := s.copyRecords(ctx, s.from.Directory()); err != nil {
		return false, err
	}
	return true, s.copyFolders(ctx, s.from.Directory())
}

// lacking returns the objects to copy, newest first. It leaves out a piece that
// lies within a larger object, in either copy.
func (s *system) lacking(ours, theirs []repo.WALObject) []repo.WALObject {
	type candidate struct {
		repo.WALObject
		there bool
	}
	var all []candidate
	for _, o := range theirs {
		if !s.suspect[s.to.WALKey(o)] {
			all = append(all, candidate{o, true})
		}
	}
	for _, o := range ours {
		all = append(all, candidate{o, false})
	}
	slices.SortStableFunc(all, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.Timeline, b.Timeline), cmp.Compare(a.Start, b.Start), cmp.Compare(b.End, a.End))
	})
	var missing []repo.WALObject
	var outer candidate
	for _, c := range all {
		within := c.Timeline == outer.Timeline && c.End <= outer.End
		if !within {
			outer = c
		}
		if !c.there && (!within || len(s.suspect) > 0 && s.suspect[s.from.WALKey(c.WALObject)]) {
			missing = append(missing, c.WALObject)
		}
	}
	slices.Reverse(missing)
	return missing
}

// stale returns the pages to copy, newest first: those that the target lacks, and
// each that was its last when it was copied, and may have grown since.
func (s *system) stale(ours, theirs []repo.JournalRef) []repo.JournalRef {
	var journal []repo.JournalRef
	lacksNext := true
	for _, ref := range slices.Backward(ours) {
		lacks := !slices.Contains(theirs, ref)
		if lacks || lacksNext || s.suspect[s.from.JournalPart(ref).Key()] {
			journal = append(journal, ref)
		}
		lacksNext = lacks
	}
	return journal
}

func (s *system) copyPage(ctx context.Context, ref repo.JournalRef, v view) error {
	raw := v.last
	if key := s.from.JournalPart(ref).Key(); key != raw.Key {
		var ok bool
		var err error
		raw, ok, err = s.read(ctx, key)
		if !ok {
			return err
		}
	}
	return s.count(raw)(s.to.WriteRawPage(ctx, ref, raw))
}

// copyBackup leaves out the record of a backup that cannot be copied whole.
func (s *system) copyBackup(ctx context.Context, b repo.Entry[repo.Backup], recorded bool) error {
	if recorded && len(s.suspect) == 0 {
		return nil
	}
	id := repo.BackupID(b.Name)
	manifest, err := s.from.ReadManifest(ctx, id)
	if errors.Is(err, repo.ErrDamaged) && recorded { // the target's own may be sound, and name packs that this has
		manifest, err = s.to.ReadManifest(ctx, id)
	}
	if errors.Is(err, repo.ErrDamaged) {
		_, _, err = s.read(ctx, s.from.ManifestKey(id)) // for the report
		return err
	} else if err != nil {
		return err
	}
	objects, err := s.to.ListData(ctx)
	if err != nil {
		return err
	}
	sizes := repo.Listing{}
	for _, o := range objects {
		sizes[o.Key] = o.Size
	}
	var keys []string
	for _, p := range manifest.Packs {
		if key := s.from.PackKey(p); sizes[key] != p.Size || s.suspect[key] {
			keys = append(keys, key)
		}
	}
	for _, key := range []string{s.from.ManifestKey(id), s.from.SourceInfo(id).Key()} {
		if sizes[key] == 0 || s.suspect[key] {
			keys = append(keys, key)
		}
	}
	whole, err := s.copy(ctx, keys...)
	if !whole || err != nil {
		return err
	}
	if !recorded {
		// `tidemark doctor` tells of credentials that may not read or lengthen the locks.
		if _, err := s.to.LockBackup(ctx, b.Value); err != nil && !errors.Is(err, repo.ErrLockUnknown) {
			return err
		}
	}
	_, err = s.copy(ctx, b.Key)
	return err
}

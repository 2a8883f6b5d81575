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

	// The rest says what has been copied, for follow to go on from.

	// head is the newest journal part.
	head repo.JournalRef
	// tail is the position from which follow looks for new WAL.
	tail wal.LSN
	// copied has the keys of the WAL objects after the tail that are already dealt with.
	copied map[string]bool
	// backups has the names of the backups that the source had at the whole pass.
	backups []string
}

// view is a listing of a system's journal and then of its WAL. They are read in that order so
// that the journal promises no WAL that the listing lacks.
type view struct {
	journal []repo.JournalRef
	// last is the newest journal part, which is the only one that still grows.
	last repo.Raw
	wal  []repo.WALObject
}

// look takes a view of the source. The function list is given the newest journal part, and
// lists the WAL.
func (s *system) look(ctx context.Context, list func(head repo.JournalRef) ([]repo.WALObject, error)) (v view, err error) {
	if v.journal, err = s.from.JournalParts(ctx); err != nil {
		return v, err
	}
	var head repo.JournalRef
	if n := len(v.journal); n > 0 {
		head = v.journal[n-1]
		raw, ok, err := s.read(ctx, s.from.JournalPart(head).Key())
		if err != nil {
			return v, err
		}
		if ok {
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
	// A system without a description is being removed, or has only just been begun.
	if whole, err := s.describe(ctx); err != nil || !whole {
		return err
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
		// Without a hold, the mirror's expiry would delete the data that has no record yet.
		release, err := lease.Hold(ctx, s.to, 0, ids...)
		if err != nil {
			return err
		}
		defer release()
	}

	slices.SortStableFunc(backups, func(a, b repo.Entry[repo.Backup]) int { return b.Value.Started.Compare(a.Value.Started) })
	// The empty entry at the end stands for whatever is older than every backup.
	for _, b := range append(backups, repo.Entry[repo.Backup]{}) {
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
		// The journal is copied back to the part in which the backup begins.
		for older := false; len(journal) > 0 && !older; journal = journal[1:] {
			if err := s.copyJournalPart(ctx, journal[0], v); err != nil {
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

// describe copies the small records that all else depends on. It returns false if neither copy
// has a readable description of the system.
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

// stale returns the journal parts to copy, newest first. Those are the parts that the target
// lacks, and each that was the target's last when it was copied, since it may have grown.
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

// copyJournalPart copies a part unless the target's says as much. The newest part is taken
// from the view, since a later version could promise WAL that has not been copied.
func (s *system) copyJournalPart(ctx context.Context, ref repo.JournalRef, v view) error {
	raw := v.last
	if key := s.from.JournalPart(ref).Key(); key != raw.Key {
		var ok bool
		var err error
		raw, ok, err = s.read(ctx, key)
		if !ok {
			return err
		}
	}
	written, err := s.to.WriteRawPage(ctx, ref, raw)
	if written {
		s.count(raw)
	}
	return err
}

// copyBackup copies a backup's data and then its record. It leaves the record out if the data
// cannot be copied whole. If recorded is set the target has the record already, and only a
// repair needs to look further.
func (s *system) copyBackup(ctx context.Context, b repo.Entry[repo.Backup], recorded bool) error {
	if recorded && len(s.suspect) == 0 {
		return nil
	}
	id := repo.BackupID(b.Name)
	manifest, err := s.from.ReadManifest(ctx, id)
	// The target's own manifest may be sound, and name packs that the source has.
	if errors.Is(err, repo.ErrDamaged) && recorded {
		manifest, err = s.to.ReadManifest(ctx, id)
	}
	if errors.Is(err, repo.ErrDamaged) {
		// The manifest is read again only to get it into the report.
		_, _, err = s.read(ctx, s.from.ManifestKey(id))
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

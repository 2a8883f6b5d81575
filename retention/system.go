package retention

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// inventory is a system's backup data, and which of it each backup uses.
type inventory struct {
	system  repo.System
	objects []repo.DataObject
	uses    map[repo.BackupID][]string
}

// takeInventory lists a system's backup data and reads its manifests. It also marks the
// backups that lack an object as damaged, so that no sound backup is given up in favour of
// one.
func takeInventory(ctx context.Context, s *catalog.System) (*inventory, error) {
	objects, err := s.ListData(ctx)
	if err != nil {
		return nil, err
	}
	inv := &inventory{system: s.System, objects: objects, uses: map[repo.BackupID][]string{}}
	present := map[string]bool{}
	for _, o := range objects {
		present[o.Key] = true
	}
	for _, b := range s.Backups {
		keys, err := inv.usedBy(ctx, b.ID)
		if err != nil {
			return nil, err
		}
		if keys == nil || slices.ContainsFunc(keys, func(key string) bool { return !present[key] }) {
			s.Findings.Backups = append(s.Findings.Backups, b.ID)
		}
	}
	return inv, nil
}

// usedBy returns the keys of a backup's data, or nil if it has no readable manifest.
func (inv *inventory) usedBy(ctx context.Context, id repo.BackupID) ([]string, error) {
	if keys, ok := inv.uses[id]; ok {
		return keys, nil
	}
	keys, err := inv.system.DataKeys(ctx, id)
	if errors.Is(err, repo.ErrDamaged) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	inv.uses[id] = keys
	return keys, nil
}

// unlisted asks by key for the record of each backup that has a manifest and is not in a listing of the records.
// An SFTP server leaves out of a listing what it cannot read, and does not say so.
func (inv *inventory) unlisted(ctx context.Context, listed []repo.Entry[repo.Backup]) (found []repo.Entry[repo.Backup], err error) {
	var names []string
	for _, o := range inv.objects {
		isListed := func(r repo.Entry[repo.Backup]) bool { return r.Name == string(o.Backup) }
		if o.Key == inv.system.ManifestKey(o.Backup) && !slices.ContainsFunc(listed, isListed) {
			names = append(names, string(o.Backup))
		}
	}
	return inv.system.Backups().Read(ctx, names)
}

// holds is what running backups and recoveries have claimed.
type holds struct {
	backups []repo.BackupID
	// files are the backups of which only the data is held.
	files []repo.BackupID
	// guarded are those of backups that a moment keeps which this run does not know.
	guarded []repo.BackupID
	from    wal.LSN
	lapsed  []string
}

// readHolds sums up the holds that are in force, and lists the keys of the others.
func (e *expiry) readHolds(ctx context.Context, s *catalog.System) (holds, error) {
	entries, err := s.Holds().All(ctx)
	h := holds{from: wal.MaxLSN}
	for _, entry := range entries {
		moment, isGuard := keep.Guarded(entry.Name)
		switch {
		case entry.Damage != nil || !lease.InForce(entry.Value, e.now):
			h.lapsed = append(h.lapsed, entry.Key)
		case isGuard && e.kept.Knows(moment):
			// The verdict has what the moment needs.
		case entry.Value.FilesOnly:
			h.files = append(h.files, entry.Value.Backups...)
		default:
			h.backups = append(h.backups, entry.Value.Backups...)
			h.from = min(h.from, entry.Value.From)
			if isGuard {
				h.guarded = append(h.guarded, entry.Value.Backups...)
			}
		}
	}
	return h, err
}

// expireSystem deletes what a system does not need: first the backups' records, then their
// data, and then the journal and the WAL.
func (e *expiry) expireSystem(ctx context.Context, s *catalog.System, inv *inventory, v *verdict) error {
	held, err := e.readHolds(ctx, s)
	if err != nil {
		return err
	}
	expired, err := e.expireRecords(ctx, s, v, held)
	if err != nil {
		return err
	}

	// Whoever starts to use a backup writes a hold and then looks for its
	// record, and a backup writes its record and then drops its hold. Reading
	// in this order therefore misses neither.
	if held, err = e.readHolds(ctx, s); err != nil {
		return err
	}
	if expired, err = e.spareGuarded(ctx, s, expired, held); err != nil {
		return err
	}
	records, err := s.System.Backups().All(ctx)
	if err != nil {
		return err
	}
	unlisted, err := inv.unlisted(ctx, records)
	if err != nil {
		return err
	}
	// A kept backup's data stays even if its record is lost, since the record can be put back.
	live := slices.Concat(held.backups, held.files, slices.Collect(maps.Keys(v.backups)))
	for _, r := range slices.Concat(records, unlisted) {
		if id := repo.BackupID(r.Name); !slices.Contains(expired, id) {
			live = append(live, id)
			if r.Damage == nil && !slices.ContainsFunc(s.Backups, func(b repo.Backup) bool { return b.ID == id }) {
				// This backup has finished since the catalog was loaded.
				held.from = min(held.from, r.Value.WAL.Start)
			}
		}
	}
	for _, b := range s.Backups {
		if (slices.Contains(held.backups, b.ID) || e.isLocked(s, b.ID)) && !v.backups[b.ID] {
			held.from = min(held.from, b.WAL.Start)
		}
		// A damaged backup may be sound in a mirror, which still needs the WAL after it.
		if slices.Contains(s.Findings.Backups, b.ID) && (b.Finished.After(e.report.Start) || !v.backups[b.ID]) {
			held.from = min(held.from, b.WAL.Start)
		}
	}
	if err := e.sweepData(ctx, inv, live, held); err != nil {
		return err
	}
	if len(live) == 0 && len(v.needs) == 0 && e.overtaken(s) && !e.interrupts(s) {
		e.removed++
		if e.departed && e.enrolled && e.removed == len(e.node.Systems) {
			// The last of the node's archive expires, so nothing needs to miss the node from now on.
			if err := e.delete(ctx, []string{e.node.Roll().Record(string(e.node.Name)).Key()}, 0); err != nil {
				return err
			}
		}
		return e.removeSystem(ctx, s)
	}

	keys, err := expiredConfigurations(ctx, s, live)
	if err != nil {
		return err
	}
	aged, err := s.Directory().ExpiredByAge(ctx, e.now)
	if err != nil {
		return err
	}
	keys = append(keys, aged...)
	lists, err := expiredChangeLists(ctx, s)
	if err != nil {
		return err
	}
	keys = append(keys, lists...)
	trimmed, err := e.noteTrimmed(ctx, s, v, live)
	if err != nil {
		return err
	}
	keys = append(keys, trimmed...)
	var bytes int64
	for _, p := range v.expiredJournalParts(s, held.from) {
		keys = append(keys, s.JournalPart(p).Key())
	}
	gone := map[repo.WALObject]bool{}
	for _, o := range v.expiredWAL(s, held.from, e.now) {
		keys = append(keys, s.WALKey(o))
		bytes += int64(o.Size)
		gone[o] = true
	}
	if !e.DryRun && s.Info.SegmentSize != 0 {
		staying := slices.DeleteFunc(slices.Clone(s.WAL), func(o repo.WALObject) bool { return gone[o] })
		if err := s.NoteListing(ctx, staying, s.Info.Unit(), e.now); err != nil {
			return err
		}
	}
	return e.delete(ctx, append(keys, held.lapsed...), bytes)
}

// expiredChangeLists returns the keys of the lists of changed pages that no next backup will read:
// those from before the newest backup, or from an earlier timeline.
func expiredChangeLists(ctx context.Context, s *catalog.System) ([]string, error) {
	if len(s.Backups) == 0 {
		return nil, nil
	}
	newest := slices.MaxFunc(s.Backups, func(a, b repo.Backup) int { return a.Started.Compare(b.Started) })
	refs, err := s.ChangeLists(ctx)
	var keys []string
	for _, ref := range refs {
		if ref.Timeline < newest.Timeline || ref.Timeline == newest.Timeline && ref.End <= cmp.Or(newest.WrittenBefore, newest.WAL.Start) {
			keys = append(keys, s.ChangeList(ref).Key())
		}
	}
	return keys, err
}

// expiredConfigurations returns the keys of the configurations from before the oldest backup
// that stays. The last of them is left out, because the agent compares with it to notice the
// next change.
func expiredConfigurations(ctx context.Context, s *catalog.System, live []repo.BackupID) ([]string, error) {
	var oldest time.Time
	for _, b := range s.Backups {
		if slices.Contains(live, b.ID) && (oldest.IsZero() || b.Began().Before(oldest)) {
			oldest = b.Began()
		}
	}
	keys, err := s.Configurations().KeysBefore(ctx, oldest)
	return keys[:max(0, len(keys)-1)], err
}

// expireRecords deletes the records of the backups that are neither needed nor held. It
// returns those backups, without any whose record is locked.
func (e *expiry) expireRecords(ctx context.Context, s *catalog.System, v *verdict, held holds) ([]repo.BackupID, error) {
	var expired []repo.BackupID
	for _, b := range s.Backups {
		if !v.backups[b.ID] && !slices.Contains(held.backups, b.ID) {
			expired = append(expired, b.ID)
		}
	}
	// An unreadable record has no time, but names sort by time. It is deleted once a later
	// backup has finished before the window.
	for _, damage := range s.Damage {
		var d *repo.DamageError
		if !errors.As(damage, &d) {
			continue
		}
		id := repo.BackupID(path.Base(d.Key))
		if d.Key == s.System.Backups().Record(string(id)).Key() && !v.backups[id] &&
			slices.ContainsFunc(s.Backups, func(b repo.Backup) bool { return b.ID > id && b.Finished.Before(e.report.Start) }) {
			expired = append(expired, id)
		}
	}
	var keys []string
	for _, id := range expired {
		keys = append(keys, s.System.Backups().Record(string(id)).Key())
	}
	err := e.delete(ctx, keys, 0)
	expired = slices.DeleteFunc(expired, func(id repo.BackupID) bool { return e.isLocked(s, id) })
	e.report.Backups = append(e.report.Backups, expired...)
	return expired, err
}

// isLocked reports whether the store kept a backup's record, which then keeps its
// data and its WAL.
func (e *expiry) isLocked(s *catalog.System, id repo.BackupID) bool {
	return e.locked[s.System.Backups().Record(string(id)).Key()]
}

// sweepData deletes the backup data that no live backup uses.
func (e *expiry) sweepData(ctx context.Context, inv *inventory, live []repo.BackupID, held holds) error {
	used := map[string]bool{}
	whole := slices.Clone(held.backups)
	for _, id := range live {
		keys, err := inv.usedBy(ctx, id)
		if err != nil {
			return err
		}
		if keys == nil {
			whole = append(whole, id)
		}
		for _, key := range keys {
			used[key] = true
		}
	}
	var keys []string
	var bytes int64
	for _, o := range inv.objects {
		if !used[o.Key] && !slices.Contains(whole, o.Backup) {
			keys = append(keys, o.Key)
			bytes += o.Size
		}
	}
	return e.delete(ctx, keys, bytes)
}

// overtaken reports whether nothing has been written to a system within the window.
func (e *expiry) overtaken(s *catalog.System) bool {
	if len(s.JournalParts) == 0 {
		// This is what a killed removal leaves, and also how an agent begins.
		return len(s.WAL) == 0 && !e.running && (e.departed || e.node.Current() != nil)
	}
	mark, _ := s.Current().Head.LastMark()
	return mark.Time.Before(e.report.Start)
}

// interrupts reports whether a system served in the middle of another's chain,
// which still has a backup from before. Its last journal part is all that tells of that.
func (e *expiry) interrupts(s *catalog.System) bool {
	if s.Current() == nil {
		return false
	}
	mark, _ := s.Current().Head.LastMark()
	return slices.ContainsFunc(e.node.Chains, func(other catalog.Chain) bool {
		return other.Branch.System != s && other.Away.Contains(mark.Time) && other.Period.Contains(mark.Time)
	})
}

// removeSystem deletes all of a system. Its description goes last, so that what
// is left after a kill can still be read.
func (e *expiry) removeSystem(ctx context.Context, s *catalog.System) error {
	if e.departed && e.node.Retired == nil && !e.DryRun {
		// Without its membership records, a former worker would pass for a new node.
		if err := e.node.Retirement().Set(ctx, repo.Retirement{Time: e.now}); err != nil {
			return err
		}
	}
	var keys []string
	var bytes int64
	for _, o := range s.WAL {
		keys = append(keys, s.WALKey(o))
		bytes += int64(o.Size)
	}
	for _, p := range s.JournalParts {
		keys = append(keys, s.JournalPart(p).Key())
	}
	if err := e.delete(ctx, keys, bytes); err != nil {
		return err
	}
	rest, err := s.Keys(ctx)
	if err != nil {
		return err
	}
	info := s.System.Info().Key()
	if err := e.delete(ctx, slices.DeleteFunc(rest, func(key string) bool { return key == info || e.deleted[key] }), 0); err != nil {
		return err
	}
	if len(e.locked) > 0 {
		return nil
	}
	return e.delete(ctx, []string{info}, 0)
}

package keep

import (
	"context"
	"slices"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// This file gives each kept backup a guard: a hold that never lapses. An expiry that does not know the moment
// takes it for any other hold, and keeps the backup with all WAL after it. That is so for the first release,
// for one that began before the moment was kept, and once the moment's record is lost.

const (
	guardPrefix = "kept-"
	guardYears  = 100
)

// Guarded returns the moment that the hold of some name is a guard of.
func Guarded(hold string) (repo.KeptName, bool) {
	name, ok := strings.CutPrefix(hold, guardPrefix)
	return repo.KeptName(name), ok
}

// Guard writes the guards that are missing, and deletes the guards and records of released moments.
func (l *Ledger) Guard(ctx context.Context, f *catalog.Formation) error {
	if l.DryRun || len(l.Moments)+len(l.Released) == 0 {
		return nil
	}
	for _, n := range f.Nodes {
		for _, s := range n.Systems {
			if err := l.guardSystem(ctx, s); err != nil {
				return err
			}
		}
	}
	var keys []string
	for _, name := range l.Stale {
		keys = append(keys, l.Formation.KeptMoment(name).Key())
	}
	l.Stale = nil
	return l.delete(ctx, keys)
}

func (l *Ledger) guardSystem(ctx context.Context, s *catalog.System) error {
	holds, err := s.Holds().Names(ctx)
	if err != nil {
		return err
	}
	for _, k := range l.Moments {
		part, _ := k.Of(s.System)
		name := guardPrefix + string(k.Name)
		if _, stored := s.Backup(part.Backup); !stored || slices.Contains(holds, name) || slices.Contains(l.borrowed, k.Name) {
			continue
		}
		hold := repo.Hold{Backups: []repo.BackupID{part.Backup}, From: part.WAL.Start, Expires: s.Repo.Clock().Now().AddDate(guardYears, 0, 0)}
		if err := s.Holds().Record(name).Set(ctx, hold); err != nil {
			return err
		}
	}
	var keys []string
	for _, hold := range holds {
		if name, ok := Guarded(hold); ok && l.Released[name] {
			keys = append(keys, s.Holds().Record(hold).Key())
		}
	}
	return l.delete(ctx, keys)
}

// delete removes objects, and leaves those that the store has locked for a later run.
func (l *Ledger) delete(ctx context.Context, keys []string) error {
	if len(keys) == 0 {
		return nil
	}
	_, err := store.Locked(l.Formation.Repo.Delete(ctx, keys...))
	return err
}

// Orphan is a guard whose moment has no readable record.
type Orphan struct {
	Moment repo.KeptName
	Backup repo.BackupID
}

// Remedy tells the user what an orphan does, and how to be rid of it.
func (o Orphan) Remedy() string {
	return "backup " + string(o.Backup) + " and all WAL after it stay until `tidemark verify --repair` mends that from a mirror, " +
		"or `tidemark backups unpin " + string(o.Backup) + "` gives it up; pin it again first to keep it"
}

// Orphans returns a system's orphans.
func Orphans(ctx context.Context, s repo.System) (orphans []Orphan, err error) {
	names, err := s.Holds().Names(ctx)
	names = slices.DeleteFunc(names, func(hold string) bool { return !strings.HasPrefix(hold, guardPrefix) })
	if len(names) == 0 || err != nil {
		return nil, err
	}
	// The records are read after the guards, since they are written before them.
	list, err := s.ReadKept(ctx)
	if err != nil {
		return nil, err
	}
	guards, err := s.Holds().Read(ctx, slices.DeleteFunc(names, func(hold string) bool {
		name, _ := Guarded(hold)
		return list.Knows(name)
	}))
	for _, guard := range guards {
		if name, _ := Guarded(guard.Name); len(guard.Value.Backups) > 0 {
			orphans = append(orphans, Orphan{name, guard.Value.Backups[0]})
		}
	}
	return orphans, err
}

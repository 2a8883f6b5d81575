// Package keep chooses the moments that stay recoverable past the window: those that someone has pinned, and
// one of each week, month and year. Package retention then spares what they need.
package keep

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// Ledger changes a formation's kept moments, and has them as they are afterwards.
type Ledger struct {
	repo.KeptList
	Formation repo.Formation
	// DryRun keeps the changes in memory.
	DryRun bool

	// borrowed are the moments that only another copy has a record of.
	borrowed []repo.KeptName
}

// Open reads a formation's kept moments. Do that before loading its catalog, which then has every backup
// that they name.
func Open(ctx context.Context, f repo.Formation) (*Ledger, error) {
	list, err := f.ReadKept(ctx)
	return &Ledger{KeptList: list, Formation: f}, err
}

// Include adds what the first copy says to a mirror's ledger, which may not have caught up.
func (l *Ledger) Include(first repo.KeptList) {
	maps.Copy(l.Released, first.Released)
	l.dropReleased()
	for _, k := range first.Moments {
		if !l.Knows(k.Name) {
			l.Moments = append(l.Moments, k)
			l.borrowed = append(l.borrowed, k.Name)
		}
	}
}

// dropReleased takes the moments that have been released off the list.
func (l *Ledger) dropReleased() {
	l.Moments = slices.DeleteFunc(l.Moments, func(k repo.Kept) bool {
		if l.Released[k.Name] {
			l.Stale = append(l.Stale, k.Name)
		}
		return l.Released[k.Name]
	})
	l.Damaged = slices.DeleteFunc(l.Damaged, func(name repo.KeptName) bool {
		if l.Released[name] {
			l.Stale = append(l.Stale, name)
		}
		return l.Released[name]
	})
}

// errExpired means that expiry was quicker.
var errExpired = errors.New("it has just expired")

// add stores a moment that was found in a catalog.
//
// Expiry deletes records, reads the holds, and then deletes data. This writes the holds and then looks for the
// records, so one of the two sees what the other has done.
func (l *Ledger) add(ctx context.Context, f *catalog.Formation, k *repo.Kept) error {
	_, now := l.Formation.Repo.Clock().Bounds(time.Now())
	k.Created = now.UTC()
	if l.DryRun {
		l.Moments = append(l.Moments, *k)
		return nil
	}
	record := l.Formation.KeptMoment(k.Name)
	err := record.Create(ctx, *k)
	if errors.Is(err, store.ErrConflict) {
		// Another node's expiry has chosen the same backup.
		*k, err = record.Need(ctx)
	}
	if err != nil {
		return err
	}
	l.Moments = append(l.Moments, *k)
	if err := l.Guard(ctx, f); err != nil {
		return err
	}
	fresh, err := catalog.SkimFormation(ctx, l.Formation)
	if err != nil {
		return err
	}
	if lack := fresh.CheckKept(*k); lack != nil {
		if err := l.release(ctx, k.Name); err != nil {
			return err
		}
		return fmt.Errorf("%w: %w", errExpired, lack)
	}
	return nil
}

// release gives a moment up. The next Guard tidies its records away.
func (l *Ledger) release(ctx context.Context, name repo.KeptName) error {
	if !l.DryRun {
		err := l.Formation.Release(name).Create(ctx, repo.Release{Time: l.Formation.Repo.Clock().Now()})
		if err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	l.Released[name] = true
	l.dropReleased()
	return nil
}

// PassOn gives a mirror the first copy's moments and releases at once, and guards them there. An agent would
// do that within the hour, unless it is of the first release.
func PassOn(ctx context.Context, first, mirror repo.Formation) error {
	list, err := first.ReadKept(ctx)
	if err != nil {
		return err
	}
	l, err := Open(ctx, mirror)
	if err != nil {
		return err
	}
	for _, k := range slices.Clone(l.Moments) {
		if list.Released[k.Name] {
			if err := l.release(ctx, k.Name); err != nil {
				return err
			}
		}
	}
	for _, k := range list.Moments {
		if !l.Knows(k.Name) {
			if err := mirror.KeptMoment(k.Name).Set(ctx, k); err != nil {
				return err
			}
			l.Moments = append(l.Moments, k)
		}
	}
	f, err := catalog.SkimFormation(ctx, mirror)
	if err != nil {
		return err
	}
	return l.Guard(ctx, f)
}

package keep

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/shipnow"
)

// This file keeps a moment until someone gives it up.

const (
	// A cut needs the WAL of some seconds after a backup. For one that has only just ended, the agents are
	// asked to ship up to shipRounds times.
	shipRounds = 5
	shipLimit  = time.Minute
)

// Pin keeps the end of a backup. If that is pinned already, it returns the pin that there is.
func Pin(ctx context.Context, formation repo.Formation, id repo.BackupID, note string) (k repo.Kept, added bool, err error) {
	l, err := Open(ctx, formation)
	if err != nil {
		return k, false, err
	}
	f, err := catalog.SkimFormation(ctx, formation)
	if err != nil {
		return k, false, err
	}
	pins := slices.DeleteFunc(slices.Clone(l.Moments), func(k repo.Kept) bool { return k.Reason != repo.Pinned })
	if at := slices.IndexFunc(pins, func(k repo.Kept) bool { return k.Backup == id }); at >= 0 {
		if err := f.CheckKept(pins[at]); err != nil {
			return k, false, fmt.Errorf("backup %s is pinned, but %w; run `tidemark verify`", id, err)
		}
		return pins[at], false, l.Guard(ctx, f)
	}
	if len(pins) >= repo.MaxKept {
		return k, false, fmt.Errorf("%d backups are pinned, which is the limit; unpin some first", len(pins))
	}
	for round := 0; ; round++ {
		k, _, err = plan.ToKeep(ctx, f, id)
		if !plan.IsOutside(err) || round == shipRounds {
			break
		}
		if _, asked := shipnow.Flush(ctx, formation, shipLimit); !asked || clock.Sleep(ctx, time.Duration(round)*time.Second/2) != nil {
			break
		}
		if f, err = catalog.SkimFormation(ctx, formation); err != nil {
			return k, false, err
		}
	}
	if err != nil {
		return k, false, err
	}
	k.Name = repo.KeptName(fmt.Sprintf("%s-%s", repo.Pinned, repo.TimeName(formation.Repo.Clock().Now())))
	k.Reason = repo.Pinned
	k.Note = note
	if err := l.add(ctx, f, &k); err != nil {
		return k, false, fmt.Errorf("cannot pin backup %s: %w", id, err)
	}
	return k, true, nil
}

// Unpinned is what Unpin did.
type Unpinned struct {
	Backup repo.BackupID `json:"backup"`
	// Released counts the pins that are gone.
	Released int `json:"released"`
	// Still has the moments that keep the backup all the same.
	Still []repo.Kept `json:"still_kept"`
}

// Unpin releases a backup's pins, and the calendar's moments of it that cannot be recovered. If it has orphans
// it releases only those, so that a user can pin it again first.
func Unpin(ctx context.Context, formation repo.Formation, id repo.BackupID) (Unpinned, error) {
	result := Unpinned{Backup: id, Still: []repo.Kept{}}
	l, err := Open(ctx, formation)
	if err != nil {
		return result, err
	}
	f, err := catalog.SkimFormation(ctx, formation)
	if err != nil {
		return result, err
	}
	names, exists, err := orphansOf(ctx, f, id)
	if err != nil {
		return result, err
	}
	orphaned := len(names) > 0
	for _, k := range l.Moments {
		if k.Backup == id && !orphaned && (k.Reason == repo.Pinned || f.CheckKept(k) != nil) {
			names = append(names, k.Name)
		} else if k.Uses(id) {
			result.Still = append(result.Still, k)
		}
	}
	if !exists && len(names) == 0 {
		return result, plan.NoBackup(f, id)
	}
	for _, name := range names {
		if err := l.release(ctx, name); err != nil {
			return result, err
		}
		result.Released++
	}
	return result, l.Guard(ctx, f)
}

// orphansOf returns the moments without a record whose guards hold a backup, and says whether it is stored.
func orphansOf(ctx context.Context, f *catalog.Formation, id repo.BackupID) (names []repo.KeptName, exists bool, err error) {
	for _, n := range f.Nodes {
		for _, s := range n.Systems {
			_, stored := s.Backup(id)
			exists = exists || stored
			orphans, err := Orphans(ctx, s.System)
			if err != nil {
				return nil, false, err
			}
			for _, o := range orphans {
				if o.Backup == id {
					names = append(names, o.Moment)
				}
			}
		}
	}
	return names, exists, nil
}

package tidemark

import (
	"context"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/keep"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

// maxNote is the most bytes that a pin's note may have.
const maxNote = 500

type (
	// Kept is a moment that stays recoverable past the window: the Time at which its Backup ended, and the
	// backup and the WAL that each of its Nodes needs for that. The target EndOfBackup recovers it.
	Kept = repo.Kept
	// KeptStatus is a Kept in a Status, which says whether it is Usable.
	KeptStatus = status.Kept
	// Unpinned says how many pins were Released, and for which moments the Backup is Still kept.
	Unpinned = keep.Unpinned
)

// Pin keeps the whole formation recoverable to the end of a backup, until Unpin. The note may be empty.
// Pinning a backup again changes nothing.
func (r *Repository) Pin(ctx context.Context, id BackupID, note string) (*Kept, error) {
	if len(note) > maxNote {
		return nil, usage.Option("note", fmt.Errorf("it has more than %d bytes", maxNote))
	}
	f, err := r.openToKeep(ctx, id)
	if err != nil {
		return nil, err
	}
	kept, added, err := keep.Pin(ctx, f, id, note)
	if err != nil {
		return nil, err
	}
	if added {
		r.trail(f).Record(ctx, repo.ActionKeep, string(id), "pinned %s", plan.Stamp(kept.Time))
	}
	r.passOn(ctx, f)
	return &kept, nil
}

// Unpin undoes Pin. The next expiry deletes the backup, unless something else needs it.
func (r *Repository) Unpin(ctx context.Context, id BackupID) (*Unpinned, error) {
	f, err := r.openToKeep(ctx, id)
	if err != nil {
		return nil, err
	}
	result, err := keep.Unpin(ctx, f, id)
	if result.Released > 0 {
		r.trail(f).Record(ctx, repo.ActionKeep, string(id), "unpinned")
	}
	if err != nil {
		return nil, err
	}
	r.passOn(ctx, f)
	return &result, nil
}

// openToKeep checks a backup's ID, and opens the first copy.
func (r *Repository) openToKeep(ctx context.Context, id BackupID) (repo.Formation, error) {
	if err := repo.CheckName("backup", string(id)); err != nil {
		return repo.Formation{}, &usage.Error{Err: err}
	}
	return r.access().OpenFirst(ctx)
}

// passOn tells the mirrors of the first copy's pins.
func (r *Repository) passOn(ctx context.Context, first repo.Formation) {
	// The first copy is open, so each failure is a mirror's own.
	copies, _ := r.access().Copies(ctx)
	for _, c := range copies[1:] {
		err := c.Err
		if err == nil {
			err = keep.PassOn(ctx, first, c.Repo.Formation(first.Name))
		}
		if err != nil {
			r.access().Config().Log.Warn("a mirror has not been told; its agents catch up when it is back", "mirror", c.Name, "error", err)
		}
	}
}

func (r *Repository) trail(f repo.Formation) audit.Trail {
	return audit.Of(f, r.access().Config().StateDir, r.access().Config().Log)
}

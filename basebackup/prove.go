package basebackup

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// prepareProof gathers what the proof of a backup needs from before its start.
func (j *job) prepareProof(ctx context.Context) error {
	file, err := j.conn.HistoryFile(ctx, j.conn.Timeline)
	if err != nil {
		return err
	}
	history, err := wal.ParseHistory(j.conn.Timeline, file)
	if err != nil {
		return err
	}
	j.history = history
	if err := j.sampleBefore(ctx, history); err != nil {
		return err
	}
	if j.inventory, err = j.takeInventory(ctx); err != nil {
		return err
	}
	if !j.conn.Standby {
		j.writers, err = j.awaitWriters(ctx)
	}
	// No write that was under way outlasts a promotion.
	j.writtenBefore = max(j.writtenBefore, history[len(history)-1].Start)
	return err
}

// prove shows that a copy and the archived WAL together give the server's data,
// once the returned pages are added.
func (j *job) prove(ctx context.Context, d *draft) (patches, error) {
	err := j.checkComplete(ctx, func(visit func(repo.Path)) error {
		return d.eachPath(func(p repo.Path) {
			if _, gone := j.vanished.Load(p); !gone {
				visit(p)
			}
		})
	})
	if err != nil {
		return nil, err
	}
	j.warnOfUnchecked()
	j.noteInvalid(ctx)
	branch, err := j.awaitWAL(ctx)
	if err != nil {
		return nil, err
	}
	if err := j.checkIdentity(ctx, branch); err != nil {
		return nil, err
	}
	if err := j.checkCopies(ctx, branch); err != nil {
		return nil, err
	}
	return j.findPatches(ctx, branch, d)
}

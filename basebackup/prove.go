package basebackup

import (
	"context"

	"github.com/tidemark-backup/tidemark/internal/repo"
)

// prepareProof gathers what the proof of a backup needs from before its start.
func (j *job) prepareProof(ctx context.Context) (err error) {
	if !j.conn.Standby {
		j.writers, err = j.awaitWriters(ctx)
	}
	// No write that was under way outlasts a promotion.
	j.writtenBefore = max(j.writtenBefore, j.history[len(j.history)-1].Start)
	return err
}

// prove shows that a copy and the archived WAL together give the server's data,
// once the returned pages are added.
func (j *job) prove(ctx context.Context, d *draft) (missing patches, err error) {
	if err := j.checkCopied(ctx, d); err != nil {
		return nil, err
	}
	j.warnOfUnchecked()
	j.noteInvalid(ctx)
	branch, err := j.awaitWAL(ctx)
	if err != nil {
		return nil, err
	}
	err = all(
		func() error { return j.checkIdentity(ctx, branch) },
		func() error { return j.checkCopies(ctx, branch) },
		func() (err error) {
			missing, err = j.findPatches(ctx, branch, d)
			return err
		})
	return missing, err
}

// checkCopied checks that a draft has the files that the catalogs promise.
func (j *job) checkCopied(ctx context.Context, d *draft) error {
	anyVanished := false
	for range j.vanished.Range {
		anyVanished = true
	}
	if j.listComplete && !anyVanished {
		return nil
	}
	return j.checkComplete(ctx, func(visit func(repo.Path)) error {
		return d.eachPath(func(p repo.Path) {
			if _, gone := j.vanished.Load(p); !gone {
				visit(p)
			}
		})
	})
}

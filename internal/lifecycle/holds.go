package lifecycle

import (
	"context"
	"errors"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// ReleaseHolds lets the backups of an instant fork expire.
func ReleaseHolds(ctx context.Context, parent repo.Formation, f Fork) (failures error) {
	if !f.Instant {
		return nil
	}
	for _, n := range f.Nodes {
		node := parent.Node(n.Name)
		systems, err := node.Systems(ctx)
		failures = errors.Join(failures, err)
		for _, id := range systems {
			failures = errors.Join(failures, lease.ReleaseFiles(ctx, node.System(id), f.ID))
		}
	}
	return failures
}

// releaseHolds is ReleaseHolds for a fork that has ended or is full. The repository is nil if it could not be opened.
func (m *Manager) releaseHolds(ctx context.Context, rec *record, r *repo.Repo) {
	err := errors.New("the repository cannot be opened")
	if r != nil {
		err = ReleaseHolds(ctx, r.Formation(rec.Parent.Formation), rec.Fork)
	}
	if err != nil && !errors.Is(err, store.ErrDenied) && rec.TargetTime != nil && rec.State.Ended() {
		m.Log.Warn("if the fork was not full, its backup may be kept for up to "+human.Duration(lease.FilesHeldFor), "fork", rec.Name, "reason", err)
	}
}

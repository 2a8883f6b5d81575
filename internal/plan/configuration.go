package plan

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// findConfiguration names the last configuration that a node's agent stored between
// its backup and its target, if there is one.
func (p *planner) findConfiguration(ctx context.Context, np *nodePlanner) (string, error) {
	branch := np.chain.Branch
	until := p.time.Add(p.skews[np.node.Name].Estimate)
	// The agent may have read the configuration a moment after its last mark.
	if p.present() {
		until = until.Add(time.Minute)
	}
	names, err := branch.System.ConfigurationsBetween(ctx, np.backup.Began(), until)
	if err != nil {
		return "", err
	}
	for _, name := range slices.Backward(names) {
		c, _, err := branch.System.Configurations().Record(name).Get(ctx)
		switch {
		case errors.Is(err, repo.ErrDamaged), errors.Is(err, store.ErrNotFound):
			np.notes = append(np.notes, fmt.Sprintf("its settings and pg_hba.conf may be from before the target, because %v", err))
		case err != nil:
			return "", err
		case !c.Since.After(until) && branch.History.Includes(c.Timeline, c.LSN):
			return name, nil
		}
	}
	return "", nil
}

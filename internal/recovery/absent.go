package recovery

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/access"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

// This file tells a node that has never been backed up from one whose backups are out of reach.

// NoBackupError means that every copy of the repository has answered, and none has a backup of the node.
type NoBackupError struct {
	// Reason says how much of the place was found, for someone who may have mistyped it.
	Reason string
}

func (e *NoBackupError) Error() string { return e.Reason }

// FindBackup returns nil if the first copy of the repository has a backup of a node, or of any node if the
// name is empty. A mirror does not do, since it may lack the last commits and does not show a living agent.
func FindBackup(ctx context.Context, a *access.Access, node repo.NodeName) error {
	// Each copy has its own error.
	copies, _ := a.Copies(ctx)
	formation := a.Config().Formation
	first := findBackupIn(ctx, copies[0], formation, node)
	var none *NoBackupError
	if !errors.As(first, &none) {
		return first
	}
	for _, mirror := range copies[1:] {
		switch err := findBackupIn(ctx, mirror, formation, node); {
		case err == nil:
			return fmt.Errorf("%s, and its mirror %s has backups; correct --repo, or fill it again with `tidemark verify --repair`", first.Error(), mirror.Location)
		case !errors.As(err, &none):
			return fmt.Errorf("%s, and its mirror may have backups: %w", first.Error(), err)
		}
	}
	return first
}

// findBackupIn is FindBackup for one copy. A damaged backup counts, so that a restore reports it.
func findBackupIn(ctx context.Context, c access.Copy, formation repo.FormationName, node repo.NodeName) error {
	if errors.Is(c.Err, repo.ErrNoRepository) {
		return &NoBackupError{fmt.Sprintf("there is no repository at %s", c.Location)}
	}
	if c.Err != nil {
		return c.Err
	}
	f := c.Repo.Formation(formation)
	names, err := f.Nodes(ctx)
	if err != nil {
		return err
	}
	for _, name := range names {
		if node != "" && name != node {
			continue
		}
		if found, err := hasBackup(ctx, f.Node(name)); found || err != nil {
			return err
		}
	}
	reason := fmt.Sprintf("%s has no backup of formation %q", c.Location, formation)
	if node != "" {
		reason = fmt.Sprintf("%s has no backup of node %q of formation %q", c.Location, node, formation)
	}
	if len(names) > 0 {
		return &NoBackupError{fmt.Sprintf("%s, whose nodes are %s", reason, catalog.Join(names))}
	}
	others, err := c.Repo.Formations(ctx)
	if err != nil {
		return err
	}
	if len(others) > 0 {
		reason += "; its formations are " + catalog.Join(others)
	}
	return &NoBackupError{reason}
}

func hasBackup(ctx context.Context, node repo.Node) (bool, error) {
	systems, err := node.Systems(ctx)
	if err != nil {
		return false, err
	}
	for _, id := range systems {
		if backups, err := node.System(id).Backups().All(ctx); len(backups) > 0 || err != nil {
			return len(backups) > 0, err
		}
	}
	return false, nil
}

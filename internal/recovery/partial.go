package recovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/partial"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/schema/stored"
	"github.com/tidemark-backup/tidemark/restore"
)

// This file narrows a plan to what --only names.

// narrow gives each node of a new plan the part that the options' names mean.
func (r *run) narrow(ctx context.Context, f *catalog.Formation, p *plan.Plan) error {
	if len(r.options.Only) == 0 {
		return nil
	}
	nodes := make([]partial.Node, len(p.Nodes))
	g, reading := errgroup.WithContext(ctx)
	g.SetLimit(4)
	for i, n := range p.Nodes {
		g.Go(func() error {
			tracker, err := catalogsOf(reading, f, n)
			if err != nil {
				return err
			}
			unknown := !n.Settled && n.Limits.PreparedTransactions > 0
			nodes[i] = partial.Node{Databases: tracker.Databases(), Prepared: unknown || len(n.InDoubt) > 0}
			return nil
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	parts, meant, err := partial.ByNames(r.options.Only, nodes)
	if err != nil {
		return err
	}
	p.Only = meant
	for i := range p.Nodes {
		if err := r.setPart(ctx, &p.Nodes[i], parts[i]); err != nil {
			return err
		}
	}
	return nil
}

// catalogsOf reads a node's catalogs as they are at its stop.
func catalogsOf(ctx context.Context, f *catalog.Formation, n plan.Node) (*schema.Tracker, error) {
	node, err := f.Node(n.Name)
	if err != nil {
		return nil, err
	}
	system := node.Systems[slices.IndexFunc(node.Systems, func(s *catalog.System) bool { return s.ID == n.System })]
	backup := system.Backups[slices.IndexFunc(system.Backups, func(b repo.Backup) bool { return b.ID == n.Backup })]
	tracker, err := stored.CatalogsAt(ctx, system.Branch(n.History), backup, n.Stored)
	return tracker, blameBackup(n, err)
}

// setPart makes a node's plan a partial one, with the size of what that fetches.
func (r Runner) setPart(ctx context.Context, n *plan.Node, part *plan.Partial) error {
	manifest, err := r.Formation.Node(n.Name).System(n.System).ReadManifest(ctx, n.Backup)
	if err != nil {
		return blameBackup(*n, err)
	}
	n.Partial = part
	n.BackupSize = 0
	for f, err := range manifest.Files() {
		if err != nil {
			return blameBackup(*n, err)
		}
		if n.Fetches(f.Path) {
			n.BackupSize += f.Size
		}
	}
	return nil
}

// blameBackup marks damage to a backup's own objects as a failure that an earlier backup may not have.
func blameBackup(n plan.Node, err error) error {
	if damage, ok := errors.AsType[*repo.DamageError](err); ok && !strings.Contains(damage.Key, "/wal/") {
		err = &restore.BackupError{Backup: n.Backup, Err: err}
	}
	if err != nil {
		return fmt.Errorf("node %s: %w", n.Name, err)
	}
	return nil
}

package restore

import (
	"context"
	"errors"
	"fmt"

	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lease"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// This file has what an instant fork does differently.

// Instant has a node open before its relations are downloaded.
type Instant struct {
	instant.Launcher
	// NoFill fetches only the pages that are asked for.
	NoFill bool
}

// Catalogs of up to eagerFile bytes are downloaded at once, and eagerTotal of them in all. A server reads
// them page by page as it starts, and would wait for the store each time.
const (
	eagerFile  = 8 << 20
	eagerTotal = 64 << 20
)

// beginLayout prepares the data directory for files that stay in the backup.
func (r *fileRestorer) beginLayout() (err error) {
	spec := instant.Spec{
		ID: r.spec.ID, Repository: r.system.Repo.ID(), Formation: r.spec.Plan.Formation,
		Node: r.spec.Node, System: r.plan.System, Backup: r.plan.Backup, Jobs: r.spec.Jobs,
	}
	if r.layout, err = instant.NewBuilder(r.cluster.Dir, r.cluster.User, spec, r.manifest.Packs); err != nil {
		return err
	}
	r.roots[instant.BaseDir], err = r.layout.Tree(r.path(instant.BaseDir))
	return err
}

// staysInBackup reports whether a file's pages are left for the daemon to fetch.
func (r *fileRestorer) staysInBackup(t *target, f repo.File) bool {
	if r.layout == nil || f.Size == 0 || !r.layout.Has(t.root) {
		return false
	}
	relation, isRelation := plan.RelationOf(f.Path)
	switch {
	case f.Size > eagerFile:
		return true
	case !isRelation:
		return false
	case relation.File >= wal.FirstUserOID || r.catalogs+f.Size > eagerTotal:
		return true
	}
	r.catalogs += f.Size
	return false
}

// mount starts an instant fork's daemon. The guards come only now, since the source's configuration
// includes them if that was an instant fork too.
func (n *Node) mount(ctx context.Context) (err error) {
	if n.spec.Instant == nil {
		return nil
	}
	if err := instant.Guard(n.cluster.Dir, n.cluster.User, n.spec.Name); err != nil {
		return err
	}
	n.daemon, err = n.spec.Instant.Launch(ctx, n.cluster.Dir, n.cluster.User)
	return err
}

// explainFetch adds to a server's failure why the daemon could not get a page, if that is so. Damage is the
// backup's fault, and no other such cause is.
func (n *Node) explainFetch(err error) error {
	if err == nil || n.daemon == nil {
		return err
	}
	fill := instant.Inspect(n.cluster.Dir)
	if fill.State == instant.Broken {
		fill.Error = "the fork's daemon has died"
	}
	if fill.Error == "" {
		return err
	}
	if blamed, ok := errors.AsType[*BackupError](err); ok {
		err = blamed.Err
	}
	if fill.Damaged {
		return &BackupError{n.plan.Backup, errors.New(fill.Error)}
	}
	return fmt.Errorf("%s (and so: %w)", fill.Error, err)
}

// releaseDaemon lets an instant fork's daemon outlive this process.
func (n *Node) releaseDaemon(ctx context.Context) error {
	if n.daemon == nil {
		return nil
	}
	n.released = true
	unheld, err := n.daemon.Release(ctx)
	if unheld != "" {
		n.notef("backup %s cannot be kept from expiring (%s); if it expires before the fork is full, queries will fail", n.plan.Backup, unheld)
	}
	return err
}

// startFilling has an instant fork's daemon fetch the rest, unless that is not wanted.
func (n *Node) startFilling() error {
	if n.spec.Instant == nil || n.spec.Instant.NoFill {
		return nil
	}
	return instant.StartFilling(n.cluster.Dir)
}

// dropHold lets the backup of a discarded instant fork expire.
func (n *Node) dropHold(ctx context.Context) {
	if n.released {
		// If this fails, the hold lapses by itself.
		_ = lease.ReleaseFiles(ctx, n.system, n.spec.ID)
	}
}

// downloadsAll reports whether the whole backup will come to the disk, sooner or later.
func (n *Node) downloadsAll() bool { return n.spec.Instant == nil || !n.spec.Instant.NoFill }

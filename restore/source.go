package restore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/store"
)

// source is all that is known of the source's configuration.
type source struct {
	// Files are the configuration files in the backup. Before the download they are empty, and Backup is
	// incomplete.
	Files  pgconf.Snapshot `json:"files"`
	Backup pgconf.Captured `json:"backup"`
	// Later is the configuration at the target, if the agent saw it change after the backup.
	Later *pgconf.Captured `json:"later,omitempty"`
}

// atTarget returns the configuration that is nearest to the target. What the later capture could not read is
// taken from the backup's.
func (s *source) atTarget() pgconf.Captured {
	if s.Later == nil {
		return s.Backup
	}
	c := *s.Later
	c.Databases = s.Backup.Databases
	if len(c.HBA) == 0 {
		c.HBA = s.Backup.HBA
		c.Ident = s.Backup.Ident
		c.CA = s.Backup.CA
		c.CRL = s.Backup.CRL
		c.CRLDir = s.Backup.CRLDir
	}
	return c
}

// readSource reads what is known of the configuration before the download.
func (n *Node) readSource(ctx context.Context) error {
	n.source.Backup = n.sourceInfo.Needs
	if n.plan.Configuration == "" {
		return nil
	}
	later, _, err := n.system.Configurations().Record(n.plan.Configuration).Get(ctx)
	switch {
	case err == nil && later.Seen.Before(n.sourceInfo.Captured):
		// The backup's capture is the newer by a moment, so it stands.
	case err == nil:
		n.source.Later = &later.Captured
	case errors.Is(err, repo.ErrDamaged), errors.Is(err, store.ErrNotFound):
		n.noteDifference(SettingDiffers, nil, "the settings and pg_hba.conf are the backup's, because %v", err)
	default:
		return err
	}
	return nil
}

// configureFromFiles configures the node from the files that have just been laid down,
// and remembers them, since they are about to be replaced.
func (n *Node) configureFromFiles(ctx context.Context) error {
	root, err := os.OpenRoot(n.cluster.Dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if data, err := root.ReadFile(pgconf.CapturedPath); err == nil {
		if err := json.Unmarshal(data, &n.source.Backup); err != nil {
			return fmt.Errorf("read the captured configuration: %w", err)
		}
	}
	n.source.Files.From = pgconf.LocalFiles{Open: func(path string) (*os.File, error) {
		if !filepath.IsLocal(path) {
			return nil, fmt.Errorf("%s is outside the data directory", path)
		}
		return root.Open(path)
	}}
	defer func() { n.source.Files.From = nil }()
	return n.configure(ctx)
}

// loadSettings returns the source's settings as they were at the target.
func (n *Node) loadSettings() (*pgconf.Tree, error) {
	tree, err := pgconf.LoadTree(&n.source.Files)
	if err != nil {
		return nil, err
	}
	tree.Comment("Set by Tidemark when it recovered this server.")
	n.source.Backup.Complete(tree)
	n.raiseLimits(tree, tree.Adopt)
	if n.source.Later != nil {
		n.source.Backup.Advance(tree, *n.source.Later)
	}
	return tree, nil
}

// noteLosses notes what the source had and the backup does not, such as replication slots.
func (n *Node) noteLosses() {
	var slots []string
	logical := false
	for _, slot := range n.source.atTarget().Slots {
		slots = append(slots, slot.Name)
		logical = logical || slot.Logical
	}
	switch {
	case logical:
		n.noteDifference(SlotGone, slots, "the source's replication slots are gone: %s; whoever read a logical one must start again from a new copy of the data", listed(slots))
	case len(slots) > 0:
		n.noteDifference(SlotGone, slots, "the source's replication slots are gone: %s; make them again for the standbys that are to follow this server", listed(slots))
	case n.source.Backup.Reach == 0 && !n.spec.Fork && n.spec.Standby == nil:
		n.noteDifference(SlotGone, nil, "any physical or logical replication slots that the source had are gone; the backup does not say which")
	}

	var lacks []string
	for _, path := range n.sourceInfo.Lacks {
		lacks = append(lacks, string(path))
	}
	if len(lacks) > 0 {
		n.noteDifference(FileMissing, lacks, "the backup lacks these links or unreadable files of the data directory: %s", listed(lacks))
	}
	if later := n.source.Later; later != nil && len(later.HBA) == 0 && !later.Loaded.Equal(n.source.Backup.Loaded) {
		n.noteDifference(AccessDiffers, []string{hbaFile}, "the source read its configuration again after the backup, and the agent could not read pg_hba.conf then, so that is the backup's")
	}
	if problems := n.source.atTarget().Problems; len(problems) > 0 {
		n.notef("the source would not have started again: %s", strings.Join(problems, "; "))
	}
}

// noteLostIncludes notes the included files whose settings may not all have been captured.
func (n *Node) noteLostIncludes(tree *pgconf.Tree) {
	var lost []string
	for _, include := range tree.Dropped {
		if !include.Optional || !filepath.IsLocal(include.Path) {
			lost = append(lost, include.Path)
		}
	}
	if len(lost) > 0 && n.source.Backup.Reach < pgconf.AllFiles {
		n.noteDifference(SettingDiffers, lost, "the source includes files that are not in the backup: %s; only those of their settings that the agent's role could see in force are carried over", listed(lost))
	}
}

package recovery

import (
	"strings"

	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// targetedSuffix ends the ID of a restore to any moment but the latest. The ID marks an unfinished directory, so
// that tells what was meant even if the restore is killed at once.
const targetedSuffix = "-targeted"

// newID returns an ID for a recovery with these options.
func (o Options) newID() string {
	if _, latest := o.Target.(target.Latest); o.Restore && (!latest || o.Timeline != 0) {
		return repo.NewID() + targetedSuffix
	}
	return repo.NewID()
}

// IsTargeted reports whether an ID is that of a restore to a chosen moment.
func IsTargeted(id string) bool { return strings.HasSuffix(id, targetedSuffix) }

package repo

import (
	"context"
	"time"

	"github.com/tidemark-backup/tidemark/internal/pgconf"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Configuration is a server's configuration after a change. A backup has its own, so
// a recovery needs only the last one between its backup and its target.
type Configuration struct {
	// Since is when the change came, as near as is known, and Seen when the agent
	// noticed it. Both are on the node's clock.
	Since time.Time `json:"since"`
	Seen  time.Time `json:"seen"`

	// The server was on this timeline, at this position or beyond.
	Timeline wal.Timeline `json:"timeline"`
	LSN      wal.LSN      `json:"lsn"`

	pgconf.Captured
}

// Configurations are the system's configurations, each named by TimeName of its Since.
func (s System) Configurations() Folder[Configuration] {
	return configurationKind.folder(s.Directory())
}

// ConfigurationsBetween lists the names of the configurations that began within a period,
// oldest first. The period is widened to whole milliseconds.
func (s System) ConfigurationsBetween(ctx context.Context, from, to time.Time) ([]string, error) {
	all, err := s.Configurations().Names(ctx)
	var names []string
	for _, name := range all {
		if name >= timePrefix(from) && name < timePrefix(to.Add(time.Millisecond)) {
			names = append(names, name)
		}
	}
	return names, err
}

// Began is about when the backup captured the configuration, on the node's clock.
// It errs towards the past.
func (b Backup) Began() time.Time {
	return b.Finished.Add(-time.Duration(b.Seconds*float64(time.Second)) - time.Second)
}

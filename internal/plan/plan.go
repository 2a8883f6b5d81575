// Package plan turns a target into one stop for each node, before anything is
// downloaded.
package plan

import (
	"errors"
	"fmt"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Format is the version of a saved plan.
const Format = 1

// Plan is everything that a recovery does. It is a plain value: it can be
// printed, saved, and carried out on another host.
type Plan struct {
	Format int `json:"format"`
	// Repository is the ID of the repository that the plan was made from.
	Repository string             `json:"repository"`
	Formation  repo.FormationName `json:"formation"`
	TargetTime time.Time          `json:"target_time"`
	// Clock is the node whose clock that time is on. Without one, each goes by its own.
	Clock repo.NodeName `json:"clock_node,omitempty"`
	Nodes []Node        `json:"nodes"`

	// Only has the full names of what a partial recovery is of.
	Only []string `json:"only,omitempty"`

	// Alone means that one node rejoins a formation which lives on, so nothing
	// is settled or readdressed.
	Alone bool `json:"alone,omitempty"`
	// Vacant are the Citus node groups that are knowingly left without a node.
	Vacant []catalog.NodeGroup `json:"vacant,omitempty"`

	// Disks are the file systems that the nodes go on, and Foreseen is what else their hosts
	// have to say about the plan. Each run finds both out afresh.
	Disks    []Disk   `json:"disks,omitempty"`
	Foreseen []string `json:"foreseen,omitempty"`

	Notes []string `json:"notes,omitempty"`
	// GivenUp are the backups that this recovery tried first, in vain.
	GivenUp []GivenUp `json:"given_up,omitempty"`
}

// Disk is a file system with the room that a recovery takes on it.
type Disk struct {
	Host   string `json:"host,omitempty"`
	Path   string `json:"path"`
	Free   int64  `json:"free_bytes"`
	Needed int64  `json:"needed_bytes"`
}

func (d Disk) String() string {
	if d.Host == "" {
		return d.Path
	}
	return d.Host + ":" + d.Path
}

// GivenUp is a backup that could not be used, and why.
type GivenUp struct {
	Backup repo.BackupID `json:"backup"`
	Reason string        `json:"reason"`
}

// Node is the plan for one node.
type Node struct {
	Name   repo.NodeName `json:"name"`
	System wal.SystemID  `json:"system"`
	repo.SystemInfo

	Backup         repo.BackupID `json:"backup"`
	BackupTimeline wal.Timeline  `json:"backup_timeline"`
	// BackupSize is that of the files to fetch, which are all unless there is a Partial.
	BackupSize int64    `json:"backup_size"`
	Partial    *Partial `json:"partial,omitempty"`

	// Configuration names the stored configuration of the target's time, unless that is the backup's.
	Configuration string `json:"configuration,omitempty"`

	// Timeline is the stop's. History may go on past it, since a later
	// timeline's first segment can be the only copy of the last WAL.
	Timeline    wal.Timeline `json:"timeline"`
	History     wal.History  `json:"history"`
	NewTimeline wal.Timeline `json:"new_timeline"`

	// Replay runs from Start through the record at LastRecord, and sees nothing
	// from Stop on. Stored is where the bytes end if that is before Stop, as
	// it can be within the padding after a segment switch.
	Start      wal.LSN `json:"start_lsn"`
	LastRecord wal.LSN `json:"last_record_lsn"`
	Stop       wal.LSN `json:"stop_lsn"`
	Stored     wal.LSN `json:"stored_lsn"`

	// ClockOffset is the node's clock minus the plan's, and ClockError is how far off that
	// may be.
	ClockOffset float64 `json:"clock_offset_seconds"`
	ClockError  float64 `json:"clock_error_seconds"`

	// MovedBytes and MovedSeconds say how far the stop moved back from the target's, to be
	// consistent.
	MovedBytes   int64   `json:"moved_back_bytes"`
	MovedSeconds float64 `json:"moved_back_seconds"`

	// InDoubt is every transaction that is prepared at the stop, if Settled.
	// Otherwise it has only the one that the target is to be without.
	Settled bool          `json:"settled"`
	InDoubt []cut.InDoubt `json:"in_doubt,omitempty"`

	Limits      wal.Limits  `json:"limits"`
	Tablespaces []wal.Event `json:"created_tablespaces,omitempty"`
	// Revive are the databases that are marked invalid by a DROP DATABASE whose end is not
	// replayed.
	Revive []wal.OID `json:"revive_databases,omitempty"`
	// Libraries means that an extension must be loaded to replay its own records.
	Libraries bool `json:"needs_libraries,omitempty"`
	// NodeGroups are the node's group in each Citus database.
	NodeGroups []catalog.NodeGroup `json:"seats,omitempty"`

	// Sequences must be moved on, since other nodes may have rows with these values.
	Sequences []Sequence `json:"sequences,omitempty"`
	// EndsEarly means that the node's WAL ends too soon to tell of all of them.
	EndsEarly bool `json:"ends_early,omitempty"`
}

// Replay is the WAL that the node replays.
func (n Node) Replay() wal.Range { return wal.Range{Start: n.Start, End: n.Stored} }

// Count returns how many of the node's in-doubt transactions have an outcome.
func (n Node) Count(outcome cut.Outcome) int {
	count := 0
	for _, d := range n.InDoubt {
		if d.Outcome == outcome {
			count++
		}
	}
	return count
}

// Check refuses a saved plan that is not for this repository or makes no sense.
func (p *Plan) Check(r *repo.Repo) error {
	switch {
	case p.Format != Format:
		return fmt.Errorf("the plan has format %d, and this tidemark reads format %d; make it with --dry-run --json", p.Format, Format)
	case p.Repository != r.ID():
		return fmt.Errorf("the plan was made from another repository than %s; check --repo", r)
	case len(p.Nodes) == 0:
		return errors.New("the plan has no nodes")
	}
	err := repo.CheckName("formation", string(p.Formation))
	for _, n := range p.Nodes {
		err = errors.Join(err, repo.CheckName("node", string(n.Name)), repo.CheckName("backup", string(n.Backup)))
		if n.Configuration != "" {
			err = errors.Join(err, repo.CheckName("configuration", n.Configuration))
		}
		if !n.SegmentSize.ValidSegment() || len(n.History) == 0 || n.History.At(n.LastRecord).Timeline != n.Timeline ||
			n.Start > n.LastRecord || n.LastRecord >= n.Stored || n.Stored > n.Stop {
			err = errors.Join(err, fmt.Errorf("the plan for node %s contradicts itself; make it again with --dry-run --json", n.Name))
		}
	}
	return err
}

package repo

import (
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/wal"
)

// FailoverStep is a part of a failover.
type FailoverStep string

// The steps, in order.
const (
	Fenced      FailoverStep = "fence"       // The old primary can no longer take writes.
	Leased      FailoverStep = "lease"       // The watcher has the node's lease, which shuts the old agent out.
	Replayed    FailoverStep = "replay"      // The standby has replayed all of the archive.
	Promoted    FailoverStep = "promote"     // The standby is the primary.
	Readdressed FailoverStep = "citus"       // Citus's metadata has the new address.
	Announced   FailoverStep = "on-promote"  // The user's --on-promote command has run.
	Archived    FailoverStep = "archive"     // The new timeline is in the archive.
	Protected   FailoverStep = "agent"       // An agent is archiving the new primary.
	Replaced    FailoverStep = "replacement" // A new standby has been built.
)

// Failover is the claim of one `tidemark watch` to end a timeline by promoting its standby,
// and how far it has come. A watcher that is started again goes on from it.
type Failover struct {
	Timeline wal.Timeline `json:"timeline"` // the old primary's
	Standby  string       `json:"standby"`  // its host and data directory
	Host     string       `json:"host"`     // where it is reached
	Port     int          `json:"port"`
	OldHost  string       `json:"old_host"` // where the old primary was
	OldPort  int          `json:"old_port"`

	Began     time.Time      `json:"began"`
	Done      []FailoverStep `json:"done"`
	Abandoned bool           `json:"abandoned,omitempty"` // given up before it was committed

	// These make the claim a lease, which lapses unless its holder renews it.
	Holder  Process   `json:"holder"`
	Token   string    `json:"token"`
	Expires time.Time `json:"expires"` // on the store's clock
}

// Has reports whether a step has been done.
func (f Failover) Has(step FailoverStep) bool { return slices.Contains(f.Done, step) }

// Committed reports whether the standby is, or is about to be, the primary.
func (f Failover) Committed() bool { return f.Has(Replayed) }

// Failovers are the system's failovers, by the timeline that each ended.
func (s System) Failovers() Folder[Failover] { return failoverKind.folder(s.Directory()) }

// Failover is the record of a timeline's failover.
func (s System) Failover(t wal.Timeline) Record[Failover] {
	return s.Failovers().Record(fmt.Sprintf("%08X", uint32(t)))
}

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
	Fenced      FailoverStep = "fence"
	Leased      FailoverStep = "lease"
	Replayed    FailoverStep = "replay"
	Promoted    FailoverStep = "promote"
	Readdressed FailoverStep = "citus"
	Announced   FailoverStep = "on-promote"
	Archived    FailoverStep = "archive"
	Protected   FailoverStep = "agent"
	Replaced    FailoverStep = "replacement"
)

// Failover is one watcher's claim to end a timeline, and how far it has come.
type Failover struct {
	Timeline wal.Timeline `json:"timeline"` // the old primary's
	Standby  string       `json:"standby"`  // its host and data directory
	Host     string       `json:"host"`     // where it is reached
	Port     int          `json:"port"`
	OldHost  string       `json:"old_host"` // where the old primary was
	OldPort  int          `json:"old_port"`

	Began     time.Time      `json:"began"`
	Done      []FailoverStep `json:"done"`
	Abandoned bool           `json:"abandoned,omitempty"`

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

// Package lifecycle looks after the copies that fork and pitr make, from their creation to
// their deletion: it records them, makes them in the background, resumes them and ends
// them when their time is up. The records live in a directory on the host that made them,
// so they need no write access to the parent's repository, and outlive it.
package lifecycle

import (
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

// State is where a fork is in its life.
type State string

// The states.
const (
	// Creating means that the fork is waiting its turn, or is being planned.
	Creating     State = "CREATING"
	Cloning      State = "CLONING"
	Active       State = "ACTIVE"
	CreateFailed State = "CREATE_FAILED"
	Disabling    State = "DISABLING"
	Disabled     State = "DISABLED"
)

// Making reports whether a job should be at work on the fork.
func (s State) Making() bool { return s == Creating || s == Cloning }

// Ended reports whether nothing is left of the fork but its record.
func (s State) Ended() bool { return s == CreateFailed || s == Disabled }

// Kind is the command that made a fork.
type Kind string

// Drill is the kind of the copy that a drill makes and removes.
const Drill Kind = "drill"

// Fork is a copy as commands and the console show it.
type Fork struct {
	ID     string       `json:"id"`
	Name   string       `json:"name"`
	Kind   Kind         `json:"kind"`
	State  State        `json:"state"`
	Error  string       `json:"error,omitempty"`
	Parent audit.Parent `json:"parent"`

	// Target is the target as it was asked for. TargetTime is nil until there is a plan.
	Target     string     `json:"target"`
	TargetTime *time.Time `json:"target_time"`

	Owner   repo.Actor `json:"owner"`
	Created time.Time  `json:"created"`
	Updated time.Time  `json:"updated"`
	Expires *time.Time `json:"expires"`

	Nodes []Node   `json:"nodes"`
	Notes []string `json:"notes,omitempty"`

	// For a fork that stops before a loss, Undone is that loss and CarryBack has the commands that
	// undo it.
	Undone    []drops.Event `json:"undone,omitempty"`
	CarryBack []string      `json:"carry_back,omitzero"`

	// Instant is set for a fork that was opened before it was downloaded. Its nodes have a Fill.
	Instant bool `json:"instant,omitempty"`
	// Stopped is set for an active fork whose servers were stopped on purpose, or never started.
	Stopped bool `json:"stopped,omitempty"`

	// Orphaned is set while the process that was making or deleting it is gone.
	Orphaned bool `json:"orphaned,omitempty"`
	// Elsewhere is set when its record is another host's or user's.
	Elsewhere bool `json:"elsewhere,omitempty"`
}

// ShouldRun reports whether a fork's servers are meant to be running.
func (f Fork) ShouldRun() bool { return f.State == Active && !f.Stopped && !f.expired() }

// Node is one node of a fork. It has an address once the fork is active.
type Node struct {
	restore.Result
	// Machine is the node's host, if that is not the one that the fork was made from.
	Machine string  `json:"machine,omitempty"`
	Phases  []Phase `json:"phases"`
	// Running says whether an active fork's server runs. It is nil if that is not known.
	Running *bool `json:"running,omitempty"`
}

// Phase is a step of a node's cloning. Total is zero for one that has no size.
type Phase struct {
	Name     progress.Phase `json:"phase"`
	Started  time.Time      `json:"started"`
	Seconds  float64        `json:"seconds"`
	Done     int64          `json:"done"`
	Total    int64          `json:"total"`
	Finished bool           `json:"finished"`
}

// record is the content of a fork's fork.json.
type record struct {
	Fork
	Order storedOrder `json:"order"`
	// Admitted means that the fork has its turn among the parent's forks.
	Admitted bool `json:"admitted"`
	// Attempts counts how often the fork has been resumed after its job died.
	Attempts int `json:"attempts"`
	// Plan is kept while the fork is being made, so that a resumed job goes to the same moment.
	Plan *plan.Plan `json:"plan,omitempty"`
	// Sites are the places where files of the fork may be.
	Sites []recovery.Site `json:"sites,omitempty"`
	// Kept means that the fork failed after its replay, and the replayed files were left.
	Kept bool `json:"kept,omitempty"`
}

// keepsFiles reports whether what a failure leaves is for the next attempt to build on.
func (rec *record) keepsFiles() bool { return rec.Kept || rec.Order.Options.Delta }

// heartbeat is a job's lease, with its progress. Only the job writes it.
type heartbeat struct {
	Holder  repo.Process              `json:"holder"`
	Renewed time.Time                 `json:"renewed"`
	Phases  map[repo.NodeName][]Phase `json:"phases"`
}

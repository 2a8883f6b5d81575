package plan

import (
	"errors"
	"time"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/target"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// Request is what to plan.
type Request struct {
	// Target must be one that the repository alone decides. A recovery turns target.Now
	// into Present, and target.BeforeDrop and target.BeforeXID into Before.
	Target target.Target
	Scope

	// Backups are the only ones to use for their nodes.
	Backups []repo.BackupID
	// Avoid are backups that must not be used.
	Avoid []repo.BackupID

	// Uncut leaves the stop of the Only node where the target has it, even if that splits a
	// two-phase transaction within the node.
	Uncut bool

	// lasting asks for a cut that stays provable whatever the agents add later.
	lasting bool
	// followsBackups keeps each node on the history of its named backup, whichever was current at the target.
	followsBackups bool
}

// Scope is the part of a formation and of its history that is wanted. The zero value is all.
type Scope struct {
	// Timeline is zero for the one that was current at the target.
	Timeline wal.Timeline
	// Only, if set, is the one node to recover.
	Only    repo.NodeName
	Without catalog.LeftOut
}

// Present is a target that stands for the formation as its servers have it now. It differs
// from target.AtTime in that a database which they have invalid is not worth an earlier backup.
type Present struct {
	// Time is on the formation's clock.
	Time time.Time
	// Covered is how far each node is known to be stored, on its own clock. A node whose
	// clock is behind stops there, and not at Time.
	Covered map[repo.NodeName]time.Time
}

// Kind implements target.Target.
func (Present) Kind() target.Kind { return "present" }

// Check implements target.Target.
func (p Present) Check() error { return target.AtTime{Time: p.Time}.Check() }

func (p Present) String() string { return Stamp(p.Time) }

// Before is a target that stops some nodes before a record each. The others stop at the
// time of the earliest.
type Before []Position

// Kind implements target.Target.
func (Before) Kind() target.Kind { return "positions" }

// Check implements target.Target.
func (b Before) Check() error {
	if len(b) == 0 {
		return errors.New("the target has no position to stop before")
	}
	return nil
}

func (Before) String() string { return "before a transaction" }

// Saved is a target that carries out a plan which was made earlier.
type Saved struct {
	Plan *Plan
}

// Kind implements target.Target.
func (Saved) Kind() target.Kind { return "plan" }

// Check implements target.Target.
func (s Saved) Check() error {
	if s.Plan == nil {
		return errors.New("the target has no plan")
	}
	return nil
}

func (Saved) String() string { return "a saved plan" }

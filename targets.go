package tidemark

import (
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/target"
)

// Target is the moment that a recovery goes to: a value of one of the types below.
// There is no default, and a target that is not filled in is an error.
type Target = target.Target

type (
	// Now holds every transaction that was acknowledged before the call. It needs running agents.
	Now = target.Now
	// Latest is the last moment that is already stored.
	Latest = target.Latest
	// AtTime holds every transaction that was committed up to its Time, and none after.
	AtTime = target.AtTime
	// AtRestorePoint stops where pg_create_restore_point was called with its Name.
	AtRestorePoint = target.AtRestorePoint
	// BeforeLSN stops its Node before its LSN, and the other nodes at the same time.
	BeforeLSN = target.BeforeLSN
	// BeforeDrop stops just before the loss of what has its Name in the list of Drops.
	// Its Since and Node narrow the search.
	BeforeDrop = target.BeforeDrop
	// BeforeXID stops just before the transaction of its XID commits. Its Since and Node
	// narrow the search.
	BeforeXID = target.BeforeXID
	// EndOfBackup is the moment at which the backup of its ID finished, also if that is kept past the window.
	EndOfBackup = target.EndOfBackup
	// SavedPlan carries out its Plan, which [Repository.Plan] has made.
	SavedPlan = plan.Saved
)

package tidemark

import (
	"context"
	"time"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/undo"
)

// UndoOptions say which mistake to take out of which server. A Name and a Source are enough.
type UndoOptions struct {
	// Name or XID picks the transaction, as in the list of Drops. All of it is undone.
	Name string
	XID  XID
	// Since and Node narrow the search, unless they are zero.
	Since time.Time
	Node  NodeName

	// Source is the connection string of the live server, for a superuser. With Citus, that
	// is the coordinator.
	Source string

	// DryRun returns the plan, and changes nothing.
	DryRun bool
	// Confirm, if set, is shown the plan, and says whether to carry it out. No lock is held
	// while it runs.
	Confirm func(*Undo) bool
	// Into, if set, is a schema that takes the old rows. Nothing else is changed then.
	Into string
	// SkipConflicts undoes what can be undone, and lists the rest.
	SkipConflicts bool
	// LockTimeout is for how long a lock on the live server is tried for. Zero means five seconds.
	LockTimeout time.Duration

	// WorkDir takes the private copies. It is the directory for temporary files if it is empty.
	WorkDir string
	// PGBin, OSUser and Jobs are for those copies, as in RecoverOptions. If Jobs is zero, each
	// copy uses half of the cores, and two at most.
	PGBin  string
	OSUser string
	Jobs   int
}

type (
	// Undo has the State of an undo, the Mistake, the Actions on the live server, the
	// Conflicts, and Notes on what comes back otherwise than it was.
	Undo = undo.Result
	// UndoState is how far an undo has come.
	UndoState = undo.State
	// UndoAction is one change: its Kind, the Type and Name of the object, and the number of Rows.
	UndoAction = undo.Action
	// UndoConflict has the Name of an object, the Row if it is about one, and the Reason.
	UndoConflict = undo.Conflict
)

// The states of an undo. Only with Undone has the live server been changed.
const (
	UndoPlanned   = undo.Planned
	Undone        = undo.Done
	AlreadyUndone = undo.AlreadyDone
	UndoConflicts = undo.Conflicting
)

var (
	// ErrConflicts is in the error of an undo that changed nothing because of conflicts. The
	// Undo that lists them is returned with it.
	ErrConflicts = undo.ErrConflicts
	// ErrDeclined means that Confirm said no.
	ErrDeclined = undo.ErrDeclined
)

// Undo takes one transaction out of a live database, and keeps the work since. It changes the
// server in one transaction, or not at all, and never undoes the same mistake twice. Once it
// starts to write, it is in the audit trail.
func (r *Repository) Undo(ctx context.Context, o UndoOptions) (*Undo, error) {
	if err := undo.Options(o).Check(); err != nil {
		return nil, err
	}
	runner, err := recovery.NewRunner(ctx, r.access())
	if err != nil {
		return nil, err
	}
	return undo.Run(ctx, runner, audit.Of(runner.Formation, r.access().Config().StateDir, runner.Log), undo.Options(o))
}

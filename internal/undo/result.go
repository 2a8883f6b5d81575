package undo

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// State is how far an undo has come.
type State string

// The states. Only with Done has the live server been changed.
const (
	Planned     State = "PLANNED"
	Done        State = "UNDONE"
	AlreadyDone State = "ALREADY_UNDONE"
	Conflicting State = "CONFLICTS"
)

// Result is what an undo has done, or would do.
type Result struct {
	State State `json:"state"`

	// Node, XID and Time are those of the transaction, and Mistake is what `drops` lists of it.
	Node     repo.NodeName `json:"node"`
	XID      wal.XID       `json:"xid"`
	Time     time.Time     `json:"time"`
	Database string        `json:"database"`
	Mistake  []drops.Event `json:"mistake"`

	// Server is the live one.
	Server  string   `json:"server"`
	Actions []Action `json:"actions"`
	// Conflicts has the first MaxConflicts of ConflictCount.
	Conflicts     []Conflict `json:"conflicts"`
	ConflictCount int64      `json:"conflict_count"`
	// Notes say what comes back otherwise than it was, and what is left as it is.
	Notes []string `json:"notes,omitempty"`
}

// ActionKind is a way to change the live server.
type ActionKind string

// The kinds.
const (
	Create  ActionKind = "create"  // an object, with its rows or values if it has any
	Insert  ActionKind = "insert"  // the rows that the transaction removed
	Update  ActionKind = "update"  // the rows that it changed
	Delete  ActionKind = "delete"  // the rows that it added
	Advance ActionKind = "advance" // a sequence that it restarted
)

// Action is one change to the live server.
type Action struct {
	Kind ActionKind `json:"action"`
	// Type is such as "table" or "view", and Name is as SQL would write it.
	Type string `json:"type"`
	Name string `json:"name"`
	Rows int64  `json:"rows,omitempty"`
}

// MaxConflicts is how many conflicts a Result lists.
const MaxConflicts = 1000

// Conflict is something that cannot be put back, because of what has happened since.
type Conflict struct {
	// Name is that of a table or of another object.
	Name string `json:"name"`
	// Row has a row's key, or its values if it has none.
	Row    string `json:"row,omitempty"`
	Reason string `json:"reason"`
}

func (c Conflict) String() string {
	if c.Row == "" {
		return c.Name + ": " + c.Reason
	}
	return c.Name + " " + c.Row + ": " + c.Reason
}

// ErrConflicts is in the error of an undo that has changed nothing because of the Conflicts
// in its Result.
var ErrConflicts = errors.New("nothing was changed")

// ErrDeclined means that Confirm said no.
var ErrDeclined = errors.New("nothing was changed, as you asked")

// conflictError returns the error for the result's conflicts.
func (r *Result) conflictError() error {
	r.State = Conflicting
	return fmt.Errorf("%s, the first in %s, so %w; --skip-conflicts undoes the rest, and --into SCHEMA puts the old data beside the new",
		human.Count(int(r.ConflictCount), "conflict"), r.Conflicts[0].Name, ErrConflicts)
}

// addConflict lists a conflict, unless it is about a whole object that has one already.
func (r *Result) addConflict(c Conflict) {
	if c.Row == "" && slices.ContainsFunc(r.Conflicts, func(other Conflict) bool { return other.Name == c.Name && other.Row == "" }) {
		return
	}
	r.ConflictCount++
	if len(r.Conflicts) < MaxConflicts {
		r.Conflicts = append(r.Conflicts, c)
	}
}

func (r *Result) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
}

// startOver forgets what a look at the live server has found, before the next one.
func (r *Result) startOver() {
	r.Actions = []Action{}
	r.Conflicts = []Conflict{}
	r.ConflictCount = 0
}

// refusef is the error for what cannot be undone exactly.
func refusef(format string, args ...any) error {
	return fmt.Errorf("%w; nothing was changed, and --into SCHEMA or `tidemark pitr` gives you the old data to work from", fmt.Errorf(format, args...))
}

package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/undo"
)

// This file prints the plan and the outcome of an undo.

// mostLines is how many actions and how many conflicts are printed.
const mostLines = 40

// printUndo prints the outcome, with the plan unless that has been shown.
func printUndo(w io.Writer, u *tidemark.Undo, o tidemark.UndoOptions, shown bool) {
	switch u.State {
	case tidemark.AlreadyUndone:
		fmt.Fprintf(w, "Transaction %d is already undone, so nothing was changed: %s.\n", u.XID, u.Notes[0])
	case tidemark.Undone:
		if o.Into != "" {
			fmt.Fprintf(w, "The rows from before transaction %d are in schema %s.\n", u.XID, human.Printable(o.Into))
		} else {
			fmt.Fprintf(w, "Transaction %d is undone.\n", u.XID)
		}
		printConflicts(w, u, "Conflicts that were skipped")
		printNotes(w, u)
	default:
		if shown {
			printConflicts(w, u, "Conflicts")
		} else {
			printUndoPlan(w, u)
		}
	}
}

func printUndoPlan(w io.Writer, u *tidemark.Undo) {
	fmt.Fprintf(w, "Transaction %d of node %s, at %s\n", u.XID, u.Node, plan.Stamp(u.Time))
	runs := groupForListing(u.Mistake)
	for _, run := range runs[:min(len(runs), mostLines)] {
		if e := run[0]; e.Kind != schema.Commit {
			fmt.Fprintf(w, "  %s %s\n", e.Kind, e.Label)
		}
	}
	fmt.Fprintf(w, "\nPlan: in database %s on %s\n", human.Printable(u.Database), u.Server)
	// What has rows comes first, so that it is never cut off.
	actions := slices.Clone(u.Actions)
	slices.SortStableFunc(actions, func(a, b tidemark.UndoAction) int { return int(min(b.Rows, 1) - min(a.Rows, 1)) })
	for _, a := range actions[:min(len(actions), mostLines)] {
		fmt.Fprintf(w, "  %s\n", describeAction(a))
	}
	if len(actions) > mostLines {
		fmt.Fprintf(w, "  and %d more, which --json lists\n", len(actions)-mostLines)
	}
	printConflicts(w, u, "Conflicts")
	printNotes(w, u)
}

func describeAction(a tidemark.UndoAction) string {
	name := human.Printable(a.Name)
	rows := human.Count(int(a.Rows), "row")
	switch {
	case a.Kind == undo.Insert:
		return "put " + rows + " back into " + name
	case a.Kind == undo.Update:
		return "give " + rows + " of " + name + " the old values"
	case a.Kind == undo.Delete:
		return "delete " + rows + " that it added to " + name
	case a.Kind == undo.Advance:
		return "move sequence " + name + " on to where it was"
	case a.Rows > 0:
		return "create " + a.Type + " " + name + ", with " + rows
	}
	return "create " + a.Type + " " + name
}

func printConflicts(w io.Writer, u *tidemark.Undo, heading string) {
	if u.ConflictCount == 0 {
		return
	}
	fmt.Fprintf(w, "\n%s:\n", heading)
	shown := u.Conflicts[:min(len(u.Conflicts), mostLines)]
	for _, c := range shown {
		fmt.Fprintf(w, "  %s\n", human.Printable(c.String()))
	}
	if more := u.ConflictCount - int64(len(shown)); more > 0 {
		fmt.Fprintf(w, "  and %d more; --json lists the first %d\n", more, undo.MaxConflicts)
	}
}

func printNotes(w io.Writer, u *tidemark.Undo) {
	for _, note := range u.Notes {
		fmt.Fprintf(w, "note: %s\n", note)
	}
}

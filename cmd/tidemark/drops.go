package main

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/carryback"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func dropsCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "drops",
		Usage:     "list what was dropped, truncated, or deleted or updated in bulk",
		ArgsUsage: "[NAME]",
		Description: `Reads the repository alone. A NAME leaves only what has that name, or is in a table,
schema or database that has it. undo takes one of these out of the live database, and
pitr --before-drop and --before-xid make a copy from just before it.

Examples:
  tidemark drops --repo s3://backups/shop --since 3d
  tidemark drops orders --repo s3://backups/shop --min-rows 1
  tidemark undo --xid 81234 --repo s3://backups/shop --source "host=db1 user=postgres" --dry-run`,
		Flags: append(repoFlags(), asOfFlag(),
			text("since", "24h", "look back for this `TIME`, or to this moment"),
			text("min-rows", fmt.Sprint(wal.BulkRows), "list a delete or an update from `N` rows of one table; up to the default, also one that hit most of a small table")),
		Action: func(c *cli.Context) error { return runDrops(e, &values{Context: c}) },
	}
}

func runDrops(e *env, v *values) error {
	o := tidemark.DropsOptions{Since: v.since(), MinRows: int64(v.number("min-rows", 1<<31-1)), Name: strings.TrimSpace(v.Args().First())}
	if o.MinRows == 0 {
		v.fail("min-rows", errors.New("it is empty"))
	}
	r, err := e.open(v)
	if err != nil {
		return err
	}
	report, err := r.Drops(v.Context.Context, o)
	if err != nil {
		return err
	}
	return show(e, report, func(w io.Writer) {
		switch {
		case len(report.Events) > 0:
			printDrops(w, report.Events)
		case o.Name != "":
			fmt.Fprintln(w, "Nothing of that name was dropped, emptied, or changed in bulk.")
		default:
			fmt.Fprintln(w, "Nothing was dropped, emptied, or changed in bulk.")
		}
		if window := report.Window; window != nil {
			from, to := ends(*window)
			if o.Since.After(window.From) {
				from = plan.Stamp(o.Since.Truncate(time.Second))
			}
			fmt.Fprintf(w, "\nThis covers %s to %s.\n", from, to)
		}
		for _, note := range report.Notes {
			fmt.Fprintf(w, "note: %s\n", note)
		}
		last := report.Events[max(0, len(report.Events)-1):]
		carryback.PrintUndo(w, "the last of these", carryback.UndoCommands(v.Context.Context, accessOf(r), last))
	})
}

func printDrops(w io.Writer, events []drops.Event) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "TIME\tNODE\tXID\tDATABASE\tWHAT\tNAME")
	for _, run := range groupForListing(events) {
		e := run[0]
		detail := ""
		switch {
		case len(run) > 1:
			detail = fmt.Sprintf(" and %d more, which --json lists", len(run)-1)
		case e.Most:
			detail = " (" + human.Count(int(e.Rows), "row") + ", most of the table)"
		case e.Rows > 0:
			detail = " (" + human.Count(int(e.Rows), "row") + ")"
		case len(e.Partitions) > 0:
			detail = " (" + human.Count(len(e.Partitions), "partition") + ")"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s%s\n", e.Time.Format("2006-01-02T15:04:05.000000Z"), e.Node, e.XID, e.DatabaseLabel(), e.Kind, e.Label, detail)
	}
	_ = table.Flush()
}

// groupForListing returns the events of each line of a listing. Each event has its own, except
// that many objects of one kind which went in one commit, as with a schema or an extension, share
// one.
func groupForListing(events []drops.Event) (runs [][]drops.Event) {
	const most = 20
	for len(events) > 0 {
		first := events[0]
		n := 1
		for n < len(events) && first.Kind.IsObject() && events[n].Kind == first.Kind && events[n].Node == first.Node && events[n].LSN == first.LSN {
			n++
		}
		if n > most {
			runs = append(runs, events[:n])
		} else {
			runs = slices.AppendSeq(runs, slices.Chunk(events[:n], 1))
		}
		events = events[n:]
	}
	return runs
}

package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/hail"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

// dropsWait is how long the listing waits for what the agents have yet to ship.
const dropsWait = 15 * time.Second

func dropsCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "drops",
		Usage: "list what was dropped, truncated, or deleted or updated in bulk",
		Description: `Reads the repository alone. pitr --before-drop and --before-xid recover to just before
any of these.

Example:
  tidemark drops --repo s3://backups/shop --since 3d`,
		Flags: append(repoFlags(), asOfFlag(),
			text("since", "24h", "look back for this `TIME`, or to this moment"),
			text("min-rows", fmt.Sprint(wal.BulkRows), "list a delete or an update from `N` rows of one table")),
		Action: func(c *cli.Context) error { return runDrops(e, &values{Context: c}) },
	}
}

func runDrops(e *env, v *values) error {
	ctx := v.Context.Context
	o := drops.Options{Since: v.since(), MinRows: int64(v.number("min-rows", 1<<31-1))}
	if o.MinRows < wal.BulkRows {
		v.fail("min-rows", fmt.Errorf("the index has only transactions of %d rows or more", wal.BulkRows))
	}
	formation, err := e.openFormation(v)
	if err != nil {
		return err
	}
	hail.Freshen(ctx, formation, dropsWait)
	f, err := catalog.LoadFormation(ctx, formation)
	if err != nil {
		return err
	}
	report, err := drops.Find(ctx, f, o)
	if err != nil {
		return err
	}
	return show(e, report, func(w io.Writer) {
		if len(report.Events) == 0 {
			fmt.Fprintln(w, "Nothing was dropped, emptied, or changed in bulk.")
		} else {
			printDrops(w, report.Events)
		}
		if window, ok := f.Window(nil).Last(); ok {
			from, to := ends(window)
			if o.Since.After(window.From) {
				from = plan.Stamp(o.Since.Truncate(time.Second))
			}
			fmt.Fprintf(w, "\nThis covers %s to %s.\n", from, to)
		}
		for _, note := range report.Notes {
			fmt.Fprintf(w, "note: %s\n", note)
		}
	})
}

func printDrops(w io.Writer, events []drops.Event) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "TIME\tNODE\tXID\tDATABASE\tWHAT\tNAME")
	for _, e := range events {
		detail := ""
		switch {
		case e.Rows > 0:
			detail = " (" + count(int(e.Rows), "row") + ")"
		case len(e.Partitions) > 0:
			detail = " (" + count(len(e.Partitions), "partition") + ")"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s%s\n", e.Time.Format("2006-01-02T15:04:05.000000Z"), e.Node, e.XID, e.DatabaseLabel(), e.Kind, e.Label, detail)
	}
	_ = table.Flush()
}

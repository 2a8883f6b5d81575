package main

import (
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/retention"
)

func retentionFlag() cli.Flag {
	return text("retention", "10d", "the `TIME` for which every moment stays recoverable")
}

func expireCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "expire",
		Usage: "delete what the window does not need",
		Description: `Each agent does this for its own node. Every node keeps the last backup from before
the window, and all WAL since.

Example:
  tidemark expire --repo s3://backups/shop --retention 3d --dry-run`,
		Flags: append(repoFlags(), nodeFlag("expire only the node of this `NAME`"), retentionFlag(),
			text("retire", "", "first take the node of this `NAME` out of the formation for good"),
			toggle("dry-run", "show what would be deleted")),
		Action: func(c *cli.Context) error { return runExpire(e, &values{Context: c}) },
	}
}

func runExpire(e *env, v *values) error {
	o := retention.Options{Node: v.chosenNode(), Retention: v.duration("retention", time.Second), DryRun: v.Bool("dry-run"), Log: e.log}
	var err error
	if o.Formation, err = e.openFormation(v); err != nil {
		return err
	}
	if name := repo.NodeName(v.String("retire")); name != "" {
		if err := retention.Retire(v.Context.Context, o.Formation, name, o.DryRun); err != nil {
			return err
		}
	}
	reports, err := retention.Expire(v.Context.Context, o)
	if err != nil {
		return err
	}
	document := struct {
		DryRun bool               `json:"dry_run"`
		Nodes  []retention.Report `json:"nodes"`
	}{o.DryRun, reports}
	return show(e, document, func(w io.Writer) {
		verb := map[bool]string{false: "deleted", true: "would delete"}[o.DryRun]
		for _, r := range reports {
			what := "nothing"
			if r.Objects > 0 {
				what = fmt.Sprintf("%s (%s)", count(r.Objects, "object"), progress.Bytes(r.Bytes))
			}
			if len(r.Backups) > 0 {
				what += fmt.Sprintf(", with %s: %s", count(len(r.Backups), "backup"), catalog.Join(r.Backups))
			}
			fmt.Fprintf(w, "%s: %s %s; all from %s on is kept\n", r.Node, verb, what, plan.Stamp(r.Start.Add(time.Second).Truncate(time.Second)))
			for _, note := range r.Notes {
				fmt.Fprintf(w, "  note: %s\n", note)
			}
		}
	})
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

package main

import (
	"cmp"
	"errors"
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
	copies, formation, err := e.openCopies(v)
	if err != nil {
		return err
	}
	retire, ctx := repo.NodeName(v.String("retire")), v.Context.Context
	type mirrorReport struct {
		Repository string             `json:"repository"`
		Nodes      []retention.Report `json:"nodes"`
		Error      string             `json:"error,omitempty"`
	}
	var all []mirrorReport
	var failures error
	for i, c := range copies {
		report := mirrorReport{Repository: c.String(), Nodes: []retention.Report{}}
		if o.Formation, err = c.repo.Formation(formation), c.err; err == nil && retire != "" {
			err = retention.Retire(ctx, o.Formation, retire, o.DryRun)
		}
		if err == nil {
			report.Nodes, err = retention.Expire(ctx, o)
		}
		if err != nil && i == 0 {
			return err
		} else if err != nil {
			report.Error, failures = err.Error(), errors.Join(failures, fmt.Errorf("mirror %s: %w", c.location, err))
		}
		all = append(all, report)
	}
	document := struct {
		DryRun  bool               `json:"dry_run"`
		Nodes   []retention.Report `json:"nodes"`
		Mirrors []mirrorReport     `json:"mirrors"`
	}{o.DryRun, all[0].Nodes, all[1:]}
	return cmp.Or(show(e, document, func(w io.Writer) {
		for i, c := range all {
			if i > 0 && c.Error == "" {
				fmt.Fprintf(w, "\nMirror %s\n", c.Repository)
			}
			printExpired(w, c.Nodes, o.DryRun)
		}
	}), failures)
}

func printExpired(w io.Writer, reports []retention.Report, dryRun bool) {
	verb := map[bool]string{false: "deleted", true: "would delete"}[dryRun]
	for _, r := range reports {
		what := "nothing"
		if r.Objects > 0 {
			what = fmt.Sprintf("%s (%s)", count(r.Objects, "object"), progress.Bytes(r.Bytes))
		}
		if len(r.Backups) > 0 {
			what += fmt.Sprintf(", with %s: %s", count(len(r.Backups), "backup"), catalog.Join(r.Backups))
		}
		fmt.Fprintf(w, "%s: %s %s; all from %s on is kept\n", r.Node, verb, what, plan.Stamp(r.Start.Add(time.Second).Truncate(time.Second)))
		if r.Locked > 0 {
			fmt.Fprintf(w, "  note: the store keeps %s under a lock; a later run deletes them\n", count(r.Locked, "object"))
		}
		for _, note := range r.Notes {
			fmt.Fprintf(w, "  note: %s\n", note)
		}
	}
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

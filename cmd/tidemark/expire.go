package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/retention"
)

func retentionFlag() cli.Flag {
	return text("retention", "10d", "the `TIME` for which every moment stays recoverable; what the agent has stored replaces the default")
}

// retention is zero unless it is given, which leaves it to the stored policy.
func (v *values) retention() time.Duration {
	if !v.IsSet("retention") {
		return 0
	}
	return v.duration("retention", time.Second)
}

func expireCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "expire",
		Usage: "delete what the window does not need",
		Description: `Each agent does this for its own node. Every node keeps the last backup from before
the window, and all WAL since. Without --retention, the window is the one that the node's
agent has stored.

Example:
  tidemark expire --repo s3://backups/shop --retention 3d --dry-run`,
		Flags: append(repoFlags(), nodeFlag("expire only the node of this `NAME`"), retentionFlag(),
			text("retire", "", "first take the node of this `NAME` out of the formation for good"),
			toggle("dry-run", "show what would be deleted")),
		Action: func(c *cli.Context) error { return runExpire(e, &values{Context: c}) },
	}
}

func runExpire(e *env, v *values) error {
	o := retention.Options{Node: v.chosenNode(), Retention: v.retention(), DryRun: v.Bool("dry-run"), Log: e.log}
	copies, formation, err := e.openCopies(v)
	if err != nil {
		return err
	}
	retire := repo.NodeName(v.String("retire"))
	ctx := v.Context.Context
	type mirrorReport struct {
		Repository string             `json:"repository"`
		Nodes      []retention.Report `json:"nodes"`
		Error      string             `json:"error,omitempty"`
	}
	o.Policies = copies[0].repo.Formation(formation)
	var all []mirrorReport
	var failures error
	for i, c := range copies {
		report := mirrorReport{Repository: c.String(), Nodes: []retention.Report{}}
		o.Formation = c.repo.Formation(formation)
		err = c.err
		if err == nil && retire != "" {
			err = retention.Retire(ctx, o.Formation, retire, o.DryRun)
		}
		if err == nil {
			report.Nodes, err = retention.Expire(ctx, o)
		}
		if err != nil && i == 0 {
			return err
		} else if err != nil {
			report.Error = err.Error()
			failures = errors.Join(failures, fmt.Errorf("mirror %s: %w", c.location, err))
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
		if r.Seconds > 0 {
			what += fmt.Sprintf("; with a retention of %s, all from %s on is kept", length(r.Seconds), plan.Stamp(r.Start.Add(time.Second).Truncate(time.Second)))
		}
		fmt.Fprintf(w, "%s: %s %s\n", r.Node, verb, what)
		if r.Locked > 0 {
			fmt.Fprintf(w, "  note: the store keeps %s under a lock; a later run deletes them\n", count(r.Locked, "object"))
		}
		for _, note := range r.Notes {
			fmt.Fprintf(w, "  note: %s\n", note)
		}
	}
}

func length(seconds float64) string { return human.Length(repo.Policy{Seconds: seconds}.Retention()) }

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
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
		Flags: slices.Concat(repoFlags(), []cli.Flag{nodeFlag("expire only the node of this `NAME`"), retentionFlag()}, keepFlags(), []cli.Flag{
			text("retire", "", "first take the node of this `NAME` out of the formation for good"),
			toggle("dry-run", "show what would be deleted"),
		}),
		Action: func(c *cli.Context) error { return runExpire(e, &values{Context: c}) },
	}
}

func runExpire(e *env, v *values) error {
	o := tidemark.ExpireOptions{Retention: v.retention(), Keep: v.keepCounts(), Node: v.chosenNode(), Retire: repo.NodeName(v.String("retire")), DryRun: v.Bool("dry-run")}
	r, err := e.open(v)
	if err != nil {
		return err
	}
	result, failures := r.Expire(v.Context.Context, o)
	if result == nil {
		return failures
	}
	return cmp.Or(show(e, result, func(w io.Writer) {
		printExpired(w, result.Nodes, o.DryRun)
		for _, mirror := range result.Mirrors {
			if mirror.Error == "" {
				fmt.Fprintf(w, "\nMirror %s\n", mirror.Repository)
			}
			printExpired(w, mirror.Nodes, o.DryRun)
		}
	}), failures)
}

func printExpired(w io.Writer, reports []tidemark.ExpiredNode, dryRun bool) {
	verb := "deleted"
	if dryRun {
		verb = "would delete"
	}
	for _, r := range reports {
		what := "nothing"
		if r.Objects > 0 {
			what = fmt.Sprintf("%s (%s)", human.Count(r.Objects, "object"), progress.Bytes(r.Bytes))
		}
		if len(r.Backups) > 0 {
			what += fmt.Sprintf(", with %s: %s", human.Count(len(r.Backups), "backup"), catalog.Join(r.Backups))
		}
		if r.Seconds > 0 {
			what += fmt.Sprintf("; with a retention of %s, all from %s on is kept", retentionText(r.Seconds), plan.Stamp(r.Start.Add(time.Second).Truncate(time.Second)))
		}
		fmt.Fprintf(w, "%s: %s %s\n", r.Node, verb, what)
		if len(r.Kept) > 0 {
			fmt.Fprintf(w, "  kept from before that: %s\n", human.Count(len(r.Kept), "backup"))
		}
		if r.Locked > 0 {
			fmt.Fprintf(w, "  note: the store keeps %s under a lock; a later run deletes them\n", human.Count(r.Locked, "object"))
		}
		for _, note := range r.Notes {
			fmt.Fprintf(w, "  note: %s\n", note)
		}
	}
}

// retentionText writes a retention that is given in seconds.
func retentionText(seconds float64) string {
	return human.Length(repo.Policy{Seconds: seconds}.Retention())
}

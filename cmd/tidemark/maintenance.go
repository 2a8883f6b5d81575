package main

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func maintenanceCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "maintenance",
		Usage: "mark planned downtime, in which a node does not count as failed",
		Description: `Until it ends, status --check and /healthz pass the node over, and watch does not fail
it over. Its agent goes on as usual.

Example:
  tidemark maintenance --repo s3://backups/shop --node worker1 --for 2h --reason "new kernel"`,
		Flags: append(repoFlags(), nodeFlag("the node's `NAME`"),
			text("for", "", "the `TIME` that it lasts, from now"), text("reason", "", "the `TEXT` for status to show"),
			toggle("end", "end it now")),
		Action: func(c *cli.Context) error { return runMaintenance(e, &values{Context: c}) },
	}
}

func runMaintenance(e *env, v *values) error {
	ctx := v.Context.Context
	name := v.node()
	length := v.duration("for", time.Second)
	if (length == 0) != v.Bool("end") {
		v.refuse("say how long with --for, as in --for 2h, or end it with --end")
	}
	a := e.access(v)
	if v.err != nil {
		return v.err
	}
	f, err := a.OpenFirst(ctx)
	if err != nil {
		return err
	}
	names, err := catalog.NodeNames(ctx, f)
	if err != nil {
		return err
	}
	if !slices.Contains(names, name) {
		return fmt.Errorf("formation %q has no node %q; choose one of %s with --node", f.Name, name, catalog.Join(names))
	}
	record := f.Node(name).Maintenance()
	detail := "is not in maintenance"
	var m *repo.Maintenance
	if length == 0 {
		err = record.End(ctx)
	} else {
		_, now := f.Repo.Clock().Bounds(time.Now())
		m = &repo.Maintenance{Since: now.UTC().Truncate(time.Second), Reason: v.String("reason"), Actor: audit.Self()}
		m.Until = m.Since.Add(length)
		detail = "is in maintenance until " + plan.Stamp(m.Until)
		err = record.Set(ctx, *m)
	}
	if err != nil {
		return err
	}
	audit.Of(f, v.stateDir(), e.log).Record(ctx, repo.ActionMaintenance, string(name), "%s", detail)
	document := struct {
		Node        repo.NodeName     `json:"node"`
		Maintenance *repo.Maintenance `json:"maintenance"`
	}{name, m}
	return show(e, document, func(w io.Writer) { fmt.Fprintf(w, "Node %s %s.\n", name, detail) })
}

package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func auditCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "audit",
		Usage: "show who forked, restored, deleted, expired or took over, and when",
		Description: `Records are kept for 90 days, in the repository. What this user did on this host with
read-only access is recorded here, and shown too.`,
		Flags: append(repoFlags(), stateFlag(), text("since", "90d", "look back for this `TIME`, or to this moment")),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			since := v.since()
			f, err := e.openFormation(v)
			if err != nil {
				return err
			}
			records, err := audit.Of(f, v.stateDir(), e.log).Read(c.Context, since)
			if err == nil && len(records) == 0 {
				// A misspelt formation must be an error, and not an empty list.
				_, err = catalog.NodeNames(c.Context, f)
			}
			if err != nil {
				return err
			}
			document := struct {
				Records []repo.Audit `json:"records"`
			}{records}
			return show(e, document, func(w io.Writer) { printAudit(w, records) })
		},
	}
}

func printAudit(w io.Writer, records []repo.Audit) {
	if len(records) == 0 {
		fmt.Fprintln(w, "There are no records.")
		return
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "TIME\tWHO\tWHERE\tACTION\tOF\tDETAIL")
	for _, r := range records {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", plan.Stamp(r.Time.Truncate(time.Second)), r.User, r.Host, r.Action, r.Subject, r.Detail)
	}
	_ = table.Flush()
}

package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
)

func backupsCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "backups",
		Usage: "list the backups, with their times and sizes",
		Description: `SIZE is that of the server's files, and STORED what the backup added to the repository.
A recovery's --backup takes an ID.

Example:
  tidemark backups --repo s3://backups/shop --node worker1`,
		Flags:  append(repoFlags(), asOfFlag(), text("node", "", "list only those of the node of this `NAME`")),
		Action: func(c *cli.Context) error { return runBackups(e, &values{Context: c}) },
	}
}

// listedBackup is a backup with its node.
type listedBackup struct {
	Node repo.NodeName `json:"node"`
	status.Backup
	// Seconds is how long the backup took.
	Seconds float64 `json:"seconds"`
}

func runBackups(e *env, v *values) error {
	only := v.chosenNode()
	formation, err := e.openFormation(v)
	if err != nil {
		return err
	}
	f, err := catalog.LoadFormation(v.Context.Context, formation)
	if err != nil {
		return err
	}
	nodes := f.Nodes
	if only != "" {
		n, err := f.Node(only)
		if err != nil {
			return err
		}
		nodes = []*catalog.Node{n}
	}
	backups := []listedBackup{}
	for _, n := range nodes {
		for _, system := range n.Systems {
			for _, b := range system.Backups {
				backups = append(backups, listedBackup{n.Name, status.DescribeBackup(b, n.Uses(b)), b.Seconds})
			}
			for _, damage := range system.Damage {
				e.log.Warn("the list may lack a backup; see `tidemark verify`", "node", n.Name, "reason", damage)
			}
		}
	}
	slices.SortStableFunc(backups, func(a, b listedBackup) int { return a.Started.Compare(b.Started) })
	document := struct {
		Backups []listedBackup `json:"backups"`
	}{backups}
	return show(e, document, func(w io.Writer) { printBackups(w, backups) })
}

func printBackups(w io.Writer, backups []listedBackup) {
	if len(backups) == 0 {
		fmt.Fprintln(w, "There is no backup yet. An agent takes one when it starts.")
		return
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NODE\tID\tFINISHED\tTOOK\tSIZE\tSTORED\tTIMELINE\tSTATE")
	for _, b := range backups {
		// The time is rounded up, so that it can be recovered to as printed.
		finished := b.Finished.Add(time.Second - 1).Truncate(time.Second)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\n", b.Node, b.ID, plan.Stamp(finished), human.Duration(time.Duration(b.Seconds*float64(time.Second))),
			progress.Bytes(b.Size), progress.Bytes(b.Stored), b.Timeline, describeState(b.Backup))
	}
	_ = table.Flush()
}

func describeState(b status.Backup) string {
	states := []string{"usable"}
	if !b.Usable {
		states = []string{"not usable"}
	}
	if b.Extra {
		states = append(states, "extra")
	}
	if b.Corrupt > 0 {
		states = append(states, human.Count(b.Corrupt, "corrupt page"))
	}
	if !b.KeepUntil.IsZero() {
		states = append(states, "kept until "+plan.Stamp(b.KeepUntil.Truncate(time.Second)))
	}
	return strings.Join(states, ", ")
}

package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/internal/status"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func backupsCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:      "backups",
		ArgsUsage: "[pin|unpin] [ID]",
		Usage:     "list the backups, or pin one so that it never expires",
		Description: `SIZE is that of the server's files, and STORED what the backup added to the repository.
A recovery's --backup takes an ID. A pin keeps the whole formation recoverable to the end
of that backup, with just the WAL that this needs, until it is unpinned.

Examples:
  tidemark backups --repo s3://backups/shop --node worker1
  tidemark backups pin 20260301T000000Z-042k3ja --repo s3://backups/shop --note "before the upgrade"`,
		Flags: append(repoFlags(), asOfFlag(), text("node", "", "list only those of the node of this `NAME`"),
			text("note", "", "a `TEXT` that says what a pin is for")),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			verb := c.Args().First()
			id := tidemark.BackupID(strings.TrimSpace(c.Args().Get(1)))
			switch {
			case !c.Args().Present():
				return runBackups(e, v)
			case verb != "pin" && verb != "unpin":
				return usage.Errorf("backups takes pin or unpin and an ID, or nothing, and not %q", verb)
			case id == "":
				return usage.Errorf("name the backup to %s; `tidemark backups` lists their IDs", verb)
			case verb == "pin":
				return runPin(e, v, id)
			}
			return runUnpin(e, v, id)
		},
	}
}

// listedBackup is a backup with its node.
type listedBackup struct {
	Node repo.NodeName `json:"node"`
	status.Backup
	// Seconds is how long the backup took.
	Seconds float64 `json:"seconds"`
	// Note is that of the backup's pin.
	Note string `json:"note,omitempty"`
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
	kept, err := formation.ReadKept(v.Context.Context)
	if err != nil {
		return err
	}
	notes := map[repo.BackupID]string{}
	for _, k := range kept.Moments {
		notes[k.Backup] = cmp.Or(notes[k.Backup], k.Note)
	}
	backups := []listedBackup{}
	for _, n := range nodes {
		described := status.Backups(n, kept.Moments)
		for _, system := range n.Systems {
			for _, d := range described {
				if b, ok := system.Backup(d.ID); ok {
					backups = append(backups, listedBackup{n.Name, d, b.Seconds, notes[b.ID]})
				}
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
		// The time is rounded up, so that it can be recovered to as printed. A trimmed backup may not reach that far.
		finished := b.Finished.Add(time.Second - 1).Truncate(time.Second)
		if b.Trimmed {
			finished = b.Finished
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%d\t%s\n", b.Node, b.ID, plan.Stamp(finished), human.Duration(time.Duration(b.Seconds*float64(time.Second))),
			progress.Bytes(b.Size), progress.Bytes(b.Stored), b.Timeline, describeState(b))
	}
	_ = table.Flush()
}

func describeState(b listedBackup) string {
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
	for _, reason := range b.Kept {
		states = append(states, string(reason))
	}
	if b.Trimmed {
		states = append(states, "only to its end")
	}
	if b.Note != "" {
		states = append(states, strconv.Quote(b.Note))
	}
	return strings.Join(states, ", ")
}

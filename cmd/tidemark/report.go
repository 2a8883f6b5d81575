package main

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/cut"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/schema"
	"github.com/tidemark-backup/tidemark/internal/shell"
)

func printPlan(w io.Writer, p *plan.Plan) {
	fmt.Fprintf(w, "Plan: formation %s as of %s\n", p.Formation, plan.Stamp(p.TargetTime))
	settled := slices.ContainsFunc(p.Nodes, func(n plan.Node) bool { return n.Settled })
	var text bytes.Buffer
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "  NODE\tBACKUP\tFILES\tWAL\tSTOP\tTIMELINE")
	if settled {
		fmt.Fprint(table, "\tMOVED BACK\tCOMMIT\tROLL BACK\tLEAVE")
	}
	for _, n := range p.Nodes {
		timeline := fmt.Sprint(n.Timeline)
		if n.BackupTimeline != n.Timeline {
			timeline = fmt.Sprintf("%d (backup on %d)", n.Timeline, n.BackupTimeline)
		}
		fmt.Fprintf(table, "\n  %s\t%s\t%s\t%s\t%s\t%s", n.Name, n.Backup, progress.Bytes(n.BackupSize), progress.Bytes(n.Replay().Len()), n.Stop, timeline)
		if settled {
			fmt.Fprintf(table, "\t%.3fs, %s\t%d\t%d\t%d", n.MovedSeconds, progress.Bytes(n.MovedBytes),
				n.Count(cut.MustCommit), n.Count(cut.MustRollBack), n.Count(cut.Undecided))
		}
	}
	fmt.Fprintln(table)
	_ = table.Flush()
	if len(p.Only) > 0 {
		fmt.Fprintf(&text, "  only: %s\n", strings.Join(p.Only, ", "))
	}
	for _, d := range p.Disks {
		fmt.Fprintf(&text, "  disk: about %s is needed in %s, which has %s free\n", progress.Bytes(d.Needed), d, progress.Bytes(d.Free))
	}
	for _, note := range slices.Concat(p.Notes, p.Foreseen) {
		fmt.Fprintf(&text, "  note: %s\n", note)
	}
	_, _ = w.Write(text.Bytes())
}

// printResult describes a recovery. repoFlags are the options that open its repository again.
func printResult(w io.Writer, r *recovery.Result, o recovery.Options, repoFlags []string) {
	for _, run := range groupForListing(r.Undone) {
		e := run[0]
		what := fmt.Sprintf("%s %s in database %s", e.Kind, e.Label, e.DatabaseLabel())
		if e.Kind == schema.Commit {
			what = "a commit"
		} else if len(run) > 1 {
			what += fmt.Sprintf(", and %d more,", len(run)-1)
		}
		fmt.Fprintf(w, "Stopping before %s on node %s: transaction %d, at %s.\n", what, e.Node, e.XID, plan.Stamp(e.Time))
	}
	if r.State == recovery.Planned {
		printPlan(w, r.Plan)
		return
	}
	state := "is running"
	if r.State == recovery.Stopped {
		state = "is recovered and stopped"
	}
	if s := o.Standby; s != nil {
		fmt.Fprintf(w, "The standby is %s.\n", describeStandby(*s, r.State))
	} else {
		fmt.Fprintf(w, "%s %s, as of %s.\n", r.Name, state, plan.Stamp(r.TargetTime))
	}
	for _, n := range r.Nodes {
		host, remote := o.Hosts[n.Name]
		where := ""
		if remote && o.SavedPlan() == nil {
			where = " on " + host.Name
		}
		fmt.Fprintf(w, "\n%s, in %s%s\n", n.Name, n.PGData, where)
		printFill(w, n.Fill)
		if r.State == recovery.Stopped {
			fmt.Fprintf(w, "  start:    %s -l %s start\n", shell.PGCtl(n), shell.Word(n.PGData+"/tidemark.log"))
		}
		fmt.Fprintf(w, "  connect:  %s\n", shell.Psql(n))
		switch {
		case o.Restore && o.Standby == nil:
			fmt.Fprintf(w, "  protect:  %stidemark agent %s --formation %s --node %s --source %s\n",
				shell.AsClient(n), shell.Words(repoFlags), r.Plan.Formation, n.Name, shell.Word(n.DSN))
		case r.State != recovery.Stopped:
			fmt.Fprintf(w, "  stop:     %s stop\n", shell.PGCtl(n))
		}
		if len(n.Prepared) > 0 {
			fmt.Fprintf(w, "  note: still prepared, for their transaction manager to finish: %s\n", catalog.Join(n.Prepared))
		}
		for _, note := range n.Notes {
			fmt.Fprintf(w, "  note: %s\n", note)
		}
	}
	if o.Instant && o.SavedPlan() == nil {
		fmt.Fprintf(w, "\nIt needs the repository until it is full: tidemark forks status %[1]s\nAfter a reboot: tidemark forks start %[1]s", r.Name)
	}
	if o.Restore && o.Standby == nil {
		fmt.Fprintln(w, "\nStart the agents soon: each server keeps its WAL in a replication slot until its agent takes it.")
	} else if o.SavedPlan() == nil && !o.Restore {
		fmt.Fprintf(w, "\nWhen you are done with it: tidemark forks delete %s\n", r.Name)
	}
}

func describeStandby(s recovery.Standby, state recovery.State) string {
	text := "following the archive"
	if state == recovery.Stopped {
		text = "stopped, and set to follow the archive"
	}
	if s.Primary != "" {
		text += " and its primary"
	}
	if s.Delay > 0 {
		text += ", " + human.Duration(s.Delay) + " behind"
	}
	return text
}

package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/tidemark-backup/tidemark/internal/carryback"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/shell"
)

func forkState(f lifecycle.Fork) string {
	if f.Orphaned {
		return string(f.State) + " (its process died)"
	}
	return string(f.State)
}

func forkTarget(f lifecycle.Fork) string {
	if f.TargetTime == nil {
		return f.Target
	}
	return plan.Stamp(*f.TargetTime)
}

func forkExpiry(f lifecycle.Fork) string {
	if f.Expires == nil || f.State.Ended() {
		return "-"
	}
	return "in " + human.Duration(max(0, time.Until(*f.Expires)))
}

func nodePlace(n lifecycle.Node) string {
	if n.Machine != "" {
		return fmt.Sprintf("%s, in %s on %s", n.Name, n.PGData, n.Machine)
	}
	return fmt.Sprintf("%s, in %s", n.Name, n.PGData)
}

func printForks(w io.Writer, all []lifecycle.Fork) {
	if len(all) == 0 {
		fmt.Fprintln(w, "There are no forks.")
		return
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NAME\tSTATE\tPARENT\tTARGET\tNODES\tAGE\tEXPIRES\tOWNER")
	for _, f := range all {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%d\t%s\t%s\t%s on %s\n", f.Name, forkState(f), f.Parent.Formation, forkTarget(f), len(f.Nodes),
			human.Duration(max(0, time.Since(f.Created))), forkExpiry(f), f.Owner.User, f.Owner.Host)
	}
	_ = table.Flush()
}

func printFork(w io.Writer, f lifecycle.Fork) {
	fmt.Fprintf(w, "%s is %s\n  parent:   formation %s in %s\n  target:   %s\n  created:  %s by %s on %s\n", f.Name, forkState(f),
		f.Parent.Formation, f.Parent.Repository, forkTarget(f), plan.Stamp(f.Created.Truncate(time.Second)), f.Owner.User, f.Owner.Host)
	if expiry := forkExpiry(f); expiry != "-" {
		fmt.Fprintf(w, "  expires:  %s\n", expiry)
	}
	if f.Error != "" {
		fmt.Fprintf(w, "  error:    %s\n", f.Error)
	}
	for _, note := range f.Notes {
		fmt.Fprintf(w, "  note:     %s\n", note)
	}
	for _, n := range f.Nodes {
		fmt.Fprintf(w, "\n%s\n", nodePlace(n))
		for _, p := range n.Phases {
			fmt.Fprintf(w, "  %-9s %.1fs", p.Name+":", p.Seconds)
			switch {
			case p.Total > 0 && p.Done < p.Total:
				fmt.Fprintf(w, ", %s of %s (%d%%)", progress.Bytes(p.Done), progress.Bytes(p.Total), 100*p.Done/p.Total)
			case p.Total > 0:
				fmt.Fprintf(w, ", %s", progress.Bytes(p.Total))
			}
			fmt.Fprintln(w)
		}
		if f.State == lifecycle.Active {
			fmt.Fprintf(w, "  connect:  %s\n", shell.Psql(n.Result))
		}
	}
	if f.State == lifecycle.Active {
		carryback.Print(w, f.Undone, f.CarryBack)
	}
}

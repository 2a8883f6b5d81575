package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/tidemark-backup/tidemark/internal/carryback"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/instant"
	"github.com/tidemark-backup/tidemark/internal/lifecycle"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/shell"
)

func forkState(f lifecycle.Fork) string {
	var remarks []string
	down := slices.ContainsFunc(f.Nodes, func(n lifecycle.Node) bool { return n.Running != nil && !*n.Running })
	broken := slices.ContainsFunc(f.Nodes, func(n lifecycle.Node) bool { return n.Fill != nil && n.Fill.State == instant.Broken })
	switch {
	case f.Orphaned:
		remarks = append(remarks, "its process died")
	case f.State != lifecycle.Active:
	case broken:
		remarks = append(remarks, "its daemon died")
	case f.Stopped && (down || f.Elsewhere):
		remarks = append(remarks, "stopped")
	case down:
		remarks = append(remarks, "not running")
	}
	if f.Filling() {
		var all instant.Fill
		for _, n := range f.Nodes {
			all.Done += n.Fill.Done
			all.Total += n.Fill.Total
		}
		remarks = append(remarks, fmt.Sprintf("%d%% full", all.Percent()))
	}
	if remarks == nil {
		return string(f.State)
	}
	return fmt.Sprintf("%s (%s)", f.State, strings.Join(remarks, ", "))
}

// printFill prints how full an instant fork's node is. The fill is nil for any other.
func printFill(w io.Writer, fill *instant.Fill) {
	if fill == nil {
		return
	}
	fmt.Fprintf(w, "  data:     %s\n", fill)
	if fill.Error != "" {
		fmt.Fprintf(w, "  error:    %s\n", fill.Error)
	}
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
			printFill(w, n.Fill)
			if n.Running != nil && !*n.Running || n.Fill != nil && n.Fill.State == instant.Broken {
				fmt.Fprintf(w, "  start:    tidemark forks start %s\n", f.Name)
			}
			fmt.Fprintf(w, "  connect:  %s\n", shell.Psql(n.Result))
		}
	}
	if f.State == lifecycle.Active {
		carryback.Print(w, f.Undone, f.CarryBack)
	}
}

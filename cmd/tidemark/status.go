package main

import (
	"cmp"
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

func statusCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "status",
		Usage: "show the window, and each node's backups, lag and state",
		Description: `Reads the repository alone. Any time in the window, its ends included, can be recovered.

Example:
  tidemark status --repo s3://backups/shop --check --crit-lag 5m`,
		Flags:  append(append(repoFlags(), asOfFlag()), checkFlags()...),
		Action: func(c *cli.Context) error { return runStatus(e, &values{Context: c}) },
	}
}

func runStatus(e *env, v *values) error {
	limits := v.limits()
	r, err := e.open(v)
	if err != nil {
		return err
	}
	s, err := r.Status(v.Context.Context)
	if err != nil {
		return err
	}
	if v.Bool("check") {
		return showCheck(e, s, limits)
	}
	return show(e, s, func(w io.Writer) { printStatus(w, s) })
}

// ends writes a period's ends to the second, rounded inwards so that both can
// be recovered as printed.
func ends(p catalog.Period) (from, to string) {
	inner := catalog.Period{From: p.From.Add(time.Second - 1).Truncate(time.Second), To: p.To.Truncate(time.Second)}
	if inner.To.Before(inner.From) {
		inner = p
	}
	return plan.Stamp(inner.From), plan.Stamp(inner.To)
}

func printStatus(w io.Writer, s *status.Formation) {
	fmt.Fprintf(w, "Formation %s in %s\n\n", s.Name, s.Repository)
	if !s.AsOf.IsZero() {
		fmt.Fprintf(w, "As of    %s\n", plan.Stamp(s.AsOf))
	}
	if s.Earliest == nil {
		fmt.Fprintln(w, "Window   none: nothing can be recovered")
	} else {
		from, to := ends(catalog.Period{From: *s.Earliest, To: *s.Latest})
		fmt.Fprintf(w, "Window   %s to %s (%s, ending %s ago)\n", from, to,
			human.Duration(s.Latest.Sub(*s.Earliest)), human.Duration(max(0, s.Time.Sub(*s.Latest))))
	}
	if s.Clock != "" {
		fmt.Fprintf(w, "Clock    that of node %s\n", s.Clock)
	}
	for _, p := range slices.Backward(s.Recent(s.Earlier)) {
		from, to := ends(p)
		fmt.Fprintf(w, "Earlier  %s to %s\n", from, to)
	}

	if s.Retention != nil {
		fmt.Fprintf(w, "Keeps    %s\n", describeRetention(s))
	}
	if kept := describeKept(s.Kept); kept != "" {
		fmt.Fprintf(w, "Kept     %s\n", kept)
	}
	if replay := describeReplay(s); replay != "" {
		fmt.Fprintf(w, "Replay   %s\n", replay)
	}
	if age, ok := oldestListing(s); ok {
		fmt.Fprintf(w, "Listed   the older WAL %s ago; `tidemark verify` looks for all of it now\n", human.Duration(age))
	}
	for _, m := range s.Mirrors {
		window := "no window: " + cmp.Or(m.Error, "it is still being filled")
		if m.Earliest != nil {
			from, to := ends(catalog.Period{From: *m.Earliest, To: *m.Latest})
			window = from + " to " + to
		}
		if m.Damaged {
			window += "; it is damaged, see `tidemark verify`"
		}
		fmt.Fprintf(w, "Mirror   %s: %s\n", m.Repository, window)
	}
	if d := s.LastDrill; d != nil && len(d.CrossCheck) == 0 {
		fmt.Fprintf(w, "Drill    %s ago: %s\n", human.Duration(max(0, s.Time.Sub(d.Time))), describeDrill(*d))
	}
	if d := s.LastCrossCheck; d != nil {
		fmt.Fprintf(w, "Drill    %s ago, a cross-check: %s\n", human.Duration(max(0, s.Time.Sub(d.Time))), describeDrill(*d))
	}

	printTimeLine(w, s)

	fmt.Fprintln(w)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NODE\tSTATE\tLAG\tEARLIEST\tLATEST\tTIMELINE\tBACKUPS\tLAST BACKUP\tAGENT")
	problems := slices.Clone(s.Problems)
	for _, n := range s.Nodes {
		fmt.Fprintln(table, strings.Join(nodeRow(n, s.Time), "\t"))
		if m := n.Maintenance; m != nil {
			problems = append(problems, strings.TrimSuffix(fmt.Sprintf("node %s is in maintenance until %s, set by %s: %s", n.Name, plan.Stamp(m.Until), m.User, m.Reason), ": "))
		}
		for _, problem := range n.Problems {
			problems = append(problems, fmt.Sprintf("node %s: %s", n.Name, problem))
		}
	}
	_ = table.Flush()
	if len(problems) > 0 {
		fmt.Fprintf(w, "\n! %s\n", strings.Join(problems, "\n! "))
	}
}

// describeRetention writes the formation's retention, and names the members that have another.
func describeRetention(s *status.Formation) string {
	text := retentionText(*s.Retention)
	if counts := s.Keep.String(); counts != "" {
		text += ", and " + counts
	}
	for _, n := range s.Nodes {
		if n.Member && n.Retention != nil && *n.Retention != *s.Retention {
			text += fmt.Sprintf("; node %s keeps %s", n.Name, retentionText(*n.Retention))
		}
	}
	return text
}

// describeReplay writes how much WAL a recovery to now would replay, on the member that has the most.
func describeReplay(s *status.Formation) string {
	members := slices.DeleteFunc(slices.Clone(s.Nodes), func(n status.Node) bool { return !n.Member || n.Replay == nil })
	if len(members) == 0 || s.Latest == nil {
		return ""
	}
	most := slices.MaxFunc(members, func(a, b status.Node) int { return cmp.Compare(*a.Replay, *b.Replay) })
	text := progress.Bytes(*most.Replay) + " of WAL for a recovery to now"
	if len(members) > 1 {
		text += fmt.Sprintf(", on node %s, which has the most", most.Name)
	}
	return text
}

// oldestListing returns the age of the oldest listing that the status goes by, if it goes by any.
func oldestListing(s *status.Formation) (age time.Duration, ok bool) {
	for _, n := range s.Nodes {
		if !n.Listed.IsZero() {
			age = max(age, s.Time.Sub(n.Listed))
			ok = true
		}
	}
	return age, ok
}

// nodeRow returns the cells of a node's row in the table of status.
func nodeRow(n status.Node, now time.Time) []string {
	name := string(n.Name)
	state := string(n.State)
	lag := "-"
	from := "-"
	to := "-"
	timeline := "-"
	last := "-"
	agent := "-"
	switch {
	case !n.Member:
		name += " (left)"
	case n.Role != "":
		name += " (" + n.Role + ")"
	}
	if n.Sync && n.State == repo.Live {
		state += ", sync"
	}
	if n.Maintenance != nil {
		state += ", maintenance"
	}
	if n.Earliest != nil {
		from, to = ends(catalog.Period{From: *n.Earliest, To: *n.Latest})
	}
	if n.Lag != nil {
		lag = human.Duration(time.Duration(*n.Lag * float64(time.Second)))
	}
	if n.Timeline != 0 {
		timeline = fmt.Sprint(n.Timeline)
	}
	if len(n.Backups) > 0 {
		b := n.Backups[len(n.Backups)-1]
		last = fmt.Sprintf("%s ago, %s", human.Duration(max(0, now.Sub(b.Started))), progress.Bytes(b.Size))
	}
	if a := n.Agent; a != nil {
		agent = fmt.Sprintf("%s, pid %d, %s", a.Host, a.PID, map[repo.StartKind]string{
			repo.StartNormal: "normal start", repo.StartCrash: "started after a crash", repo.StartForced: "forced takeover",
		}[a.Start])
	}
	return []string{name, state, lag, from, to, timeline, fmt.Sprint(len(n.Backups)), last, agent}
}

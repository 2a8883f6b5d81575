package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/verify"
)

func verifyCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "verify",
		Usage: "check that the repository holds all that the window needs",
		Description: `Names each damaged object and the times that it makes unrecoverable, and exits 1 if
there is any. From then on, status and recoveries leave those objects out of account.
Each --mirror is verified by itself.`,
		Flags: append(repoFlags(), asOfFlag(), nodeFlag("verify only the node of this `NAME`"), jobsFlag(),
			toggle("deep", "read and check every byte"),
			toggle("repair", "mend each copy from the others, and fill one that is empty")),
		Action: func(c *cli.Context) error { return runVerify(e, &values{Context: c}) },
	}
}

func runVerify(e *env, v *values) error {
	o := tidemark.VerifyOptions{Node: v.chosenNode(), Deep: v.Bool("deep"), Repair: v.Bool("repair"), Jobs: v.number("jobs", 256)}
	if o.Repair && len(v.StringSlice("mirror")) == 0 {
		v.refuse("--repair mends one copy from another; name the other with --mirror")
	}
	if o.Repair {
		v.refuseAsOf("--repair", "recover with `tidemark restore --as-of`, and archive to a new place")
	}
	r, err := e.open(v)
	if err != nil {
		return err
	}
	result, failures := r.Verify(v.Context.Context, o)
	if result == nil {
		return failures
	}
	return cmp.Or(show(e, result, func(w io.Writer) {
		for i, r := range append([]tidemark.VerifiedCopy{result.VerifiedCopy}, result.Mirrors...) {
			if i > 0 {
				fmt.Fprintf(w, "\nMirror %s\n", r.Repository)
			}
			if r.Repaired > 0 {
				fmt.Fprintf(w, "repaired %s\n", human.Count(r.Repaired, "object"))
			}
			for _, n := range r.Nodes {
				printVerified(w, n)
			}
		}
	}), failures)
}

func printVerified(w io.Writer, r verify.Report) {
	verdict := "ok"
	if len(r.Damage) > 0 {
		verdict = "DAMAGED"
	}
	fmt.Fprintf(w, "%s: %s (%s, %s", r.Node, verdict, human.Count(r.Backups, "backup"), human.Count(r.Objects, "object"))
	if r.Read > 0 {
		fmt.Fprintf(w, ", %s read", progress.Bytes(r.Read))
	}
	fmt.Fprintln(w, ")")
	for _, d := range r.Damage {
		fmt.Fprintf(w, "  %s: %s\n", d.Object, d.Reason)
		if len(d.Backups) > 0 {
			fmt.Fprintf(w, "    backups that need it: %s\n", catalog.Join(d.Backups))
		}
		for _, p := range d.Lost {
			fmt.Fprintf(w, "    unrecoverable: %s to %s\n", plan.Stamp(p.From), plan.Stamp(p.To))
		}
		if len(d.Lost) == 0 {
			fmt.Fprintln(w, "    no moment that is known to have been covered is lost by it")
		}
	}
	for _, note := range r.Notes {
		fmt.Fprintf(w, "  note: %s\n", note)
	}
}

package main

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/verify"
)

func verifyCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "verify",
		Usage: "check that the repository holds all that the window needs",
		Description: `Names each damaged object and the times that it makes unrecoverable, and exits 1 if
there is any. From then on, status and recoveries leave those objects out of account.`,
		Flags: append(repoFlags(), nodeFlag("verify only the node of this `NAME`"), jobsFlag(),
			toggle("deep", "read and check every byte")),
		Action: func(c *cli.Context) error { return runVerify(e, &values{Context: c}) },
	}
}

func runVerify(e *env, v *values) error {
	o := verify.Options{Node: v.chosenNode(), Deep: v.Bool("deep"), Jobs: v.number("jobs", 256)}
	var err error
	if o.Formation, err = e.openFormation(v); err != nil {
		return err
	}
	reports, err := verify.Run(v.Context.Context, o)
	if err != nil {
		return err
	}
	damaged := 0
	for _, r := range reports {
		damaged += len(r.Damage)
	}
	document := struct {
		OK    bool            `json:"ok"`
		Deep  bool            `json:"deep"`
		Nodes []verify.Report `json:"nodes"`
	}{damaged == 0, o.Deep, reports}
	err = show(e, document, func(w io.Writer) {
		for _, r := range reports {
			printVerified(w, r)
		}
	})
	if damaged > 0 {
		return fmt.Errorf("found %s; `tidemark backup` starts a sound window, and `tidemark status` shows what is left of the old one", count(damaged, "damaged object"))
	}
	return err
}

func printVerified(w io.Writer, r verify.Report) {
	verdict := "ok"
	if len(r.Damage) > 0 {
		verdict = "DAMAGED"
	}
	fmt.Fprintf(w, "%s: %s (%s, %s", r.Node, verdict, count(r.Backups, "backup"), count(r.Objects, "object"))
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

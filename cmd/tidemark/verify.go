package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/mirror"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/progress"
	"github.com/tidemark-backup/tidemark/internal/repo"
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

// verified is the outcome for one copy.
type verified struct {
	Repository string          `json:"repository"`
	OK         bool            `json:"ok"`
	Nodes      []verify.Report `json:"nodes"`
	Error      string          `json:"error,omitempty"`
	Repaired   int             `json:"repaired"` // objects
}

func (r verified) damaged() (keys []string) {
	for _, n := range r.Nodes {
		for _, d := range n.Damage {
			keys = append(keys, d.Object)
		}
	}
	return keys
}

func runVerify(e *env, v *values) error {
	o := verify.Options{Node: v.chosenNode(), Deep: v.Bool("deep"), Jobs: v.number("jobs", 256)}
	ctx := v.Context.Context
	if v.Bool("repair") && len(v.StringSlice("mirror")) == 0 {
		v.refuse("--repair mends one copy from another; name the other with --mirror")
	}
	if v.Bool("repair") {
		v.refuseAsOf("--repair", "recover with `tidemark restore --as-of`, and archive to a new place")
	}
	copies, formation, err := e.openCopies(v)
	if err != nil {
		return err
	}
	check := func(c repoCopy, deep bool) (r verified) {
		o := o
		err := c.err
		for _, m := range copies[1:] { // a mirror may lag, so only the first must have what the others do
			if c.location == copies[0].location && m.repo != nil {
				o.Mirrors = append(o.Mirrors, m.repo)
			}
		}
		o.Formation = c.repo.Formation(formation)
		o.Deep = deep
		r.Nodes = []verify.Report{}
		if err == nil {
			r.Nodes, err = verify.Run(ctx, o)
		}
		r.Repository, r.OK = c.String(), err == nil && len(r.damaged()) == 0
		if err != nil {
			r.Error = err.Error()
		}
		return r
	}
	results := make([]verified, len(copies))
	for i, c := range copies {
		results[i] = check(c, o.Deep)
	}
	if len(copies) == 1 && results[0].Error != "" {
		return errors.New(results[0].Error)
	}
	for i := range copies {
		// Mending one object can show damage that it was hiding.
		for repaired, total := 1, 0; v.Bool("repair") && repaired > 0 && !results[i].OK; results[i].Repaired = total {
			repaired = e.repair(ctx, copies, i, formation, results[i].damaged())
			results[i] = check(copies[i], o.Deep)
			total = total + repaired
		}
	}
	return e.showVerified(results, o.Deep)
}

// repair gives one copy what the others have, and returns how many objects that was.
func (e *env) repair(ctx context.Context, copies []repoCopy, target int, formation repo.FormationName, suspect []string) (objects int) {
	to := &copies[target]
	for i, from := range copies {
		if i == target || from.repo == nil || to.store == nil || errors.Is(to.err, repo.ErrMirrorDiverged) {
			continue
		}
		mended, err := from.repo.At(ctx, to.store, true)
		var report mirror.Report
		if err == nil {
			to.repo = mended
			to.err = nil
			report, err = mirror.Fill(ctx, from.repo.Formation(formation), mended, suspect)
		}
		objects += report.Objects
		if err != nil {
			e.log.Warn("cannot mend "+to.String(), "from", from.String(), "reason", err)
		}
	}
	return objects
}

func (e *env) showVerified(results []verified, deep bool) error {
	document := struct {
		verified
		Deep    bool       `json:"deep"`
		Mirrors []verified `json:"mirrors"`
	}{results[0], deep, results[1:]}
	damaged := 0
	advice := "`tidemark backup` starts a sound window, and `tidemark status` shows what is left of the old one"
	var failures error
	for _, r := range results {
		damaged = damaged + len(r.damaged())
		document.OK = document.OK && r.OK
		if r.Error != "" {
			failures = errors.Join(failures, fmt.Errorf("cannot verify %s: %s", r.Repository, r.Error))
		}
	}
	if len(results) > 1 && slices.ContainsFunc(results, func(r verified) bool { return r.OK }) {
		advice = "--repair mends them from a sound copy"
	}
	if damaged > 0 {
		failures = errors.Join(failures, fmt.Errorf("found %s; %s", count(damaged, "damaged object"), advice))
	}
	return cmp.Or(show(e, document, func(w io.Writer) {
		for i, r := range results {
			if i > 0 {
				fmt.Fprintf(w, "\nMirror %s\n", r.Repository)
			}
			if r.Repaired > 0 {
				fmt.Fprintf(w, "repaired %s\n", count(r.Repaired, "object"))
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

package main

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/doctor"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/pg"
	"github.com/tidemark-backup/tidemark/internal/usage"
)

func doctorCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "doctor",
		Usage: "check the set-up, and print the fix for each finding",
		Description: `Run it as the agent's user, with the agent's options, before or after starting the agent.
It exits 1 if something does not work, and 0 if there are only warnings.`,
		Flags: slices.Concat(repoFlags(), writerFlags(), []cli.Flag{
			nodeFlag("the node's `NAME`"), sourceFlag(),
			toggle("sync", "the agent runs with --sync"), toggle("no-slot", "the agent runs with --no-slot"),
		}, serverFlags()),
		Action: func(c *cli.Context) error { return runDoctor(e, &values{Context: c}) },
	}
}

func runDoctor(e *env, v *values) error {
	a := e.access(v)
	o := doctor.Options{
		Formation: v.formation(), Node: v.node(), KeyFile: v.secretFile("key-file"), Sync: v.Bool("sync"), NoSlot: v.Bool("no-slot"),
		PGBin: v.String("pg-bin"), OSUser: v.String("os-user"),
	}
	if v.err != nil {
		return v.err
	}
	var err error
	if o.Source, err = pg.ParseSource(v.String("source")); err != nil {
		return &usage.Error{Err: err}
	}
	_, o.KeyErr = a.Keys()
	// Each copy has its own error, which becomes a finding.
	copies, _ := a.Impatient().Copies(v.Context.Context)
	for _, c := range copies {
		o.Copies = append(o.Copies, doctor.Copy{Name: c.Name, Dir: c.Dir, Store: c.Store, Repo: c.Repo, Err: c.Err})
	}
	findings := doctor.Run(v.Context.Context, o)
	levels := map[doctor.Level]int{}
	for _, f := range findings {
		levels[f.Level]++
	}
	if n := levels[doctor.Failure]; n > 0 {
		err = fmt.Errorf("found %s; each has its fix above", human.Count(n, "failure"))
	}
	document := struct {
		OK       bool             `json:"ok"`
		Findings []doctor.Finding `json:"findings"`
	}{err == nil, findings}
	return cmp.Or(show(e, document, func(w io.Writer) {
		for _, f := range findings {
			fmt.Fprintf(w, "%-4s  %s: %s\n", map[doctor.Level]string{doctor.OK: "ok", doctor.Warning: "WARN", doctor.Failure: "FAIL"}[f.Level], f.Check, f.Message)
			if f.Fix != "" {
				fmt.Fprintf(w, "      fix: %s\n", f.Fix)
			}
		}
	}), err)
}

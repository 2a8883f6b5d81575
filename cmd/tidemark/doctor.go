package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/access"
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
It exits 1 if something does not work, and 0 if there are only warnings.

--store-test checks the store and the mirrors instead, and needs no server. Under the prefix
store-test/ it writes about 1,100 small objects and 131 MiB, and deletes them again.`,
		Flags: slices.Concat(repoFlags(), writerFlags(), []cli.Flag{
			nodeFlag("the node's `NAME`"), sourceFlag(),
			toggle("sync", "the agent runs with --sync"), toggle("no-slot", "the agent runs with --no-slot"),
			toggle("store-test", "test all that Tidemark needs of the store, and measure its latency and throughput"),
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
	if v.Bool("store-test") {
		findings, speeds := doctor.TryStores(v.Context.Context, doctorCopies(v.Context.Context, a), func(step string) { e.log.Info("testing: " + step) })
		return showFindings(e, findings, speeds)
	}
	var err error
	if o.Source, err = pg.ParseSource(v.String("source")); err != nil {
		return &usage.Error{Err: err}
	}
	_, o.KeyErr = a.Keys()
	o.Copies = doctorCopies(v.Context.Context, a.Impatient())
	return showFindings(e, doctor.Run(v.Context.Context, o), nil)
}

// doctorCopies opens every copy. Each has its own error, which becomes a finding.
func doctorCopies(ctx context.Context, a *access.Access) (all []doctor.Copy) {
	copies, _ := a.Copies(ctx)
	for _, c := range copies {
		all = append(all, doctor.Copy{Name: c.Name, Dir: c.Dir, Store: c.Store, Repo: c.Repo, Err: c.Err})
	}
	return all
}

// showFindings prints the findings, and returns an error if one is a failure.
func showFindings(e *env, findings []doctor.Finding, speeds []doctor.Speed) (err error) {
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
		Speeds   []doctor.Speed   `json:"speeds,omitempty"`
	}{err == nil, findings, speeds}
	return cmp.Or(show(e, document, func(w io.Writer) {
		for _, f := range findings {
			fmt.Fprintf(w, "%-4s  %s: %s\n", map[doctor.Level]string{doctor.OK: "ok", doctor.Warning: "WARN", doctor.Failure: "FAIL"}[f.Level], f.Check, f.Message)
			if f.Fix != "" {
				fmt.Fprintf(w, "      fix: %s\n", f.Fix)
			}
		}
	}), err)
}

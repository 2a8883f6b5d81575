package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func restoreCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "restore",
		Usage: "rebuild a lost formation, or one node of it, as itself",
		Description: `Recovers to the latest moment unless given a target. Start the agents on the new
servers afterwards, and they carry on the same archive.

Examples:
  tidemark restore --repo s3://backups/shop --dir /srv/shop --port 5432
  tidemark restore --repo s3://backups/shop --node worker1 --pgdata /var/lib/postgresql/15/main --no-start`,
		Flags: slices.Concat(repoFlags(), targetFlags(), recoveryFlags(), []cli.Flag{
			toggle("force", "restore although the formation's agents are archiving a live server"),
		}),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			o, _ := v.target()
			o.Restore, o.Force = true, c.Bool("force")
			return runRecovery(e, v, o)
		},
	}
}

// restore runs a restore, and leaves a record of it from when it starts to write.
func (e *env) restore(v *values, o fork.Options) (*fork.Result, error) {
	trail, begun := audit.Of(o.Formation, v.stateDir(), e.log), false
	o.Placed = func(p *plan.Plan, sites []fork.Site) error {
		begun = true
		trail.Record(v.Context.Context, repo.ActionRestore, o.Name, "restored as of %s%s in %s",
			plan.Stamp(p.TargetTime), map[bool]string{true: ", by force,"}[o.Force], catalog.Join(fork.Places(sites)))
		return nil
	}
	result, err := fork.Run(v.Context.Context, o)
	if err != nil && begun {
		trail.Record(v.Context.Context, repo.ActionRestore, o.Name, "failed: %v", err)
	}
	return result, err
}

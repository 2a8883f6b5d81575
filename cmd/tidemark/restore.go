package main

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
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
			target, _ := v.target()
			return runRecovery(e, v, fork.Options{Target: target, Restore: true, Force: c.Bool("force")})
		},
	}
}

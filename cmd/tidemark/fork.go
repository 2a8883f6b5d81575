package main

import (
	"cmp"
	"errors"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
)

func forkCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "fork",
		Usage: "make a running, independent copy of the formation",
		Description: `The copy never connects to its source. With --to now it holds every transaction that
was acknowledged before the call.

Examples:
  tidemark fork --repo s3://backups/shop --to now --dir /srv/look --instant
  tidemark fork --repo s3://backups/shop --to now --dir /srv/analytics --set shared_buffers=1GB`,
		Flags: grouped(slices.Concat(repoFlags(), []cli.Flag{
			text("to", "now", "the `MOMENT`: now, or latest for what is already stored"),
		}, recoveryFlags(), lifecycleFlags(), []cli.Flag{foregroundFlag()})),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			to := c.String("to")
			if to != "now" && to != "latest" {
				v.fail("to", errors.New("it is now or latest; for a past moment use `tidemark pitr --target-time`"))
			}
			if to == "now" && v.IsSet("to") {
				v.refuseAsOf("--to now", "use --to latest")
			}
			var t tidemark.Target = tidemark.Latest{}
			if to == "now" && v.asOf().IsZero() {
				t = tidemark.Now{}
			}
			return runRecovery(e, v, e.recoverOptions(v, cmp.Or(v.endOfBackup(), t)))
		},
	}
}

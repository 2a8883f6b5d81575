package main

import (
	"cmp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

func pitrCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "pitr",
		Usage: "make a running copy of the formation as it was at a past moment",
		Description: `The source is left alone. A time without a zone is local. To take a mistake out of the
live database instead, see undo.

Examples:
  tidemark pitr --repo s3://backups/shop --before-drop orders --dir /srv/before
  tidemark pitr --repo s3://backups/shop --target-time "2026-03-01 14:05:09+01" --dir /srv/before
  tidemark pitr --repo s3://backups/shop --target-time "15 minutes ago" --dir /srv/before`,
		Flags: grouped(slices.Concat(repoFlags(), targetFlags(), recoveryFlags(), lifecycleFlags(), []cli.Flag{foregroundFlag()})),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			t := cmp.Or(v.target(), v.endOfBackup())
			if t == nil && c.String("plan") == "" {
				v.refuse("name the moment with one of --%s, --backup", strings.Join(targetOptions(), ", --"))
			}
			return runRecovery(e, v, e.recoverOptions(v, t))
		},
	}
}

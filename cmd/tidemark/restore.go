package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark"
)

func restoreCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "restore",
		Usage: "rebuild a lost formation, or one node of it, as itself",
		Description: `Recovers to the latest moment unless given a target or a --backup. Start the agents on
the new servers afterwards, and they carry on the same archive. With --if-empty it can run
before every start of a server, as an init container does.

Examples:
  tidemark restore --repo s3://backups/shop --dir /srv/shop --port 5432
  tidemark restore --repo s3://backups/shop --node worker1 --pgdata /var/lib/postgresql/15/main --no-start
  tidemark restore --repo s3://backups/shop --node worker1 --pgdata /srv/standby --standby --primary host=db1`,
		Flags: grouped(slices.Concat(repoFlags(), targetFlags(), recoveryFlags(), []cli.Flag{
			text("to", "", "latest, as the `MOMENT` to go on to from a --backup"),
			toggle("force", "restore although the formation's agents are archiving a live server"),
			toggle("standby", "make the node a hot standby that follows the archive"),
			text("primary", "", "the `CONNINFO` of a primary for that standby to stream from too"),
			text("delay", "", "keep that standby this `TIME` behind"),
			toggle("if-empty", "do nothing if --pgdata holds data, and otherwise restore it and leave it stopped"),
			text("new-until", "", "with --if-empty, succeed until this `TIME` if the node has no backup, so that initdb can follow"),
			foregroundFlag(),
		})),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			t := v.target()
			// The options' file may have a --to that is meant for fork.
			if to := v.String("to"); v.IsSet("to") && to != "latest" && to != "now" {
				v.fail("to", errors.New("it can only be latest; for a past moment use --target-time"))
			}
			if t == nil && !v.Bool("standby") {
				t = v.endOfBackup()
			}
			if t == nil {
				t = tidemark.Latest{}
			}
			if v.Bool("if-empty") {
				return runRestoreIfEmpty(e, v, e.recoverOptions(v, t))
			}
			return runRecovery(e, v, e.recoverOptions(v, t))
		},
	}
}

// standby reads the options of restore --standby. It returns nil if no standby is wanted.
func (v *values) standby() *tidemark.Standby {
	if v.Command.Name != "restore" {
		return nil
	}
	s := &tidemark.Standby{Primary: strings.TrimSpace(v.String("primary")), Delay: v.interval("delay", time.Second)}
	v.source("primary")
	if v.Bool("standby") {
		v.refuseAsOf("--standby", "restore the primary first")
		return s
	}
	// A primary in the file or the environment may be meant for watch, so only the flag is a mistake.
	if s.Delay > 0 || slices.Contains(os.Args, "--primary") {
		v.refuse("--primary and --delay are for a standby; add --standby")
	}
	return nil
}

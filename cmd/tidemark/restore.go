package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/audit"
	"github.com/tidemark-backup/tidemark/internal/catalog"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/repo"
	"github.com/tidemark-backup/tidemark/restore"
)

func restoreCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "restore",
		Usage: "rebuild a lost formation, or one node of it, as itself",
		Description: `Recovers to the latest moment unless given a target. Start the agents on the new
servers afterwards, and they carry on the same archive.

Examples:
  tidemark restore --repo s3://backups/shop --dir /srv/shop --port 5432
  tidemark restore --repo s3://backups/shop --node worker1 --pgdata /var/lib/postgresql/15/main --no-start
  tidemark restore --repo s3://backups/shop --node worker1 --pgdata /srv/standby --standby --primary host=db1`,
		Flags: slices.Concat(repoFlags(), targetFlags(), recoveryFlags(), []cli.Flag{
			toggle("force", "restore although the formation's agents are archiving a live server"),
			toggle("standby", "make the node a hot standby that follows the archive"),
			text("primary", "", "the `CONNINFO` of a primary for that standby to stream from too"),
			text("delay", "", "keep that standby this `TIME` behind"),
		}),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			o, given := v.target()
			o.Restore = true
			o.Force = c.Bool("force")
			o.Standby = v.standby(given)
			return runRecovery(e, v, o)
		},
	}
}

// standby is nil unless one is wanted.
func (v *values) standby(hasTarget bool) *restore.Standby {
	s := &restore.Standby{Primary: strings.TrimSpace(v.String("primary")), Delay: v.interval("delay", time.Second)}
	v.source("primary")
	switch {
	case !v.Bool("standby"):
		if s.Delay > 0 || slices.Contains(os.Args, "--primary") { // a file's primary is for watch too
			v.refuse("--primary and --delay are for a standby; add --standby")
		}
		return nil
	case v.String("pgdata") == "":
		v.refuse("a standby is one node; name its directory with --pgdata")
	case hasTarget || v.IsSet("timeline") || v.IsSet("plan"):
		v.refuse("a standby follows the newest timeline, and has no target; for one that stays behind, use --delay")
	case s.Delay > 24*24*time.Hour:
		v.fail("delay", errors.New("PostgreSQL takes 24 days at most"))
	}
	v.refuseAsOf("--standby", "restore the primary first")
	return s
}

// restore runs a restore, and leaves a record of it from when it starts to write.
func (e *env) restore(v *values, o fork.Options) (*fork.Result, error) {
	trail := audit.Of(o.Formation, v.stateDir(), e.log)
	begun := false
	o.Placed = func(p *plan.Plan, sites []fork.Site) error {
		begun = true
		trail.Record(v.Context.Context, repo.ActionRestore, o.Name, "restored as of %s%s%s in %s",
			plan.Stamp(p.TargetTime), map[bool]string{true: ", by force,"}[o.Force], map[bool]string{true: " as a standby"}[o.Standby != nil], catalog.Join(fork.Places(sites)))
		return nil
	}
	result, err := fork.Run(v.Context.Context, o)
	if err != nil && begun {
		trail.Record(v.Context.Context, repo.ActionRestore, o.Name, "failed: %v", err)
	}
	return result, err
}

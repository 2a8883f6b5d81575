package main

import (
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func pitrCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "pitr",
		Usage: "make a running copy of the formation as it was at a past moment",
		Description: `The source is left alone. A time without a zone is local.

Examples:
  tidemark pitr --repo s3://backups/shop --target-time "2026-03-01 14:05:09+01" --dir /srv/before
  tidemark pitr --repo s3://backups/shop --target-time "15 minutes ago" --dir /srv/before`,
		Flags: slices.Concat(repoFlags(), targetFlags(), recoveryFlags()),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			target, given := v.target()
			if !given && c.String("plan") == "" {
				v.refuse("name the moment with one of --%s", strings.Join(targetOptions, ", --"))
			}
			return runRecovery(e, v, fork.Options{Target: target})
		},
	}
}

var targetOptions = []string{"target-time", "target-name", "target-lsn"}

func targetFlags() []cli.Flag {
	return []cli.Flag{
		text("target-time", "", "hold every transaction committed up to this `TIME`, and none after"),
		text("target-name", "", "stop at the restore point of this `NAME`"),
		text("target-lsn", "", "stop before this `LSN` of the node that --node names"),
		text("timeline", "", "follow timeline `N` (default: the one that was current at the target)"),
	}
}

// target reads the one target option that may be given.
func (v *values) target() (r plan.Request, given bool) {
	chosen := slices.DeleteFunc(slices.Clone(targetOptions), func(option string) bool { return !v.IsSet(option) })
	r.Timeline = wal.Timeline(v.number("timeline", 1<<31-1))
	switch {
	case len(chosen) == 0:
		return r, false
	case len(chosen) > 1:
		v.refuse("--%s cannot be given together; choose one target", strings.Join(chosen, " and --"))
	case v.String("plan") != "":
		v.refuse("a saved plan has its target already; leave --%s out", chosen[0])
	}
	// An empty value, as from an unset shell variable, must not mean "latest".
	value := v.String(chosen[0])
	err := errors.New("it is empty")
	switch {
	case strings.TrimSpace(value) == "":
	case chosen[0] == "target-time":
		var now time.Time
		if now, err = human.LocalNow(os.Getenv("TZ")); err == nil {
			r.Time, err = human.ParseTime(value, now)
		}
	case chosen[0] == "target-name":
		r.Point, err = value, nil
	case chosen[0] == "target-lsn":
		if r.LSN, err = wal.ParseLSN(value); err == nil && r.LSN == 0 {
			err = errors.New("0/0 is not a position in the log")
		}
		r.Node = v.chosenNode()
	}
	v.fail(chosen[0], err)
	return r, true
}

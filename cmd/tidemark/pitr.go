package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/fork"
	"github.com/tidemark-backup/tidemark/internal/drops"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/wal"
)

func pitrCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "pitr",
		Usage: "make a running copy of the formation as it was at a past moment",
		Description: `The source is left alone. A time without a zone is local.

Examples:
  tidemark pitr --repo s3://backups/shop --before-drop orders --dir /srv/before
  tidemark pitr --repo s3://backups/shop --target-time "2026-03-01 14:05:09+01" --dir /srv/before
  tidemark pitr --repo s3://backups/shop --target-time "15 minutes ago" --dir /srv/before`,
		Flags: slices.Concat(repoFlags(), targetFlags(), recoveryFlags(), lifecycleFlags()),
		Action: func(c *cli.Context) error {
			v := &values{Context: c}
			o, given := v.target()
			if !given && c.String("plan") == "" {
				v.refuse("name the moment with one of --%s", strings.Join(targetOptions, ", --"))
			}
			return runRecovery(e, v, o)
		},
	}
}

var targetOptions = []string{"target-time", "before-drop", "before-xid", "target-name", "target-lsn"}

func targetFlags() []cli.Flag {
	return []cli.Flag{
		text("target-time", "", "hold every transaction committed up to this `TIME`, and none after"),
		text("before-drop", "", "stop just before the loss of what has this `NAME` in the list of drops"),
		text("before-xid", "", "stop just before the transaction of this `XID`"),
		text("since", "", "look for that drop or transaction only since this `TIME` (default: the whole window)"),
		text("target-name", "", "stop at the restore point of this `NAME`"),
		text("target-lsn", "", "stop before this `LSN` of the node that --node names"),
		text("timeline", "", "follow timeline `N` (default: the one that was current at the target)"),
	}
}

// target reads the one target option that may be given.
func (v *values) target() (o fork.Options, given bool) {
	r := &o.Target
	chosen := slices.DeleteFunc(slices.Clone(targetOptions), func(option string) bool { return !v.IsSet(option) })
	r.Timeline = wal.Timeline(v.number("timeline", 1<<31-1))
	switch {
	case len(chosen) == 0:
		return o, false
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
		r.Time, err = parseTime(value)
	case chosen[0] == "before-drop", chosen[0] == "before-xid":
		o.Before = &drops.Query{Since: v.since(), Timeline: r.Timeline}
		r.Timeline = 0
		err = nil
		if v.String("pgdata") == "" {
			o.Before.Node = v.chosenNode()
		}
		if chosen[0] == "before-drop" {
			o.Before.Name = strings.TrimSpace(value)
		} else if o.Before.XID, err = wal.ParseXID(value); err != nil {
			err = fmt.Errorf("%w; `tidemark drops` lists them", err)
		}
	case chosen[0] == "target-name":
		r.Point = value
		err = nil
	case chosen[0] == "target-lsn":
		if r.LSN, err = wal.ParseLSN(value); err == nil && r.LSN == 0 {
			err = errors.New("0/0 is not a position in the log")
		}
		r.Node = v.chosenNode()
	}
	v.fail(chosen[0], err)
	return o, true
}

func parseTime(text string) (time.Time, error) {
	now, err := human.LocalNow(os.Getenv("TZ"))
	if err != nil {
		return now, err
	}
	return human.ParseTime(text, now)
}

// since reads a length of time back from now, or a moment. It is zero for an
// option that is not given.
func (v *values) since() time.Time {
	text := v.String("since")
	if text == "" {
		return time.Time{}
	}
	ago, errAgo := human.ParseDuration(text)
	if errAgo == nil {
		return time.Now().Add(-ago)
	}
	t, err := parseTime(text)
	if err != nil && !strings.ContainsAny(text, "-:/") {
		err = errAgo
	}
	v.fail("since", err)
	return t
}

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/status"
)

// This file is status --check.

func checkFlags() []cli.Flag {
	return []cli.Flag{
		&cli.BoolFlag{Name: "check", Usage: "print one line, and exit 0, 1, 2 or 3 as a Nagios plugin does", DisableDefaultText: true},
		text("warn-lag", "3m", "warn when a node's coverage is older than this `TIME`"),
		text("crit-lag", "10m", "the `TIME` from which that is critical"),
		text("warn-backup-age", "26h", "warn when a node's last backup is older than this `TIME`"),
		text("crit-backup-age", "50h", "the `TIME` from which that is critical"),
		text("warn-window", "", "warn when the window is shorter than this `TIME`"),
		text("warn-verify-age", "", "warn when a node has not been verified for this `TIME`"),
		text("warn-drill-age", "", "warn when there has been no drill for this `TIME`"),
	}
}

// limits reads the thresholds of --check. If only one of a pair is given and it crosses the
// other's default, the other is moved.
func (v *values) limits() status.Limits {
	pair := func(name string) status.Limit {
		l := status.Limit{Warning: v.interval("warn-"+name, 0), Critical: v.interval("crit-"+name, 0)}
		switch {
		case l.Warning <= l.Critical:
		case v.IsSet("warn-"+name) && v.IsSet("crit-"+name):
			v.fail("warn-"+name, errors.New("it must not be longer than --crit-"+name))
		case v.IsSet("warn-" + name):
			l.Critical = 2 * l.Warning
		default:
			l.Warning = l.Critical
		}
		return l
	}
	return status.Limits{
		Lag: pair("lag"), BackupAge: pair("backup-age"),
		Window: v.duration("warn-window", 0), VerifyAge: v.duration("warn-verify-age", 0), DrillAge: v.duration("warn-drill-age", 0),
	}
}

// exitWith is an error that only sets the exit status, for a command that has printed its result.
type exitWith int

func (e exitWith) Error() string { return fmt.Sprint("exit status ", int(e)) }

// showCheck prints the verdict with its performance data, and exits with the verdict's level.
func showCheck(e *env, s *status.Formation, limits status.Limits) error {
	v := s.Check(limits)
	document := struct {
		*status.Formation
		Check status.Verdict `json:"check"`
	}{s, v}
	err := show(e, document, func(w io.Writer) {
		fine := fmt.Sprintf("formation %s can be recovered to any moment of a window of %s", s.Name, seconds(v.Window))
		for _, n := range s.Nodes {
			if m := n.Maintenance; m != nil {
				fine += fmt.Sprintf("; node %s is in maintenance for another %s", n.Name, human.Duration(m.Until.Sub(s.Time)))
			}
		}
		fmt.Fprintf(w, "%s | lag=%.0fs;%.0f;%.0f;0 backup_age=%.0fs;%.0f;%.0f;0 window=%.0fs;;;0\n", pluginLine(v.Level, cmp.Or(strings.Join(v.Reasons, "; "), fine)),
			v.Lag, limits.Lag.Warning.Seconds(), limits.Lag.Critical.Seconds(),
			v.BackupAge, limits.BackupAge.Warning.Seconds(), limits.BackupAge.Critical.Seconds(), v.Window)
	})
	if err == nil && v.Level != status.OK {
		return exitWith(v.Level)
	}
	return err
}

// pluginLine writes a Nagios plugin's status line. The text must be one line, and a | in it would
// start the performance data.
func pluginLine(level status.Level, text string) string {
	return fmt.Sprintf("TIDEMARK %s - %s", level, strings.NewReplacer("|", "/", "\n", "; ").Replace(text))
}

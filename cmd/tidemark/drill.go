package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/tidemark-backup/tidemark/internal/agent"
	"github.com/tidemark-backup/tidemark/internal/clock"
	"github.com/tidemark-backup/tidemark/internal/drill"
	"github.com/tidemark-backup/tidemark/internal/human"
	"github.com/tidemark-backup/tidemark/internal/plan"
	"github.com/tidemark-backup/tidemark/internal/recovery"
	"github.com/tidemark-backup/tidemark/internal/repo"
)

func drillCommand(e *env) *cli.Command {
	return &cli.Command{
		Name:  "drill",
		Usage: "recover to a random moment, check the copy, and remove it",
		Description: `Checks every table and B-tree with amcheck, Citus's placements, and your own SQL. It
records the result for status to show, and exits 1 if the drill failed.

With --cross-check it recovers the latest moment twice, from the newest backup and from
the one before, and compares every table's rows.

Examples:
  tidemark drill --repo s3://backups/shop --check "SELECT count(*) > 0 FROM orders" --schedule @weekly
  tidemark drill --repo s3://backups/shop --cross-check`,
		Flags: slices.Concat(repoFlags(), []cli.Flag{
			asOfFlag(),
			text("dir", "/var/tmp", "make the scratch directory in this `DIRECTORY`; TMPDIR replaces the default"),
			toggle("cross-check", "recover from two backups in turn, and compare the rows"),
			list("check", "`SQL` that must succeed, return a row, and not return false"),
			text("check-database", "", "run those in the database of this `NAME` (default: the one in the agent's --source)"),
			text("target-time", "", "recover to this `TIME` instead of a random one"),
			text("schedule", "", "keep running, and drill at these times, as `CRON` in the local zone"),
			list("set", "change a setting: `[NODE:]NAME=VALUE`"),
			list("without", "leave out a `NODE`, or a Citus worker by its HOST:PORT"),
			jobsFlag(), stateFlag(),
		}, serverFlags()),
		Action: func(c *cli.Context) error { return runDrill(e, &values{Context: c}) },
	}
}

func runDrill(e *env, v *values) error {
	// A drill has no hosts and no tablespaces of its own: all of it stays in the scratch directory.
	o := recovery.Options{
		Without:  v.StringSlice("without"),
		Dir:      v.directory("dir"),
		Settings: e.settings(v),
		PGBin:    v.String("pg-bin"),
		OSUser:   v.String("os-user"),
		Jobs:     v.number("jobs", 256),
	}
	v.check(o.CheckSettings())
	var at time.Time
	if v.IsSet("target-time") {
		var err error
		at, err = parseTime(v.String("target-time"))
		v.fail("target-time", err)
	}
	if !v.IsSet("dir") && filepath.IsAbs(os.Getenv("TMPDIR")) {
		o.Dir = os.Getenv("TMPDIR")
	}
	if o.Dir == "" {
		v.fail("dir", errors.New("it is empty"))
	}
	schedule, err := agent.ParseSchedule(cmp.Or(v.String("schedule"), "never"))
	v.fail("schedule", err)
	r, err := e.open(v)
	if err != nil {
		return err
	}
	options := drill.Options{
		Forks: e.forks(v), Access: accessOf(r), Recovery: o, At: at,
		CrossCheck: v.Bool("cross-check"), Checks: v.StringSlice("check"), Database: v.String("check-database"),
	}
	if schedule != nil {
		return e.drillOnSchedule(v.Context.Context, options, schedule)
	}
	d, err := drill.Run(v.Context.Context, options)
	if d.Time.IsZero() {
		return err
	}
	return cmp.Or(show(e, d, func(w io.Writer) { printDrill(w, d) }), err)
}

// drillOnSchedule runs drills until the context ends, and then shows how many passed and failed.
func (e *env) drillOnSchedule(ctx context.Context, o drill.Options, schedule agent.Schedule) error {
	var done struct {
		Passed int `json:"passed"`
		Failed int `json:"failed"`
	}
	for {
		next := schedule.Next(time.Now())
		e.log.Info("waiting for the next drill", "at", plan.Stamp(next))
		if clock.Sleep(ctx, time.Until(next)) != nil {
			return show(e, done, func(io.Writer) {})
		}
		switch d, err := drill.Run(ctx, o); {
		case ctx.Err() != nil:
		case d.Time.IsZero():
			done.Failed++
			e.log.Warn("the drill could not start", "error", err)
		default:
			if d.OK {
				done.Passed++
			} else {
				done.Failed++
			}
			e.display.Close()
			printDrill(e.aside(), d)
		}
	}
}

// seconds writes a number of seconds as a length of time.
func seconds(s float64) string { return human.Duration(time.Duration(s * float64(time.Second))) }

func describeDrill(d repo.Drill) string {
	if !d.OK {
		return "FAILED: " + d.Error
	}
	if len(d.CrossCheck) > 0 {
		return fmt.Sprintf("passed; two backups give the same rows at %s, and it took %s in all", plan.Stamp(d.Target), seconds(d.Seconds))
	}
	return fmt.Sprintf("passed; it recovered to %s in %s, and took %s in all", plan.Stamp(d.Target), seconds(d.RecoverySeconds), seconds(d.Seconds))
}

func printDrill(w io.Writer, d repo.Drill) {
	for _, c := range d.Checks {
		verdict := "ok"
		if c.Skipped {
			verdict = "SKIPPED"
		} else if !c.OK {
			verdict = "FAILED"
		}
		if c.Detail != "" {
			verdict += " (" + c.Detail + ")"
		}
		if c.Backup != "" {
			c.Name += " from backup " + string(c.Backup)
		}
		fmt.Fprintf(w, "%s: %s: %s\n", c.Node, c.Name, verdict)
	}
	if len(d.CrossCheck) == 0 {
		fmt.Fprintf(w, "The drill %s.\n", describeDrill(d))
		return
	}
	for _, c := range d.CrossCheck {
		printComparison(w, c)
	}
	fmt.Fprintf(w, "The cross-check %s.\n", describeDrill(d))
}

func printComparison(w io.Writer, c repo.Comparison) {
	if c.Differing == 0 && c.Tables > 0 {
		fmt.Fprintf(w, "%s: backups %s and %s: the same rows in %s\n", c.Node, c.Newest, c.Earlier, human.Count(c.Tables, "table"))
	}
	for _, d := range c.Differences {
		fmt.Fprintf(w, "%s: %s DIFFERS\n  backup %s gives %s\n  backup %s gives %s\n", c.Node, d.Subject(), c.Newest, d.Newest, c.Earlier, d.Earlier)
	}
}
